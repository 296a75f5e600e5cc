//! Serving block filters under BIP157.

use bitcoin::hashes::Hash;
use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message_filter::{
    CFCheckpt, CFHeaders, CFilter, GetCFCheckpt, GetCFHeaders, GetCFilters,
};
use bitcoin::{BlockHash, FilterHash, FilterHeader};
use secureprune_bitcoin::message::{FilterMessage, Message};
use secureprune_regtest::{Node, NodeBuilder, json};

use crate::peer::Peer;
use crate::script::Script;
use crate::{HONEST, assert_recovers, call, common, holding, mine, patient};

fn serving(node: NodeBuilder) -> NodeBuilder {
    node.flags(["-blockfilterindex", "-peerblockfilters"])
}

fn getcfilters(filter_type: u8, start_height: u32, stop_hash: BlockHash) -> Message {
    Message::Filters(FilterMessage::GetFilters(GetCFilters {
        filter_type,
        start_height,
        stop_hash,
    }))
}

fn getcfheaders(start_height: u32, stop_hash: BlockHash) -> Message {
    Message::Filters(FilterMessage::GetHeaders(GetCFHeaders {
        filter_type: 0,
        start_height,
        stop_hash,
    }))
}

fn getcfcheckpt(stop_hash: BlockHash) -> Message {
    Message::Filters(FilterMessage::GetCheckpoints(GetCFCheckpt {
        filter_type: 0,
        stop_hash,
    }))
}

fn stored(node: &Node, block: BlockHash) -> (Vec<u8>, FilterHeader) {
    let answer = call(node, "getblockfilter", json!([block]));
    let text = |field: &str| answer[field].as_str().unwrap();
    let filter = hex::decode(text("filter")).unwrap();
    (filter, text("header").parse().unwrap())
}

fn is_offered(peer: &Peer) -> bool {
    let claims = |heard: &Message| match heard {
        Message::Version(it) => Some(it.services.has(ServiceFlags::COMPACT_FILTERS)),
        _ => None,
    };
    peer.wait_for("version", claims)
}

#[test]
fn a_pruned_node_serves_every_filter_in_order_through_a_small_buffer() {
    let node = holding(serving(patient()).flag("-maxsendbuffer=1"), &HONEST);
    node.wait_for_prune(20).unwrap();
    let peer = Peer::connect(&node, Script::default());
    assert!(is_offered(&peer));
    peer.send(getcfilters(0, 0, HONEST.hash(25)));
    peer.sync();
    let hash = |height| node.rpc().block_hash(height).unwrap();
    let cfilter = |block_hash| {
        Message::Filters(FilterMessage::Filter(CFilter {
            filter_type: 0,
            block_hash,
            filter: stored(&node, block_hash).0,
        }))
    };
    let expected: Vec<_> = (0..=25).map(hash).map(cfilter).collect();
    assert_eq!(peer.heard("cfilter"), expected);

    for (start, previous) in [(0, Hash::all_zeros()), (7, stored(&node, hash(6)).1)] {
        let filter_hash = |height| FilterHash::hash(&stored(&node, hash(height)).0);
        let expected = FilterMessage::Headers(CFHeaders {
            filter_type: 0,
            stop_hash: hash(22),
            previous_filter_header: previous,
            filter_hashes: (start..=22).map(filter_hash).collect(),
        });
        let answer = peer.ask(getcfheaders(start, hash(22)), "cfheaders");
        assert_eq!(answer, Message::Filters(expected));
    }
}

#[test]
fn checkpoints_and_the_limits_on_a_range() {
    let node = serving(common::node().snapshots(5000, 5)).start().unwrap();
    (0..10).for_each(|_| mine(&node, 200, 0));
    let hash = |height| node.rpc().block_hash(height).unwrap();
    let peer = Peer::connect(&node, Script::default());
    for (stop, heights) in [(2000, &[1000, 2000][..]), (1999, &[1000]), (999, &[])] {
        let answer = peer.ask(getcfcheckpt(hash(stop)), "cfcheckpt");
        let headers = heights.iter().map(|it| stored(&node, hash(*it)).1);
        let expected = FilterMessage::Checkpoints(CFCheckpt {
            filter_type: 0,
            stop_hash: hash(stop),
            filter_headers: headers.collect(),
        });
        assert_eq!(answer, Message::Filters(expected));
    }
    peer.ask(getcfheaders(1, hash(2000)), "cfheaders");
    peer.send(getcfilters(0, 1, hash(1000)));
    peer.sync();
    assert_eq!(peer.heard("cfilter").len(), 1000);

    for (request, reason) in [
        (getcfilters(0, 0, hash(1000)), "cfheaders: 1001 / 1000"),
        (getcfheaders(0, hash(2000)), "cfheaders: 2001 / 2000"),
        (getcfheaders(u32::MAX, hash(9)), "and stop height 9"),
        (getcfilters(255, 0, hash(1)), "block filter type: 255"),
        (getcfcheckpt(Hash::hash(b"unknown")), "invalid block hash"),
    ] {
        let peer = Peer::connect(&node, Script::default());
        peer.send(request);
        peer.assert_dropped(reason);
    }
}

#[test]
fn a_stale_block_is_served_and_an_invalid_one_is_not() {
    let node = holding(serving(patient()).archive(), &HONEST.until(3));
    mine(&node, 1, 9);
    let stale = node.rpc().tip().unwrap();
    for block in &HONEST.blocks[3..5] {
        call(&node, "submitblock", json!([hex::encode(block.to_bytes())]));
    }
    assert_eq!(node.rpc().tip().unwrap(), HONEST.hash(5));
    let peer = Peer::connect(&node, Script::default());
    let answer = peer.ask(getcfilters(0, 4, stale), "cfilter");
    assert!(answer.to_payload().ends_with(&stored(&node, stale).0));
    call(&node, "invalidateblock", json!([stale]));
    peer.send(getcfilters(0, 4, stale));
    peer.assert_dropped("invalid block hash");
}

#[test]
fn a_node_that_has_joined_or_was_not_asked_to_does_not_serve() {
    let joiner = serving(patient()).start().unwrap();
    assert_recovers(&joiner);
    let private = holding(patient().flag("-blockfilterindex"), &HONEST);
    for node in [joiner, private] {
        let peer = Peer::connect(&node, Script::default());
        assert!(!is_offered(&peer));
        peer.send(getcfilters(0, 25, HONEST.hash(25)));
        peer.assert_dropped("unsupported block filter type: 0");
    }
}
