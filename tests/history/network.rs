//! Twelve pruned nodes, most of which leave or lie.

use secureprune_regtest::{History, Network};

use crate::*;

/// An empty archive node gets every block from the running nodes.
fn audit(net: &Network, expected: &[Vec<u8>]) {
    let running = net.running().into_iter().rev().map(|node| &net[node]);
    let archive = linked(pruned().archive(), running);
    assert_rebuilds(&archive, expected);
    assert_eq!(
        archive.rpc().muhash().unwrap(),
        net[net.running()[0]].rpc().muhash().unwrap()
    );
}

#[test]
fn history_outlasts_leavers_liars_and_every_first_holder() {
    let network = common::network()
        .nodes(12)
        .snapshots(INTERVAL, CONFIRMATIONS);
    let mut net = network.history_share(4).start().unwrap();
    let chain = blocks(&source(1));
    for block in &chain {
        call(&net[0], "submitblock", json!([hex::encode(block)]));
    }
    net.wait_for_sync().unwrap();
    for node in net.nodes() {
        node.wait_for_shares().unwrap();
        node.wait_for_prune(201).unwrap();
        assert_eq!(info(node)["held"][0]["last"], 200);
    }

    (0..6).for_each(|node| net.stop(node).unwrap());
    [10, 11]
        .into_iter()
        .for_each(|liar| corrupt(&mut net[liar], &chain, mutate));
    net.heal().unwrap();
    audit(&net, &chain);

    for original in 6..10 {
        let joiner = net.add().unwrap();
        net.wait_for_sync().unwrap();
        net[joiner].wait_for_shares().unwrap();
        assert_eq!(net[joiner].rpc().prune_height().unwrap(), 241);
        net.stop(original).unwrap();
    }
    audit(&net, &chain);

    // Without the liars, only the joiners have the start of the open epoch.
    [10, 11]
        .into_iter()
        .for_each(|liar| net.stop(liar).unwrap());
    audit(&net, &chain);
    let mut longer = chain;
    for height in TIP + 1..=315 {
        net.mine(12, 1).unwrap();
        longer.push(block(&net[12], height));
    }
    for joiner in 12..16 {
        net[joiner].wait_for_shares().unwrap();
        assert_eq!(info(&net[joiner])["held"][0]["last"], 300);
        wait_until("the fetched blocks to go", || {
            Ok(restored_files(&net[joiner]) == 0)
        })
        .unwrap();
    }
    audit(&net, &longer);

    net.stop(12).unwrap();
    let history = History::of(&net.nodes()[13..], 1).unwrap();
    assert!(!history.recoverable);
    assert_eq!(
        history.lacking,
        ["heights 1 to 299 lack 1 share (3 of 4 at hand)"]
    );
}
