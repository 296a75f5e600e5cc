//! An empty node beside Core.

use secureprune_regtest::{Node, wait_until};

use super::{assert_agree, call, core, mine, ours};
use crate::common;

fn connect_to(node: &Node) -> String {
    format!("-connect={}", node.p2p_addr())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_node_migrates_by_connecting_to_core_and_then_mines_blocks_that_core_accepts() {
    let core = core().start().unwrap();
    let mut workload = common::funded(&core, 1);
    for _ in 0..3 {
        let payments = workload.payments(5, 1, 2).unwrap();
        core.rpc()
            .mine_block(&common::address(0), &payments)
            .unwrap();
    }
    // With such patience, any wait for an offer would outlast the test.
    let node = ours().snapshots(10, 5).flag("-peerpatience=3600000");
    let node = node.flag(connect_to(&core)).start().unwrap();
    node.wait_for_tip_of(&core).unwrap();
    assert_agree(&node, &core);

    node.rpc().send(&workload.payment(2, 2).unwrap()).unwrap();
    for _ in 0..12 {
        mine(&node, 1);
        core.wait_for_tip_of(&node).unwrap();
    }
    node.wait_for_prune(110).unwrap();
    assert_agree(&node, &core);
    assert_eq!(call(&core, "getpeerinfo")[0]["id"], 0);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_newcomer_with_both_kinds_of_peer_joins_by_snapshot() {
    let (core, server) = (core().start().unwrap(), ours().snapshots(20, 10));
    let miner = server.clone().start().unwrap();
    miner.connect(&core).unwrap();
    for (node, other) in [(&miner, &core), (&core, &miner)] {
        mine(node, 25);
        other.wait_for_tip_of(node).unwrap();
    }
    // The first committing block after height 20 is 20 itself, and none follows 40.
    miner.wait_for_prune(20).unwrap();

    let newcomer = server.flags([connect_to(&core), connect_to(&miner)]);
    let newcomer = newcomer.flag("-peerpatience=3600000").start().unwrap();
    newcomer.wait_for_tip_of(&core).unwrap();
    wait_until("the join", || Ok(newcomer.status()?.join.is_none())).unwrap();
    assert!(
        newcomer
            .log()
            .contains("Joining from the snapshot at height 20")
    );
    assert_agree(&newcomer, &core);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_pruned_core_is_asked_only_for_its_last_blocks() {
    let (source, pruned) = (
        core().start().unwrap(),
        core().flag("-prune=1").start().unwrap(),
    );
    pruned.connect(&source).unwrap();
    mine(&source, 300);
    pruned.wait_for_tip_of(&source).unwrap();

    let node = ours().start().unwrap();
    node.connect(&pruned).unwrap();
    node.wait_for_log("Waiting for a peer that holds block 1")
        .unwrap();
    node.connect(&source).unwrap();
    node.wait_for_tip_of(&pruned).unwrap();
    assert_agree(&node, &pruned);
    assert_eq!(call(&node, "getconnectioncount"), 2);
}
