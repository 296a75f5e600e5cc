//! When blocks go, and what the settings do to that.

use std::fs;

use secureprune_regtest::{Node, Value, json, wait_until};

use crate::{call, common, error_of, mine, settled_snapshots, state};

fn block_files(node: &Node) -> Vec<String> {
    let entries = fs::read_dir(node.datadir().join("regtest/blocks")).unwrap();
    let mut names: Vec<_> = entries
        .map(|e| e.unwrap().file_name().into_string().unwrap())
        .collect();
    names.retain(|name| name.starts_with("blk"));
    names.sort();
    names
}

fn first_held(node: &Node) -> u32 {
    settled_snapshots(node);
    node.rpc().prune_height().unwrap()
}

#[test]
fn blocks_and_their_files_go_at_exactly_k_confirmations() {
    let node = common::node().snapshots(10, 5).start().unwrap();
    let blocks = mine(&node, 24);
    assert_eq!(
        (settled_snapshots(&node), first_held(&node)),
        (vec![20, 10], 10)
    );
    mine(&node, 1);
    assert_eq!(
        (settled_snapshots(&node), first_held(&node)),
        (vec![20], 20)
    );
    wait_until("the files to go", || {
        Ok(block_files(&node) == ["blk00000020.dat"])
    })
    .unwrap();

    assert!(error_of(&node, "getblock", json!([blocks[18]])).contains("pruned"));
    assert_eq!(
        call(&node, "getblockheader", json!([blocks[18]]))["height"],
        19
    );
    assert_eq!(call(&node, "getblock", json!([blocks[19]]))["height"], 20);
    assert!(error_of(&node, "invalidateblock", json!([blocks[19]])).contains("pruned"));
    assert_eq!(
        call(&node, "invalidateblock", json!([blocks[20]])),
        Value::Null
    );
    mine(&node, 1);
    assert_eq!((node.rpc().height().unwrap(), first_held(&node)), (21, 20));
}

#[test]
fn a_reorg_across_an_unconfirmed_snapshot_replaces_it() {
    let node = common::node().snapshots(10, 5).start().unwrap();
    let blocks = mine(&node, 12);
    assert_eq!(settled_snapshots(&node), [10]);
    call(&node, "invalidateblock", json!([blocks[8]]));
    let rival = node.rpc().mine_to(7, &common::address(1)).unwrap()[1];
    assert_eq!(first_held(&node), 10);
    let files = fs::read_dir(node.datadir().join("regtest/blocks/snapshots")).unwrap();
    let files: Vec<_> = files.map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(files, [format!("10-{rival}.dat").as_str()]);
}

#[test]
fn a_large_k_keeps_two_unconfirmed_snapshots() {
    let node = common::node().snapshots(3, 20).start().unwrap();
    for _ in 0..31 {
        mine(&node, 1);
    }
    assert_eq!(
        (settled_snapshots(&node), first_held(&node)),
        (vec![30, 12, 9], 9)
    );
}

#[test]
fn an_archive_node_makes_snapshots_and_deletes_no_block() {
    let node = common::node().snapshots(10, 5).archive().start().unwrap();
    let blocks = mine(&node, 36);
    assert_eq!(settled_snapshots(&node), [30]);
    assert_eq!(call(&node, "getblock", json!([blocks[0]]))["height"], 1);
    call(&node, "invalidateblock", json!([blocks[16]]));
    assert_eq!(settled_snapshots(&node), [10]);
}

#[test]
fn manual_pruning_waits_to_be_asked_and_stops_at_the_confirmed_snapshot() {
    let node = common::node()
        .snapshots(10, 5)
        .flag("-prune=1")
        .start()
        .unwrap();
    mine(&node, 34);
    assert_eq!(first_held(&node), 0);
    call(&node, "pruneblockchain", json!([34]));
    assert_eq!(first_held(&node), 20);
}

#[test]
fn the_settings_may_change_between_runs() {
    let mut node = common::node().snapshots(10, 5).archive().start().unwrap();
    mine(&node, 26);
    let mut restart = |flags: &[&str], blocks| {
        let before = state(&node);
        node.set_flags(flags.iter().copied());
        node.restart().unwrap();
        assert_eq!(state(&node), before);
        mine(&node, blocks);
        (first_held(&node), settled_snapshots(&node))
    };
    assert_eq!(restart(&["-prune=550"], 0), (20, vec![20]));
    assert_eq!(
        restart(&["-snapshotconfirmations=30"], 10),
        (20, vec![30, 20])
    );
    // The snapshot of the old interval is newer than the one that is due at 28.
    assert_eq!(
        restart(&["-snapshotinterval=7", "-snapshotconfirmations=2"], 0),
        (30, vec![35, 30])
    );
    assert_eq!(
        restart(&["-snapshotinterval=1", "-snapshotconfirmations=1"], 9),
        (44, vec![45, 44])
    );
    wait_until("old files to go", || Ok(block_files(&node).len() == 2)).unwrap();

    node.set_flags(["-prune=0"]);
    let error = node.restart().unwrap_err().to_string();
    assert!(error.contains("has none below height 44"), "{error}");
}
