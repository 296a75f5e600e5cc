//! Pruned blocks, kept as shares by real nodes and rebuilt from them.
//!
//! `./run test` runs these in both forms, through `SECUREPRUNE_ARGS`.

#[path = "../common/mod.rs"]
pub mod common;

mod fetching;
mod full_blocks;
mod keeping;
mod network;
mod syncing;

use std::fs;
use std::path::PathBuf;

use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::history::{Code, Stripe, Table};
use secureprune_regtest::{
    Commitment, Node, NodeBuilder, Value, Workload, json, wait_for, wait_until,
};

/// Neither divides the epoch, nor has a multiple at the end of the first two.
const INTERVAL: u32 = 30;
const CONFIRMATIONS: u32 = 10;
/// Here the snapshot at 240 is confirmed, so two epochs are shared and the third is open.
const TIP: u32 = 255;

fn pruned() -> NodeBuilder {
    common::node().snapshots(INTERVAL, CONFIRMATIONS)
}

fn holder(needed: u16, index: u16) -> NodeBuilder {
    pruned()
        .history_share(needed)
        .flag(format!("-historyshareindex={index}"))
}

fn call(node: &Node, method: &str, params: Value) -> Value {
    node.rpc().call(method, params).unwrap()
}

fn info(node: &Node) -> Value {
    call(node, "gethistoryinfo", json!([]))
}

/// An archive node at [`TIP`], with payments on both sides of the first epoch's end.
fn source(seed: u64) -> Node {
    let node = pruned().archive().start().unwrap();
    let mut workload: Workload = common::funded(&node, seed);
    for _ in 0..6 {
        for payment in workload.payments(2, 1, 3).unwrap() {
            node.rpc().send(&payment).unwrap();
        }
        workload.mine(node.rpc(), 25).unwrap();
    }
    workload.mine(node.rpc(), TIP - 251).unwrap();
    node
}

fn block(node: &Node, height: u32) -> Vec<u8> {
    let hex = call(
        node,
        "getextendedblock",
        json!([node.rpc().block_hash(height).unwrap()]),
    );
    hex::decode(hex.as_str().unwrap()).unwrap()
}

/// Those of an archive node, from height 1.
fn blocks(node: &Node) -> Vec<Vec<u8>> {
    Vec::from_iter((1..=node.rpc().height().unwrap()).map(|height| block(node, height)))
}

/// Starts a node that is handed `blocks` with no peer, and waits until it has pruned.
fn fed(settings: NodeBuilder, blocks: &[Vec<u8>]) -> Node {
    let node = settings.start().unwrap();
    for block in blocks {
        assert_eq!(
            call(&node, "submitblock", json!([hex::encode(block)])),
            Value::Null
        );
    }
    node.wait_for_shares().unwrap();
    node
}

fn linked<'a>(settings: NodeBuilder, peers: impl IntoIterator<Item = &'a Node>) -> Node {
    let node = settings.start().unwrap();
    peers
        .into_iter()
        .for_each(|peer| node.connect(peer).unwrap());
    node
}

/// Waits until an archive node has exactly these blocks.
#[track_caller]
fn assert_rebuilds(node: &Node, expected: &[Vec<u8>]) {
    node.wait_for_height(expected.len() as u32).unwrap();
    assert!(blocks(node) == expected, "the blocks differ");
}

/// Waits until `gethistoryinfo` and the log both say that the node lacks `what`.
#[track_caller]
fn assert_lacks(node: &Node, what: &str) {
    let outcome = wait_until(what, || {
        Ok(info(node)["rebuilding"].to_string().contains(what) && node.log().contains(what))
    });
    assert!(
        outcome.is_ok(),
        "not {what:?}: {:#}\n{}",
        info(node),
        node.log()
    );
}

fn share_file(node: &Node, first: u32) -> PathBuf {
    (node.datadir()).join(format!("regtest/blocks/shares/{first}-{}.dat", first + 99))
}

fn restored_files(node: &Node) -> usize {
    fs::read_dir(node.datadir().join("regtest/blocks/restored")).map_or(0, Iterator::count)
}

fn form(node: &Node) -> Form {
    match node.rpc().commitment().unwrap() {
        Some(Commitment::Coinbase) => Form::Coinbase,
        _ => Form::Header,
    }
}

/// Has the node lie: its shares become well-formed ones of the first two epochs of `blocks`, after
/// `falsify` has changed each.
fn corrupt(node: &mut Node, blocks: &[Vec<u8>], falsify: impl Fn(&mut Vec<u8>)) {
    let (own, form) = (info(node)["share"].take(), form(node));
    let [needed, index] = ["needed", "index"].map(|name| own[name].as_u64().unwrap() as u16);
    let share = Code::new(needed).unwrap().share(index).unwrap();
    node.stop().unwrap();
    for (first, epoch) in [1, 101].into_iter().zip(blocks.chunks(100)) {
        let mut stripe = Stripe::new(form, first);
        for mut block in epoch.iter().cloned() {
            falsify(&mut block);
            assert!(stripe.push(&block));
        }
        let mut table = Table::new(share, form.peek_header(&epoch[99]).unwrap().block_hash());
        let piece = table.add(&stripe.piece(share).unwrap());
        let file = [&Table::START[..], &piece, &table.to_bytes()].concat();
        fs::write(share_file(node, first), file).unwrap();
    }
    node.start().unwrap();
}

/// Changes the lock time of the last transaction.
fn mutate(block: &mut Vec<u8>) {
    let last = block.pop().unwrap();
    block.push(last ^ 1);
}

fn first_peer(node: &Node) -> Value {
    wait_for("a peer", || {
        Ok(call(node, "getpeerinfo", json!([]))
            .get(0)
            .map(|it| it["id"].clone()))
    })
    .unwrap()
}
