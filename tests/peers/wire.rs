//! The handshake, and the answer to each request.

use bitcoin::hashes::Hash;
use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use secureprune_bitcoin::message::{Message, PROTOCOL_VERSION};
use secureprune_bitcoin::snapshot::ManifestHash;
use secureprune_regtest::json;

use crate::peer::Peer;
use crate::script::Script;
use crate::{HONEST, SNAPSHOT, call, holding, honest, patient};

#[test]
fn the_handshake_says_whether_every_block_is_held() {
    let whole = ServiceFlags::WITNESS | ServiceFlags::NETWORK;
    for (height, services) in [(14, whole), (15, ServiceFlags::WITNESS)] {
        let node = holding(patient(), &HONEST.until(height));
        let peer = Peer::connect(&node, Script::default());
        let Message::Version(version) = peer.wait_to_hear("version") else {
            unreachable!()
        };
        let services = services | ServiceFlags::P2P_V2;
        assert_eq!((version.version, version.services), (70016, services));
        assert_eq!(version.start_height, height as i32);
        assert_eq!(peer.heard("verack").len(), 1);

        let info = &call(&node, "getpeerinfo", json!([]))[0];
        assert_eq!(info["subver"], "/script/");
        assert_eq!(info["inbound"], true);
    }
}

#[test]
fn unknown_commands_and_requests_before_the_handshake_are_ignored() {
    let node = patient().start().unwrap();
    let unknown = Message::Unknown {
        command: "sendtxrcncl".into(),
        payload: vec![7; 9],
    };
    let peer = Peer::open(&node).play(Script::default());
    peer.send_all([
        Message::GetSnapList,
        Message::Version(peer.version()),
        unknown.clone(),
        Message::Verack,
        unknown,
    ]);
    peer.sync();
    assert_eq!(peer.heard("snaplist"), []);
}

#[test]
fn garbled_frames_end_the_connection() {
    let node = patient().start().unwrap();
    for (place, reason) in [(0, "another network"), (4, "command"), (24, "checksum")] {
        let peer = Peer::connect(&node, Script::default());
        let mut frame = Message::Ping(1).to_frame();
        frame[place] ^= 0x80;
        peer.write(&frame);
        peer.assert_dropped(reason);
    }
    Peer::connect(&node, Script::default()).sync();
}

#[test]
fn a_node_does_not_peer_with_itself_or_an_obsolete_version() {
    let node = patient().start().unwrap();
    call(&node, "addnode", json!([node.p2p_addr(), "onetry"]));
    node.wait_for_log("this node itself").unwrap();

    let peer = Peer::open(&node).play(Script::default());
    let mut version = peer.version();
    version.version = 60_000;
    peer.send(Message::Version(version));
    peer.wait_until_closed();
    assert_eq!(call(&node, "getconnectioncount", json!([])), 0);
}

#[test]
fn a_pruned_node_serves_every_header_and_its_tail_and_denies_the_rest() {
    let node = holding(patient(), &HONEST);
    let peer = Peer::connect(&node, Script::default());
    let request = GetHeadersMessage {
        version: PROTOCOL_VERSION,
        locator_hashes: vec![Hash::hash(b"unknown"), HONEST.hash(2)],
        stop_hash: Hash::all_zeros(),
    };
    assert_eq!(
        peer.ask(Message::GetHeaders(request), "headers"),
        Message::Headers(HONEST.headers()[2..].to_vec())
    );

    let held = [Inventory::Block, Inventory::WitnessBlock].map(|kind| kind(HONEST.hash(20)));
    for item in held {
        let block = peer.ask(Message::GetData(vec![item]), "block");
        assert_eq!(block, Message::Block(HONEST.block(20).to_bytes()));
    }
    let missing = [
        Inventory::WitnessBlock(HONEST.hash(19)),
        Inventory::WitnessBlock(Hash::hash(b"unknown")),
        Inventory::WitnessTransaction(Hash::hash(b"unknown")),
    ];
    for item in missing {
        let denial = peer.ask(Message::GetData(vec![item]), "notfound");
        assert_eq!(denial, Message::NotFound(vec![item]));
    }
}

#[test]
fn a_node_serves_the_snapshot_bytes_that_the_protocol_fixes() {
    let node = holding(patient(), &HONEST);
    let peer = Peer::connect(&node, Script::default());
    let list = Message::SnapList(honest().list);
    peer.send(Message::GetSnapList);
    peer.wait_for("the list", |heard| (*heard == list).then_some(()));

    let manifest = SNAPSHOT.manifest.hash();
    let chunk = |index| Message::GetChunk { manifest, index };
    let chunks = SNAPSHOT.chunks.len() as u32;
    let mut requests: Vec<_> = (0..chunks).map(chunk).collect();
    requests.push(Message::GetManifest(manifest));
    requests.push(Message::GetManifest(ManifestHash([1; 32])));
    let mut model = honest();
    for request in requests {
        let expected = model.answer(&request).0.remove(0);
        let answer = peer.ask(request.clone(), expected.command());
        assert!(answer == expected, "{request:?}");
    }
    let denial = peer.ask(chunk(chunks), "nosnapshot");
    assert_eq!(denial, Message::NoSnapshot(manifest));
}
