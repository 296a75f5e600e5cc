//! Blocks and transactions on their way from node to node.

use std::collections::BTreeSet;

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Transaction, Txid};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, json, wait_until};

use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, assert_dropped_nobody, assert_reaches, call, common, holding, mine,
    patient, state,
};

#[track_caller]
fn assert_mempool_becomes(node: &Node, transactions: &[Transaction]) {
    let txids: BTreeSet<Txid> = transactions.iter().map(|it| it.compute_txid()).collect();
    wait_until("the expected mempool", || {
        Ok(BTreeSet::from_iter(node.rpc().mempool()?) == txids)
    })
    .unwrap();
}

#[test]
fn blocks_and_chains_of_transactions_cross_a_node_in_between() {
    let [first, middle, last] = [(); 3].map(|()| common::node().start().unwrap());
    first.connect(&middle).unwrap();
    middle.connect(&last).unwrap();
    let mut workload = common::funded(&first, 1);
    assert_reaches(&last, &state(&first));

    // With two confirmed coins, most of these spend from one another.
    let payments = workload.payments(12, 2, 2).unwrap();
    for payment in &payments {
        first.rpc().send(payment).unwrap();
    }
    assert_mempool_becomes(&last, &payments);
    mine(&last, 1, 0);
    for node in [&first, &middle] {
        assert_reaches(node, &state(&last));
        assert_mempool_becomes(node, &[]);
    }
    let block = first.rpc().block(first.rpc().tip().unwrap()).unwrap();
    assert_eq!(block.txdata.len(), 1 + payments.len());
    assert_dropped_nobody(&[&first, &middle, &last]);
}

#[test]
fn a_child_waits_for_its_parent_and_both_are_passed_on_with_witnesses() {
    let node = common::node().start().unwrap();
    let mut workload = common::funded(&node, 2);
    let family = [(); 2].map(|()| workload.payment(2, 2).unwrap());
    let [parent, child] = &family;
    let wanted =
        |it: &Transaction| Message::GetData(vec![Inventory::WitnessTransaction(it.compute_txid())]);
    let sender = Peer::connect(&node, Script::default());
    let request = sender.ask(Message::Tx(child.clone()), "getdata");
    assert_eq!(request, wanted(parent));
    assert_mempool_becomes(&node, &[]);
    sender.send(Message::Tx(parent.clone()));
    assert_mempool_becomes(&node, &family);

    let newcomer = Peer::connect(&node, Script::default());
    newcomer.send(Message::Mempool);
    let listed = family
        .each_ref()
        .map(|it| Inventory::Transaction(it.compute_txid()));
    for (transaction, item) in family.iter().zip(listed) {
        newcomer.wait_for("the mempool", |heard| {
            matches!(heard, Message::Inv(items) if items.contains(&item)).then_some(())
        });
        let answer = newcomer.ask(wanted(transaction), "tx");
        assert_eq!(answer, Message::Tx(transaction.clone()));
    }
}

fn wait_for_announcement(peer: &Peer, tx: &bitcoin::Transaction) {
    let item = Inventory::Transaction(tx.compute_txid());
    peer.wait_for("the announcement", |heard| {
        matches!(heard, Message::Inv(items) if items.contains(&item)).then_some(())
    });
}

#[test]
fn a_transaction_that_is_submitted_again_is_announced_again() {
    let node = common::node().start().unwrap();
    let payment = common::funded(&node, 3).payment(1, 1).unwrap();
    let sender = Peer::connect(&node, Script::default());
    sender.send(Message::Tx(payment.clone()));
    assert_mempool_becomes(&node, std::slice::from_ref(&payment));
    sender.sync();
    node.rpc().send(&payment).unwrap();
    wait_for_announcement(&sender, &payment);
}

#[test]
fn a_new_peer_hears_of_a_transaction_that_an_earlier_one_has_not_fetched() {
    let node = common::node().start().unwrap();
    let payment = common::funded(&node, 3).payment(1, 1).unwrap();
    let idle = Peer::connect(&node, Script::default());
    idle.sync();
    node.rpc().send(&payment).unwrap();
    wait_for_announcement(&idle, &payment);
    wait_for_announcement(&Peer::connect(&node, Script::default()), &payment);
}

#[test]
fn a_new_block_is_announced_as_each_peer_prefers() {
    let node = holding(patient(), &HONEST.until(1));
    let [by_inv, by_headers] =
        [(); 2].map(|()| Peer::connect(&node, Script::archive(&HONEST.until(1))));
    by_headers.send(Message::SendHeaders);
    by_headers.sync();
    let source = Peer::connect(&node, Script::default());
    source.send(Message::Block(HONEST.block(2).to_bytes()));

    let inv = Message::Inv(vec![Inventory::Block(HONEST.hash(2))]);
    let headers = Message::Headers(vec![HONEST.headers()[1]]);
    for (peer, expected) in [(by_inv, inv), (by_headers, headers)] {
        peer.wait_for("the news", |heard| (*heard == expected).then_some(()));
    }
}

#[test]
fn blocks_from_the_future_are_no_offence_and_connect_when_their_time_comes() {
    let node = patient().archive().start().unwrap();
    let allow_up_to = |height| {
        let time = HONEST.block(height).header.base.time - 2 * 60 * 60;
        call(&node, "setmocktime", json!([time]))
    };
    allow_up_to(12);
    let peer = Peer::connect(&node, Script::archive(&HONEST));
    node.wait_for_height(12).unwrap();
    peer.sync();
    assert_eq!(node.rpc().height().unwrap(), 12);

    allow_up_to(25);
    assert_reaches(&node, &HONEST_STATE);
    peer.sync();
}

#[test]
fn a_named_peer_is_dialled_again_after_its_restart() {
    let mut server = common::node().start().unwrap();
    let follower = common::node().flag(format!("-connect={}", server.p2p_addr()));
    let follower = follower.start().unwrap();
    mine(&server, 3, 0);
    assert_reaches(&follower, &state(&server));
    server.restart().unwrap();
    mine(&server, 3, 0);
    assert_reaches(&follower, &state(&server));
}
