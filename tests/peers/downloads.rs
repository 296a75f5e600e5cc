//! Downloads that take long: leases while the server mines on, and resuming.

use std::collections::BTreeSet;
use std::io::{self, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;

use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, json, wait_until};

use crate::peer::{Peer, next_v1_stream, read_message};
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, SNAPSHOT, assert_dropped_nobody, assert_reaches, call, common, holding,
    honest, mine, patient, settled_snapshots, snapshot_files, state,
};

/// Mines a whole interval, so that a newer snapshot is confirmed.
fn rotate(server: &Node) {
    mine(server, 10, 0);
    settled_snapshots(server);
}

/// Links `joiner` to `server`. Each request for a chunk goes on only when the receiver has taken it.
fn throttle(joiner: &Node, server: &Node) -> mpsc::Receiver<Message> {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    call(
        joiner,
        "addnode",
        json!([listener.local_addr().unwrap(), "onetry"]),
    );
    let mut near = next_v1_stream(&listener);
    let mut far = TcpStream::connect(server.p2p_addr()).unwrap();
    let mut back = [&far, &near].map(|stream| stream.try_clone().unwrap());
    thread::spawn(move || {
        let [from, to] = &mut back;
        io::copy(from, to)
    });
    let (sender, requests) = mpsc::sync_channel(0);
    thread::spawn(move || {
        while let Ok(message) = read_message(&mut near) {
            let frame = message.to_frame();
            if matches!(message, Message::GetChunk { .. }) && sender.send(message).is_err() {
                break;
            }
            far.write_all(&frame)?;
        }
        far.shutdown(Shutdown::Both)
    });
    requests
}

#[test]
fn a_joiner_finishes_though_each_chunk_takes_a_whole_interval() {
    let server = holding(patient(), &HONEST);
    let joiner = common::node().snapshots(10, 5).start().unwrap();
    let requests = throttle(&joiner, &server);
    for fetched in 0..SNAPSHOT.chunks.len() {
        if fetched > 0 {
            rotate(&server);
            assert_eq!(server.rpc().prune_height().unwrap(), 20);
        }
        let request = requests
            .recv_timeout(secureprune_regtest::PATIENCE)
            .unwrap();
        let is_of_first = |it| it == SNAPSHOT.manifest.hash();
        assert!(matches!(request, Message::GetChunk { manifest, .. } if is_of_first(manifest)));
    }
    assert_reaches(&joiner, &state(&server));
    assert!(requests.try_recv().is_err());

    // The lease ends with the join.
    let confirmed = server.rpc().height().unwrap() - 5;
    server.wait_for_prune(confirmed).unwrap();
    assert_dropped_nobody(&[&joiner, &server]);
}

#[test]
fn the_first_chunk_is_asked_for_in_the_manifests_round_trip() {
    let joiner = patient().start().unwrap();
    let script = honest().withholding(|request| {
        matches!(request, Message::GetManifest(_) | Message::GetChunk { .. })
    });
    let manifest = SNAPSHOT.manifest.hash();
    Peer::connect(&joiner, script).wait_for_exactly(&Message::GetChunk { manifest, index: 0 });
}

/// A peer that has begun to fetch the server's confirmed snapshot.
fn leasing(server: &Node) -> Peer<'_> {
    let peer = Peer::connect(server, Script::default());
    let height = server.rpc().height().unwrap() - 5;
    peer.send(Message::GetSnapList);
    let manifest = peer.wait_for("the offer", |heard| match heard {
        Message::SnapList(list) => list.offers.iter().find(|it| it.height == height).copied(),
        _ => None,
    });
    peer.ask(Message::GetManifest(manifest.manifest), "manifest");
    peer
}

#[test]
fn a_lease_holds_the_snapshot_and_its_tail_until_the_requests_stop() {
    let server = holding(
        common::node().snapshots(10, 5).flag("-peerpatience=100"),
        &HONEST,
    );
    let peer = leasing(&server);
    let manifest = SNAPSHOT.manifest.hash();
    let fetch = || peer.ask(Message::GetChunk { manifest, index: 0 }, "chunk");
    thread::scope(|scope| {
        let rotation = scope.spawn(|| rotate(&server));
        wait_until("the next snapshot", || {
            fetch();
            Ok(rotation.is_finished())
        })
        .unwrap();
    });
    let tail = Inventory::WitnessBlock(HONEST.hash(21));
    peer.ask(Message::GetData(vec![tail]), "block");

    server.wait_for_prune(30).unwrap();
    peer.ask(Message::GetManifest(manifest), "nosnapshot");
    peer.ask(Message::GetData(vec![tail]), "notfound");
}

#[test]
fn leases_hold_at_most_two_superseded_snapshots() {
    let server = holding(patient(), &HONEST);
    let _peers = [(); 4].map(|()| {
        let peer = leasing(&server);
        rotate(&server);
        peer
    });
    let held = settled_snapshots(&server);
    let heights: Vec<_> = held.iter().map(|snapshot| &snapshot["height"]).collect();
    assert_eq!(heights, [60, 30, 20]);
    wait_until("three files", || Ok(snapshot_files(&server, "").len() == 3)).unwrap();
}

/// Gives the node the first three chunks, and leaves.
fn give_a_start(node: &Node) {
    let script = honest().withholding(|it| matches!(it, Message::Chunk { index: 3.., .. }));
    let _peer = Peer::connect(node, script);
    wait_until("three chunks", || {
        Ok(node
            .status()?
            .join
            .is_some_and(|join| join.chunks == Some(3)))
    })
    .unwrap();
}

fn chunks_asked_of(peer: &Peer) -> BTreeSet<u32> {
    let index = |request| match request {
        Message::GetChunk { index, .. } => index,
        _ => unreachable!(),
    };
    peer.heard("getchunk").into_iter().map(index).collect()
}

fn assert_resumes(node: &Node) {
    let peer = Peer::connect(node, honest());
    assert_reaches(node, &HONEST_STATE);
    let rest = 3..SNAPSHOT.chunks.len() as u32;
    assert_eq!(chunks_asked_of(&peer), rest.collect());
    assert_eq!(snapshot_files(node, "").len(), 1);
}

#[test]
fn a_download_resumes_from_another_peer() {
    let node = patient().start().unwrap();
    give_a_start(&node);
    assert_resumes(&node);
}

#[test]
fn a_download_resumes_after_a_restart() {
    let mut node = patient().start().unwrap();
    give_a_start(&node);
    node.restart().unwrap();
    assert_resumes(&node);
}

#[test]
fn chunks_come_from_every_peer_that_offers_them() {
    let node = patient().start().unwrap();
    let is_chunk = |it: &Message| matches!(it, Message::Chunk { .. });
    let slow = Peer::connect(&node, honest().withholding(is_chunk));
    slow.wait_to_hear("getchunk");
    let fast = Peer::connect(&node, honest());
    wait_until("each chunk to be asked of one peer", || {
        Ok(chunks_asked_of(&slow).len() + chunks_asked_of(&fast).len() == SNAPSHOT.chunks.len())
    })
    .unwrap();
    slow.send_all(slow.withheld());
    assert_reaches(&node, &HONEST_STATE);
    assert!(!chunks_asked_of(&fast).is_empty());
    assert!(chunks_asked_of(&slow).is_disjoint(&chunks_asked_of(&fast)));
}
