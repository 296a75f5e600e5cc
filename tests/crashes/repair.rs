//! Damage to blocks, undo data, headers, coins and indexes, one kind at a time.

use std::fs;
use std::path::PathBuf;

use secureprune_regtest::bitcoin::hex::FromHex;
use secureprune_regtest::{Commitment, Node, Value, json, wait_until};

use crate::{
    assert_recovered, common, files, flip, follower, mine_payments, pruned, reference, state,
};

fn path(node: &Node, name: &str) -> PathBuf {
    node.datadir().join("regtest").join(name)
}

fn call(node: &Node, method: &str, params: Value) -> Value {
    node.rpc().call(method, params).unwrap()
}

fn warnings(node: &Node) -> String {
    call(node, "getblockchaininfo", json!([]))["warnings"].to_string()
}

/// Each held block, with the coins that it spent.
fn verbose_blocks(node: &Node) -> Vec<Value> {
    let rpc = node.rpc();
    let heights = rpc.prune_height().unwrap().max(1)..=rpc.height().unwrap();
    let block = |height| {
        call(
            node,
            "getblock",
            json!([rpc.block_hash(height).unwrap(), 3]),
        )
    };
    heights.map(block).collect()
}

/// The file of the block at `height`, and how far before its end the block starts.
fn locate(node: &Node, height: u32) -> (PathBuf, u64) {
    let hash = node.rpc().block_hash(height).unwrap();
    let block = call(node, "getextendedblock", json!([hash]));
    let block = Vec::from_hex(block.as_str().unwrap()).unwrap();
    let find = |path: PathBuf| {
        let bytes = fs::read(&path).unwrap();
        let start = bytes.windows(block.len()).position(|it| it == block)?;
        Some((path, (bytes.len() - start) as u64))
    };
    files(node, "blocks").into_iter().find_map(find).unwrap()
}

/// A part of a stored block.
enum Part {
    Proofs,
    /// Its first transaction.
    Coinbase,
}

fn has_header_form(node: &Node) -> bool {
    node.rpc().commitment().unwrap() == Some(Commitment::Header)
}

/// Stops the node, and flips a bit in the block at `height`.
fn damage_block(node: &mut Node, height: u32, part: Part) {
    let offset = match part {
        Part::Proofs => 900,
        Part::Coinbase if has_header_form(node) => 1170,
        Part::Coinbase => 146,
    };
    let (file, from_end) = locate(node, height);
    node.stop().unwrap();
    flip(&file, from_end - offset);
}

/// A pruned node that has mined its own chain to height 117, and has never had a peer.
fn loner(seed: u64) -> Node {
    let node = pruned().start().unwrap();
    let mut workload = secureprune_regtest::Workload::new(seed);
    // The workload reads each block before it can be pruned.
    for _ in 0..101 {
        workload.mine(node.rpc(), 1).unwrap();
    }
    mine_payments(&node, &mut workload, 16);
    node.wait_for_prune(110).unwrap();
    node
}

/// The start and the type of each record in a log of RocksDB's.
fn log_records(log: &[u8]) -> Vec<(usize, u8)> {
    const PAGE: usize = 32 << 10;
    let (mut records, mut at) = (Vec::new(), 0);
    while let Some(&[_, _, _, _, low, high, kind]) = log.get(at..at + 7) {
        records.push((at, kind));
        at += 7 + usize::from(u16::from_le_bytes([low, high]));
        if PAGE - at % PAGE < 7 {
            at = at.next_multiple_of(PAGE);
        }
    }
    records
}

#[test]
fn a_hole_between_two_logs_of_the_database_is_noticed() {
    let mut node = common::node().start().unwrap();
    node.rpc().mine_to(49, &common::address(0)).unwrap();
    let is_log = |path: &PathBuf| path.extension() == Some("log".as_ref());
    let older = files(&node, "chainstate")
        .into_iter()
        .rfind(is_log)
        .unwrap();
    // Type 1 is a whole batch, which can move to another file as it is.
    let (mut log, hole, last) = loop {
        node.rpc().mine_to(1, &common::address(0)).unwrap();
        let log = fs::read(&older).unwrap();
        if let [.., (hole, 1), (last, 1)] = log_records(&log)[..] {
            break (log, hole, last);
        }
    };
    let before = state(&node);
    node.kill();
    fs::write(older.with_file_name("000099.log"), log.split_off(last)).unwrap();
    log[hole..].fill(0);
    fs::write(&older, log).unwrap();

    node.start().unwrap();
    assert_eq!(state(&node), before);
    // A later RocksDB may see the hole itself, and stop there.
    let log = node.log();
    assert!(log.contains("coin set is damaged") || log.contains("did not list"));
}

#[test]
fn blocks_that_the_database_has_lost_are_found_in_their_files() {
    let mut node = common::node().start().unwrap();
    node.rpc().mine_to(20, &common::address(0)).unwrap();
    let before = state(&node);
    node.kill();
    for file in files(&node, "chainstate") {
        if file.extension() == Some("log".as_ref()) {
            fs::remove_file(file).unwrap();
        }
    }
    node.start().unwrap();
    assert_eq!(state(&node), before);
}

#[test]
fn a_lone_node_builds_a_damaged_database_again() {
    for mut node in [reference(20).0, loner(21)] {
        let before = state(&node);
        let chainstate = path(&node, "chainstate");
        let tables = || {
            let paths = fs::read_dir(&chainstate)
                .unwrap()
                .map(|it| it.unwrap().path());
            paths.filter(|path| path.extension() == Some("sst".as_ref()))
        };
        let damages: [&dyn Fn(); 5] = [
            &|| tables().for_each(|it| flip(&it, fs::metadata(&it).unwrap().len() - 100)),
            &|| tables().for_each(|it| fs::remove_file(it).unwrap()),
            &|| fs::write(chainstate.join("CURRENT"), "junk").unwrap(),
            &|| fs::write(chainstate.join("CURRENT"), "MANIFEST-000777\n").unwrap(),
            &|| fs::remove_dir_all(&chainstate).unwrap(),
        ];
        for (round, damage) in damages.into_iter().enumerate() {
            node.stop().unwrap();
            damage();
            node.start().unwrap();
            assert_eq!(state(&node), before, "damage {round}");
            assert_eq!(node.log().matches("Repairing the chain").count(), round + 1);
            assert_eq!(warnings(&node), "[]");
        }
        node.rpc().mine_to(1, &common::address(0)).unwrap();
    }
}

#[test]
fn a_reindex_changes_nothing_but_the_marks() {
    for mut node in [reference(22).0, loner(23)] {
        let (before, blocks) = (state(&node), verbose_blocks(&node));
        call(&node, "invalidateblock", json!([before.0]));
        let marked = state(&node);
        node.set_flags(["-reindex-chainstate"]);
        node.restart().unwrap();
        assert_eq!(state(&node), marked);

        node.set_flags(["-reindex"]);
        node.restart().unwrap();
        assert_eq!(node.log().matches("Reindexing").count(), 2);
        assert!((state(&node), verbose_blocks(&node)) == (before.clone(), blocks));

        node.stop().unwrap();
        fs::write(path(&node, "chainstate/CURRENT"), "junk").unwrap();
        node.start().unwrap();
        assert_eq!(state(&node), before);
    }
}

#[test]
fn a_reindex_keeps_the_tip_of_two_with_equal_work() {
    let mut node = common::node().start().unwrap();
    let first = node.rpc().mine_to(2, &common::address(0)).unwrap()[1];
    call(&node, "invalidateblock", json!([first]));
    node.rpc().mine_to(1, &common::address(1)).unwrap();
    let before = state(&node);
    node.set_flags(["-reindex", "-stopafterblockimport"]);
    node.stop().unwrap();
    node.spawn().unwrap();
    assert!(node.wait_for_exit().unwrap().success());
    node.remove_flag("-reindex");
    node.remove_flag("-stopafterblockimport");
    node.start().unwrap();
    assert_eq!(state(&node), before);
}

#[test]
fn a_reindex_keeps_coins_that_it_could_not_build_again() {
    let mut node = loner(24);
    let before = state(&node);
    damage_block(&mut node, 113, Part::Coinbase);
    node.set_flags(["-reindex"]);
    node.start().unwrap();
    assert_eq!(state(&node), before);
    assert!(node.log().contains("Keeping the coins"));
}

#[test]
fn a_pruned_chain_is_not_lost_to_prune_0_with_its_database() {
    let mut node = loner(25);
    let before = state(&node);
    node.stop().unwrap();
    let proved = node
        .log()
        .matches("Proved the snapshot at height 10 ")
        .count();
    fs::remove_dir_all(path(&node, "chainstate")).unwrap();
    node.set_flags(["-prune=0"]);
    node.start().unwrap();
    assert!(warnings(&node).contains("needs a peer to get back to height 117"));
    // Its snapshot work has had its turn once this one is proved.
    node.rpc().mine_to(10, &common::address(1)).unwrap();
    wait_until("a snapshot", || {
        Ok(node
            .log()
            .matches("Proved the snapshot at height 10 ")
            .count()
            > proved)
    })
    .unwrap();
    node.remove_flag("-prune");
    node.restart().unwrap();
    assert_eq!(state(&node), before);
}

#[test]
fn a_repair_mends_spoiled_proofs_and_waits_for_a_block_that_is_lost() {
    let (reference, _) = reference(26);
    let mut node = follower(&reference);
    let repair = |node: &mut Node| {
        fs::remove_dir_all(path(node, "chainstate")).unwrap();
        node.start().unwrap();
    };
    damage_block(&mut node, 114, Part::Proofs);
    repair(&mut node);
    if !has_header_form(&node) {
        // The proofs are in a transaction, so the whole block is lost with them.
        assert_eq!(node.rpc().height().unwrap(), 113);
        node.connect(&reference).unwrap();
        assert_recovered(&node, &reference);
        node.disconnect(&reference).unwrap();
    }
    assert_eq!(state(&node), state(&reference));

    damage_block(&mut node, 116, Part::Coinbase);
    repair(&mut node);
    assert_eq!(node.rpc().height().unwrap(), 115);
    assert!(warnings(&node).contains("needs a peer to get back to height 117"));
    node.connect(&reference).unwrap();
    assert_recovered(&node, &reference);
    assert_eq!(warnings(&node), "[]");
}

#[test]
fn undo_data_is_worked_out_again() {
    let (reference, _) = reference(27);
    let expected = verbose_blocks(&reference);
    for mut node in [follower(&reference), reference] {
        let undo = path(&node, "blocks/rev00000110.dat");
        let good = fs::read(&undo).unwrap();
        flip(&undo, 5);
        assert!(expected.ends_with(&verbose_blocks(&node)));
        assert!(fs::read(&undo).unwrap() == good);

        node.stop().unwrap();
        fs::remove_file(&undo).unwrap();
        node.start().unwrap();
        assert!(fs::read(&undo).unwrap() == good);
        assert!(node.log().contains("Repaired the undo data"));
    }
}

#[test]
fn a_damaged_block_is_reported_and_mended_by_any_good_copy() {
    let (mut node, _) = reference(28);
    let hash = node.rpc().block_hash(116).unwrap();
    let good = call(&node, "getextendedblock", json!([hash]));
    assert_eq!(call(&node, "verifychain", json!([])), true);
    damage_block(&mut node, 116, Part::Coinbase);
    node.set_flags(["-checkblocks=1"]);
    node.start().unwrap();
    assert_eq!(warnings(&node), "[]");
    assert_eq!(call(&node, "verifychain", json!([4, 1])), true);
    assert_eq!(call(&node, "verifychain", json!([0, 0])), false);
    node.set_flags(["-txindex"]);
    node.restart().unwrap();
    let is_indexed_to = |height: u32, synced: bool| {
        let expected = json!({"txindex": {"synced": synced, "best_block_height": height}});
        Ok(call(&node, "getindexinfo", json!([])) == expected)
    };
    wait_until("the index to stop short", || is_indexed_to(115, false)).unwrap();
    assert!(warnings(&node).contains("1, from height 116"));
    assert_eq!(call(&node, "getblockheader", json!([hash]))["height"], 116);

    call(&node, "submitblock", json!([good]));
    wait_until("the index to go on", || is_indexed_to(117, true)).unwrap();
    assert_eq!(call(&node, "verifychain", json!([])), true);
    assert_eq!(warnings(&node), "[]");
}

#[test]
fn a_reorg_gets_past_a_damaged_block_that_no_peer_has() {
    let (reference, mut workload) = reference(29);
    let archive = pruned().archive().start().unwrap();
    archive.connect(&reference).unwrap();
    archive.wait_for_tip_of(&reference).unwrap();
    archive.disconnect(&reference).unwrap();
    let mut nodes = [follower(&reference), archive];
    mine_payments(&reference, &mut workload, 2);
    for node in &mut nodes {
        node.rpc().mine_to(1, &common::address(1)).unwrap();
        damage_block(node, 118, Part::Coinbase);
        node.start().unwrap();
        node.connect(&reference).unwrap();
        node.wait_for_tip_of(&reference).unwrap();
        assert_eq!(state(node), state(&reference));
        node.restart().unwrap();
        assert!(!node.log().contains("Repairing the chain"));
    }
}

#[test]
fn headers_come_from_the_blocks_or_are_put_right() {
    let (mut archive, _) = reference(30);
    let mut node = follower(&archive);
    let before = state(&archive);
    archive.stop().unwrap();
    fs::remove_file(path(&archive, "blocks/index/headers.dat")).unwrap();
    archive.start().unwrap();
    assert_eq!(state(&archive), before);

    let headers = path(&node, "blocks/index/headers.dat");
    let good = fs::read(&headers).unwrap();
    let damages: [&dyn Fn(); 2] = [&|| flip(&headers, 80 * 60 + 30), &|| {
        fs::write(&headers, &good[..80 * 112 + 7]).unwrap();
    }];
    for damage in damages {
        node.stop().unwrap();
        damage();
        node.start().unwrap();
        assert_eq!(state(&node), before);
        assert!(fs::read(&headers).unwrap() == good);
    }
}

#[test]
fn a_pruned_node_that_loses_its_headers_keeps_its_files_and_joins_again() {
    let (reference, _) = reference(31);
    let mut node = follower(&reference);
    node.stop().unwrap();
    let blocks = fs::read(path(&node, "blocks/blk00000110.dat")).unwrap();
    fs::write(path(&node, "blocks/index/headers.dat"), []).unwrap();
    node.start().unwrap();
    assert!(warnings(&node).contains("needs a peer to get back to height 117"));
    assert!(fs::read(path(&node, "damaged-1/blk00000110.dat")).unwrap() == blocks);
    node.connect(&reference).unwrap();
    assert_recovered(&node, &reference);
}

#[test]
fn the_transaction_index_is_built_again_and_says_what_is_pruned() {
    let mut node = loner(32);
    node.set_flags(["-txindex", "-prune=550", "-reindex"]);
    node.restart().unwrap();
    let tip = node.rpc().tip().unwrap();
    let txid = node.rpc().block(tip).unwrap().txdata[1].compute_txid();
    let found = call(&node, "getrawtransaction", json!([txid, 1]));
    assert_eq!(found["blockhash"], json!(tip));

    node.rpc().mine_to(8, &common::address(0)).unwrap();
    node.wait_for_prune(120).unwrap();
    let error = node.rpc().call("getrawtransaction", json!([txid]));
    let error = error.unwrap_err().to_string();
    assert!(error.contains("below height 120 are pruned"), "{error}");
}

#[test]
fn coins_that_are_damaged_while_the_node_runs_stop_it_until_the_next_start() {
    let (mut node, _) = reference(33);
    let before = state(&node);
    node.restart().unwrap();
    for table in files(&node, "chainstate") {
        if table.extension() == Some("sst".as_ref()) {
            let length = fs::metadata(&table).unwrap().len();
            (1..length).step_by(1000).for_each(|at| flip(&table, at));
        }
    }
    assert_eq!(call(&node, "verifychain", json!([])), false);
    assert_eq!(node.wait_for_exit().unwrap().code(), Some(1));
    assert!(node.log().contains("the coin database is damaged"));
    node.start().unwrap();
    assert_eq!(state(&node), before);
}

#[test]
fn a_node_goes_on_with_a_damaged_block_behind_a_snapshot_that_is_due() {
    let (reference, _) = reference(34);
    let mut node = follower(&reference);
    damage_block(&mut node, 113, Part::Coinbase);
    fs::remove_dir_all(path(&node, "blocks/snapshots")).unwrap();
    node.start().unwrap();
    assert_eq!(call(&node, "verifychain", json!([0])), false);
    node.connect(&reference).unwrap();
    wait_until("the block", || Ok(warnings(&node) == "[]")).unwrap();
    assert_recovered(&node, &reference);
}

#[cfg(feature = "failpoints")]
#[test]
fn a_repair_survives_a_crash_at_each_step() {
    let mut node = loner(35);
    let before = state(&node);
    for point in [
        "repair.deleting",
        "repair.indexed",
        "prune.committed",
        "connect.validated",
    ] {
        node.stop().unwrap();
        node.set_flags(["-reindex"]);
        node.set_env("FAILPOINTS", format!("{point}=return(kill)"));
        assert!(node.start().is_err(), "{point}");
        node.remove_env("FAILPOINTS");
        node.remove_flag("-reindex");
        node.start().unwrap();
        assert_eq!(state(&node), before, "{point}");
    }
}
