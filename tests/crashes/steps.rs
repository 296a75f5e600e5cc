//! A kill, and a full disk, at each named step.

use std::os::unix::process::ExitStatusExt;

use secureprune_regtest::{Node, json};

use crate::{assert_recovered, common, dial, mine_payments, pruned, reference};

pub fn with_each_fault<'a>(steps: &[&'a str]) -> impl Iterator<Item = (&'a str, &'static str)> {
    (steps.iter()).flat_map(|step| ["kill", "full"].map(|fault| (*step, fault)))
}

/// Restarts `node` so that it meets `fault` at `step`, runs `provoke`, and starts it again.
pub fn crash(node: &mut Node, step: &str, fault: &str, provoke: impl FnOnce(&Node)) {
    let (step, skips) = step.split_once('#').unwrap_or((step, "0"));
    node.set_env("FAILPOINTS", format!("{step}={skips}*off->return({fault})"));
    if node.is_running() {
        node.stop().unwrap();
    }
    node.start().unwrap();
    provoke(node);
    let status = node
        .wait_for_exit()
        .unwrap_or_else(|error| panic!("{step} {fault}: {error}"));
    if fault == "kill" {
        assert_eq!(status.signal(), Some(9), "{step}: {}", node.log());
    } else {
        assert_eq!(status.code(), Some(1), "{step}: {}", node.log());
        assert!(
            node.log().contains("No space left on device"),
            "{step}: {}",
            node.log()
        );
    }
    node.remove_env("FAILPOINTS");
    node.start().unwrap();
}

/// A new node meets each fault at each step while it syncs from `server`. `step#n` passes it n times first.
fn crash_newcomers(steps: &[&str], server: &Node, reference: &Node) {
    for (step, fault) in with_each_fault(steps) {
        let mut node = pruned().build().unwrap();
        crash(&mut node, step, fault, |node| dial(node, server));
        node.connect(server).unwrap();
        assert_recovered(&node, reference);
    }
}

/// The same for a node that follows the chain block by block, past one more snapshot each time.
fn crash_follower(steps: &[&str]) {
    let (reference, mut workload) = reference(1);
    let mut node = pruned().start().unwrap();
    node.connect(&reference).unwrap();
    assert_recovered(&node, &reference);
    for (step, fault) in with_each_fault(steps) {
        crash(&mut node, step, fault, |node| {
            node.connect(&reference).unwrap();
            mine_payments(&reference, &mut workload, 10);
        });
        node.connect(&reference).unwrap();
        assert_recovered(&node, &reference);
    }
}

#[test]
fn while_connecting() {
    crash_follower(&[
        "append",
        "append#2",
        "connect.validated",
        "commit.before",
        "commit.after",
        "sync",
    ]);
}

#[test]
fn while_building_a_snapshot() {
    crash_follower(&[
        "snapshot.building",
        "snapshot.built",
        "snapshot.proved",
        "snapshot.published",
    ]);
}

#[test]
fn while_pruning() {
    crash_follower(&["prune.before", "prune.committed", "prune.deleting"]);
}

#[test]
fn while_downloading_and_installing() {
    let (reference, _) = reference(2);
    let server = pruned().start().unwrap();
    server.connect(&reference).unwrap();
    assert_recovered(&server, &reference);
    let steps = [
        "download.chunk",
        "install.loading",
        "install.loaded",
        "install.staged",
        "promote.before",
    ];
    crash_newcomers(&steps, &server, &reference);
}

#[test]
fn while_reorganising() {
    let (reference, mut workload) = reference(3);
    let mut node = pruned().start().unwrap();
    node.connect(&reference).unwrap();
    assert_recovered(&node, &reference);
    let steps = [
        "reorg.disconnected",
        "reorg.disconnected#1",
        "connect.validated",
        "commit.before#1",
    ];
    for (step, fault) in with_each_fault(&steps) {
        node.disconnect(&reference).unwrap();
        node.rpc()
            .send(&workload.clone().payment(1, 1).unwrap())
            .unwrap();
        node.rpc().mine_to(2, &common::address(1)).unwrap();
        mine_payments(&reference, &mut workload, 3);
        let tip = reference.rpc().height().unwrap();
        crash(&mut node, step, fault, |node| {
            for height in tip - 2..=tip {
                let hash = reference.rpc().block_hash(height).unwrap();
                let block = reference
                    .rpc()
                    .call("getextendedblock", json!([hash]))
                    .unwrap();
                // It dies in one of these.
                let _ = node.rpc().call("submitblock", json!([block]));
            }
        });
        node.connect(&reference).unwrap();
        assert_recovered(&node, &reference);
    }
}

#[test]
fn while_joining_again() {
    let (reference, mut workload) = reference(4);
    let (server, mut node) = (pruned().start().unwrap(), pruned().start().unwrap());
    server.connect(&reference).unwrap();
    assert_recovered(&server, &reference);
    node.connect(&server).unwrap();
    assert_recovered(&node, &reference);
    for step in [
        "install.loaded",
        "install.staged",
        "promote.before",
        "prune.committed",
    ] {
        node.disconnect(&server).unwrap();
        mine_payments(&reference, &mut workload, 20);
        assert_recovered(&server, &reference);
        crash(&mut node, step, "kill", |node| dial(node, &server));
        node.connect(&server).unwrap();
        assert_recovered(&node, &reference);
    }
}
