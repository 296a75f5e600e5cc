//! Service bits in the coinbase form: what the node claims, and how it treats a stock peer.

use std::net::TcpListener;

use bitcoin::consensus::deserialize;
use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, Block, Transaction, TxOut};
use secureprune_bitcoin::message::{Message, SnapList};
use secureprune_regtest::{Node, json};

use crate::forge::open_output;
use crate::peer::{Peer, next_stream};
use crate::plain::{self, assert_becomes_tip, full, ours, whole};
use crate::script::Script;
use crate::{assert_reaches, assert_waits_for, call, common, mine, settled_snapshots, state};

/// A node at `height` that has pruned what it can.
fn pruned(node: secureprune_regtest::NodeBuilder, height: u32) -> Node {
    let node = node.start().unwrap();
    mine(&node, height, 0);
    settled_snapshots(&node);
    node
}

fn blocks_of(node: &Node, heights: impl Iterator<Item = u32>) -> Vec<Block> {
    let block = |height| node.rpc().block(node.rpc().block_hash(height)?);
    heights.map(|height| block(height).unwrap()).collect()
}

#[test]
fn a_node_claims_only_the_blocks_that_it_holds() {
    let node = plain::node().snapshots(10, 280).start().unwrap();
    let assert_claims = |expected: &[&str]| {
        let names = call(&node, "getnetworkinfo", json!([]))["localservicesnames"].clone();
        let names = names.as_array().unwrap().iter();
        assert_eq!(Vec::from_iter(names.filter(|it| *it != "P2P_V2")), expected);
    };
    assert_claims(&["NETWORK", "WITNESS", "NETWORK_LIMITED", "SECUREPRUNE"]);
    mine(&node, 296, 0);
    node.wait_for_prune(10).unwrap();
    assert_claims(&["WITNESS", "SECUREPRUNE"]);
    // Blocks 10 to 297 are 288.
    mine(&node, 1, 0);
    assert_claims(&["WITNESS", "NETWORK_LIMITED", "SECUREPRUNE"]);
}

#[test]
fn our_own_messages_go_only_to_peers_that_set_the_bit() {
    let node = plain::node().start().unwrap();
    let [stock, other] = [full(), ours()].map(|it| Peer::claiming(&node, it, Script::default()));
    mine(&node, 15, 0);
    other.wait_for("an offer", |it| match it {
        Message::SnapList(SnapList { offers, .. }) => offers.first().copied(),
        _ => None,
    });
    stock.send(Message::GetSnapList);
    stock.sync();
    assert_eq!(other.heard("getsnaplist").len(), 1);
    for command in ["getsnaplist", "snaplist"] {
        assert_eq!(stock.heard(command), []);
    }
}

#[test]
fn a_stock_peer_is_asked_for_the_blocks_that_its_services_promise() {
    let chain = plain::chain(287);
    let limited = ServiceFlags::WITNESS | ServiceFlags::NETWORK_LIMITED;
    for (services, held) in [(limited, 286), (ServiceFlags::WITNESS, 16)] {
        let node = plain::node().start().unwrap();
        let ahead = Peer::claiming(&node, services, Script::plain(&chain[..=held]));
        assert_waits_for(&node, "a peer that holds block 1");
        assert_eq!(ahead.heard("getdata"), []);
        let _near = Peer::claiming(&node, services, Script::plain(&chain[..held]));
        assert_becomes_tip(&node, &chain[held]);
    }
}

#[test]
fn a_newcomer_lets_a_slow_peer_offer_a_snapshot_before_it_takes_a_stock_peers_blocks() {
    let archive = pruned(plain::node().archive(), 25);
    let script = || Script::plain(&blocks_of(&archive, 1..=25));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let newcomer = plain::node().flag(format!("-addnode={}", listener.local_addr().unwrap()));
    let newcomer = newcomer.flag("-v2transport=0").start().unwrap();
    let _silent = next_stream(&listener);
    let stock = Peer::claiming(&newcomer, full(), script());
    stock.sync();
    stock.sync();
    assert_eq!(stock.heard("getdata"), []);

    newcomer.connect(&archive).unwrap();
    assert_reaches(&newcomer, &state(&archive));
    newcomer
        .wait_for_log("Joining from the snapshot at height 20")
        .unwrap();
    assert_eq!(stock.heard("gethints"), []);
}

#[test]
fn a_false_commitment_is_an_offence_only_from_a_peer_that_checks_them() {
    let node = plain::node().start().unwrap();
    let lie = |filler| {
        let script = [&b"\x6a\x4d\x04\x04spRA"[..], &[filler; 1_024]].concat();
        let output = TxOut {
            script_pubkey: script.into(),
            ..open_output(Amount::ZERO)
        };
        Script::plain(&[plain::block(&plain::genesis(), 1, &[], &[output])])
    };
    let stock = Peer::claiming(&node, full(), lie(1));
    secureprune_regtest::wait_until("the verdict", || {
        let tips = node.rpc().call("getchaintips", json!([]))?;
        Ok(tips.to_string().contains("invalid"))
    })
    .unwrap();
    Peer::claiming(&node, ours(), lie(2)).assert_dropped("accumulator");
    stock.sync();
}

#[test]
fn witnesses_are_left_out_unless_they_are_asked_for() {
    let node = plain::node().start().unwrap();
    let payment = common::funded(&node, 1).payment(1, 1).unwrap();
    let strip = |tx: &mut Transaction| tx.input.iter_mut().for_each(|it| it.witness.clear());
    let peer = Peer::claiming(&node, ServiceFlags::NONE, Script::default());
    let fetch = |item, answer| peer.ask(Message::GetData(vec![item]), answer);

    let (txid, mut stripped) = (node.rpc().send(&payment).unwrap(), payment.clone());
    strip(&mut stripped);
    assert_ne!(stripped, payment);
    assert_eq!(
        fetch(Inventory::Transaction(txid), "tx"),
        Message::Tx(stripped)
    );
    assert_eq!(
        fetch(Inventory::WitnessTransaction(txid), "tx"),
        Message::Tx(payment)
    );

    mine(&node, 1, 0);
    let hash = node.rpc().tip().unwrap();
    let mut block = node.rpc().block(hash).unwrap();
    assert_eq!(fetch(Inventory::WitnessBlock(hash), "block"), whole(&block));
    block.txdata.iter_mut().for_each(strip);
    let Message::Block(bytes) = fetch(Inventory::Block(hash), "block") else {
        unreachable!()
    };
    assert_eq!(deserialize::<Block>(&bytes).unwrap(), block);
}

#[test]
fn a_stock_node_that_asks_for_a_pruned_block_is_not_left_waiting() {
    let node = pruned(plain::node().flag("-peerpatience=100"), 25);
    let items = vec![Inventory::WitnessBlock(node.rpc().block_hash(19).unwrap())];
    let peers = [ours(), ServiceFlags::NONE, full()].map(|services| {
        let peer = Peer::claiming(&node, services, Script::default());
        peer.send(Message::GetData(items.clone()));
        peer.wait_for_exactly(&Message::NotFound(items.clone()));
        peer
    });
    peers[2].wait_until_closed();
    peers[..2].iter().for_each(Peer::sync);
}

#[test]
fn pruning_waits_for_a_stock_node_until_it_has_the_blocks_or_its_time_is_up() {
    let node = plain::node().start().unwrap();
    let peer = Peer::claiming(&node, full(), Script::default());
    peer.sync();
    mine(&node, 25, 0);
    node.wait_for_log("Proved the snapshot at height 20")
        .unwrap();
    for height in 1..=25 {
        let item = Inventory::WitnessBlock(node.rpc().block_hash(height).unwrap());
        peer.ask(Message::GetData(vec![item]), "block");
    }
    node.wait_for_prune(20).unwrap();

    let node = plain::node().flag("-peerpatience=250").start().unwrap();
    let idle = Peer::claiming(&node, full(), Script::default());
    mine(&node, 25, 0);
    node.wait_for_prune(20).unwrap();
    idle.sync();
}
