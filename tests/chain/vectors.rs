//! The chain vectors, which a separate implementation made.

use std::fs;
use std::path::{Path, PathBuf};

use secureprune_regtest::{Node, NodeBuilder, Value, json};

use crate::{call, common, settled_snapshots};

pub fn data(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("patches/bitcoin/tests/data")
        .join(name)
}

/// A node at block 108, and the vectors.
fn replay(node: NodeBuilder) -> (Node, Value) {
    replay_file(node, "chain.json")
}

/// A node that has the blocks of the vectors in `file`, and those vectors.
pub fn replay_file(node: NodeBuilder, file: &str) -> (Node, Value) {
    let vectors: Value = serde_json::from_slice(&fs::read(data(file)).unwrap()).unwrap();
    let node = node.start().unwrap();
    for block in vectors["blocks"].as_array().unwrap() {
        assert_eq!(
            call(&node, "submitblock", json!([block["hex"]])),
            Value::Null
        );
        assert_eq!(call(&node, "getbestblockhash", json!([])), block["hash"]);
    }
    (node, vectors)
}

/// After a replay, the node has the vectors' coins and accumulator, and gives their blocks back.
pub fn assert_agrees(node: &Node, vectors: &Value) {
    let tip = &vectors["tip"];
    let coins = call(node, "gettxoutsetinfo", json!(["muhash"]));
    assert_eq!(
        (&coins["muhash"], &coins["txouts"]),
        (&tip["muhash"], &tip["coins"])
    );
    let header = call(node, "getblockheader", json!([coins["bestblock"]]));
    assert_eq!(header["accumulator"], tip["accumulator"]);
    for block in vectors["blocks"].as_array().unwrap() {
        assert_eq!(
            call(node, "getextendedblock", json!([block["hash"]])),
            block["hex"]
        );
    }
}

#[test]
fn the_chain_gives_cores_coins_and_the_same_bytes_back() {
    let (node, vectors) = replay(common::node());
    assert_agrees(&node, &vectors);
}

#[test]
fn each_bad_block_gets_its_verdict_and_the_good_one_still_connects() {
    let (node, vectors) = replay(common::node());
    let reasons = [
        ("coinbase pays one satoshi too much", "bad-cb-amount"),
        (
            "script fails",
            "block-script-verify-flag-failed (Witness program hash mismatch)",
        ),
        (
            "immature coinbase spent",
            "bad-txns-premature-spend-of-coinbase",
        ),
        ("coin spent twice", "bad-txns-inputs-missingorspent"),
        ("coin does not exist", "bad-txns-inputs-missingorspent"),
        ("outputs above inputs", "bad-txns-in-belowout"),
        ("lock time not reached", "bad-txns-nonfinal"),
        ("relative lock not reached", "bad-txns-nonfinal"),
        ("wrong height in coinbase", "bad-cb-height"),
        ("time at the median of the last eleven", "time-too-old"),
    ];
    let mutations = [
        "bad-encoding",
        "bad-accumulator-proof",
        "bad-txns-duplicate",
        "bad-witness-merkle-match",
    ];
    for bad in vectors["rejected_next"].as_array().unwrap() {
        let why = &bad["why"];
        let submit = || call(&node, "submitblock", json!([bad["hex"]]));
        let (first, again) = (submit(), submit());
        if bad["verdict"] == "mutated" {
            assert!(
                mutations.iter().any(|reason| first == *reason),
                "{why}: {first}"
            );
            assert_eq!(again, first, "{why}: the hash must not be marked");
        } else {
            let (_, reason) = reasons.iter().find(|(name, _)| why == name).unwrap();
            assert_eq!(first, *reason, "{why}");
            // A bad header is refused anew each time, and never stored.
            let marked = if *reason == "time-too-old" {
                reason
            } else {
                "duplicate-invalid"
            };
            assert_eq!(again, marked, "{why}");
        }
        assert_eq!(node.rpc().height().unwrap(), 108, "{why}");
    }
    assert_eq!(
        call(&node, "submitblock", json!([vectors["accepted_next"]])),
        Value::Null
    );
    assert_eq!(node.rpc().height().unwrap(), 109);
}

#[test]
fn the_dump_at_block_108_is_the_vector_byte_for_byte() {
    let (node, _) = replay(common::node());
    let dump = call(&node, "dumptxoutset", json!(["dump.dat", "latest"]));
    let ours = fs::read(dump["path"].as_str().unwrap()).unwrap();
    assert!(ours == fs::read(data("snapshots/valid.dat")).unwrap());
}

#[test]
fn a_snapshot_built_later_from_undo_data_is_the_same() {
    let (mut node, vectors) = replay(common::node());
    call(&node, "submitblock", json!([vectors["accepted_next"]]));
    node.set_flags(["-snapshotinterval=108", "-snapshotconfirmations=1"]);
    node.restart().unwrap();
    assert_eq!(settled_snapshots(&node), [108]);
    let name = format!(
        "regtest/blocks/snapshots/108-{}.dat",
        node.rpc().block_hash(108).unwrap()
    );
    let ours = fs::read(node.datadir().join(name)).unwrap();
    assert!(ours == fs::read(data("snapshots/valid.dat")).unwrap());
}

#[test]
fn a_fault_that_needs_no_chain_marks_an_extended_block() {
    let (node, vectors) = replay(common::node());
    let bytes = hex::decode(vectors["accepted_next"].as_str().unwrap()).unwrap();
    let mut block = secureprune_bitcoin::Block::from_bytes(&bytes).unwrap();
    block.transactions[0].input[0].script_sig = vec![0].into();
    block.header.base.merkle_root = block.to_stock().compute_merkle_root().unwrap();
    while !block.header.base.target().is_met_by(block.block_hash()) {
        block.header.base.nonce += 1;
    }
    let submit = || call(&node, "submitblock", json!([hex::encode(block.to_bytes())]));
    assert_eq!([submit(), submit()], ["bad-cb-length", "duplicate-invalid"]);
}
