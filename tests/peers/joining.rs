//! Joining among honest peers: the provisional state, and settings at their edges.

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, ScriptBuf, TxOut};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, NodeBuilder, json};

use crate::forge::Chain;
use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, assert_dropped_nobody, assert_reaches, assert_recovers,
    assert_waits_for, call, common, holding, honest, is_provisional, mine, patient,
    settled_snapshots, state, state_after,
};

/// Starts a node, which must join `server` from the snapshot at `height`.
#[track_caller]
fn join(node: NodeBuilder, server: &Node, height: u32) -> Node {
    let node = node.start().unwrap();
    node.connect(server).unwrap();
    assert_reaches(&node, &state(server));
    assert_eq!(node.rpc().prune_height().unwrap(), height + 1);
    assert_dropped_nobody(&[&node, server]);
    node
}

/// Joins from a server that holds `chain`, and then from that joiner alone, which mines on.
#[track_caller]
fn assert_joins_twice(node: NodeBuilder, chain: &Chain, height: u32) {
    let first = join(node.clone(), &holding(node.clone(), chain), height);
    let second = join(node, &first, height);
    assert_eq!(state(&second), state_after(chain));
    mine(&second, 1, 0);
    assert_reaches(&first, &state(&second));
}

#[test]
fn a_joiner_serves_the_next_one() {
    assert_joins_twice(patient(), &HONEST, 20);
}

#[test]
fn k_may_exceed_the_interval() {
    assert_joins_twice(common::node().snapshots(3, 11), &HONEST, 12);
}

#[test]
fn the_interval_and_k_may_both_be_one() {
    assert_joins_twice(common::node().snapshots(1, 1), &HONEST, 24);
}

#[test]
fn the_coin_set_may_be_empty() {
    let burnt = TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return([0; 4]),
    };
    let chain = (0..15).fold(Chain::default(), |chain, _| chain.pay(vec![burnt.clone()]));
    assert_eq!(chain.snapshot(10).chunks.len(), 0);
    assert_joins_twice(patient(), &chain, 10);
}

#[test]
fn five_thousand_blocks_from_one_call_are_joined() {
    let server = common::node().start().unwrap();
    mine(&server, 5_000, 0);
    server.wait_for_prune(4_000).unwrap();
    settled_snapshots(&server);
    let node = join(common::node(), &server, 4_000);
    assert_eq!(
        node.rpc().block_hash(1).unwrap(),
        server.rpc().block_hash(1).unwrap()
    );
}

#[test]
fn a_joiner_with_a_larger_k_says_so_and_waits_for_more_blocks() {
    let server = holding(patient(), &HONEST);
    let node = common::node().snapshots(10, 8).start().unwrap();
    node.connect(&server).unwrap();
    node.wait_for_log("larger than its peers'").unwrap();
    assert_waits_for(&node, "3 more");
    assert_eq!(state(&node), *HONEST_STATE);
    assert!(is_provisional(&node));

    mine(&server, 3, 0);
    assert_reaches(&node, &state(&server));
    assert_dropped_nobody(&[&node, &server]);
}

#[test]
fn a_provisional_state_is_not_served_or_mined_on_even_after_a_restart() {
    let mut node = patient().start().unwrap();
    let server = Peer::connect(&node, Script::pruned(&HONEST.until(24), &SNAPSHOT));
    node.wait_for_height(24).unwrap();
    drop(server);
    for _ in 0..2 {
        assert!(is_provisional(&node));
        let refusal = node.rpc().mine_to(1, &common::address(0)).unwrap_err();
        assert!(refusal.to_string().contains("provisional"), "{refusal}");

        let peer = Peer::connect(&node, Script::default());
        let list = peer.ask(Message::GetSnapList, "snaplist");
        assert!(matches!(list, Message::SnapList(list) if list.offers.is_empty()));
        peer.ask(Message::GetManifest(SNAPSHOT.manifest.hash()), "nosnapshot");
        let block = Inventory::WitnessBlock(HONEST.hash(22));
        peer.ask(Message::GetData(vec![block]), "notfound");
        drop(peer);
        node.restart().unwrap();
    }
    let watcher = Peer::connect(&node, Script::default());
    assert_recovers(&node);
    watcher.wait_for("the offer, unasked", |heard| {
        matches!(heard, Message::SnapList(list) if list.offers == [SNAPSHOT.offer()]).then_some(())
    });
}

#[test]
fn with_no_confirmed_offer_a_joiner_validates_from_genesis() {
    let node = patient().start().unwrap();
    let chain = HONEST.until(14);
    let peer = Peer::connect(&node, Script::archive(&chain).offering(&chain.snapshot(10)));
    assert_reaches(&node, &state_after(&chain));
    assert_eq!(node.rpc().prune_height().unwrap(), 0);
    assert_eq!(peer.heard("getchunk"), []);
}

#[test]
fn an_archive_node_takes_no_snapshot_and_says_what_it_needs() {
    let node = patient().archive().start().unwrap();
    let pruned = Peer::connect(&node, honest());
    assert_waits_for(&node, "a peer that holds block 1");
    let _archive = Peer::connect(&node, Script::archive(&HONEST));
    assert_reaches(&node, &HONEST_STATE);
    pruned.sync();
    assert_eq!(pruned.heard("getchunk"), []);
    call(&node, "getblock", json!([HONEST.hash(1), 0]));
}

#[test]
fn a_joiner_says_that_its_only_peer_cannot_serve_it() {
    let node = patient().start().unwrap();
    let mut script = honest();
    script.list.offers.clear();
    let useless = Peer::connect(&node, script);
    assert_waits_for(&node, "an offer");
    assert_recovers(&node);
    useless.sync();
}
