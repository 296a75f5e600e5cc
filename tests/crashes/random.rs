//! `kill -9` at moments that a seed picks. `CRASH_SEED` picks another.

use std::thread;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_regtest::json;

use crate::{assert_recovered, common, dial, mine_payments, pruned, reference};

fn rng() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(std::env::var("CRASH_SEED").map_or(1, |seed| seed.parse().unwrap()))
}

#[test]
fn a_follower_survives_kills_amid_reorgs_and_rejoins() {
    let (mut rng, (reference, mut workload)) = (rng(), reference(5));
    let (server, mut node) = (pruned().start().unwrap(), pruned().start().unwrap());
    server.connect(&reference).unwrap();
    for _ in 0..16 {
        // It may be provisional, and then refuses to make a fork.
        let _ = node.rpc().mine_to(rng.gen_range(0..3), &common::address(1));
        mine_payments(&reference, &mut workload, rng.gen_range(3..14));
        dial(&node, &server);
        // Calls pass the time, in step with how loaded the machine is.
        for _ in 0..rng.gen_range(0..60) {
            node.rpc().height().unwrap();
        }
        node.kill();
        node.start().unwrap();
    }
    node.connect(&server).unwrap();
    assert_recovered(&node, &reference);
}

#[test]
fn a_miner_keeps_every_block_that_it_has_reported() {
    let (mut rng, reference) = (rng(), pruned().archive().start().unwrap());
    let mut miner = pruned().flag("-prune=1").start().unwrap();
    for _ in 0..8 {
        let (rpc, target) = (
            miner.rpc().clone(),
            miner.rpc().height().unwrap() + rng.gen_range(1..30),
        );
        let mining =
            thread::spawn(move || rpc.call("generatetoaddress", json!([1000, common::address(0)])));
        miner.wait_for_height(target).unwrap();
        let seen = miner.rpc().height().unwrap();
        miner.kill();
        drop(mining.join().unwrap());
        miner.start().unwrap();
        assert!(miner.rpc().height().unwrap() >= seen);
    }
    reference.connect(&miner).unwrap();
    reference.wait_for_tip_of(&miner).unwrap();
    miner.remove_flag("-prune");
    miner.restart().unwrap();
    assert_recovered(&miner, &reference);
}
