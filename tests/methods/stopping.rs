//! A stop does not wait for long work. A fail point holds the arithmetic for ever, so a node that did
//! wait would never end.

use std::path::{Path, PathBuf};
use std::{fs, thread};

use bitcoin::consensus::encode::serialize_hex;
use secureprune_regtest::{Node, Result, Value, json, wait_until};

use crate::common::{self, address};
use crate::refusal;

/// Starts `node` again, so that it holds every task of `pool`. The file appears when it holds one.
fn hold_tasks(node: &mut Node, pool: &str) -> Result<PathBuf> {
    let gate = node.datadir().join("gate");
    let step = format!("task.{pool}=return(wait:{})", gate.display());
    node.set_env("FAILPOINTS", step);
    node.restart()?;
    node.remove_env("FAILPOINTS");
    Ok(gate)
}

fn assert_clean_exit(node: &mut Node) -> Result<()> {
    assert!(node.wait_for_exit()?.success(), "{}", node.log());
    let log = node.log().to_lowercase();
    let (_, log) = log.rsplit_once("done loading").unwrap();
    let complaints = [" error ", "stopping:", "shutting down"];
    assert!(!complaints.iter().any(|it| log.contains(it)), "{log}");
    Ok(())
}

/// Stops `node` in the middle of a call, and starts it again.
fn interrupt(node: &mut Node, pool: &str, method: &str, params: &Value) -> Result<()> {
    let gate = hold_tasks(node, pool)?;
    stop_at(node, &gate, method, params)
}

fn stop_at(node: &mut Node, gate: &Path, method: &str, params: &Value) -> Result<()> {
    let answer = thread::scope(|scope| {
        let calling = scope.spawn(|| refusal(node, method, params.clone()));
        let held = wait_until("the arithmetic to start", || Ok(gate.exists()));
        node.rpc().call("stop", json!([]))?;
        held.map(|()| calling.join().unwrap())
    })?;
    assert_eq!(answer, (-9, "Shutting down".into()), "{method}");
    assert_clean_exit(node)?;
    fs::remove_file(gate).unwrap();
    node.start()
}

#[test]
fn a_block_that_spends_is_given_up_and_can_be_mined_after_a_restart() -> Result<()> {
    let mut node = common::node().start()?;
    let payment = common::funded(&node, 1).payment(1, 2)?;
    let txid = node.rpc().send(&payment)?;
    for (method, params) in [
        ("generatetoaddress", json!([5, address(0)])),
        (
            "generateblock",
            json!([address(0), [serialize_hex(&payment)]]),
        ),
        ("getblocktemplate", json!([{ "rules": ["segwit"] }])),
    ] {
        interrupt(&mut node, "mining", method, &params)?;
        assert_eq!(
            (node.rpc().height()?, node.rpc().mempool()?),
            (101, vec![txid])
        );
    }
    let block = node.rpc().mine_to(1, &address(0))?[0];
    assert_eq!(node.rpc().block(block)?.txdata[1..], [payment]);
    Ok(())
}

#[test]
fn coin_proofs_checks_and_dumps_are_given_up_and_leave_no_file() -> Result<()> {
    let mut node = common::node().start()?;
    let block = node.rpc().mine_to(3, &address(0))?[0];
    let txid = node.rpc().block(block)?.txdata[0].compute_txid();
    let folder = tempfile::tempdir().unwrap();
    let is_empty = |folder: &Path| fs::read_dir(folder).unwrap().next().is_none();
    for (method, params) in [
        ("getutxoproof", json!([[{ "txid": txid, "vout": 0 }]])),
        ("verifychain", json!([])),
        (
            "dumptxoutset",
            json!([folder.path().join("dump"), "latest"]),
        ),
    ] {
        interrupt(&mut node, "proving", method, &params)?;
        assert!(is_empty(folder.path()));
        node.rpc().call(method, params)?;
    }
    Ok(())
}

/// A snapshot is not loaded across a block whose proofs have failed until that block is settled.
#[test]
fn a_load_that_is_settling_a_disputed_block_is_given_up_and_can_be_made_again() -> Result<()> {
    let (source, mut node) = (common::node().start()?, common::node().start()?);
    let payment = common::funded(&source, 2).payment(1, 2)?;
    source.rpc().send(&payment)?;
    let tip = source.rpc().mine_to(2, &address(0))?[1];
    let dump = source
        .rpc()
        .call("dumptxoutset", json!(["dump", "latest"]))?;

    let gate = hold_tasks(&mut node, "mining")?;
    for height in 1..=102 {
        let hash = source.rpc().block_hash(height)?;
        let block: String = source.rpc().call_as("getextendedblock", json!([hash]))?;
        let mut block = hex::decode(block).unwrap();
        // The last byte of the first proof.
        block[336 + 255] ^= u8::from(height == 102);
        node.rpc()
            .call("submitblock", json!([hex::encode(block)]))?;
    }
    let header = source.rpc().call("getblockheader", json!([tip, false]))?;
    node.rpc().call("submitheader", json!([header]))?;
    let params = json!([dump["path"]]);
    stop_at(&mut node, &gate, "loadtxoutset", &params)?;
    assert_eq!(node.rpc().height()?, 101);
    assert_eq!(node.rpc().call("loadtxoutset", params)?["base_height"], 103);
    Ok(())
}

#[test]
fn a_snapshot_is_proved_after_the_restart() -> Result<()> {
    let mut node = common::node().snapshots(10, 5).start()?;
    let gate = hold_tasks(&mut node, "proving")?;
    node.rpc().mine_to(15, &address(0))?;
    wait_until("the proof to start", || Ok(gate.exists()))?;
    assert_eq!(node.rpc().prune_height()?, 0);
    node.stop()?;
    assert!(!node.log().contains("Proved the snapshot"));

    node.start()?;
    node.wait_for_prune(10)?;
    node.rpc().call("stop", json!([]))?;
    assert_clean_exit(&mut node)
}

#[test]
fn a_long_run_of_blocks_ends_with_those_mined_so_far() -> Result<()> {
    let mut node = common::node().start()?;
    let mined = thread::scope(|scope| {
        let mining = scope.spawn(|| node.rpc().mine_to(1_000_000_000, &address(0)));
        let started = wait_until("some blocks", || Ok(node.rpc().height()? > 1));
        node.rpc().call("stop", json!([]))?;
        started.and(mining.join().unwrap())
    })?;
    assert_clean_exit(&mut node)?;
    node.start()?;
    assert_eq!(mined.last(), Some(&node.rpc().tip()?));
    Ok(())
}
