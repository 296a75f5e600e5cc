//! The mempool of a real node: what it keeps through blocks, reorgs, restarts and its cap.

#[path = "../common/mod.rs"]
pub mod common;

mod flags;
mod packages;
mod priority;

use std::collections::BTreeSet;
use std::fs;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, Txid};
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
        chain.push(workload.spend(OutPoint::new(parent, 0), 1)?);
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
    let child = workload.spend(OutPoint::new(parent.compute_txid(), 0), 1)?;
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

    let flipped = [&bytes[..40], &[!bytes[40]], &bytes[41..]].concat();
    for junk in [&[][..], &bytes[..5], &vec![0; bytes.len()], &flipped] {
        node.stop()?;
        fs::write(&file, junk).unwrap();
        node.start()?;
        assert_eq!(pooled(&node)?, BTreeSet::new());
    }
    node.stop()?;
    fs::remove_file(&file).unwrap();
    common::succeeds(std::process::Command::new("mkfifo").arg(&file));
    node.start()?;
    node.wait_for_log("it is not a regular file")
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

#[test]
fn at_its_cap_the_pool_drops_the_lowest_fee_rates_and_refuses_lower_ones() -> Result<()> {
    let node = common::node().flag("-maxmempool=1").start()?;
    let mut workload = common::funded(&node, 6);
    let anchor = ScriptBuf::new_p2a();
    let mut coins = Vec::new();
    for _ in 0..16 {
        let funding = workload.pay(anchor.clone(), Amount::from_sat(5_000_000))?;
        coins.push(OutPoint::new(node.rpc().send(&funding)?, 0));
    }
    workload.mine(node.rpc(), 1)?;
    // Each pays its rate in sat/vB, and ten of them fit.
    let bulky = |(previous_output, rate): (OutPoint, u64)| Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output,
            ..TxIn::default()
        }],
        output: vec![
            TxOut {
                value: Amount::from_sat(5_000_000 - 95_000 * rate),
                script_pubkey: anchor.clone(),
            },
            TxOut {
                value: Amount::ZERO,
                script_pubkey: [vec![0x6a], vec![0; 94_900]].concat().into(),
            },
        ],
    };
    let rates = [9, 2, 14, 5, 11, 3, 12, 7, 4, 10, 15, 6, 13, 8, 16, 1];
    let transactions: Vec<_> = coins.into_iter().zip(rates).map(bulky).collect();
    send_all(&node, &transactions[..15])?;
    let best = transactions.iter().zip(rates).filter(|(_, rate)| *rate > 6);
    let best: BTreeSet<_> = best.map(|(tx, _)| tx.compute_txid()).collect();
    assert_eq!(pooled(&node)?, best);
    let refusal = node.rpc().send(&transactions[15]).unwrap_err().to_string();
    assert!(refusal.contains("mempool min fee not met"), "{refusal}");
    Ok(())
}

#[cfg(feature = "failpoints")]
#[test]
fn scripts_run_with_no_lock_held_and_the_result_is_confirmed_afterwards() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let gate = directory.path().join("scripts");
    let step = format!("mempool.scripts=1*return(wait:{})", gate.display());
    let node = common::node().env("FAILPOINTS", step).start()?;
    let mut workload = common::funded(&node, 1);
    let slow = workload.payment(1, 1)?;

    std::thread::scope(|scope| {
        let sending = scope.spawn(|| node.rpc().send(&slow));
        secureprune_regtest::wait_until("the scripts to start", || Ok(gate.exists()))?;
        // Meanwhile a copy overtakes it, and is mined.
        let overtaken = node.rpc().send(&slow);
        let mined = node.rpc().mine_to(1, &common::address(0));
        fs::remove_file(&gate).unwrap();
        assert_eq!(overtaken?, slow.compute_txid());
        assert_eq!(
            node.rpc().block(mined?[0])?.txdata[1..],
            *std::slice::from_ref(&slow)
        );
        let refusal = sending.join().unwrap().unwrap_err();
        assert_eq!(refusal.code(), Some(-27), "{refusal}");
        assert_eq!(pooled(&node)?, BTreeSet::new());
        Ok(())
    })
}
