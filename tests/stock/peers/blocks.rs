//! Blocks and reorgs, each way.

use secureprune_regtest::{Node, wait_until};

use super::{core, each_way, mine, ours, peer, received, wait_for_peer};
use crate::common;

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn each_follows_the_others_blocks_and_reorgs() {
    each_way(ours(), core(), |link| {
        for (winner, loser) in link.sides() {
            link.mine(winner, 70);
            link.mine(loser, 1);
            for depth in [1, 20] {
                link.cut(|| {
                    mine(loser, depth);
                    mine(winner, depth + 1);
                });
                loser.wait_for_tip_of(winner).unwrap();
            }
            // With the link up, too.
            link.mine(loser, 1);
            let stale = [winner.rpc().tip().unwrap()];
            winner
                .rpc()
                .call("invalidateblock", serde_json::json!(stale))
                .unwrap();
            link.mine(winner, 2);
        }
        for command in ["wtxidrelay", "sendaddrv2", "sendcmpct", "feefilter"] {
            assert!(received(&link.core, command) > 0, "{command}");
        }
    });
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn blocks_go_compact_each_way_and_only_what_is_missing_is_fetched() {
    each_way(ours(), core(), |link| {
        let mut workload = common::funded(&link.ours, 1);
        link.mine(&link.ours, 0);
        for (miner, other) in link.sides() {
            link.mine(miner, 1);
            wait_for_peer(other, "the choice", |it| it["bip152_hb_to"] == true);
            wait_for_peer(miner, "the request", |it| it["bip152_hb_from"] == true);
            let counts = || ["cmpctblock", "blocktxn", "block"].map(|it| received(other, it));
            let grown = |before: [u64; 3]| {
                let after = counts();
                [0, 1, 2].map(|kind| after[kind] > before[kind])
            };

            // Core is slow to announce transactions, so both get this one from the test.
            let shared = workload.payment(1, 2).unwrap();
            link.core.rpc().send(&shared).unwrap();
            let has_it = |node: &Node| node.rpc().mempool().is_ok_and(|all| !all.is_empty());
            wait_until("both mempools", || {
                Ok(has_it(&link.ours) || link.ours.rpc().send(&shared).is_ok())
            })
            .unwrap();
            let before = counts();
            link.mine(miner, 1);
            assert_eq!(grown(before), [true, false, false]);

            let (before, unseen) = (counts(), [workload.payment(1, 2).unwrap()]);
            miner
                .rpc()
                .mine_block(&common::address(0), &unseen)
                .unwrap();
            link.mine(miner, 0);
            assert_eq!(grown(before), [true, true, false]);
        }
    });
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn core_follows_a_pruned_node_that_claims_no_blocks() {
    each_way(ours().snapshots(100, 10), core(), |link| {
        link.mine(&link.core, 99);
        link.mine(&link.ours, 11);
        link.ours.wait_for_prune(100).unwrap();
        // Core fetches no more than 16 at a time from such a peer.
        link.cut(|| mine(&link.ours, 40));
        let names = peer(&link.core)["servicesnames"].to_string();
        assert!(!names.contains("NETWORK"), "{names}");
        link.mine(&link.ours, 0);

        link.cut(|| mine(&link.ours, 2));
        link.mine(&link.ours, 0);
        link.mine(&link.ours, 30);
        for (winner, loser) in link.sides() {
            link.cut(|| {
                mine(loser, 4);
                mine(winner, 5);
            });
            loser.wait_for_tip_of(winner).unwrap();
            link.mine(loser, 1);
        }
    });
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_burst_of_mining_is_not_pruned_before_core_has_it() {
    // The wait for Core is a multiple of the patience, and must outlast a loaded machine.
    let ours = ours().snapshots(10, 2).flag("-peerpatience=60000");
    each_way(ours, core(), |link| {
        link.mine(&link.ours, 305);
        link.ours.wait_for_prune(300).unwrap();
        // Now it claims no blocks.
        link.cut(|| ());
        link.mine(&link.ours, 1);
        link.mine(&link.ours, 300);
        link.ours.wait_for_prune(600).unwrap();
    });
}
