//! The node as scripts meet it: its flags, its process, JSON-RPC over HTTP, and ZMQ.

#[path = "../common/mod.rs"]
pub mod common;

mod access;
mod client;
mod connections;
mod descriptors;
mod docs;
mod envelope;
mod flags;
mod http;
mod limits;
mod log;
mod notify;
mod process;
mod rest;
mod sequence;
mod zmq;

use std::process::Command;

use rustix::process::{Resource, getrlimit, setrlimit};
use secureprune_regtest::{Node, NodeBuilder, Result};

/// `secureprune` with the directory and ports of `node`, for a test that runs the process itself.
fn in_place_of(node: &Node) -> Command {
    let mut command = common::secureprune();
    command.args([
        "-regtest".into(),
        format!("-datadir={}", node.datadir().display()),
        format!("-port={}", node.p2p_addr().port()),
        format!("-rpcport={}", node.rpc_addr().port()),
    ]);
    command
}

/// A node that starts after a shell command, such as `ulimit -n 256`.
fn node_after(prelude: &str) -> NodeBuilder {
    Node::builder(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/rpc/after.sh"))
        .env("PRELUDE", prelude)
        .env("PROGRAM", common::SECUREPRUNE)
}

/// For tests that open hundreds of connections, side by side.
fn allow_many_files() {
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(u64::MAX).min(8192);
    limit.current = limit.current.map(|current| current.max(wanted));
    setrlimit(Resource::Nofile, limit).unwrap();
}

/// Starts a node whose `bitcoin.conf` holds `conf`.
fn start_with_conf(conf: impl AsRef<[u8]>) -> Result<Node> {
    let mut node = common::node().build()?;
    std::fs::write(node.datadir().join("bitcoin.conf"), conf).unwrap();
    node.start()?;
    Ok(node)
}

#[track_caller]
fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in:\n{text}");
}
