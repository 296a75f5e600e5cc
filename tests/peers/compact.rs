//! Compact blocks (BIP152), which the coinbase form has.

use bitcoin::bip152::{BlockTransactions, BlockTransactionsRequest, HeaderAndShortIds, ShortId};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, Block, Transaction};
use secureprune_bitcoin::message::Message;
use secureprune_regtest::{Node, NodeBuilder, Value, json, wait_until};

use crate::forge::{open_output, spend};
use crate::peer::Peer;
use crate::plain::{self, assert_becomes_tip, full, next, whole};
use crate::script::Script;
use crate::{call, mine, peer_info};

/// A node, and a maker of transactions that spend one of its four coins with some fee.
fn funded(node: NodeBuilder) -> (Node, impl Fn(u32, u64) -> Transaction) {
    let node = node.archive().start().unwrap();
    let outputs = vec![open_output(Amount::from_sat(100_000)); 4];
    let first = plain::block(&plain::genesis(), 1, &[], &outputs);
    let hex = bitcoin::consensus::encode::serialize_hex(&first);
    assert_eq!(call(&node, "submitblock", json!([hex])), Value::Null);
    mine(&node, 100, 0);
    let payment = move |coin: u32, fee: u64| {
        let change = open_output(Amount::from_sat(100_000 - fee));
        spend(&first.txdata[0], coin + 1, vec![change])
    };
    (node, payment)
}

fn mode(is_high_bandwidth: bool) -> Message {
    Message::SendCmpct {
        is_high_bandwidth,
        version: 2,
    }
}

/// A stock peer that knows compact blocks, and answers no request by itself.
fn peer(node: &Node) -> Peer<'_> {
    let peer = Peer::claiming(node, full(), Script::default());
    peer.send(mode(false));
    peer.wait_for_exactly(&mode(false));
    peer.sync();
    peer
}

fn shorten(block: &Block) -> HeaderAndShortIds {
    HeaderAndShortIds::from_block(block, 7, 2, &[]).unwrap()
}

/// Announces `block`, which the node must ask for as a compact block.
#[track_caller]
fn announce(peer: &Peer, block: &Block) {
    let request = peer.ask(Message::Headers(vec![block.header]), "getdata");
    let expected = vec![Inventory::CompactBlock(block.block_hash())];
    assert_eq!(request, Message::GetData(expected));
}

fn request(block: &Block, indexes: &[u64]) -> Message {
    Message::GetBlockTxn(BlockTransactionsRequest {
        block_hash: block.block_hash(),
        indexes: indexes.to_vec(),
    })
}

fn answer(block: &Block, transactions: &[Transaction]) -> Message {
    Message::BlockTxn(BlockTransactions {
        block_hash: block.block_hash(),
        transactions: transactions.to_vec(),
    })
}

/// Has the node take a block from `peer`, and so choose it to send the next unasked.
fn win(node: &Node, peer: &Peer) {
    let block = next(node, &[], &[]);
    announce(peer, &block);
    peer.send(Message::CmpctBlock(shorten(&block)));
    assert_becomes_tip(node, &block);
    peer.wait_for_exactly(&mode(true));
}

#[test]
fn only_the_transactions_that_the_node_has_never_seen_are_fetched() {
    for (extra, missing) in [(100, &[4][..]), (0, &[2, 3, 4])] {
        let flag = format!("-blockreconstructionextratxn={extra}");
        let (node, payment) = funded(plain::node().flag(flag));
        let [held, replaced, refused, unseen] =
            [(0, 500), (1, 500), (2, 0), (3, 500)].map(|(coin, fee)| payment(coin, fee));
        let peer = peer(&node);
        let seen = [&held, &replaced, &payment(1, 5_000), &refused];
        peer.send_all(seen.map(|it| Message::Tx(it.clone())));
        peer.sync();

        let block = next(&node, &[held, replaced, refused, unseen], &[]);
        announce(&peer, &block);
        let asked = peer.ask(Message::CmpctBlock(shorten(&block)), "getblocktxn");
        assert_eq!(asked, request(&block, missing));
        peer.send(answer(&block, &block.txdata[missing[0] as usize..]));
        assert_becomes_tip(&node, &block);
    }
}

#[test]
fn the_last_three_peers_to_bring_a_block_may_send_the_next_unasked() {
    let node = plain::node().start().unwrap();
    let peers = [(); 4].map(|()| peer(&node));
    peers.iter().for_each(|peer| win(&node, peer));
    let chosen = Vec::from_iter(peer_info(&node).iter().map(|it| it["bip152_hb_to"].clone()));
    assert_eq!(chosen, [false, true, true, true]);
    peers[0].sync();
    assert_eq!(peers[0].heard("sendcmpct"), [false, true, false].map(mode));

    let block = next(&node, &[], &[]);
    peers[1].send(Message::CmpctBlock(shorten(&block)));
    assert_becomes_tip(&node, &block);
    peers[1].sync();
    assert_eq!(peers[1].heard("getdata").len(), 1);
}

#[test]
fn only_chosen_peers_are_asked_beside_the_first_to_announce() {
    let (node, payment) = funded(plain::node());
    let [first, chosen, other] = [(); 3].map(|()| peer(&node));
    win(&node, &chosen);
    let block = next(&node, &[payment(0, 500)], &[]);
    for (peer, requests) in [(&first, 1), (&other, 0), (&chosen, 1)] {
        peer.send(Message::CmpctBlock(shorten(&block)));
        peer.sync();
        assert_eq!(peer.heard("getblocktxn").len(), requests);
    }
    chosen.send(answer(&block, &block.txdata[1..]));
    assert_becomes_tip(&node, &block);
    first.sync();
    assert_eq!(peer_info(&node)[0]["inflight"], json!([]));
}

#[test]
fn a_collision_leads_to_the_whole_block_and_no_blame() {
    let (node, payment) = funded(plain::node());
    let (peer, other) = (peer(&node), payment(3, 500));
    node.rpc().send(&other).unwrap();
    for coin in 0..2 {
        let block = next(&node, &[payment(coin, 500)], &[]);
        let mut compact = shorten(&block);
        let keys = ShortId::calculate_siphash_keys(&block.header, compact.nonce);
        // Its short id names another transaction, or comes twice.
        compact.short_ids =
            vec![ShortId::with_siphash_keys(&other.compute_wtxid(), keys); coin as usize + 1];
        announce(&peer, &block);
        let asked = peer.ask(Message::CmpctBlock(compact), "getdata");
        let expected = vec![Inventory::WitnessBlock(block.block_hash())];
        assert_eq!(asked, Message::GetData(expected));
        peer.send(whole(&block));
        assert_becomes_tip(&node, &block);
    }
    peer.sync();
}

#[test]
fn an_invalid_compact_block_is_no_offence_but_a_malformed_one_is() {
    let (node, payment) = funded(plain::node());
    let early = peer(&node);
    let block = next(&node, &[], &[open_output(Amount::MAX_MONEY / 2)]);
    announce(&early, &block);
    early.send(Message::CmpctBlock(shorten(&block)));
    let tips = || call(&node, "getchaintips", json!([])).to_string();
    wait_until("the verdict", || Ok(tips().contains("invalid"))).unwrap();

    let block = next(&node, &[payment(0, 500)], &[]);
    let (mut empty, mut past_end) = (shorten(&block), shorten(&block));
    (empty.short_ids, empty.prefilled_txs) = (Vec::new(), Vec::new());
    past_end.prefilled_txs[0].idx = 2;
    for (compact, reason) in [(empty, "no transactions"), (past_end, "past its end")] {
        let liar = peer(&node);
        announce(&liar, &block);
        liar.send(Message::CmpctBlock(compact));
        liar.assert_dropped(reason);
    }
    let liar = peer(&node);
    announce(&liar, &block);
    liar.ask(Message::CmpctBlock(shorten(&block)), "getblocktxn");
    liar.send(answer(&block, &[]));
    liar.assert_dropped("another number");
    early.sync();
}

#[test]
fn recent_blocks_are_served_compact_and_older_ones_whole() {
    let (node, payment) = funded(plain::node());
    let peer = peer(&node);
    win(&node, &peer);
    peer.send(mode(true));
    peer.sync();
    node.rpc().send(&payment(0, 500)).unwrap();
    mine(&node, 1, 0);
    let block = node.rpc().block(node.rpc().tip().unwrap()).unwrap();
    let Message::CmpctBlock(pushed) = peer.wait_to_hear("cmpctblock") else {
        unreachable!()
    };
    let expected = HeaderAndShortIds::from_block(&block, pushed.nonce, 2, &[]).unwrap();
    assert_eq!((pushed.short_ids.len(), &pushed), (1, &expected));
    peer.send(mode(false));
    peer.sync();

    let compact = Message::GetData(vec![Inventory::CompactBlock(block.block_hash())]);
    mine(&node, 5, 0);
    peer.ask(compact.clone(), "cmpctblock");
    mine(&node, 1, 0);
    assert_eq!(peer.ask(compact, "block"), whole(&block));
    mine(&node, 4, 0);
    let part = peer.ask(request(&block, &[1]), "blocktxn");
    assert_eq!(part, answer(&block, &block.txdata[1..]));
    mine(&node, 1, 0);
    assert_eq!(peer.ask(request(&block, &[1]), "block"), whole(&block));
    peer.send(request(&block, &[2]));
    peer.assert_dropped("past the end");
}

#[test]
fn blocksonly_fetches_blocks_whole() {
    let node = plain::node().flag("-blocksonly").start().unwrap();
    let block = next(&node, &[], &[]);
    let asked = peer(&node).ask(Message::Headers(vec![block.header]), "getdata");
    let expected = vec![Inventory::WitnessBlock(block.block_hash())];
    assert_eq!(asked, Message::GetData(expected));
}
