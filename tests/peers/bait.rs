//! Attempts to make a running node give up its chain, or delete something, on a peer's word.

use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::Element;
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, json, wait_until};

use crate::forge::Chain;
use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, State, assert_reaches, assert_recovers, call, holding, honest,
    impatient, mine, patient, settled_snapshots, snapshot_files, state, state_after,
};

/// The state, the blocks that can be read, and the snapshot files.
fn belongings(node: &Node) -> (State, Vec<u32>, Vec<String>) {
    settled_snapshots(node);
    let is_held = |height: &u32| {
        let hash = node.rpc().block_hash(*height).unwrap();
        node.rpc().block(hash).is_ok()
    };
    let held = (1..=node.rpc().height().unwrap()).filter(is_held).collect();
    (state(node), held, snapshot_files(node, ""))
}

#[test]
fn long_headers_with_an_early_snapshot_and_k_blocks_do_not_replace_the_chain() {
    let mut node = holding(impatient(), &HONEST);
    let before = belongings(&node);
    let bait = Chain::default().fork(0).grow_to(15);
    let script = Script::pruned(&bait, &bait.snapshot(10)).with_bare_headers_to(90);
    let liar = Peer::connect(&node, script);
    liar.wait_to_hear("getchunk");
    wait_until("the node to give the bait up", || {
        assert_eq!(node.rpc().tip()?, HONEST_STATE.0);
        Ok(node.log().contains("Giving up the snapshot at height 10"))
    })
    .unwrap();
    liar.assert_dropped("has not sent block");
    drop(liar);
    wait_until("the bait to be deleted", || Ok(belongings(&node) == before)).unwrap();

    node.restart().unwrap();
    assert_eq!(belongings(&node), before);
}

#[test]
fn a_node_mines_on_and_restarts_while_it_holds_the_bait() {
    for flag in ["-assumevalid=0", "-assumevalid=1"] {
        let mut node = holding(patient().flag(flag), &HONEST);
        let bait = HONEST.fork(7).grow_to(25);
        let script = Script::pruned(&bait, &bait.snapshot(20)).with_bare_headers_to(90);
        let liar = Peer::connect(&node, script);
        // The bait then has k validated blocks, and as much work as the node's own chain.
        wait_until("the bait's tail", || {
            Ok(call(&node, "getsnapshotinfo", json!([]))["join"]["blocks"] == 5)
        })
        .unwrap();
        assert_eq!(state(&node), *HONEST_STATE);
        drop(liar);
        node.restart().unwrap();
        mine(&node, 1, 0);
        assert_eq!(node.rpc().block_hash(25).unwrap(), HONEST_STATE.0);
    }
}

#[test]
fn a_node_never_joins_across_a_wrong_accumulator() {
    let node = holding(patient(), &HONEST);
    let before = belongings(&node);
    let bait = HONEST.clone().counterfeit().grow_to(35);
    Peer::connect(&node, Script::archive(&bait)).assert_dropped("proofs fail");

    let accomplice = Peer::connect(&node, Script::pruned(&bait, &bait.snapshot(30)));
    let verdict = format!("Block {} is invalid", bait.hash(26));
    node.wait_for_log(&verdict).unwrap();
    wait_until("the chain to be marked", || {
        Ok(call(&node, "getchaintips", json!([]))[0]["status"] == "invalid")
    })
    .unwrap();
    accomplice.sync();
    assert_eq!(accomplice.heard("getchunk"), []);
    assert_eq!(belongings(&node), before);
    mine(&node, 1, 0);
}

#[test]
fn a_node_never_joins_across_an_invalid_block() {
    let node = holding(patient(), &HONEST);
    let bait = HONEST.clone().overpay().grow_to(35);
    Peer::connect(&node, Script::archive(&bait)).assert_dropped("coinbase pays");
    let accomplice = Peer::connect(&node, Script::pruned(&bait, &bait.snapshot(30)));
    accomplice.sync();
    mine(&node, 1, 0);
    accomplice.sync();
    assert_eq!(accomplice.heard("getmanifest"), []);
    assert_eq!(node.rpc().height().unwrap(), 26);
}

#[test]
fn a_spoiled_copy_of_an_honest_block_does_not_stop_a_node_joining_again() {
    let node = holding(patient(), &HONEST.until(12));
    let mut script = Script::archive(&HONEST.until(13));
    script.blocks[12].proofs.add = Element::GENERATOR;
    Peer::connect(&node, script).assert_dropped("proofs fail");
    assert_recovers(&node);
    let log = node.log();
    assert!(log.contains("spoiled proofs") && log.contains("Joining again"));
}

#[test]
fn a_peer_that_claims_the_next_block_and_withholds_it_does_not_stop_a_node_joining_again() {
    let node = holding(impatient(), &HONEST.until(12));
    let script = Script::archive(&HONEST).withholding(|it| matches!(it, Message::Block(_)));
    let liar = Peer::connect(&node, script);
    liar.withheld();
    assert_recovers(&node);
    liar.assert_dropped("has not sent block");
}

#[test]
fn a_withholder_that_keeps_coming_back_does_not_stop_a_node_joining_again() {
    let node = holding(impatient(), &HONEST.until(12));
    let withholder = || {
        let script = Script::archive(&HONEST).withholding(|it| matches!(it, Message::Block(_)));
        Peer::connect(&node, script)
    };
    let mut liar = withholder();
    liar.withheld();
    let peer = Peer::connect(&node, honest());
    wait_until("the node to join again", || {
        liar = withholder();
        Ok(node.rpc().height()? == 25)
    })
    .unwrap();
    assert_reaches(&node, &HONEST_STATE);
    peer.sync();
}

#[test]
fn nothing_that_a_peer_claims_deletes_anything() {
    // One more block would confirm the snapshot at height 20.
    let chain = HONEST.until(24);
    let node = holding(impatient(), &chain);
    let before = belongings(&node);
    assert_eq!(before.1, Vec::from_iter(10..=24));

    let claims = |first_block| {
        let mut script = Script::pruned(&chain, &SNAPSHOT).with_bare_headers_to(500);
        script.list.first_block = first_block;
        Peer::connect(&node, script)
    };
    let [withholding, pruned] = [20, u32::MAX].map(claims);
    let denied = (1..=24).map(|height| Inventory::WitnessBlock(chain.hash(height)));
    pruned.send_all([
        Message::NotFound(denied.collect()),
        Message::NoSnapshot(chain.snapshot(10).manifest.hash()),
        Message::NoSnapshot(SNAPSHOT.manifest.hash()),
    ]);
    let rival = Script::pruned(&chain, &chain.false_snapshot(10, 0));
    Peer::connect(&node, rival).assert_dropped("another manifest");
    withholding.assert_dropped("has not sent block");
    assert_eq!(belongings(&node), before);
    assert_reaches(&node, &state_after(&chain));
}
