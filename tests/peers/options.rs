//! The optional messages that both forms have, and a peer that knows none of them.

use bitcoin::hashes::Hash;
use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::address::{AddrV2, AddrV2Message};
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, Inventory};
use bitcoin::{BlockHash, Transaction, Witness};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, json, wait_until};

use crate::peer::Peer;
use crate::script::Script;
use crate::{HONEST, HONEST_STATE, assert_reaches, call, common, holding, honest, mine, patient};

/// A peer that asks for `wtxidrelay` and `addrv2`.
fn modern(node: &Node) -> Peer<'_> {
    let peer = Peer::open(node).play(Script::default());
    let options = [Message::WtxidRelay, Message::SendAddrV2, Message::Verack];
    peer.send(Message::Version(peer.version()));
    peer.send_all(options);
    peer.wait_to_hear("getheaders");
    peer
}

fn by_wtxid(transaction: &Transaction) -> Vec<Inventory> {
    vec![Inventory::WTx(transaction.compute_wtxid())]
}

fn by_txid(transaction: &Transaction) -> Vec<Inventory> {
    vec![Inventory::Transaction(transaction.compute_txid())]
}

fn request_by_txid(transaction: &Transaction) -> Message {
    let txid = transaction.compute_txid();
    Message::GetData(vec![Inventory::WitnessTransaction(txid)])
}

/// The same txid, with a witness that fails.
fn spoiled(transaction: &Transaction) -> Transaction {
    let mut copy = transaction.clone();
    copy.input[0].witness = Witness::from_slice(&[[7; 64]]);
    copy
}

#[test]
fn a_peer_of_the_last_release_ignores_the_options_and_is_served_as_before() {
    // That release skips every command that it does not know, as a script does.
    let node = patient().start().unwrap();
    let server = Peer::connect(&node, honest());
    assert_reaches(&node, &HONEST_STATE);
    for command in ["wtxidrelay", "sendaddrv2", "feefilter"] {
        server.wait_to_hear(command);
    }
    assert_eq!(server.heard("sendcmpct"), []);

    let node = common::node().start().unwrap();
    let mut workload = common::funded(&node, 1);
    let [ours, theirs] = [(); 2].map(|()| workload.payment(1, 1).unwrap());
    let old = Peer::connect(&node, Script::default());
    node.rpc().send(&ours).unwrap();
    old.wait_for_exactly(&Message::Inv(by_txid(&ours)));
    let whole = old.ask(Message::GetData(by_txid(&ours)), "tx");
    assert_eq!(whole, Message::Tx(ours));
    let request = old.ask(Message::Inv(by_txid(&theirs)), "getdata");
    assert_eq!(request, request_by_txid(&theirs));
    old.ask(Message::GetAddr, "addr");
}

#[test]
fn options_are_offered_only_to_a_recent_version_and_taken_only_in_the_handshake() {
    let node = patient().start().unwrap();
    let old = Peer::open(&node).play(Script::default());
    let mut version = old.version();
    version.version = 70012;
    old.send_all([Message::Version(version), Message::Verack]);
    old.sync();
    for command in ["wtxidrelay", "sendaddrv2", "feefilter"] {
        assert_eq!(old.heard(command), []);
    }
    for option in [Message::WtxidRelay, Message::SendAddrV2] {
        let peer = Peer::connect(&node, Script::default());
        peer.send(option);
        peer.assert_dropped("after the handshake");
    }
}

#[test]
fn transactions_go_by_wtxid_and_a_refused_witness_is_not_fetched_twice_at_one_tip() {
    let node = common::node().start().unwrap();
    let payment = common::funded(&node, 2).payment(1, 1).unwrap();
    let (bad, [sender, listener]) = (spoiled(&payment), [(); 2].map(|()| modern(&node)));
    let request = sender.ask(Message::Inv(by_wtxid(&bad)), "getdata");
    assert_eq!(request, Message::GetData(by_wtxid(&bad)));
    sender.send(Message::Tx(bad.clone()));

    let all = [by_wtxid(&bad), by_txid(&payment), by_wtxid(&payment)].concat();
    let request = sender.ask(Message::Inv(all), "getdata");
    assert_eq!(request, Message::GetData(by_wtxid(&payment)));
    sender.send(Message::Tx(payment.clone()));
    let news = Message::Inv(by_wtxid(&payment));
    listener.wait_for_exactly(&news);
    assert_eq!(listener.ask(Message::Mempool, "inv"), news);
    let answer = listener.ask(Message::GetData(by_wtxid(&payment)), "tx");
    assert_eq!(answer, Message::Tx(payment));

    node.rpc().mine_block(&common::address(0), &[]).unwrap();
    let request = sender.ask(Message::Inv(by_wtxid(&bad)), "getdata");
    assert_eq!(request, Message::GetData(by_wtxid(&bad)));
}

#[test]
fn an_orphan_with_a_spoiled_witness_does_not_keep_the_true_one_out() {
    let node = patient().archive().start().unwrap();
    let mut workload = common::funded(&node, 3);
    let [parent, child] = [(); 2].map(|()| workload.payment(2, 2).unwrap());
    let [liar, peer] = [(); 2].map(|()| modern(&node));
    let request = liar.ask(Message::Tx(spoiled(&child)), "getdata");
    assert_eq!(request, request_by_txid(&parent));

    peer.ask(Message::Inv(by_wtxid(&child)), "getdata");
    peer.send(Message::Tx(child));
    peer.sync();
    peer.send(Message::Tx(parent));
    wait_until("both", || Ok(node.rpc().mempool()?.len() == 2)).unwrap();
}

#[test]
fn the_fee_filter_is_sent_unless_a_flag_says_otherwise() {
    for (flag, expected) in [
        ("-minrelaytxfee=0.00001234", vec![Message::FeeFilter(1_234)]),
        ("-feefilter=0", vec![]),
        ("-blocksonly", vec![]),
        ("-whitelist=forcerelay@127.0.0.1", vec![]),
    ] {
        let node = patient().flag(flag).start().unwrap();
        let peer = Peer::connect(&node, Script::default());
        peer.sync();
        assert_eq!(peer.heard("feefilter"), expected, "{flag}");
    }
}

#[test]
fn a_peer_that_lowers_its_fee_filter_hears_of_what_was_submitted_meanwhile() {
    let node = common::node().start().unwrap();
    let payment = common::funded(&node, 4).payment(1, 1).unwrap();
    let peer = modern(&node);
    peer.send(Message::FeeFilter(9_000_000));
    peer.sync();
    node.rpc().send(&payment).unwrap();
    peer.sync();
    let news = Message::Inv(by_wtxid(&payment));
    assert!(!peer.heard("inv").contains(&news));
    peer.send(Message::FeeFilter(100));
    peer.wait_for_exactly(&news);
}

#[test]
fn addresses_pass_between_the_two_encodings() {
    // With -connect it dials none of them.
    let node = patient().flag("-connect=0").start().unwrap();
    let entry = |addr, port| AddrV2Message {
        time: 0,
        services: ServiceFlags::WITNESS,
        addr,
        port,
    };
    let (host, peer) = (std::net::Ipv4Addr::LOCALHOST, modern(&node));
    peer.send(Message::AddrV2(vec![
        entry(AddrV2::TorV3([1; 32]), 1),
        entry(AddrV2::Ipv6(host.to_ipv6_mapped()), 2),
        entry(AddrV2::Ipv4(host), 3),
    ]));
    let Message::AddrV2(new) = peer.ask(Message::GetAddr, "addrv2") else {
        unreachable!()
    };
    let old = Peer::connect(&node, Script::default());
    let Message::Addr(old) = old.ask(Message::GetAddr, "addr") else {
        unreachable!()
    };
    assert_eq!((new.len(), old.len()), (1, 1));
    for told in [new[0].socket_addr(), old[0].1.socket_addr()] {
        assert_eq!(told.unwrap(), (host, 3).into());
    }
    assert_eq!(
        call(&node, "getpeerinfo", json!([]))[0]["addr_processed"],
        3
    );
}

#[test]
fn getblocks_lists_500_held_blocks_at_a_time() {
    let request = |from, stop| Message::GetBlocks(GetBlocksMessage::new(vec![from], stop));
    let listing =
        |hashes: &[_]| Message::Inv(hashes.iter().copied().map(Inventory::Block).collect());
    let node = holding(patient(), &HONEST);
    let peer = Peer::connect(&node, Script::default());
    peer.send(request(HONEST.hash(18), BlockHash::all_zeros()));
    let answer = peer.ask(request(HONEST.hash(19), HONEST.hash(22)), "inv");
    assert_eq!(answer, listing(&[HONEST.hash(20), HONEST.hash(21)]));
    assert_eq!(peer.heard("inv").len(), 1);

    let node = common::node().start().unwrap();
    mine(&node, 502, 0);
    let hashes = Vec::from_iter((0..=502).map(|height| node.rpc().block_hash(height).unwrap()));
    let peer = Peer::connect(&node, Script::default());
    let answer = peer.ask(request(hashes[0], BlockHash::all_zeros()), "inv");
    assert_eq!(answer, listing(&hashes[1..=500]));
    let last = Message::GetData(vec![Inventory::WitnessBlock(hashes[500])]);
    assert_eq!(peer.ask(last, "inv"), listing(&hashes[502..]));
}
