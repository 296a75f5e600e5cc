//! Coin proofs, the light client and `snapshot verify`, through the real binary.

#[path = "../common/mod.rs"]
pub mod common;

mod client;
mod liars;
mod rpcs;
mod snapshot_files;
mod soft_fork;

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use bitcoin::{OutPoint, Transaction};
use secureprune_bitcoin::Coin;
use secureprune_bitcoin::coinproof::CoinProof;
use secureprune_regtest::{Node, Value, Workload, json, wait_for, wait_until};
use tempfile::TempDir;

fn vector_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("patches/bitcoin/tests/data")
        .join(name)
}

fn vector(name: &str) -> Value {
    serde_json::from_slice(&fs::read(vector_path(name)).unwrap()).unwrap()
}

fn unhex(hex: &Value) -> Vec<u8> {
    hex::decode(hex.as_str().unwrap()).unwrap()
}

fn decode(hex: &Value) -> CoinProof {
    CoinProof::from_bytes(&unhex(hex)).unwrap()
}

/// A node that gives proofs to its peers.
fn prover() -> Node {
    common::node().flag("-peercoinproofs").start().unwrap()
}

fn prove_unspent(node: &Node, outpoints: &[OutPoint]) -> secureprune_regtest::Result<Value> {
    let list: Value = outpoints
        .iter()
        .map(|at| json!({"txid": at.txid, "vout": at.vout}))
        .collect();
    node.rpc().call("getutxoproof", json!([list]))
}

fn prove_absent(node: &Node, coin: &Coin) -> secureprune_regtest::Result<Value> {
    node.rpc()
        .call("getabsenceproof", json!([hex::encode(coin.to_bytes())]))
}

/// Mines `transaction` in a block of its own, and returns its first output.
fn confirm(node: &Node, workload: &mut Workload, transaction: &Transaction) -> OutPoint {
    let txid = node.rpc().send(transaction).unwrap();
    workload.mine(node.rpc(), 1).unwrap();
    OutPoint { txid, vout: 0 }
}

/// Replaces the blocks from `height` on with a longer run of empty ones.
fn replace_from(node: &Node, height: u32) {
    let (rpc, tip) = (node.rpc(), node.rpc().height().unwrap());
    rpc.call("invalidateblock", json!([rpc.block_hash(height).unwrap()]))
        .unwrap();
    for _ in height..=tip + 1 {
        rpc.mine_block(&common::address(height.into()), &[])
            .unwrap();
    }
}

/// A light client's data directory.
struct Light(TempDir);

impl Light {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn command(&self, peers: &[SocketAddr]) -> Command {
        let mut command = common::secureprune();
        command.arg("light").arg("--datadir").arg(self.0.path());
        for peer in peers {
            command.arg("--peer").arg(peer.to_string());
        }
        command
    }

    fn check(&self, peers: &[SocketAddr], outpoints: &[OutPoint]) -> Command {
        let mut command = self.command(peers);
        command
            .arg("check")
            .args(outpoints.iter().map(OutPoint::to_string));
        command
    }

    /// Saves an RPC's answer, and verifies that file.
    fn verify(&self, peers: &[SocketAddr], answer: &Value) -> Command {
        let file = self.0.path().join("proof.json");
        fs::write(&file, answer.to_string()).unwrap();
        let mut command = self.command(peers);
        command.arg("verify").arg(file);
        command
    }
}

/// The JSON report of a command. Its exit code must say whether any coin is unproven.
fn report(mut command: Command) -> Value {
    let output = command.arg("--json").output().unwrap();
    let mut report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(
        output.status.success(),
        !statuses(&report).contains(&"unproven"),
        "{output:?}"
    );
    report["warnings"] = String::from_utf8_lossy(&output.stderr).into();
    report
}

fn statuses(report: &Value) -> Vec<&str> {
    report["coins"]
        .as_array()
        .unwrap()
        .iter()
        .map(|coin| coin["status"].as_str().unwrap())
        .collect()
}

/// A command left running, which ends with this value.
struct Running {
    child: Child,
    log: tempfile::NamedTempFile,
}

impl Running {
    fn start(command: &mut Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let writer = || File::options().append(true).open(log.path()).unwrap();
        Self {
            child: command.stdout(writer()).stderr(writer()).spawn().unwrap(),
            log,
        }
    }

    fn output(&self) -> String {
        fs::read_to_string(self.log.path()).unwrap()
    }

    #[track_caller]
    fn wait_for(&self, text: &str) {
        let seen = wait_until(text, || Ok(self.output().contains(text)));
        assert!(seen.is_ok(), "no {text:?} in:\n{}", self.output());
    }

    fn succeeds(&mut self) -> bool {
        wait_for("the light client's exit", || {
            Ok(self.child.try_wait().unwrap())
        })
        .unwrap()
        .success()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
