//! The encrypted transport (BIP324), and the fallback from it.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use bip324::{CipherSession, GarbageResult, Handshake, PacketType, Role, VersionResult};
use bitcoin::p2p::ServiceFlags;
use secureprune_bitcoin::message::{MAGIC, MAX_PAYLOAD_SIZE, Message};
use secureprune_regtest::{Node, PATIENCE, Value, json, wait_for, wait_until};

use crate::peer::{Peer, next_stream};
use crate::script::Script;
use crate::{
    HONEST, HONEST_STATE, assert_dropped_nobody, assert_reaches, call, holding, patient, peer_info,
};

const PING: u8 = 18;
const PONG: u8 = 19;

/// A v2 peer by hand, which deals in the contents of packets.
struct Encrypted {
    stream: TcpStream,
    session: CipherSession,
}

impl Encrypted {
    /// Sends `garbage` bytes after its key, and a decoy before its version packet.
    fn new(mut stream: TcpStream, role: Role, garbage: usize) -> Self {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let (garbage, mut bytes) = (vec![7; garbage], vec![0; 64 + garbage]);
        let keyed = Handshake::new(MAGIC, role).unwrap();
        let keyed = keyed.send_key(Some(&garbage), &mut bytes).unwrap();
        stream.write_all(&bytes).unwrap();
        let keyed = keyed.receive_key(take(&mut stream)).unwrap();
        let mut bytes = [0; 16 + 25 + 20];
        let mut waiting = keyed.send_version(&mut bytes, Some(&[b"decoy"])).unwrap();
        stream.write_all(&bytes).unwrap();

        let mut seen = Vec::new();
        let mut found = loop {
            seen.extend(take::<1>(&mut stream));
            match waiting.receive_garbage(&seen).unwrap() {
                GarbageResult::FoundGarbage { handshake, .. } => break handshake,
                GarbageResult::NeedMoreData(same) => waiting = same,
            }
        };
        loop {
            let mut packet = vec![0; found.decrypt_packet_len(take(&mut stream)).unwrap()];
            stream.read_exact(&mut packet).unwrap();
            match found.receive_version(&mut packet).unwrap() {
                VersionResult::Complete { cipher: session } => return Self { stream, session },
                VersionResult::Decoy(same) => found = same,
            }
        }
    }

    /// Dials `node`, and goes through both handshakes.
    fn connect(node: &Node, garbage: usize) -> Self {
        let mut peer = Self::new(socket(node), Role::Initiator, garbage);
        let version = Message::Version(Peer::open(node).version());
        peer.send(&[&b"\0version\0\0\0\0\0"[..], &version.to_payload()].concat());
        peer.send(b"\0verack\0\0\0\0\0\0");
        peer.sync();
        peer
    }

    fn seal(&mut self, contents: &[u8], kind: PacketType) -> Vec<u8> {
        self.session.outbound().encrypt_to_vec(contents, kind, None)
    }

    fn send(&mut self, contents: &[u8]) {
        let packet = self.seal(contents, PacketType::Genuine);
        self.stream.write_all(&packet).unwrap();
    }

    fn receive(&mut self) -> Vec<u8> {
        let cipher = self.session.inbound();
        let mut packet = vec![0; cipher.decrypt_packet_len(take(&mut self.stream))];
        self.stream.read_exact(&mut packet).unwrap();
        cipher.decrypt_in_place(&mut packet, None).unwrap().1[1..].to_vec()
    }

    /// The next `pong` must be the answer to this `ping`.
    fn sync(&mut self) {
        let nonce: [u8; 8] = rand::random();
        self.send(&[&[PING][..], &nonce].concat());
        let pong = std::iter::repeat_with(|| self.receive()).find(|it| it[0] == PONG);
        assert_eq!(pong.unwrap()[1..], nonce);
    }
}

fn socket(node: &Node) -> TcpStream {
    let stream = TcpStream::connect(node.p2p_addr()).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn take<const N: usize>(stream: &mut TcpStream) -> [u8; N] {
    let mut bytes = [0; N];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

#[track_caller]
fn assert_closed(mut stream: TcpStream) {
    let end = stream.read_to_end(&mut Vec::new()).map_err(|e| e.kind());
    assert!(matches!(end, Ok(_) | Err(ErrorKind::ConnectionReset)));
}

/// The row of `getpeerinfo`, once the node has just one.
fn only_peer(node: &Node) -> Value {
    let sole = || Ok(<[Value; 1]>::try_from(peer_info(node)).ok());
    let [peer] = wait_for("a sole peer", sole).unwrap();
    peer
}

#[test]
fn a_newcomer_joins_over_an_encrypted_connection() {
    let server = holding(patient(), &HONEST);
    let joiner = patient().flag("-capturemessages").start().unwrap();
    joiner.connect(&server).unwrap();
    assert_reaches(&joiner, &HONEST_STATE);
    let [near, far] = [&joiner, &server].map(only_peer);
    for peer in [&near, &far] {
        assert_eq!(peer["transport_protocol_type"], "v2");
        assert!(peer["servicesnames"].to_string().contains("P2P_V2"));
    }
    assert_eq!(near["session_id"], far["session_id"]);
    wait_until("both to count the same bytes", || {
        Ok(only_peer(&joiner)["bytesrecv"] == only_peer(&server)["bytessent"])
    })
    .unwrap();
    let folder = server.p2p_addr().to_string().replace(':', "_");
    let file = format!("regtest/message_capture/{folder}/msgs_recv.dat");
    let captured = std::fs::read(joiner.datadir().join(file)).unwrap();
    assert_eq!(captured[8..20], *b"version\0\0\0\0\0");
}

#[test]
fn nodes_meet_in_v1_if_either_lacks_v2_or_the_user_says_so() {
    for (near, far, argument) in [(1, 0, None), (0, 1, None), (1, 1, Some(false))] {
        let start = |on| {
            patient()
                .flag(format!("-v2transport={on}"))
                .start()
                .unwrap()
        };
        let (dialler, listener) = (start(near), start(far));
        let target = listener.p2p_addr();
        call(&dialler, "addnode", json!([target, "onetry", argument]));
        dialler.wait_for_log("Connected to peer").unwrap();
        for peer in [&dialler, &listener].map(only_peer) {
            assert_eq!(peer["transport_protocol_type"], "v1");
            assert_eq!(peer["session_id"], "");
        }
        let peer = only_peer(&dialler);
        assert_eq!(peer["id"], u8::from(far == 0));
        assert_eq!(peer["servicesnames"].to_string().contains("V2"), far == 1);
        assert_dropped_nobody(&[&dialler, &listener]);
        let forced = (dialler.rpc()).call("addnode", json!([target, "add", true]));
        assert_eq!(
            forced.err().and_then(|e| e.code()),
            (near == 0).then_some(-8)
        );
    }
}

#[test]
fn a_v1_node_that_does_not_hang_up_is_dialled_again_too() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = format!("-connect={}", listener.local_addr().unwrap());
    let _node = patient()
        .flags([&target, "-peertimeout=1"])
        .start()
        .unwrap();
    let mut first = next_stream(&listener);
    assert_ne!(take(&mut first), MAGIC);
    assert_eq!(take(&mut next_stream(&listener)), MAGIC);
}

#[test]
fn the_node_dials_in_v2_and_stays_with_a_peer_that_has_sent_a_key() {
    let node = patient().start().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let dial = json!([listener.local_addr().unwrap(), "onetry"]);
    call(&node, "addnode", dial.clone());
    let mut peer = Encrypted::new(next_stream(&listener), Role::Responder, 100);
    let first = peer.receive();
    let Ok(Message::Version(version)) = Message::from_payload("version", &first[13..]) else {
        panic!("{first:?}");
    };
    assert!(version.services.has(ServiceFlags::P2P_V2));
    drop(peer);
    wait_until("the end", || Ok(peer_info(&node).is_empty())).unwrap();
    call(&node, "addnode", dial);
    assert_ne!(take(&mut next_stream(&listener)), MAGIC);
}

#[test]
fn nodes_of_different_forms_part_without_waiting_for_a_timeout() {
    let start = |form| patient().flag(format!("-commitment={form}")).flag("-debug");
    let [dialler, listener] = ["header", "coinbase"].map(|form| start(form).start().unwrap());
    call(&dialler, "addnode", json!([listener.p2p_addr(), "onetry"]));
    wait_until("both to hang up", || {
        let has_cause = (dialler.log() + &listener.log()).contains("on another network");
        Ok(has_cause && peer_info(&dialler).is_empty() && peer_info(&listener).is_empty())
    })
    .unwrap();
}

#[test]
fn an_inbound_peer_is_told_by_its_first_bytes() {
    let node = patient().start().unwrap();
    let peer = Peer::open(&node).play(Script::default());
    let frame = Message::Version(peer.version()).to_frame();
    peer.write(&frame[..15]);
    wait_until("the bytes", || Ok(only_peer(&node)["bytesrecv"] == 15)).unwrap();
    assert_eq!(only_peer(&node)["transport_protocol_type"], "detecting");
    peer.write(&frame[15..]);
    peer.wait_to_hear("verack");
    assert_eq!(only_peer(&node)["transport_protocol_type"], "v1");

    // One byte that is not v1's is enough for the node to send its key.
    let mut slow = socket(&node);
    slow.write_all(&[!MAGIC[0]]).unwrap();
    take::<64>(&mut slow);
    slow.write_all(&frame[1..16]).unwrap();
    assert_closed(slow);
}

#[test]
fn decoys_and_unknown_commands_are_skipped_across_changes_of_key() {
    let node = patient().start().unwrap();
    for garbage in [0, 4_095] {
        let mut peer = Encrypted::connect(&node, garbage);
        let decoy = peer.seal(&[PING; 9], PacketType::Decoy);
        peer.stream.write_all(&decoy).unwrap();
        for nameless in [&b""[..], b"\xff", b"\0ping"] {
            peer.send(nameless);
        }
        peer.send(&[&b"\0unheard-of\0\0"[..], &vec![0; MAX_PAYLOAD_SIZE]].concat());
        // Each direction has a new key after 224 packets.
        (0..230).for_each(|_| peer.sync());

        let info = only_peer(&node);
        assert_eq!(info["session_id"], hex::encode(peer.session.id()));
        let received = &info["bytesrecv_per_msg"];
        assert_eq!(received["ping"], 231 * 29);
        assert_eq!(received["*other*"], 4 * 20 + 6 + 13 + MAX_PAYLOAD_SIZE);
        assert_eq!(info["bytessent_per_msg"]["pong"], 231 * 29);
    }
}

#[test]
fn a_bad_packet_ends_the_connection() {
    let node = patient().start().unwrap();
    // The third byte is the top one of the length.
    for (contents, place, flip, reason) in [
        (&[PING; 9][..], 2, 0x40, "above the limit"),
        (&[PING; 9], 5, 1, "does not decrypt"),
        (&[PING], 0, 0, "bad `ping` message"),
    ] {
        let mut peer = Encrypted::connect(&node, 0);
        let mut packet = peer.seal(contents, PacketType::Genuine);
        packet[place] ^= flip;
        peer.stream.write_all(&packet).unwrap();
        node.wait_for_log(reason).unwrap();
        assert_closed(peer.stream);
    }
}

#[test]
fn a_handshake_is_bounded_in_bytes_and_in_time() {
    let node = patient().start().unwrap();
    let mut endless = socket(&node);
    endless.write_all(&[1; 64 + 4_095 + 16]).unwrap();
    assert_closed(endless);

    let node = patient().flag("-peertimeout=1").start().unwrap();
    let mut stalled = socket(&node);
    stalled.write_all(&[1; 64]).unwrap();
    assert_closed(stalled);
}
