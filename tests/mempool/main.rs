//! The mempool of a real node: what it keeps through blocks, reorgs, restarts and its cap.

#[path = "../common/mod.rs"]
pub mod common;

use std::collections::BTreeSet;
use std::fs;

use secureprune_regtest::bitcoin::{Amount, ScriptBuf, Transaction, Txid};
use secureprune_regtest::{Node, Result, json};

fn send_all(node: &Node, transactions: &[Transaction]) -> Result<BTreeSet<Txid>> {
    transactions.iter().map(|tx| node.rpc().send(tx)).collect()
}

fn pooled(node: &Node) -> Result<BTreeSet<Txid>> {
    Ok(node.rpc().mempool()?.into_iter().collect())
}

#[test]
fn a_chain_is_mined_in_order_and_returns_after_a_reorg() -> Result<()> {
    let node = common::node().start()?;
    let mut workload = common::funded(&node, 1);
    let mut chain = vec![workload.payment(1, 1)?];
    for _ in 0..9 {
        let parent = chain[chain.len() - 1].compute_txid();
        chain.push(workload.spend(bitcoin::OutPoint::new(parent, 0), 1)?);
    }
    let early = node.rpc().send(&chain[1]).unwrap_err();
    assert_eq!(early.code(), Some(-25), "{early}");

    send_all(&node, &chain[..6])?;
    let block = node.rpc().mine_to(1, &common::address(0))?[0];
    assert_eq!(node.rpc().block(block)?.txdata[1..], chain[..6]);
    assert_eq!(pooled(&node)?, BTreeSet::new());
    send_all(&node, &chain[6..])?;

    node.rpc().call("invalidateblock", json!([block]))?;
    let last = node
        .rpc()
        .call("getmempoolentry", json!([chain[9].compute_txid()]))?;
    assert_eq!(last["ancestorcount"], 10);
    // Two blocks further down, the reward that it all spends is immature again.
    node.rpc()
        .call("invalidateblock", json!([node.rpc().block_hash(100)?]))?;
    assert_eq!(pooled(&node)?, BTreeSet::new());
    Ok(())
}

#[test]
fn a_block_with_a_rival_spend_drops_the_loser_and_its_child() -> Result<()> {
    let node = common::node().start()?;
    let mut workload = common::funded(&node, 2);
    let mut rival = workload.clone();
    let parent = workload.payment(1, 2)?;
    let child = workload.spend(bitcoin::OutPoint::new(parent.compute_txid(), 0), 1)?;
    let winner = rival.spend(parent.input[0].previous_output, 1)?;
    send_all(&node, &[parent, child])?;
    let refusal = node.rpc().send(&winner).unwrap_err().to_string();
    assert!(refusal.contains("insufficient fee"), "{refusal}");
    node.rpc().mine_block(&common::address(0), &[winner])?;
    assert_eq!(pooled(&node)?, BTreeSet::new());
    Ok(())
}

#[test]
fn the_pool_survives_a_restart_and_a_damaged_file_does_not_stop_the_node() -> Result<()> {
    let mut node = common::node().start()?;
    let sent = send_all(&node, &common::funded(&node, 3).payments(20, 1, 2)?)?;
    let entries = node.rpc().call("getrawmempool", json!([true]))?;
    node.restart()?;
    assert_eq!(pooled(&node)?, sent);
    assert_eq!(node.rpc().call("getrawmempool", json!([true]))?, entries);

    node.stop()?;
    let file = node.datadir().join("regtest/mempool.dat");
    let bytes = fs::read(&file).unwrap();
    fs::write(&file, &bytes[..bytes.len() / 2]).unwrap();
    node.start()?;
    node.wait_for_log("mempool.dat is damaged")?;
    assert_eq!(pooled(&node)?, BTreeSet::new());
    Ok(())
}

#[test]
fn flags_set_the_policy() -> Result<()> {
    let mut node = common::node().start()?;
    let odd = common::funded(&node, 4).pay(ScriptBuf::from(vec![0x51]), Amount::ONE_BTC)?;
    let refusal = |node: &Node| node.rpc().send(&odd).unwrap_err().to_string();
    assert!(refusal(&node).contains("scriptpubkey"));

    node.set_flags(["-acceptnonstdtxn", "-minrelaytxfee=0.1"]);
    node.restart()?;
    assert!(refusal(&node).contains("min relay fee not met"));
    node.remove_flag("-minrelaytxfee");
    node.restart()?;
    node.rpc().send(&odd)?;
    Ok(())
}

#[test]
fn thousands_of_transactions_fill_a_block_or_the_cap() -> Result<()> {
    let mut node = common::node().start()?;
    let mut workload = common::funded(&node, 5);
    send_all(&node, &workload.fan_out(2000)?)?;
    workload.mine(node.rpc(), 1)?;
    let sent = send_all(&node, &workload.payments(2000, 1, 1)?)?;
    assert_eq!(pooled(&node)?, sent);

    node.set_flags(["-maxmempool=1"]);
    node.restart()?;
    let info = node.rpc().call("getmempoolinfo", json!([]))?;
    let kept = pooled(&node)?;
    assert!(!kept.is_empty() && kept.len() < sent.len() && kept.is_subset(&sent));
    assert!(info["usage"].as_u64() <= Some(1_000_000));
    assert!(info["mempoolminfee"].as_f64() > info["minrelaytxfee"].as_f64());
    let block = node.rpc().mine_to(1, &common::address(0))?[0];
    assert_eq!(node.rpc().block(block)?.txdata.len(), kept.len() + 1);
    Ok(())
}
