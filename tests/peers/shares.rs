//! Serving shares.

use bitcoin::hashes::Hash;
use secureprune_bitcoin::history::{Code, Holding};
use secureprune_bitcoin::message::Message;

use crate::*;

fn holder(node: NodeBuilder) -> Node {
    let node = node.flags(["-historyshare=2", "-historyshareindex=7"]);
    holding(node, &Chain::default().grow_to(106))
}

#[test]
fn a_share_is_offered_ahead_of_the_snaplist_and_served_by_any_of_its_blocks() {
    let node = holder(patient());
    let peer = Peer::connect(&node, Script::default());
    peer.ask(Message::GetSnapList, "snaplist");
    let (first, last, share) = (1, 100, Code::new(2).unwrap().share(7));
    assert_eq!(
        peer.heard("sharelist"),
        [Message::ShareList(vec![Holding { first, last, share }])]
    );

    let piece = |block| match peer.ask(Message::GetShare(block), "share") {
        Message::Share { piece, .. } => piece,
        _ => unreachable!(),
    };
    let at = |height| piece(node.rpc().block_hash(height).unwrap());
    assert_eq!(
        at(1).map(|it| (Some(it.share()), it.heights())),
        Some((share, 1..=100))
    );
    assert_eq!(at(1), at(100));
    assert_eq!(
        [at(0), at(101), piece(BlockHash::all_zeros())],
        [None, None, None]
    );

    // One that nobody asked for is ignored.
    let block = node.rpc().block_hash(1).unwrap();
    peer.send(Message::Share {
        block,
        piece: at(1),
    });
    peer.sync();
}

#[test]
fn a_peer_that_asks_faster_than_it_reads_is_dropped() {
    let node = holder(patient());
    let (peer, block) = (Peer::greet(&node), node.rpc().block_hash(1).unwrap());
    peer.send_all(vec![Message::GetShare(block); 3_000]);
    peer.assert_dropped("too many requests");
}

#[test]
fn maxuploadtarget_withholds_old_shares() {
    let node = holder(patient().flag("-maxuploadtarget=1"));
    let block = node.rpc().block_hash(1).unwrap();
    let time = call(&node, "getblockheader", json!([block]))["time"]
        .as_u64()
        .unwrap();
    call(&node, "setmocktime", json!([time + 8 * 24 * 60 * 60]));
    mine(&node, 1, 0);
    let peer = Peer::connect(&node, Script::default());
    peer.send(Message::GetShare(block));
    peer.assert_dropped("-maxuploadtarget");
}

#[test]
fn pruning_waits_for_a_peer_that_makes_shares_until_it_has_the_blocks() {
    let node = holding(patient(), &HONEST.until(10));
    let peer = Peer::connect(&node, Script::archive(&HONEST.until(10)));
    peer.send(Message::ShareList(Vec::new()));
    peer.sync();
    mine(&node, 5, 0);
    node.wait_for_prune(10).unwrap();
    mine(&node, 25, 0);
    // The base's snapshot stays too, since a fork can still undo the later ones.
    wait_for("the last snapshot", || {
        let info = node.rpc().call("getsnapshotinfo", json!([]))?;
        let rows = info["snapshots"].as_array().into_iter().flatten();
        let heights = Vec::from_iter(rows.map(|row| &row["height"]));
        Ok((heights == [40, 30, 10]).then_some(()))
    })
    .unwrap();
    assert_eq!(node.rpc().prune_height().unwrap(), 10);

    let header = |height| {
        node.rpc()
            .block(node.rpc().block_hash(height).unwrap())
            .unwrap()
            .header
    };
    peer.send(Message::Headers((11..=40).map(header).collect()));
    node.wait_for_prune(30).unwrap();
}
