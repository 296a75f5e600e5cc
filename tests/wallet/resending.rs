//! A payment that has dropped out of the mempool is offered again, 12 to 36 hours on.

use secureprune_regtest::{Node, Result, Value, json, wait_until};

use crate::{COIN, Wallet, common, mine, quick, stranger};

const START: u64 = 1_700_000_000;
const HOUR: u64 = 3600;

fn set_clock(node: &Node, hours: u64) -> Result<Value> {
    (node.rpc()).call("setmocktime", json!([START + hours * HOUR]))
}

fn wait_for_mempool(node: &Node, txid: &Value) -> Result<()> {
    wait_until("the payment is offered again", || {
        Ok(node.rpc().call("getmempoolentry", json!([txid])).is_ok())
    })
}

#[test]
fn a_chain_of_payments_that_a_reorg_dropped_is_mined_later() -> Result<()> {
    let node = quick().flag(format!("-mocktime={START}")).start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let bob = Wallet::create(&node, "bob")?;
    alice.pay(&stranger(), COIN)?;
    let child = alice.pay(&stranger(), COIN)?;
    let given_up = alice.pay(&bob.address()?, COIN)?;
    bob.get("unloadwallet")?;
    let parent_block = node.rpc().tip()?;
    mine(&node, 1)?;
    node.rpc().call("invalidateblock", json!([parent_block]))?;
    node.rpc().mine_to(3, &common::address(2))?;
    alice.call("abandontransaction", json!([given_up]))?;
    assert_eq!((node.rpc().mempool()?.len(), alice.balance()?), (0, 0));

    set_clock(&node, 36)?;
    wait_for_mempool(&node, &child)?;
    assert!(alice.balance()? > 47 * COIN);
    mine(&node, 1)?;
    assert_eq!(alice.transaction(&child)?["confirmations"], 1);
    assert_eq!(alice.transaction(&given_up)?["confirmations"], 0);
    Ok(())
}

#[test]
fn an_expired_payment_is_offered_again() -> Result<()> {
    let node = quick().flag(format!("-mocktime={START}"));
    let node = node.flag("-mempoolexpiry=1").start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "a", 1)?,
        Wallet::funded(&node, "b", 1)?,
    );
    let expired = alice.pay(&stranger(), COIN)?;
    set_clock(&node, 11)?;
    let other = bob.pay(&stranger(), COIN)?;
    assert_eq!(json!(node.rpc().mempool()?), json!([other]));
    set_clock(&node, 48)?;
    wait_for_mempool(&node, &expired)
}
