//! Peers whose chain is worse than they make it look: bare headers, bad copies and invalid blocks.

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, Witness};
use secureprune_bitcoin::message::Message;
use secureprune_bitcoin::{Block, Element, has_valid_work};
use secureprune_regtest::{json, wait_until};

use crate::forge::Chain;
use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, assert_reaches, assert_recovers, assert_waits_for, call,
    holding, honest, impatient, is_provisional, mine, patient, state, state_after,
};

fn weaker() -> Script {
    let chain = Chain::default().fork(0).grow_to(16);
    Script::pruned(&chain, &chain.snapshot(10))
}

#[test]
fn a_snapshot_on_a_chain_with_less_work_is_passed_over() {
    let node = patient().start().unwrap();
    let is_manifest = |it: &Message| matches!(it, Message::Manifest { .. });
    let peer = Peer::connect(&node, honest().withholding(is_manifest));
    let manifest = peer.withheld();
    let weaker = Peer::connect(&node, weaker());
    weaker.sync();
    peer.send_all(manifest);
    assert_reaches(&node, &HONEST_STATE);
    // An honest node can be on such a chain, so it stays.
    weaker.sync();
    assert_eq!(weaker.heard("getmanifest"), []);
}

#[test]
fn a_joiner_that_met_the_chain_with_less_work_first_leaves_it() {
    let node = patient().start().unwrap();
    let _weaker = Peer::connect(&node, weaker());
    node.wait_for_log("Joined").unwrap();
    assert_eq!(node.rpc().height().unwrap(), 16);
    assert_recovers(&node);
}

#[test]
fn an_invalid_block_in_the_tail_ends_that_join() {
    // The liar's snapshot is the honest one, and then one of its own. In the end, even the valid
    // part of its chain is the longer.
    for (fork, snapshot) in [(21, 20), (7, 20), (7, 30)] {
        let valid = HONEST.fork(fork).grow_to(snapshot + 2);
        let chain = valid.overpay().grow_to(snapshot + 9);
        let node = impatient().start().unwrap();
        let liar = Peer::connect(&node, Script::pruned(&chain, &chain.snapshot(snapshot)));
        liar.assert_dropped("coinbase pays");
        assert!(is_provisional(&node));
        assert_recovers(&node);
    }
}

#[test]
fn a_longer_chain_that_ends_before_its_snapshot_is_confirmed_does_not_keep_a_joiner_waiting() {
    let chain = HONEST.fork(7).grow_to(33);
    let node = patient().start().unwrap();
    let _liar = Peer::connect(&node, Script::pruned(&chain, &chain.snapshot(30)));
    assert_waits_for(&node, "2 more");
    assert_recovers(&node);
}

#[test]
fn a_longer_fork_of_bare_headers_is_passed_over() {
    let node = impatient().start().unwrap();
    let liar = Peer::connect(&node, Script::default().with_bare_headers_to(200));
    liar.wait_to_hear("getdata");
    assert_recovers(&node);
    liar.assert_dropped("has not sent block");
}

#[test]
fn bare_headers_that_claim_to_be_pruned_hold_nothing_up() {
    let node = patient().start().unwrap();
    let mut script = Script::default().with_bare_headers_to(200);
    script.list.first_block = u32::MAX;
    let _liar = Peer::connect(&node, script);
    assert_waits_for(&node, "block 1");
    assert_recovers(&node);
    mine(&node, 1, 0);
}

#[test]
fn bare_headers_on_the_honest_tip_confirm_no_snapshot_for_a_joiner() {
    let chain = HONEST.clone().grow_to(32);
    let unconfirmed = chain.snapshot(30);
    let node = impatient().start().unwrap();
    let script = Script::pruned(&chain, &unconfirmed).with_bare_headers_to(39);
    let liar = Peer::connect(&node, script);
    node.wait_for_height(32).unwrap();
    assert!(is_provisional(&node));

    let script = Script::pruned(&chain, &SNAPSHOT).offering(&unconfirmed);
    let peer = Peer::connect(&node, script);
    assert_reaches(&node, &state_after(&chain));
    assert_eq!(node.rpc().prune_height().unwrap(), 21);
    liar.assert_dropped("has not sent block");
    peer.sync();
}

#[test]
fn a_peer_that_denies_the_blocks_that_it_claims_is_dropped() {
    let node = holding(impatient(), &HONEST.until(24));
    let mut script = Script::archive(&HONEST);
    script.blocks.pop();
    let liar = Peer::connect(&node, script);
    let denial = Message::NotFound(vec![Inventory::WitnessBlock(HONEST.hash(25))]);
    wait_until("the node to give up", || {
        liar.send(denial.clone());
        Ok(liar.is_closed())
    })
    .unwrap();
    liar.assert_dropped("denying");
    assert_recovers(&node);
}

#[test]
fn a_header_without_work_is_an_offence() {
    let node = patient().start().unwrap();
    let mut script = honest();
    while has_valid_work(&script.headers[24]) {
        script.headers[24].nonce += 1;
    }
    Peer::connect(&node, script).assert_dropped("does not meet its target");
    assert_recovers(&node);
}

#[test]
fn a_mutated_block_does_not_stop_the_real_one() {
    type Spoil = fn(&mut Block);
    let spoilers: [(Spoil, &str); 6] = [
        (
            |it| it.transactions[0].output[0].value = Amount::ZERO,
            "merkle root",
        ),
        (
            |it| it.transactions.push(it.transactions[0].clone()),
            "mutated",
        ),
        (
            |it| it.transactions[0].input[0].witness = Witness::from_slice(&[[0; 32]]),
            "witnesses",
        ),
        (
            |it| it.proofs.intermediate = Element::GENERATOR,
            "proofs fail",
        ),
        (|it| it.proofs.delete = Element::GENERATOR, "proofs fail"),
        (|it| it.proofs.add = Element::GENERATOR, "proofs fail"),
    ];
    let node = holding(patient(), &HONEST.until(18));
    for (height, (spoil, reason)) in (19..).zip(spoilers) {
        let mut script = Script::archive(&HONEST.until(height));
        spoil(script.blocks.last_mut().unwrap());
        Peer::connect(&node, script).assert_dropped(reason);
        assert_eq!(node.rpc().height().unwrap(), height - 1);
        let _peer = Peer::connect(&node, Script::archive(&HONEST.until(height)));
        node.wait_for_height(height).unwrap();
    }

    // One that is cut short, and that nobody asked for.
    let liar = Peer::connect(&node, Script::default());
    let mut bytes = HONEST.block(25).to_bytes();
    bytes.pop();
    liar.send(Message::Block(bytes));
    liar.assert_dropped("does not decode");
    assert_recovers(&node);
}

#[test]
fn a_node_follows_and_mines_beside_a_header_chain_with_no_valid_bodies() {
    let [node, other] = [(); 2].map(|()| holding(patient(), &HONEST));
    node.connect(&other).unwrap();
    let wrong = HONEST.fork(24).counterfeit().grow_to(60);
    Peer::connect(&node, Script::archive(&wrong)).assert_dropped("proofs fail");
    // These stay connected, and owe their blocks throughout.
    let silent = [
        Script::archive(&wrong).withholding(|it| matches!(it, Message::Block(_))),
        Script::archive(&HONEST).with_bare_headers_to(70),
    ];
    let silent = silent.map(|script| Peer::connect(&node, script));
    silent[1].wait_to_hear("getdata");
    assert_eq!(call(&node, "getblockchaininfo", json!([]))["headers"], 70);

    mine(&other, 4, 1);
    assert_reaches(&node, &state(&other));
    mine(&node, 6, 2);
    assert_reaches(&other, &state(&node));
    node.wait_for_prune(30).unwrap();
    assert_eq!(node.rpc().block_hash(25).unwrap(), HONEST.hash(25));
    silent.iter().for_each(Peer::sync);
}
