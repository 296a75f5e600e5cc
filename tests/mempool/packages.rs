//! Packages on their way from one node to a block of another. `tests/stock` has their rules.

use bitcoin::absolute::LockTime;
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut};
use secureprune_regtest::{Node, Result, Value, json, wait_until};

use crate::{common, pooled};

const FUNDS: u64 = 5_000_000;

/// Confirmed anchor outputs of [`FUNDS`] each.
fn anchors<const N: usize>(node: &Node) -> Result<[OutPoint; N]> {
    let mut workload = common::funded(node, 7);
    let mut coins = [OutPoint::null(); N];
    for coin in &mut coins {
        let funding = workload.pay(ScriptBuf::new_p2a(), Amount::from_sat(FUNDS))?;
        *coin = OutPoint::new(node.rpc().send(&funding)?, 0);
    }
    workload.mine(node.rpc(), 1)?;
    Ok(coins)
}

/// A spend of an anchor of [`FUNDS`] to another, with `bytes` of data.
fn spend(version: i32, previous_output: OutPoint, fee: u64, bytes: usize) -> Transaction {
    Transaction {
        version: Version(version),
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output,
            ..TxIn::default()
        }],
        output: vec![
            TxOut {
                value: Amount::from_sat(FUNDS - fee),
                script_pubkey: ScriptBuf::new_p2a(),
            },
            TxOut {
                value: Amount::ZERO,
                script_pubkey: [vec![0x6a], vec![0; bytes]].concat().into(),
            },
        ],
    }
}

/// A parent that pays nothing, and its child.
fn family(version: i32, coin: OutPoint, fee: u64, bytes: usize) -> [Transaction; 2] {
    let parent = spend(version, coin, 0, bytes);
    let child = spend(version, OutPoint::new(parent.compute_txid(), 0), fee, 0);
    [parent, child]
}

fn submit(node: &Node, package: &[Transaction]) -> Result<Value> {
    let texts: Vec<_> = package.iter().map(serialize_hex).collect();
    node.rpc().call("submitpackage", json!([texts]))
}

#[test]
fn a_free_parent_and_its_child_cross_the_network_and_are_mined_together() -> Result<()> {
    let [sender, relay, miner] = [(); 3].map(|()| common::node().start().unwrap());
    let [coin] = anchors(&sender)?;
    sender.connect(&relay)?;
    relay.connect(&miner)?;
    miner.wait_for_tip_of(&sender)?;

    let mut package = family(3, coin, 1000, 0);
    let refusal = sender.rpc().send(&package[0]).unwrap_err().to_string();
    assert!(refusal.contains("min relay fee not met"), "{refusal}");
    // The second round replaces the first.
    for (fee, bytes) in [(1000, 0), (3000, 1)] {
        package = family(3, coin, fee, bytes);
        assert_eq!(submit(&sender, &package)?["package_msg"], "success");
        let txids = package.iter().map(Transaction::compute_txid).collect();
        wait_until("the pair to arrive", || Ok(pooled(&miner)? == txids))?;
    }
    let block = miner.rpc().mine_to(1, &common::address(0))?[0];
    assert_eq!(miner.rpc().block(block)?.txdata[1..], package);
    Ok(())
}

#[test]
fn a_full_pool_judges_a_package_by_its_joint_fee_rate() -> Result<()> {
    let node = common::node().flag("-maxmempool=1").start()?;
    let coins: [OutPoint; 12] = anchors(&node)?;
    // Ten of them fit, and each pays about 5 sat/vB.
    for coin in &coins[2..] {
        node.rpc().send(&spend(2, *coin, 500_000, 94_900))?;
    }
    let before = pooled(&node)?;
    let poor = submit(&node, &family(2, coins[0], 100_000, 94_900))?;
    assert_eq!(poor["package_msg"], "transaction failed");
    let results = poor["tx-results"].as_object().unwrap();
    let errors: Vec<_> = results.values().map(|result| &result["error"]).collect();
    assert_eq!(errors, ["mempool full"; 2]);
    assert_eq!(pooled(&node)?, before);

    let rich = family(2, coins[1], 600_000, 94_900);
    assert_eq!(submit(&node, &rich)?["package_msg"], "success");
    let after = pooled(&node)?;
    assert!(rich.iter().all(|tx| after.contains(&tx.compute_txid())));
    assert_eq!(before.difference(&after).count(), 1);
    Ok(())
}
