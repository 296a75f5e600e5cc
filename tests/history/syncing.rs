//! Archive nodes whose peers have all pruned.

use secureprune_bitcoin::{Block, Element};

use crate::*;

fn holders<const N: usize>(needed: u16, chain: &[Vec<u8>]) -> [Node; N] {
    std::array::from_fn(|index| fed(holder(needed, index as u16), chain))
}

#[test]
fn too_few_shares_are_named_and_the_node_goes_on_when_more_come() {
    let chain = blocks(&source(2));
    let [a, b, c] = holders(3, &chain);
    let (twin, other_k) = (fed(holder(3, 0), &chain), fed(holder(2, 1), &chain));
    let node = linked(pruned().archive(), [&a, &twin]);
    assert_lacks(&node, "heights 1 to 200 lack 2 shares (1 of 3 at hand)");
    let join = node.status().unwrap().join.unwrap();
    assert!(join.waiting_for.unwrap().contains("lack 2 shares"));

    node.connect(&b).unwrap();
    node.connect(&other_k).unwrap();
    assert_lacks(
        &node,
        "lack 1 share (1 of 2 and 2 of 3 at hand, but shares of different K do not mix)",
    );
    let offered =
        |needed, offered| json!({"needed": needed, "offered": offered, "with_own": offered});
    let range = |first, last, shares: Value| {
        let is_whole = shares == json!([]);
        json!({"first": first, "last": last, "blocks_here": false, "blocks_at_peers": is_whole,
               "shares": shares, "recoverable": is_whole})
    };
    let ranges = json!([
        range(1, 200, json!([offered(2, 1), offered(3, 2)])),
        range(201, TIP, json!([]))
    ]);
    assert_eq!(
        (&info(&node)["ranges"], &info(&node)["recoverable"]),
        (&ranges, &json!(false))
    );

    node.connect(&c).unwrap();
    assert_rebuilds(&node, &chain);
    node.wait_for_log("Rebuilding pruned blocks from shares")
        .unwrap();
    wait_until("the end", || Ok(node.status()?.join.is_none())).unwrap();
    assert_eq!(info(&node)["rebuilding"], json!([]));
    assert!(!node.log().contains("Dropped peer"), "{}", node.log());
}

#[test]
fn a_node_that_fell_behind_catches_up_from_its_own_branch() {
    let chain = blocks(&source(3));
    let peers: [_; 2] = holders(2, &chain);
    let archive = fed(pruned().archive(), &chain[..130]);
    archive.rpc().mine_to(5, &common::address(1)).unwrap();
    let stubborn = fed(pruned().flag("-rejoin=0"), &chain[..130]);
    for node in [&archive, &stubborn] {
        peers.iter().for_each(|peer| node.connect(peer).unwrap());
        node.wait_for_tip_of(&peers[0]).unwrap();
        assert_eq!(
            node.rpc().muhash().unwrap(),
            peers[0].rpc().muhash().unwrap()
        );
    }
    assert_rebuilds(&archive, &chain);
}

#[test]
fn k_liars_with_one_root_are_dropped_together() {
    let chain = blocks(&source(4));
    let [a, b, mut c, mut d] = holders(2, &chain);
    [&mut c, &mut d]
        .into_iter()
        .for_each(|liar| corrupt(liar, &chain, mutate));
    let node = linked(pruned().archive(), [&a]);
    [&c, &d]
        .into_iter()
        .for_each(|liar| drop(call(&node, "addnode", json!([liar.p2p_addr(), "onetry"]))));
    let drops = || {
        node.log()
            .matches("its copy or share of block 1 is false")
            .count()
    };
    wait_until("both liars to be dropped", || Ok(drops() == 2)).unwrap();
    assert_eq!(node.rpc().height().unwrap(), 0);
    node.connect(&b).unwrap();
    assert_rebuilds(&node, &chain);
}

/// Only the header form has proofs that no hash covers.
#[test]
fn false_proofs_cost_nobody_a_connection_or_a_block() {
    let header =
        |settings: NodeBuilder| settings.flags(["-commitment=header", "-commitinterval=1"]);
    let source = header(pruned().archive()).start().unwrap();
    source.rpc().mine_to(TIP, &common::address(1)).unwrap();
    let chain = blocks(&source);
    let [a, b, mut c, mut d] = [0, 1, 2, 3].map(|index| fed(header(holder(2, index)), &chain));
    for liar in [&mut c, &mut d] {
        corrupt(liar, &chain, |bytes| {
            let mut block = Block::from_bytes(bytes).unwrap();
            block.proofs.intermediate = Element::ONE;
            *bytes = block.to_bytes();
        });
    }
    let archive =
        |patience: u32| header(pruned().archive()).flag(format!("-peerpatience={patience}"));

    // With true proofs to be had, none is worked out.
    let node = linked(archive(3_600_000), [&c, &d]);
    node.wait_for_log("bad-accumulator-proof").unwrap();
    [&a, &b]
        .into_iter()
        .for_each(|peer| node.connect(peer).unwrap());
    assert_rebuilds(&node, &chain);
    assert!(!node.log().contains("Dropped peer") && !node.log().contains("with our own"));

    // A joiner that has only the liars' proofs still has a true share of the rest.
    let joiner = linked(header(holder(2, 4)), [&c, &d]);
    joiner.wait_for_height(TIP).unwrap();
    joiner.wait_for_shares().unwrap();
    let node = linked(archive(500), [&a, &joiner]);
    assert_rebuilds(&node, &chain);
    assert!(node.log().contains("connecting it with our own"));
}
