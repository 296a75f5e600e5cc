//! Crashes, full disks and damaged files. A node has recovered when, with no manual step, it has the
//! tip and coins of an archive node that saw no fault.
//!
//! `./run test` runs these in both forms, through `SECUREPRUNE_ARGS`.

#[path = "../common/mod.rs"]
pub mod common;

mod damage;
mod havoc;
mod random;
mod repair;
#[cfg(feature = "failpoints")]
mod shares;
#[cfg(feature = "failpoints")]
mod steps;

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use secureprune_regtest::bitcoin::BlockHash;
use secureprune_regtest::{Node, NodeBuilder, Workload, json, wait_until};

const INTERVAL: u32 = 10;
const CONFIRMATIONS: u32 = 5;

fn pruned() -> NodeBuilder {
    common::node().snapshots(INTERVAL, CONFIRMATIONS)
}

/// Mines blocks that each hold a few payments.
fn mine_payments(node: &Node, workload: &mut Workload, blocks: u32) {
    for _ in 0..blocks {
        for payment in workload.payments(2, 1, 3).unwrap() {
            node.rpc().send(&payment).unwrap();
        }
        workload.mine(node.rpc(), 1).unwrap();
    }
}

/// An archive node at height 117, with payments in its last 16 blocks.
fn reference(seed: u64) -> (Node, Workload) {
    let node = pruned().archive().start().unwrap();
    let mut workload = common::funded(&node, seed);
    mine_payments(&node, &mut workload, 16);
    (node, workload)
}

/// A pruned node that is level with `reference`, and no longer connected to it.
fn follower(reference: &Node) -> Node {
    let node = pruned().start().unwrap();
    node.connect(reference).unwrap();
    assert_recovered(&node, reference);
    node.disconnect(reference).unwrap();
    node
}

/// The tip, and the MuHash of the coins.
fn state(node: &Node) -> (BlockHash, String) {
    (node.rpc().tip().unwrap(), node.rpc().muhash().unwrap())
}

/// Flips a bit `from_end` bytes before the end of the file, in place.
fn flip(path: &Path, from_end: u64) {
    let file = fs::File::options()
        .read(true)
        .write(true)
        .open(path)
        .unwrap();
    let (offset, mut byte) = (file.metadata().unwrap().len() - from_end, [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

/// Asks for a connection without waiting for it: the node may not live to see it.
fn dial(node: &Node, to: &Node) {
    let _ = node.rpc().call("addnode", json!([to.p2p_addr(), "onetry"]));
}

fn files(node: &Node, folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(node.datadir().join("regtest").join(folder)).unwrap();
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| !path.is_dir());
    paths.sort();
    paths
}

/// Waits until `node` is where `reference` is, has pruned, and has no file left over.
#[track_caller]
fn assert_recovered(node: &Node, reference: &Node) {
    node.wait_for_tip_of(reference).unwrap();
    assert_eq!(
        node.rpc().muhash().unwrap(),
        reference.rpc().muhash().unwrap()
    );

    let tip = reference.rpc().height().unwrap();
    let confirmed = (tip - CONFIRMATIONS) / INTERVAL * INTERVAL;
    let (mut blocks, mut snapshots) = (Vec::new(), Vec::new());
    for height in (confirmed..=tip).step_by(INTERVAL as usize) {
        blocks.push(format!("blk{height:08}.dat"));
        snapshots.push(format!(
            "{height}-{}",
            reference.rpc().block_hash(height).unwrap()
        ));
    }
    snapshots.sort();
    let is_clean = || {
        let stems = files(node, "blocks/snapshots")
            .into_iter()
            .map(|path| path.file_stem().unwrap().to_owned());
        let mut held = files(node, "blocks");
        held.retain(|path| {
            let name = path
                .file_name()
                .unwrap()
                .to_str()
                .unwrap()
                .replace("rev", "blk");
            !blocks.contains(&name)
        });
        let is_loading = node
            .datadir()
            .join("regtest/chainstate/loading.tmp")
            .exists();
        Ok(stems.eq(snapshots.iter().map(String::as_str)) && held.is_empty() && !is_loading)
    };
    if let Err(error) = wait_until("leftover files to go", is_clean) {
        panic!(
            "{error}: {:?} {:?}\n{}",
            files(node, "blocks/snapshots"),
            files(node, "blocks"),
            node.log()
        );
    }
}
