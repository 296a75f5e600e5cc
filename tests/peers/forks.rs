//! Rival chains between honest nodes: reorgs across a snapshot, and joining again.

use secureprune_regtest::{Commitment, Node, NodeBuilder, json, wait_until};

use crate::{
    HONEST, HONEST_STATE, State, assert_dropped_nobody, assert_reaches, assert_waits_for, call,
    common, holding, mine, patient, settled_snapshots, snapshot_files, state,
};

/// Waits until the node's newest snapshot is that of `winner`, proved, with no rival on the disk.
#[track_caller]
fn assert_takes_snapshot_of(node: &Node, winner: &Node) {
    let expected = settled_snapshots(winner);
    assert_eq!(expected[0]["proved"], true);
    wait_until("the winner's snapshot alone", || {
        Ok(settled_snapshots(node) == expected
            && snapshot_files(node, "") == snapshot_files(winner, ""))
    })
    .unwrap();
}

/// The state of an archive node that follows `miner`, alone, while `work` runs.
fn witnessed(miner: &Node, work: impl FnOnce(&dyn Fn())) -> State {
    let archive = common::node().archive().start().unwrap();
    archive.connect(miner).unwrap();
    work(&|| archive.wait_for_tip_of(miner).unwrap());
    archive.wait_for_tip_of(miner).unwrap();
    state(&archive)
}

#[test]
fn a_reorg_across_an_unconfirmed_snapshot_replaces_it() {
    let [loser, winner] = [(); 2].map(|()| patient().start().unwrap());
    mine(&loser, 12, 1);
    let replaced = settled_snapshots(&loser);
    let expected = witnessed(&winner, |_| mine(&winner, 13, 2));
    assert_eq!(replaced[0]["height"], 10);
    assert_ne!(
        replaced[0]["manifest"],
        settled_snapshots(&winner)[0]["manifest"]
    );

    loser.connect(&winner).unwrap();
    assert_reaches(&loser, &expected);
    assert_takes_snapshot_of(&loser, &winner);
    assert_eq!(loser.rpc().prune_height().unwrap(), 0);
    assert_dropped_nobody(&[&loser, &winner]);
}

#[test]
fn of_two_miners_at_a_snapshot_height_the_longer_tail_wins() {
    let [first, second, between] = [(); 3].map(|()| holding(patient(), &HONEST.until(19)));
    mine(&first, 1, 1);
    mine(&second, 1, 2);
    between.connect(&first).unwrap();
    assert_takes_snapshot_of(&between, &first);
    between.connect(&second).unwrap();
    // Both offers are about, and neither chain has more work.
    wait_until("the rival header", || {
        Ok(call(&between, "getchaintips", json!([]))[1]["height"] == 20)
    })
    .unwrap();
    assert_eq!(state(&between), state(&first));

    mine(&second, 5, 2);
    for node in [&first, &between] {
        assert_reaches(node, &state(&second));
        node.wait_for_prune(20).unwrap();
        assert_takes_snapshot_of(node, &second);
    }
    assert_dropped_nobody(&[&first, &second, &between]);
}

/// A node that has pruned on a chain of its own, which leaves the honest one at height 7.
fn on_a_deep_fork(node: NodeBuilder) -> Node {
    let node = holding(node, &HONEST.fork(7).grow_to(17));
    assert_eq!(node.rpc().prune_height().unwrap(), 10);
    node
}

#[test]
fn a_node_joins_again_when_more_work_forks_below_its_snapshot() {
    let (mut node, server) = (on_a_deep_fork(patient()), holding(patient(), &HONEST));
    node.connect(&server).unwrap();
    assert_reaches(&node, &HONEST_STATE);
    assert_takes_snapshot_of(&node, &server);
    let log = node.log();
    assert!(log.contains("Joining again") && log.contains("forks at height 7"));
    assert_dropped_nobody(&[&node, &server]);

    node.restart().unwrap();
    node.connect(&server).unwrap();
    mine(&node, 1, 0);
    assert_reaches(&server, &state(&node));
}

#[test]
fn an_archive_node_can_serve_a_node_that_joins_again() {
    let node = on_a_deep_fork(patient());
    let server = holding(patient().archive(), &HONEST);
    server.connect(&node).unwrap();
    assert_reaches(&node, &HONEST_STATE);
    assert_dropped_nobody(&[&node, &server]);
}

#[test]
fn with_rejoin_off_a_node_keeps_its_chain_and_warns() {
    let node = on_a_deep_fork(patient().flag("-rejoin=0"));
    let (before, server) = (state(&node), holding(patient(), &HONEST));
    node.connect(&server).unwrap();
    assert_waits_for(&node, "-rejoin=0");
    assert_eq!(state(&node), before);
    assert_dropped_nobody(&[&node, &server]);
}

#[test]
fn a_node_that_was_away_for_several_intervals_joins_again() {
    let [miner, mut node] = [(); 2].map(|()| common::node().snapshots(40, 5).start().unwrap());
    node.connect(&miner).unwrap();
    let mut workload = secureprune_regtest::Workload::new(3);
    let expected = witnessed(&miner, |catch_up| {
        // In steps, since the witness cannot follow a miner that has pruned its next block.
        for step in 0..43 {
            if step == 10 {
                node.wait_for_prune(40).unwrap();
                node.stop().unwrap();
            }
            if step > 20 {
                miner.rpc().send(&workload.payment(1, 3).unwrap()).unwrap();
            }
            workload.mine(miner.rpc(), 5).unwrap();
            catch_up();
        }
    });
    miner.wait_for_prune(200).unwrap();

    node.start().unwrap();
    node.connect(&miner).unwrap();
    assert_reaches(&node, &expected);
    assert!(
        node.log()
            .contains("Joining again from the snapshot at height 200")
    );
    assert_takes_snapshot_of(&node, &miner);
    assert_dropped_nobody(&[&node, &miner]);
}

#[test]
fn a_deep_fork_of_plain_blocks_is_validated_from_genesis() {
    let node = || {
        common::node()
            .commitment(Commitment::Coinbase)
            .snapshots(10, 5)
    };
    let mut pruner = node().start().unwrap();
    let plain = node().archive().flag("-commitinterval=0").start().unwrap();
    pruner.connect(&plain).unwrap();
    mine(&pruner, 7, 1);
    plain.wait_for_tip_of(&pruner).unwrap();
    pruner.disconnect(&plain).unwrap();
    mine(&pruner, 20, 1);
    pruner.wait_for_prune(20).unwrap();
    mine(&plain, 30, 2);

    pruner.connect(&plain).unwrap();
    assert_reaches(&pruner, &state(&plain));
    pruner.wait_for_log("Joining again from genesis").unwrap();
    assert_dropped_nobody(&[&pruner, &plain]);

    // Its next commitment covers the blocks since the last one that the two chains shared.
    pruner.restart().unwrap();
    pruner.connect(&plain).unwrap();
    mine(&pruner, 6, 1);
    pruner.wait_for_prune(38).unwrap();
    assert_reaches(&plain, &state(&pruner));
}
