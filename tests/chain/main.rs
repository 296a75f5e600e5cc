//! One node's chain, driven from outside: validation, reorgs, pruning and the data directory.

#[path = "../common/mod.rs"]
pub mod common;

mod datadir;
mod pruning;
mod reorgs;
mod snapshot_files;
mod soft_fork;
mod vectors;

use bitcoin::BlockHash;
use secureprune_regtest::{Node, Value, json};

fn call(node: &Node, method: &str, params: Value) -> Value {
    node.rpc().call(method, params).unwrap()
}

/// The message of a call that must fail.
fn error_of(node: &Node, method: &str, params: Value) -> String {
    node.rpc().call(method, params).unwrap_err().to_string()
}

/// The node's tip and the hash of its coins.
fn state(node: &Node) -> (BlockHash, String) {
    (node.rpc().tip().unwrap(), node.rpc().muhash().unwrap())
}

fn mine(node: &Node, blocks: u32) -> Vec<BlockHash> {
    node.rpc().mine_to(blocks, &common::address(0)).unwrap()
}

/// Hands blocks over without a peer connection, and returns what `submitblock` says to each.
fn copy_blocks(from: &Node, to: &Node, hashes: &[BlockHash]) -> Vec<Value> {
    let copy = |hash| {
        call(
            to,
            "submitblock",
            json!([call(from, "getextendedblock", json!([hash]))]),
        )
    };
    hashes.iter().map(copy).collect()
}

/// Waits until the node has no snapshot work left, and returns the heights that it holds, newest first.
fn settled_snapshots(node: &Node) -> Vec<u64> {
    let info = secureprune_regtest::wait_for("snapshot work to end", || {
        let info = node.rpc().call("getsnapshotinfo", json!([]))?;
        Ok(info["building"].is_null().then_some(info))
    });
    let height = |snapshot: &Value| snapshot["height"].as_u64().unwrap();
    info.unwrap()["snapshots"]
        .as_array()
        .unwrap()
        .iter()
        .map(height)
        .collect()
}
