//! Who gets a place: eviction, and the peers that the user names.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};

use bitcoin::p2p::{Address, ServiceFlags};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, NodeBuilder, Value, json, wait_until};

use crate::peer::Peer;
use crate::script::Script;
use crate::{assert_recovers, call, common, patient, peer_info};

/// A patient node that dials the addresses that it hears of.
fn choosing() -> NodeBuilder {
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/peers/without-connect.sh"
    );
    let node = Node::builder(script).env("NODE", common::SECUREPRUNE);
    node.flag("-peerpatience=3600000")
}

fn listener() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

fn kinds(node: &Node) -> Vec<Value> {
    let peers = peer_info(node).into_iter();
    peers.map(|peer| peer["connection_type"].clone()).collect()
}

fn addr(addresses: &[SocketAddr]) -> Message {
    let entry = |address| (0, Address::new(address, ServiceFlags::WITNESS));
    Message::Addr(addresses.iter().map(entry).collect())
}

#[test]
fn an_idle_peer_makes_room_for_a_newcomer() {
    let node = patient().flag("-maxconnections=30").start().unwrap();
    let idle = [(); 30].map(|()| Peer::connect(&node, Script::default()));
    assert_recovers(&node);
    wait_until("an eviction", || Ok(idle.iter().any(Peer::is_closed))).unwrap();
    let stayed = idle.iter().filter(|peer| !peer.is_closed());
    assert_eq!(stayed.inspect(|peer| peer.sync()).count(), 29);
    assert!(!idle[0].is_closed());
}

#[test]
fn peers_with_noban_are_neither_evicted_nor_banned() {
    let flags = ["-maxconnections=22", "-whitelist=noban@127.0.0.1"];
    let node = patient().flags(flags).start().unwrap();
    call(&node, "setban", json!(["127.0.0.1", "add"]));
    let idle = [(); 22].map(|()| Peer::connect(&node, Script::default()));
    Peer::connect(&node, Script::default()).wait_until_closed();
    idle.iter().for_each(Peer::sync);
    assert_eq!(
        peer_info(&node)[0]["permissions"],
        json!(["noban", "download"])
    );
}

#[test]
fn sockets_that_never_speak_keep_nobody_out() {
    let node = patient().flag("-maxconnections=4").start().unwrap();
    let first = Peer::connect(&node, Script::default());
    let silent = [(); 40].map(|()| Peer::open(&node).play(Script::default()));
    let open = || silent.iter().filter(|peer| !peer.is_closed()).count();
    wait_until("the surplus to be closed", || Ok(open() == 3)).unwrap();
    assert_recovers(&node);
    first.sync();
}

#[test]
fn inbound_peers_give_back_the_places_of_outbound_ones() {
    let node = choosing().flag("-maxconnections=2").start().unwrap();
    let (listener, address) = listener();
    let [old, young] = [(); 2].map(|()| Peer::connect(&node, Script::default()));
    old.send(addr(&[address]));
    let _outbound = Peer::accept(&node, &listener);
    young.wait_until_closed();
    assert_eq!(kinds(&node), ["inbound", "outbound-full-relay"]);
}

#[test]
fn a_connection_for_blocks_carries_no_addresses_and_a_gossiped_one_is_listed() {
    let node = patient().start().unwrap();
    let (listener, address) = listener();
    call(
        &node,
        "addconnection",
        json!([address, "block-relay-only", false]),
    );
    let for_blocks = Peer::accept(&node, &listener);
    for_blocks.send(addr(&[address]));
    for_blocks.sync();
    assert_eq!(kinds(&node), ["block-relay-only"]);
    assert_eq!(for_blocks.heard("getaddr"), []);
    let known = || call(&node, "getnodeaddresses", json!([0]));
    assert_eq!(known(), json!([]));

    let inbound = Peer::connect(&node, Script::default());
    inbound.send(addr(&[address]));
    inbound.sync();
    assert_eq!(known()[0]["port"], address.port());
}

#[test]
fn a_jump_of_the_mock_time_drops_nobody_without_peertimeout() {
    let node = patient().start().unwrap();
    let _deaf = Peer::greet(&node);
    let is_pinged = || peer_info(&node).iter().any(|it| it["pingwait"].is_number());
    wait_until("a ping", || Ok(is_pinged())).unwrap();
    call(&node, "setmocktime", json!([u32::MAX]));
    let second = Peer::connect(&node, Script::default());
    second.sync();
    assert_eq!(kinds(&node).len(), 2);
}

#[test]
fn a_seed_node_is_asked_and_left_and_onlynet_picks_among_its_addresses() {
    for (network, is_dialled) in [("ipv4", true), ("ipv6", false)] {
        let [(seed, seed_address), (other, address)] = [(); 2].map(|()| listener());
        let flags = [
            format!("-seednode={seed_address}"),
            format!("-onlynet={network}"),
        ];
        let node = choosing().flags(flags).start().unwrap();

        let seed = Peer::accept(&node, &seed);
        seed.wait_to_hear("getaddr");
        assert_eq!(kinds(&node), ["addr-fetch"]);
        seed.send(addr(&[address, address]));
        seed.wait_until_closed();
        let networks = &call(&node, "getnetworkinfo", json!([]))["networks"];
        assert_eq!(networks[0]["reachable"], is_dialled);
        if !is_dialled {
            // The node plans before it answers a ping, so it has had its chance to dial.
            Peer::connect(&node, Script::default()).sync();
            assert!(other.accept().is_err());
            call(&node, "addnode", json!([address, "onetry"]));
        }
        let _peer = Peer::accept(&node, &other);
        let kind = if is_dialled {
            "outbound-full-relay"
        } else {
            "manual"
        };
        wait_until("the peer", || Ok(kinds(&node) == [kind])).unwrap();
    }
}

#[test]
fn an_address_is_added_and_connected_once_however_it_is_spelt() {
    let node = common::node().start().unwrap();
    let (listener, address) = listener();
    let mapped = format!("[::ffff:127.0.0.1]:{}", address.port());
    call(&node, "addnode", json!([address, "onetry"]));
    let _peer = Peer::accept(&node, &listener);
    call(&node, "addnode", json!([mapped, "onetry"]));
    assert!(listener.accept().is_err());

    call(&node, "addnode", json!([mapped, "add"]));
    let again = node.rpc().call("addnode", json!([address, "add"]));
    assert_eq!(again.unwrap_err().code(), Some(-23));
    let addresses = [json!({ "address": address, "connected": "outbound" })];
    assert_eq!(
        call(&node, "getaddednodeinfo", json!([])),
        json!([{ "addednode": mapped, "connected": true, "addresses": addresses }])
    );
    assert_eq!(kinds(&node), ["manual"]);
}

#[test]
fn eight_added_peers_are_connected_at_a_time_whatever_maxconnections_is() {
    let node = patient().flag("-maxconnections=0").start().unwrap();
    let listeners = [(); 9].map(|()| listener());
    for (_, address) in &listeners {
        call(&node, "addnode", json!([address, "add"]));
    }
    let accept = |(listener, _): &(TcpListener, _)| Peer::accept(&node, listener);
    let mut peers: Vec<_> = listeners[..8].iter().map(accept).collect();
    peers.iter().for_each(Peer::sync);
    let added = call(&node, "getaddednodeinfo", json!([]));
    for (place, (_, address)) in listeners.iter().enumerate() {
        assert_eq!(added[place]["addednode"], address.to_string());
        assert_eq!(added[place]["connected"], place < 8);
    }
    // The scripts' clocks stand at 1970.
    assert!(call(&node, "getnetworkinfo", json!([]))["timeoffset"].as_i64() < Some(-1_000_000));
    peers.pop();
    accept(&listeners[8]).sync();
}

#[test]
fn names_that_must_not_be_looked_up_are_not() {
    let node = patient().flag("-dns=0").start().unwrap();
    let (listener, address) = listener();
    for (host, why) in [
        ("localhost", "-dns=0 forbids"),
        ("peer.onion", "needs -onion"),
        ("peer.b32.i2p", "cannot reach I2P"),
    ] {
        let target = format!("{host}:{}", address.port());
        call(&node, "addnode", json!([target, "onetry"]));
        node.wait_for_log(why).unwrap();
    }
    assert!(listener.accept().is_err());
}

#[test]
fn an_onion_name_goes_to_the_proxy() {
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = proxy.local_addr().unwrap();
    let flags = [
        &format!("-onion={address}"),
        "-addnode=peer.onion:7",
        "-dns=0",
        "-v2transport=0",
    ];
    let node = patient().flags(flags).start().unwrap();
    let mut stream = crate::peer::next_stream(&proxy);
    let mut answer = |length, answer: &[u8]| {
        let mut request = vec![0; length];
        stream.read_exact(&mut request).unwrap();
        stream.write_all(answer).unwrap();
        request
    };
    assert_eq!(answer(4, &[5, 2]), [5, 2, 0, 2]);
    assert_eq!(answer(35, &[1, 0])[..2], [1, 16]);
    let request = answer(17, &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]);
    assert_eq!(request, b"\x05\x01\x00\x03\x0apeer.onion\x00\x07");

    let _peer = Peer::answer(&node, stream);
    let info = &peer_info(&node)[0];
    assert_eq!([&info["addr"], &info["network"]], ["peer.onion:7", "onion"]);
    let onion = &call(&node, "getnetworkinfo", json!([]))["networks"][2];
    assert_eq!(onion["proxy"], address.to_string());
}

#[test]
fn with_a_proxy_any_name_goes_to_it_and_is_no_onion() {
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let flag = format!("-proxy={}", proxy.local_addr().unwrap());
    let flags = [
        &flag,
        "-addnode=peer:7",
        "-dns=0",
        "-v2transport=0",
        "-proxyrandomize=0",
    ];
    let node = patient().flags(flags).start().unwrap();
    let mut stream = crate::peer::next_stream(&proxy);
    stream
        .write_all(&[5, 0, 5, 0, 0, 1, 0, 0, 0, 0, 0, 0])
        .unwrap();
    let mut request = [0; 14];
    stream.read_exact(&mut request).unwrap();
    assert_eq!(&request, b"\x05\x01\x00\x05\x01\x00\x03\x04peer\x00\x07");

    let _peer = Peer::answer(&node, stream);
    let info = &peer_info(&node)[0];
    assert_eq!(
        [&info["addr"], &info["network"]],
        ["peer:7", "not_publicly_routable"]
    );
    let added = call(&node, "getaddednodeinfo", json!([]));
    assert_eq!(added[0]["addresses"][0]["address"], "peer:7");
}

#[test]
fn peertimeout_bounds_the_handshake() {
    let node = patient().flag("-peertimeout=1").start().unwrap();
    Peer::open(&node)
        .play(Script::default())
        .wait_until_closed();
}

#[test]
#[cfg(target_os = "linux")]
fn the_listener_outlives_a_lack_of_file_descriptors() {
    use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};

    let node = patient().flag("-debug=1").start().unwrap();
    let pid = Pid::from_raw(node.pid().unwrap().try_into().unwrap()).unwrap();
    let none = Rlimit {
        current: Some(0),
        ..getrlimit(Resource::Nofile)
    };
    let usual = prlimit(Some(pid), Resource::Nofile, none).unwrap();
    let peer = Peer::greet(&node).play(Script::default());
    node.wait_for_log("Cannot accept a peer").unwrap();
    prlimit(Some(pid), Resource::Nofile, usual).unwrap();
    peer.sync();
}
