//! The peer network: real nodes among themselves, and with scripted peers that lie or stall.
//!
//! [`forge`] makes chains and snapshots, true and false. A [`script::Script`] serves them as an honest
//! node would, but for the one answer that a test bends. [`peer::Peer`] plays a script to a node.

#[path = "../common/mod.rs"]
pub mod common;

mod forge;
mod peer;
mod plain;
mod script;

mod bait;
mod compact;
mod connections;
mod downloads;
mod encryption;
mod false_chains;
mod false_snapshots;
mod filters;
mod flags;
mod forks;
mod joining;
mod limits;
mod options;
mod proofs;
mod provisional;
mod relay;
mod repair;
mod services;
mod shares;
mod side_chains;
mod skipping;
mod wire;

use std::sync::LazyLock;

use bitcoin::BlockHash;
use secureprune_regtest::{Node, NodeBuilder, Value, json, wait_for, wait_until};

use crate::forge::{Chain, Snapshot};
use crate::peer::Peer;
use crate::script::Script;

/// 25 blocks. With Δs = 10 and k = 5, the last one confirms the snapshot at height 20.
static HONEST: LazyLock<Chain> = LazyLock::new(|| Chain::default().fatten(6).grow_to(25));
/// That snapshot, which has at least six chunks.
static SNAPSHOT: LazyLock<Snapshot> = LazyLock::new(|| HONEST.snapshot(20));
static HONEST_STATE: LazyLock<State> = LazyLock::new(|| state_after(&HONEST));

/// A tip, and the hash of the coins there.
type State = (BlockHash, String);

/// A node with Δs = 10 and k = 5, whose time-outs no test outlasts.
fn patient() -> NodeBuilder {
    common::node()
        .snapshots(10, 5)
        .flag("-peerpatience=3600000")
}

/// The same, for tests that wait for a time-out.
fn impatient() -> NodeBuilder {
    common::node().snapshots(10, 5).flag("-peerpatience=250")
}

/// What a pruned node on the honest chain serves.
fn honest() -> Script {
    Script::pruned(&HONEST, &SNAPSHOT)
}

/// Starts a node, gives it `chain` without a peer, and waits until it has pruned what it can.
fn holding(node: NodeBuilder, chain: &Chain) -> Node {
    let node = node.start().unwrap();
    for block in &chain.blocks {
        let verdict = call(&node, "submitblock", json!([hex::encode(block.to_bytes())]));
        assert_eq!(verdict, Value::Null);
    }
    settled_snapshots(&node);
    node
}

fn call(node: &Node, method: &str, params: Value) -> Value {
    node.rpc().call(method, params).unwrap()
}

fn peer_info(node: &Node) -> Vec<Value> {
    node.rpc().call_as("getpeerinfo", json!([])).unwrap()
}

/// Miners with different numbers make different blocks.
fn mine(node: &Node, blocks: u32, miner: u64) {
    node.rpc().mine_to(blocks, &common::address(miner)).unwrap();
}

fn state(node: &Node) -> State {
    (node.rpc().tip().unwrap(), node.rpc().muhash().unwrap())
}

/// The state of an archive node that is given `chain` and meets no peer.
fn state_after(chain: &Chain) -> State {
    state(&holding(common::node().archive(), chain))
}

fn is_provisional(node: &Node) -> bool {
    let warnings = &call(node, "getblockchaininfo", json!([]))["warnings"];
    warnings.to_string().contains("not yet confirmed")
}

/// Waits until the node has the tip of `expected` and trusts it, and compares the coins.
#[track_caller]
fn assert_reaches(node: &Node, expected: &State) {
    wait_until("the expected tip", || {
        Ok(node.rpc().tip()? == expected.0 && !is_provisional(node))
    })
    .unwrap();
    assert_eq!(state(node), *expected);
}

/// Connects an honest peer. The node must reach the honest state, and keep that peer.
#[track_caller]
fn assert_recovers(node: &Node) {
    let peer = Peer::connect(node, honest());
    assert_reaches(node, &HONEST_STATE);
    peer.sync();
}

/// Waits until `getsnapshotinfo` and the log both say that the node is waiting for `what`.
#[track_caller]
fn assert_waits_for(node: &Node, what: &str) {
    wait_until(&format!("the node to wait for {what:?}"), || {
        let reason = node.status()?.join.and_then(|join| join.waiting_for);
        Ok(reason.is_some_and(|reason| {
            reason.contains(what) && node.log().contains(&format!("Waiting for {reason}"))
        }))
    })
    .unwrap();
}

/// The rows of `getsnapshotinfo`, newest first, once the node has no snapshot work left.
fn settled_snapshots(node: &Node) -> Vec<Value> {
    wait_for("snapshot work to end", || {
        let info = node.rpc().call("getsnapshotinfo", json!([]))?;
        let rows = info["snapshots"].as_array().cloned();
        Ok(rows.filter(|_| info["building"].is_null()))
    })
    .unwrap()
}

/// The names in the node's folder of snapshots that end with `ending`, sorted.
fn snapshot_files(node: &Node, ending: &str) -> Vec<String> {
    let entries = std::fs::read_dir(node.datadir().join("regtest/blocks/snapshots")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.ends_with(ending)).collect();
    names.sort();
    names
}

#[track_caller]
fn assert_dropped_nobody(nodes: &[&Node]) {
    for node in nodes {
        let log = node.log();
        assert!(!log.contains("Dropped peer"), "{log}");
        assert_eq!(call(node, "listbanned", json!([])), json!([]));
    }
}
