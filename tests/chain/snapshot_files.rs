//! `dumptxoutset` and `loadtxoutset`.

use std::fs;
use std::path::PathBuf;

use bitcoin::BlockHash;
use secureprune_regtest::{Node, Value, json};

use crate::{call, common, copy_blocks, error_of, mine, settled_snapshots, state};

/// A node with 12 blocks, and its dump.
fn source() -> (Node, Vec<BlockHash>, PathBuf) {
    let node = common::node().start().unwrap();
    let blocks = mine(&node, 12);
    let path = call(&node, "dumptxoutset", json!(["dump.dat", "latest"]))["path"].clone();
    (node, blocks, path.as_str().unwrap().into())
}

fn copy_headers(from: &Node, to: &Node, hashes: &[BlockHash]) {
    for hash in hashes {
        call(
            to,
            "submitheader",
            json!([call(from, "getblockheader", json!([hash, false]))]),
        );
    }
}

#[test]
fn a_loaded_snapshot_is_provisional_until_k_blocks_have_validated() {
    let (source, blocks, path) = source();
    let mut node = common::node().snapshots(100, 3).start().unwrap();
    assert!(error_of(&node, "loadtxoutset", json!([path])).contains("header"));
    copy_headers(&source, &node, &blocks);
    call(&node, "loadtxoutset", json!([path]));
    assert_eq!(state(&node), state(&source));

    copy_blocks(&source, &node, &mine(&source, 2));
    node.restart().unwrap();
    assert_eq!(state(&node), state(&source));
    let refusal = error_of(&node, "generatetoaddress", json!([1, common::address(0)]));
    assert!(refusal.contains("provisional"), "{refusal}");

    copy_blocks(&source, &node, &mine(&source, 1));
    assert_eq!(copy_blocks(&node, &source, &mine(&node, 1)), [Value::Null]);
    assert_eq!(
        (settled_snapshots(&node), node.rpc().prune_height().unwrap()),
        (vec![12], 13)
    );
}

#[test]
fn the_old_chain_is_kept_until_the_loaded_one_is_confirmed() {
    let (source, blocks, path) = source();
    let node = common::node().snapshots(100, 3).start().unwrap();
    let own = node.rpc().mine_to(4, &common::address(1)).unwrap();
    let before = state(&node);
    copy_headers(&source, &node, &blocks);
    call(&node, "loadtxoutset", json!([path]));
    assert_eq!(call(&node, "getblock", json!([own[0]]))["height"], 1);

    call(&node, "invalidateblock", json!([blocks[5]]));
    assert_eq!(state(&node), before);
    assert!(error_of(&node, "loadtxoutset", json!([path])).contains("invalid chain"));
}

#[test]
fn a_changed_file_is_refused_and_leaves_nothing_behind() {
    let (source, blocks, path) = source();
    let node = common::node().start().unwrap();
    copy_headers(&source, &node, &blocks);
    let good = fs::read(&path).unwrap();
    let flipped = |at: usize| {
        let mut bytes = good.clone();
        bytes[at] ^= 1;
        bytes
    };
    let (height, proof_end) = (10 + 336, 10 + 352 + 36 + 255);
    for (bytes, cause) in [
        (flipped(height), "height"),
        (flipped(proof_end), "proof"),
        (flipped(good.len() - 1), "chunk"),
        (good[..good.len() - 1].to_vec(), "truncated"),
        ([&good[..], &[0]].concat(), "after"),
    ] {
        fs::write(&path, bytes).unwrap();
        let error = error_of(&node, "loadtxoutset", json!([path]));
        assert!(error.contains(cause), "{cause}: {error}");
        assert_eq!(node.rpc().height().unwrap(), 0);
        assert_eq!(
            fs::read_dir(node.datadir().join("regtest/blocks/snapshots"))
                .unwrap()
                .count(),
            0
        );
    }
}

#[test]
fn a_dump_overwrites_nothing_and_a_bad_path_does_not_stop_the_node() {
    let (node, _, path) = source();
    assert!(error_of(&node, "dumptxoutset", json!([path, "latest"])).contains("already exists"));
    let nowhere = node.datadir().join("no/such/folder/dump.dat");
    assert!(error_of(&node, "dumptxoutset", json!([nowhere, "latest"])).contains("no/such/folder"));
    assert_eq!(mine(&node, 1).len(), 1);
}
