//! Each queue and count that a peer can drive has an end. The nodes here wait an hour for a peer,
//! unless a test says otherwise, so no refusal can be the work of a time-out.

use std::collections::BTreeSet;
use std::iter::repeat_n;
use std::net::{Ipv4Addr, SocketAddr};

use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use bitcoin::p2p::{Address, ServiceFlags};
use bitcoin::script::PushBytesBuf;
use bitcoin::{Amount, ScriptBuf, Transaction, TxOut};
use secureprune_bitcoin::message::{
    FrameHead, MAX_ADDRESSES, MAX_HEADERS, MAX_INVENTORY, MAX_LOCATOR, MAX_OFFERS,
    MAX_PAYLOAD_SIZE, Message, SnapList,
};
use secureprune_regtest::{Node, NodeBuilder, Port, json, wait_until};

use crate::forge::{Chain, bare_headers, open_output, spend};
use crate::peer::Peer;
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, assert_reaches, assert_recovers, call, common, holding, mine,
    patient, snapshot_files, state,
};

fn hasty() -> NodeBuilder {
    common::node().snapshots(10, 5).flag("-peerpatience=50")
}

/// All that the node has asked of `peer` with `getdata`.
fn items_asked_of(peer: &Peer) -> Vec<Inventory> {
    let items = |request| match request {
        Message::GetData(items) => items,
        _ => unreachable!(),
    };
    peer.heard("getdata").into_iter().flat_map(items).collect()
}

fn chunk_requests(count: usize) -> impl Iterator<Item = Message> {
    let manifest = SNAPSHOT.manifest.hash();
    repeat_n(Message::GetChunk { manifest, index: 0 }, count)
}

#[test]
fn connections_past_the_limit_are_closed_until_a_place_is_free() {
    let node = patient().flag("-maxconnections=4").start().unwrap();
    let mut peers = Vec::from([(); 4].map(|()| Peer::connect(&node, Script::default())));
    for _ in 0..20 {
        let surplus = Peer::greet(&node).play(Script::default());
        surplus.wait_until_closed();
        assert_eq!(surplus.heard("version"), []);
    }
    peers.iter().for_each(Peer::sync);
    peers.pop();
    wait_until("a free place", || Ok(node.status()?.peers == 3)).unwrap();
    assert_recovers(&node);
}

#[test]
fn silent_connections_do_not_keep_their_places() {
    let node = hasty().flag("-maxconnections=4").start().unwrap();
    let silent = [(); 4].map(|()| Peer::open(&node).play(Script::default()));
    silent.iter().for_each(Peer::wait_until_closed);
    Peer::connect(&node, Script::default()).sync();
}

#[test]
fn a_message_that_is_too_large_is_refused_by_its_head() {
    let node = patient().start().unwrap();
    let peer = Peer::connect(&node, Script::default());
    let of_size = |size| Message::Unknown {
        command: "padding".into(),
        payload: vec![0; size],
    };
    peer.send(of_size(MAX_PAYLOAD_SIZE));
    peer.sync();
    peer.write(&of_size(MAX_PAYLOAD_SIZE + 1).to_frame()[..FrameHead::SIZE]);
    peer.assert_dropped("above the limit");
}

#[test]
fn lists_that_are_too_long_are_refused() {
    let node = patient().start().unwrap();
    let (hash, address) = (
        HONEST.hash(1),
        Address::new(&node.p2p_addr(), ServiceFlags::NONE),
    );
    let items = vec![Inventory::Block(hash); MAX_INVENTORY + 1];
    let messages = [
        Message::Inv(items.clone()),
        Message::GetData(items),
        Message::Headers(vec![HONEST.headers()[0]; MAX_HEADERS + 1]),
        Message::GetHeaders(GetHeadersMessage::new(vec![hash; MAX_LOCATOR + 1], hash)),
        Message::Addr(vec![(0, address); MAX_ADDRESSES + 1]),
        Message::SnapList(SnapList {
            first_block: 0,
            offers: vec![SNAPSHOT.offer(); MAX_OFFERS + 1],
        }),
    ];
    for message in messages {
        let peer = Peer::connect(&node, Script::default());
        let reason = format!("bad `{}` message", message.command());
        peer.send(message);
        peer.assert_dropped(&reason);
    }
}

/// How many headers the node holds off its own chain.
fn side_headers(node: &Node) -> u64 {
    let tips = call(node, "getchaintips", json!([]));
    let lengths = tips.as_array().unwrap().iter();
    lengths.map(|tip| tip["branchlen"].as_u64().unwrap()).sum()
}

#[test]
fn a_long_chain_of_bare_headers_is_dropped_with_its_peer() {
    let node = patient().flag("-maxbareheaders=2000").start().unwrap();
    let liar = Peer::connect(&node, Script::default().with_bare_headers_to(4_500));
    liar.assert_dropped("-maxbareheaders");
    wait_until("the headers to be forgotten", || {
        Ok(side_headers(&node) == 0)
    })
    .unwrap();
    assert_recovers(&node);
}

#[test]
fn liars_who_fill_the_room_for_headers_do_not_push_the_honest_peer_out() {
    let chain = Chain::default().grow_to(305);
    let node = patient().flag("-maxbareheaders=2000").start().unwrap();
    // Each has less work than the honest chain, and claims no block that it could be asked for.
    let liars = [1, 2, 3, 4, 5, 6, 7].map(|number| {
        let mut script = Script::default();
        script.headers = bare_headers(None, 280, number);
        script.list.first_block = u32::MAX;
        Peer::connect(&node, script)
    });
    liars.iter().for_each(Peer::sync);
    let peer = Peer::connect(&node, Script::pruned(&chain, &chain.snapshot(300)));
    peer.wait_to_hear("getmanifest");
    node.wait_for_height(305).unwrap();
    peer.sync();
}

#[test]
fn many_short_side_chains_do_not_pile_up() {
    let node = holding(patient().flag("-maxbareheaders=2000"), &HONEST);
    let liar = Peer::connect(&node, Script::default());
    liar.send_all((0..250).map(|number| Message::Headers(bare_headers(None, 20, number))));
    liar.sync();
    assert!((20..=2_000).contains(&side_headers(&node)));
    assert_eq!(state(&node), *HONEST_STATE);
}

#[test]
fn blocks_do_not_pile_up_behind_a_missing_parent() {
    let chain = Chain::default().grow_to(100);
    let node = patient().start().unwrap();
    let first = Message::Block(chain.block(1).to_bytes());
    let script = Script::archive(&chain).withholding(move |answer| *answer == first);
    let peer = Peer::connect(&node, script);
    let first = peer.withheld();
    peer.send_all(
        chain.blocks[1..]
            .iter()
            .map(|it| Message::Block(it.to_bytes())),
    );
    peer.sync();
    assert_eq!(items_asked_of(&peer).len(), 64);
    let is_held = |height| node.rpc().block(chain.hash(height)).is_ok();
    assert!(!(65..=100).any(is_held));

    peer.send_all(first);
    node.wait_for_height(100).unwrap();
}

#[test]
fn blocks_whose_parent_never_came_do_not_pile_up_as_peers_come_and_go() {
    let node = patient().archive().start().unwrap();
    let mut sent = Vec::new();
    for _ in 0..20 {
        let chain = Chain::default().fork(0).grow_to(64);
        let first = Message::Block(chain.block(1).to_bytes());
        let script = Script::archive(&chain).withholding(move |answer| *answer == first);
        let peer = Peer::connect(&node, script);
        peer.withheld();
        peer.sync();
        sent.extend((2..=64).map(|height| chain.hash(height)));
    }
    wait_until("at most a window of them", || {
        sent.retain(|hash| node.rpc().block(*hash).is_ok());
        Ok(sent.len() <= 1_024)
    })
    .unwrap();
    let _peer = Peer::connect(&node, Script::archive(&HONEST));
    assert_reaches(&node, &HONEST_STATE);
}

#[test]
fn few_unfinished_snapshots_stay_on_disk() {
    let node = patient().start().unwrap();
    for number in 0..8 {
        let script = Script::pruned(&HONEST, &HONEST.false_snapshot(20, number));
        Peer::connect(&node, script).assert_dropped("proof fails");
        assert!((1..=3).contains(&snapshot_files(&node, "").len()));
    }
    assert_recovers(&node);
}

#[test]
fn a_flood_of_requests_ends_the_connection() {
    let node = holding(patient(), &HONEST);
    let blocks = Message::GetData(vec![
        Inventory::WitnessBlock(HONEST.hash(25));
        MAX_INVENTORY
    ]);
    for flood in [chunk_requests(2_000).collect(), vec![blocks; 3]] {
        let peer = Peer::greet(&node);
        peer.send_all(flood);
        peer.assert_dropped("too many requests");
    }
}

#[test]
fn a_peer_that_never_reads_blocks_nobody_else() {
    let server = holding(patient(), &HONEST);
    let deaf = Peer::greet(&server);
    deaf.send_all(chunk_requests(1_000));
    let sent = || call(&server, "getpeerinfo", json!([]))[0]["bytessent"].as_u64();
    wait_until("answers to queue", || Ok(sent() > Some(500_000))).unwrap();

    let joiner = patient().start().unwrap();
    joiner.connect(&server).unwrap();
    assert_reaches(&joiner, &HONEST_STATE);
    mine(&server, 1, 0);
    assert_reaches(&joiner, &state(&server));
    // It asked for 270 MB. Only what the sockets' buffers take has been read from the disk.
    assert_eq!(server.status().unwrap().peers, 2);
    assert!(sent() < Some(100_000_000));
}

#[test]
fn a_peer_that_never_reads_is_dropped_in_time() {
    let server = holding(hasty(), &HONEST);
    let deaf = Peer::greet(&server);
    deaf.send_all(chunk_requests(1_000));
    deaf.assert_dropped("does not read");
}

#[test]
fn few_announced_transactions_are_asked_for_at_once() {
    let node = patient().start().unwrap();
    let peer = Peer::connect(&node, Script::default());
    let item = |number: usize| Inventory::Transaction(Hash::hash(&number.to_le_bytes()));
    peer.send(Message::Inv((0..MAX_INVENTORY).map(item).collect()));
    peer.wait_to_hear("getdata");
    peer.sync();
    assert_eq!(items_asked_of(&peer).len(), 500);
}

/// A node, and a transaction that it would mine, with `count` outputs of 100,000 satoshis.
pub fn with_funds(node: NodeBuilder, count: usize) -> (Node, Transaction) {
    let chain = Chain::default().pay(vec![open_output(Amount::ONE_BTC)]);
    let node = holding(node, &chain);
    mine(&node, 100, 0);
    let outputs = vec![open_output(Amount::from_sat(100_000)); count];
    (node, spend(&chain.block(1).transactions[0], 0, outputs))
}

pub fn confirm(node: &Node, transaction: Transaction) {
    node.rpc()
        .mine_block(&common::address(0), &[transaction])
        .unwrap();
}

#[test]
fn few_transactions_wait_for_a_parent() {
    let (node, parent) = with_funds(common::node(), 600);
    let peer = Peer::connect(&node, Script::default());
    let child = |vout| spend(&parent, vout, vec![open_output(Amount::from_sat(90_000))]);
    peer.send_all((0..600).map(child).map(Message::Tx));
    peer.sync();
    confirm(&node, parent);
    wait_until("the orphans", || Ok(node.rpc().mempool()?.len() >= 500)).unwrap();
    peer.sync();
    assert_eq!(node.rpc().mempool().unwrap().len(), 500);
}

#[test]
fn a_flood_of_transactions_leaves_the_best_within_the_mempools_cap() {
    let (node, parent) = with_funds(common::node().flag("-maxmempool=5"), 80);
    let data = TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return(PushBytesBuf::try_from(vec![0; 90_000]).unwrap()),
    };
    let child = |vout| {
        let change = open_output(Amount::from_sat(85_000 - 1_000 * u64::from(vout)));
        spend(&parent, vout, vec![data.clone(), change])
    };
    let flood: Vec<_> = (0..80).map(child).collect();
    confirm(&node, parent);
    let peer = Peer::connect(&node, Script::default());
    peer.send_all(flood.iter().cloned().map(Message::Tx));
    peer.sync();

    let info = call(&node, "getmempoolinfo", json!([]));
    assert!(info["usage"].as_u64().unwrap() <= 5_000_000, "{info}");
    let held = node.rpc().mempool().unwrap();
    assert!(held.contains(&flood[79].compute_txid()) && !held.contains(&flood[0].compute_txid()));
}

#[test]
fn few_addresses_are_taken_from_a_peer_and_few_kept() {
    // With -connect=0 the node dials none of them.
    let (node, port) = (patient().start().unwrap(), Port::reserve().unwrap());
    let batch = |number: u32| {
        let entry = |place| {
            let host = Ipv4Addr::from(u32::from(Ipv4Addr::LOCALHOST) + number * 1_000 + place);
            (
                0,
                Address::new(&(host, port.number()).into(), ServiceFlags::WITNESS),
            )
        };
        (0..1_000).map(entry).collect::<Vec<_>>()
    };
    let known = || match Peer::connect(&node, Script::default()).ask(Message::GetAddr, "addr") {
        Message::Addr(entries) => sockets(entries),
        _ => unreachable!(),
    };
    let greedy = Peer::connect(&node, Script::default());
    greedy.send_all([0, 1].map(batch).map(Message::Addr));
    greedy.sync();
    assert_eq!(known(), sockets(batch(0)));
    assert_eq!(
        call(&node, "getpeerinfo", json!([]))[0]["addr_rate_limited"],
        1_000
    );

    // The table is full, so those of another peer take the places of old ones.
    let another = Peer::connect(&node, Script::default());
    another.send(Message::Addr(batch(2)));
    another.sync();
    assert!(!known().is_disjoint(&sockets(batch(2))));
    assert!(!known().is_superset(&sockets(batch(0))));
}

fn sockets(entries: Vec<(u32, Address)>) -> BTreeSet<SocketAddr> {
    entries
        .iter()
        .map(|(_, it)| it.socket_addr().unwrap())
        .collect()
}
