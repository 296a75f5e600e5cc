//! The flags that change what passes between peers, and the fields that report on it.

use bitcoin::consensus::serialize;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use bitcoin::{Amount, BlockHash, Transaction, hashes::Hash};
use secureprune_bitcoin::Element;
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, NodeBuilder, json, wait_until};

use crate::forge::{open_output, spend};
use crate::limits::{confirm, with_funds};
use crate::peer::Peer;
use crate::script::Script;
use crate::{HONEST, HONEST_STATE, assert_reaches, call, holding, mine, patient, peer_info};

/// A node, and two transactions that it would take, which pay 1,000 and 50,000 satoshis.
fn with_payments(node: NodeBuilder) -> (Node, [Transaction; 2]) {
    let (node, parent) = with_funds(node, 2);
    let child = |(vout, left)| spend(&parent, vout, vec![open_output(Amount::from_sat(left))]);
    let children = [(0, 99_000), (1, 50_000)].map(child);
    confirm(&node, parent);
    (node, children)
}

fn inv(transaction: &Transaction) -> Message {
    Message::Inv(vec![Inventory::Transaction(transaction.compute_txid())])
}

fn wait_to_be_told(peer: &Peer, transaction: &Transaction) {
    peer.wait_for("the news", |it| (*it == inv(transaction)).then_some(()));
}

#[test]
fn blocksonly_takes_transactions_only_from_the_user_and_from_peers_with_relay() {
    let (mut node, [own, relayed]) = with_payments(patient().flag("-blocksonly"));
    let wants_transactions = |peer: &Peer| match peer.wait_to_hear("version") {
        Message::Version(version) => version.relay,
        _ => unreachable!(),
    };
    assert_eq!(
        call(&node, "getnetworkinfo", json!([]))["localrelay"],
        false
    );
    for message in [inv(&relayed), Message::Tx(relayed.clone())] {
        let peer = Peer::connect(&node, Script::default());
        assert!(!wants_transactions(&peer));
        peer.send(message);
        peer.assert_dropped("-blocksonly");
    }
    let listener = Peer::connect(&node, Script::default());
    node.rpc().send(&own).unwrap();
    wait_to_be_told(&listener, &own);
    assert_eq!(node.rpc().mempool().unwrap(), [own.compute_txid()]);
    drop(listener);

    node.set_flags(["-whitelist=relay@127.0.0.1"]);
    node.restart().unwrap();
    let peer = Peer::connect(&node, Script::default());
    assert!(wants_transactions(&peer));
    peer.send(Message::Tx(relayed.clone()));
    peer.sync();
    assert!(
        node.rpc()
            .mempool()
            .unwrap()
            .contains(&relayed.compute_txid())
    );
}

#[test]
fn forcerelay_announces_what_the_mempool_had() {
    let flags = ["-whitelist=127.0.0.1", "-whitelistforcerelay"];
    let (node, [payment, _]) = with_payments(patient().flags(flags));
    let sender = Peer::connect(&node, Script::default());
    sender.send(Message::Tx(payment.clone()));
    sender.sync();
    let latecomer = Peer::connect(&node, Script::default());
    sender.send(Message::Tx(payment.clone()));
    wait_to_be_told(&latecomer, &payment);
}

#[test]
fn a_bloom_filter_picks_announcements_and_the_parts_of_a_block() {
    let (node, [wanted, other]) = with_payments(patient().flag("-peerbloomfilters"));
    let peer = Peer::connect(&node, Script::default());
    let message = |command: &str, payload| Message::Unknown {
        command: command.into(),
        payload,
    };
    let txid = wanted.compute_txid();
    peer.send_all([
        message(
            "filterload",
            serialize(&(vec![0_u8; 999], 9_u32, 0_u32, 0_u8)),
        ),
        message("filteradd", serialize(&txid.to_byte_array().to_vec())),
    ]);
    peer.sync();
    node.rpc().send(&other).unwrap();
    node.rpc().send(&wanted).unwrap();
    wait_to_be_told(&peer, &wanted);
    assert!(!peer.heard("inv").contains(&inv(&other)));
    assert_eq!(peer.ask(Message::Mempool, "inv"), inv(&wanted));

    mine(&node, 1, 0);
    let hash = node.rpc().tip().unwrap().to_byte_array();
    let request = Message::GetData(vec![Inventory::Unknown { inv_type: 3, hash }]);
    let proof = hex::encode(peer.ask(request, "merkleblock").to_payload());
    assert_eq!(
        call(&node, "verifytxoutproof", json!([proof])),
        json!([txid])
    );
    peer.wait_for_exactly(&Message::Tx(wanted));
    peer.send(message("filteradd", serialize(&vec![0_u8; 521])));
    peer.assert_dropped("bad filteradd");
}

#[test]
fn a_child_pays_for_a_parent_from_its_own_peer() {
    let (node, funds) = with_funds(patient(), 1);
    let leaving = |parent, left| spend(parent, 0, vec![open_output(Amount::from_sat(left))]);
    let parent = leaving(&funds, 100_000);
    let child = leaving(&parent, 50_000);
    confirm(&node, funds.clone());
    let [sender, other] = [(); 2].map(|()| Peer::connect(&node, Script::default()));
    sender.ask(Message::Tx(child.clone()), "getdata");
    other.send(Message::Tx(parent.clone()));
    other.sync();
    let orphans = || call(&node, "getorphantxs", json!([]));
    assert_eq!(orphans(), json!([child.compute_txid()]));
    sender.send(Message::Tx(parent));
    sender.sync();
    assert_eq!(node.rpc().mempool().unwrap().len(), 2);
    assert_eq!(orphans(), json!([]));
}

#[test]
fn a_peer_with_noban_stays_after_a_bad_block_and_another_is_asked() {
    let node = patient().flag("-whitelist=127.0.0.1").start().unwrap();
    let mut script = Script::archive(&HONEST);
    script.blocks[0].proofs.add = Element::GENERATOR;
    let trusted = Peer::connect(&node, script);
    node.wait_for_log("noban, though it sent a bad copy")
        .unwrap();
    let _honest = Peer::connect(&node, Script::archive(&HONEST));
    assert_reaches(&node, &HONEST_STATE);
    trusted.sync();
}

#[test]
fn getpeerinfo_follows_what_a_peer_asks_for_and_is_told() {
    let (node, [cheap, dear]) = with_payments(patient());
    let peer = Peer::connect(&node, Script::default());
    let before = peer_info(&node).remove(0);
    peer.send_all([
        Message::FeeFilter(100_000),
        Message::SendCmpct {
            is_high_bandwidth: true,
            version: 2,
        },
        Message::GetAddr,
    ]);
    peer.sync();
    node.rpc().send(&cheap).unwrap();
    node.rpc().send(&dear).unwrap();
    wait_to_be_told(&peer, &dear);
    assert_eq!(
        peer.heard("inv").iter().find(|it| **it == inv(&cheap)),
        None
    );

    let after = peer_info(&node).remove(0);
    for field in ["addr_relay_enabled", "bip152_hb_from"] {
        assert_eq!([&before[field], &after[field]], [false, true], "{field}");
    }
    assert_eq!(after["minfeefilter"].to_string(), "0.00100000");
    let sequence = &call(&node, "getrawmempool", json!([false, true]))["mempool_sequence"];
    assert_eq!(after["last_inv_sequence"], *sequence);
    assert_ne!(before["last_inv_sequence"], *sequence);
}

#[test]
fn announcements_wait_and_are_counted_while_a_peer_does_not_read() {
    let node = patient().archive().flag("-whitelist=forcerelay@127.0.0.1");
    let (node, [payment, _]) = with_payments(node);
    let sender = Peer::connect(&node, Script::default());
    let deaf = Peer::greet(&node);
    let block = Inventory::WitnessBlock(node.rpc().tip().unwrap());
    deaf.send(Message::GetData(vec![block; 30_000]));
    let waiting = || {
        peer_info(&node)
            .get(1)
            .and_then(|it| it["inv_to_send"].as_u64())
    };
    wait_until("announcements to pile up", || {
        sender.send(Message::Tx(payment.clone()));
        Ok(waiting() >= Some(5))
    })
    .unwrap();
    let _reading = deaf.play(Script::default());
    wait_until("them to go out", || Ok(waiting() == Some(0))).unwrap();
}

#[test]
fn maxuploadtarget_withholds_old_blocks_from_peers_without_download() {
    let node = patient().archive().flag("-maxuploadtarget=1");
    let mut node = holding(node, &HONEST.until(1));
    let later = HONEST.block(1).header.base.time + 8 * 24 * 60 * 60;
    call(&node, "setmocktime", json!([later]));
    mine(&node, 1, 0);
    let request = |hash| Message::GetData(vec![Inventory::WitnessBlock(hash)]);
    let peer = Peer::connect(&node, Script::default());
    peer.ask(request(node.rpc().tip().unwrap()), "block");
    peer.send(request(HONEST.hash(1)));
    peer.assert_dropped("-maxuploadtarget");
    drop(peer);

    let totals = call(&node, "getnettotals", json!([]));
    let left = (1 << 20) - totals["totalbytessent"].as_u64().unwrap();
    let expected = json!({
        "timeframe": 86_400, "target": 1 << 20, "target_reached": false,
        "serve_historical_blocks": false, "bytes_left_in_cycle": left, "time_left_in_cycle": 86_400,
    });
    assert_eq!(totals["uploadtarget"], expected);

    node.set_flags(["-whitelist=download@127.0.0.1"]);
    node.restart().unwrap();
    Peer::connect(&node, Script::default()).ask(request(HONEST.hash(1)), "block");
}

#[test]
fn a_chain_below_the_minimum_work_is_neither_fetched_nor_offered() {
    // Each block has a work of 2, genesis included, so this takes height 25.
    let node = holding(patient().flag("-minimumchainwork=0x34"), &HONEST.until(2));
    let peer = Peer::connect(&node, Script::archive(&HONEST.until(24)));
    peer.send(Message::Block(HONEST.block(3).to_bytes()));
    let request = GetHeadersMessage::new(vec![HONEST.hash(1)], BlockHash::all_zeros());
    let answer = peer.ask(Message::GetHeaders(request), "headers");
    assert_eq!(answer, Message::Headers(Vec::new()));
    assert_eq!(
        (peer.heard("getdata").len(), node.rpc().height().unwrap()),
        (0, 2)
    );

    let _enough = Peer::connect(&node, Script::archive(&HONEST));
    assert_reaches(&node, &HONEST_STATE);
}

#[test]
fn the_smallest_buffers_still_pass_every_message() {
    let flags = ["-maxsendbuffer=0", "-maxreceivebuffer=0"];
    let server = holding(patient().flags(flags), &HONEST);
    let joiner = patient().flags(flags).start().unwrap();
    joiner.connect(&server).unwrap();
    assert_reaches(&joiner, &HONEST_STATE);
}

#[test]
fn externalip_is_listed_and_advertised() {
    // Nothing dials it: only the script hears of it.
    let node = patient().flag("-externalip=1.2.3.4:5").start().unwrap();
    assert_eq!(
        call(&node, "getnetworkinfo", json!([]))["localaddresses"],
        json!([{ "address": "1.2.3.4", "port": 5, "score": 4 }])
    );
    let peer = Peer::connect(&node, Script::default());
    let Message::Addr(entries) = peer.ask(Message::GetAddr, "addr") else {
        unreachable!()
    };
    assert_eq!(entries[0].1.socket_addr().unwrap().to_string(), "1.2.3.4:5");
}

#[test]
fn maxorphantx_bounds_the_transactions_that_wait_for_a_parent() {
    let (node, parent) = with_funds(patient().flag("-maxorphantx=2"), 5);
    let peer = Peer::connect(&node, Script::default());
    let child = |vout| spend(&parent, vout, vec![open_output(Amount::from_sat(90_000))]);
    peer.send_all((0..5).map(child).map(Message::Tx));
    peer.sync();
    confirm(&node, parent);
    wait_until("the orphans", || Ok(node.rpc().mempool()?.len() >= 2)).unwrap();
    peer.sync();
    assert_eq!(node.rpc().mempool().unwrap().len(), 2);
}

#[test]
fn messages_are_captured_and_addresses_kept_out_of_the_log() {
    let node = patient()
        .flags(["-capturemessages", "-logips=0"])
        .start()
        .unwrap();
    let peer = Peer::connect(&node, Script::default());
    peer.ask(Message::Ping(7), "pong");
    let address = peer_info(&node)[0]["addr"].as_str().unwrap().to_owned();
    let folder = node
        .datadir()
        .join("regtest/message_capture")
        .join(address.replace(':', "_"));
    for (file, command) in [("msgs_recv.dat", b"ping"), ("msgs_sent.dat", b"pong")] {
        let bytes = std::fs::read(folder.join(file)).unwrap();
        let record = [
            &command[..],
            &[0; 8],
            &8_u32.to_le_bytes(),
            &7_u64.to_le_bytes(),
        ]
        .concat();
        assert_eq!(bytes[8..20], *b"version\0\0\0\0\0");
        assert!(bytes.windows(record.len()).any(|it| it == record), "{file}");
    }
    peer.write(&[0; 24]);
    node.wait_for_log("Dropped peer 0: ").unwrap();
    assert!(!node.log().contains(&address));
}
