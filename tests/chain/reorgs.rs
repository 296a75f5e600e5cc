//! The choice of a chain.

use secureprune_regtest::{Node, Value, json};

use crate::{call, common, copy_blocks, error_of, mine, state};

fn hashes(node: &Node, heights: std::ops::RangeInclusive<u32>) -> Vec<bitcoin::BlockHash> {
    heights
        .map(|height| node.rpc().block_hash(height).unwrap())
        .collect()
}

#[test]
fn a_longer_fork_with_conflicting_spends_wins_and_a_tie_does_not() {
    let (ours, theirs) = (
        common::node().start().unwrap(),
        common::node().start().unwrap(),
    );
    let mut workload = common::funded(&ours, 1);
    copy_blocks(&ours, &theirs, &hashes(&ours, 1..=101));
    let mut rival = workload.clone();
    for (node, workload, outputs, blocks) in
        [(&ours, &mut workload, 2, 2), (&theirs, &mut rival, 3, 3)]
    {
        for _ in 0..blocks {
            node.rpc()
                .send(&workload.payment(1, outputs).unwrap())
                .unwrap();
            workload.mine(node.rpc(), 1).unwrap();
        }
    }

    let before = state(&ours);
    let answers = copy_blocks(&theirs, &ours, &hashes(&theirs, 102..=103));
    assert_eq!(answers, ["inconclusive", "inconclusive"]);
    assert_eq!(state(&ours), before);
    assert_eq!(
        copy_blocks(&theirs, &ours, &hashes(&theirs, 104..=104)),
        [Value::Null]
    );
    assert_eq!(state(&ours), state(&theirs));

    // Its accumulator must be right too, or the next spend would not prove.
    ours.rpc().send(&rival.payment(2, 1).unwrap()).unwrap();
    assert_eq!(copy_blocks(&ours, &theirs, &mine(&ours, 1)), [Value::Null]);
}

#[test]
fn a_fork_with_spoiled_proofs_changes_nothing_until_a_good_copy_comes() {
    let (ours, theirs) = (
        common::node().start().unwrap(),
        common::node().start().unwrap(),
    );
    mine(&ours, 2);
    let fork = theirs.rpc().mine_to(3, &common::address(1)).unwrap();
    let good = call(&theirs, "getextendedblock", json!([fork[1]]));
    let mut spoiled = hex::decode(good.as_str().unwrap()).unwrap();
    spoiled[336 + 255] ^= 1;

    let before = state(&ours);
    copy_blocks(&theirs, &ours, &fork[..1]);
    call(&ours, "submitblock", json!([hex::encode(spoiled)]));
    assert_eq!(copy_blocks(&theirs, &ours, &fork[2..]), ["inconclusive"]);
    assert_eq!(state(&ours), before);
    assert_eq!(call(&ours, "submitblock", json!([good])), Value::Null);
    assert_eq!(state(&ours), state(&theirs));
}

#[test]
fn invalidating_undoes_blocks_outlasts_a_restart_and_can_be_reconsidered() {
    let mut node = common::node().start().unwrap();
    let mut workload = common::funded(&node, 2);
    let before = state(&node);
    let txid = node.rpc().send(&workload.payment(1, 2).unwrap()).unwrap();
    let blocks = mine(&node, 3);
    let after = state(&node);

    call(&node, "invalidateblock", json!([blocks[0]]));
    assert_eq!(
        (state(&node), node.rpc().mempool().unwrap()),
        (before.clone(), vec![txid])
    );
    node.restart().unwrap();
    assert_eq!(state(&node), before);

    call(&node, "reconsiderblock", json!([blocks[2]]));
    assert_eq!(
        (state(&node), node.rpc().mempool().unwrap()),
        (after, vec![])
    );
}

#[test]
fn of_two_equal_chains_the_first_comes_back_when_it_is_reconsidered() {
    let node = common::node().start().unwrap();
    call(&node, "setmocktime", json!([1_700_000_000]));
    let first = mine(&node, 2)[1];
    call(&node, "invalidateblock", json!([first]));
    // The same address and time would give the invalidated block again.
    assert_ne!(mine(&node, 1), [first]);
    call(&node, "reconsiderblock", json!([first]));
    assert_eq!(node.rpc().tip().unwrap(), first);
    let genesis = node.rpc().block_hash(0).unwrap();
    assert!(error_of(&node, "invalidateblock", json!([genesis])).contains("genesis"));
}

#[test]
fn a_block_from_the_future_waits_for_the_clock() {
    let (ours, theirs) = (
        common::node().start().unwrap(),
        common::node().start().unwrap(),
    );
    call(&ours, "setmocktime", json!([1_700_000_000]));
    call(&theirs, "setmocktime", json!([1_700_007_201]));
    let block = mine(&theirs, 1);
    assert_eq!(copy_blocks(&theirs, &ours, &block), ["time-too-new"]);
    call(&ours, "setmocktime", json!([1_700_000_001]));
    assert_eq!(copy_blocks(&theirs, &ours, &block), [Value::Null]);
}
