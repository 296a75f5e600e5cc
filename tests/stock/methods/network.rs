//! Peers and bans. Each node has a peer of its own kind.

use std::net::SocketAddr;

use secureprune_regtest::{Node, json, wait_until};

use crate::common;
use crate::pair::{Pair, START};

pub const METHODS: &str = "addconnection addnode clearbanned disconnectnode getaddednodeinfo getconnectioncount \
    getnettotals getnetworkinfo getnodeaddresses getorphantxs getpeerinfo listbanned ping \
    sendmsgtopeer setban setnetworkactive";

#[track_caller]
fn overview(pair: &mut Pair) {
    for method in [
        "getaddednodeinfo",
        "getconnectioncount",
        "getnettotals",
        "getnetworkinfo",
        "getpeerinfo",
    ] {
        pair.same(method, json!([]));
    }
}

/// Waits until both nodes have `count` peers, each of which has answered a ping.
fn wait_for_peers(pair: &Pair, count: usize) {
    let is_settled = |node: &Node| {
        let peers: Vec<serde_json::Value> = node.rpc().call_as("getpeerinfo", json!([]))?;
        let has_answered = |peer: &serde_json::Value| {
            peer["bytesrecv_per_msg"]["pong"].is_number() && peer["pingwait"].is_null()
        };
        Ok(peers.len() == count && peers.iter().all(has_answered))
    };
    for node in [&pair.ours, &pair.core] {
        wait_until("the peers", || is_settled(node)).unwrap();
    }
}

fn by_hand(pair: &mut Pair, peer: SocketAddr) {
    pair.each(
        "getnodeaddresses",
        json!([[], [0, "IPv4"], [-1], [1, "moon"]]),
    );
    pair.each("getorphantxs", json!([[], [2], [3], [true]]));
    pair.same_code("addconnection", json!([peer, "manual", false]));
    pair.same("addconnection", json!([peer, "block-relay-only", false]));
    wait_for_peers(pair, 1);
    overview(pair);
    pair.each(
        "sendmsgtopeer",
        json!([
            [2, "hello", ""],
            [2, "hello", "0"],
            [2, "thirteen-long", ""],
            [99, "hello", "00"]
        ]),
    );
    pair.same("disconnectnode", json!([peer]));
    wait_for_peers(pair, 0);
}

fn bans(pair: &mut Pair) {
    for params in [
        json!(["127.0.0.9", "add"]),
        json!(["127.0.0.9", "add"]),
        json!(["127.0.0.9/32", "add"]),
        json!(["127.8.0.1/16", "add", 60]),
        json!(["127.8.1.1", "add"]),
        json!(["127.8.1.0/24", "add", 0]),
        json!(["127.3.0.0/255.255.0.0", "add", START + 30, true]),
        json!(["127.4.0.1", "add", 30, true]),
        json!(["127.4.0.1", "add", -5]),
        json!(["::1", "add"]),
        json!([
            "pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd.onion",
            "add"
        ]),
        json!(["short.onion", "add"]),
        json!(["127.0.0.1/33", "add"]),
        json!(["", "add"]),
        json!(["127.0.0.8", "remove"]),
        json!(["127.0.0.9", "remove"]),
    ] {
        pair.same("setban", params);
    }
    pair.same_code("setban", json!(["127.0.0.9", "lift"]));
    for seconds in [0, 29, 2] {
        pair.wait(seconds);
        pair.same("listbanned", json!([]));
    }
    pair.restart();
    for method in ["listbanned", "clearbanned", "listbanned"] {
        pair.same(method, json!([]));
    }
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    let two = || Pair::of(common::node().archive(), common::core());
    let (pair, peers) = (&mut two(), &mut two());
    overview(pair);
    let peer = peers.ours.p2p_addr();
    pair.twin(peer, peers.core.p2p_addr());
    pair.same_code("addnode", json!([peer, "dial"]));
    pair.each(
        "addnode",
        json!([
            [peer, "remove"],
            [peer, "remove", true],
            ["", "add"],
            [peer, "onetry"]
        ]),
    );
    wait_for_peers(pair, 1);
    wait_for_peers(peers, 1);
    pair.each("addnode", json!([[peer, "add"], [peer, "add"]]));
    overview(pair);
    overview(peers);
    pair.each("getaddednodeinfo", json!([[peer], ["127.0.0.1:1"]]));
    // Core dials what is added, so these are spellings of the peer that is connected already.
    let [ours, cores] =
        [peer, peers.core.p2p_addr()].map(|it| format!("[::ffff:127.0.0.1]:{}", it.port()));
    pair.twin(&ours, &cores);
    pair.each(
        "addnode",
        json!([[ours, "add"], [ours, "remove"], [ours, "onetry"]]),
    );
    pair.each("addnode", json!([[peer, "remove"], [ours, "add"]]));
    overview(pair);
    pair.same("addnode", json!([ours, "remove"]));
    pair.same("ping", json!([]));
    pair.each(
        "disconnectnode",
        json!([[], ["127.0.0.1:1"], ["", 99], [null, -1], [peer, 0], { "nodeid": 0 }]),
    );
    wait_for_peers(pair, 0);

    pair.same("addnode", json!([peer, "onetry"]));
    wait_for_peers(pair, 1);
    pair.same("disconnectnode", json!([peer]));
    wait_for_peers(pair, 0);
    by_hand(pair, peer);
    for state in [false, false, true] {
        pair.same("setnetworkactive", json!([state]));
        overview(pair);
    }
    bans(pair);
    pair.has_compared(METHODS);
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn flags_show_in_the_same_answers() {
    // The addresses are only listed. With -connect=0 neither node dials any.
    let flags = [
        "-blocksonly",
        "-onlynet=ipv6",
        "-onlynet=cjdns",
        "-cjdnsreachable",
        "-externalip=1.2.3.4:5",
        "-externalip=10.0.0.1:5",
        "-maxuploadtarget=500",
        "-whitelist=127.0.0.1",
        "-whitelist=addr,out@127.0.0.0/8",
    ];
    let two = || {
        let (ours, core) = (common::node().archive(), common::core());
        Pair::of(ours.flags(flags), core.flags(flags))
    };
    let (pair, peers) = (&mut two(), &mut two());
    overview(pair);
    let peer = peers.ours.p2p_addr();
    pair.twin(peer, peers.core.p2p_addr());
    pair.same("addnode", json!([peer, "onetry"]));
    for side in [pair, peers] {
        wait_for_peers(side, 1);
        let [ours, core] = [&side.ours, &side.core].map(|node| {
            let peer = &node.rpc().call("getpeerinfo", json!([])).unwrap()[0];
            ["permissions", "relaytxes", "last_inv_sequence"].map(|field| peer[field].clone())
        });
        assert_eq!(ours, core);
    }
}
