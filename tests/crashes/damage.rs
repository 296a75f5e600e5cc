//! Files that change under the node, and a disk that refuses to take more.

use std::fs;
use std::path::Path;

use secureprune_regtest::{Value, json, wait_until};

use crate::{assert_recovered, common, files, flip, follower, mine_payments, pruned, reference};

fn wait_for_contents(path: &Path, bytes: &[u8]) {
    wait_until("the file to be whole again", || {
        Ok(fs::read(path).is_ok_and(|now| now == bytes))
    })
    .unwrap();
}

#[test]
fn a_snapshot_damaged_between_runs_is_built_again() {
    let (reference, _) = reference(6);
    let mut node = follower(&reference);
    let path = files(&node, "blocks/snapshots").remove(0);
    let good = fs::read(&path).unwrap();
    let flip_at = |offset: u64| flip(&path, good.len() as u64 - offset);
    let damages: [&dyn Fn(); 5] = [
        &|| flip(&path, 1),
        // The header form's proof, and the coinbase form's anchor.
        &|| flip_at(500),
        // The coinbase form's proof.
        &|| flip_at(1500),
        &|| fs::write(&path, &good[..100]).unwrap(),
        &|| fs::remove_file(&path).unwrap(),
    ];
    for damage in damages {
        node.stop().unwrap();
        damage();
        node.start().unwrap();
        wait_for_contents(&path, &good);
    }
}

#[test]
fn a_snapshot_damaged_while_the_node_runs_is_not_served() {
    let (reference, _) = reference(7);
    let server = follower(&reference);
    let path = files(&server, "blocks/snapshots").remove(0);
    let good = fs::read(&path).unwrap();
    flip(&path, 1);

    let joiner = pruned().start().unwrap();
    joiner.connect(&server).unwrap();
    assert_recovered(&joiner, &reference);
    wait_for_contents(&path, &good);
    assert!(server.log().contains("damaged on disk"));
}

#[test]
fn a_damaged_snapshot_is_not_pruned_behind() {
    let node = pruned().start().unwrap();
    let tenth = node.rpc().mine_to(14, &common::address(0)).unwrap()[9];
    let path = node
        .datadir()
        .join(format!("regtest/blocks/snapshots/10-{tenth}.dat"));
    wait_until("the snapshot to be proved", || Ok(path.exists())).unwrap();
    let good = fs::read(&path).unwrap();
    flip(&path, 1);
    node.rpc().mine_to(1, &common::address(0)).unwrap();
    node.wait_for_prune(10).unwrap();
    assert!(fs::read(&path).unwrap() == good);
}

#[test]
fn a_damaged_prover_table_is_not_used() {
    let (reference, mut workload) = reference(8);
    let mut miner = follower(&reference);
    for tx in workload.fan_out(3000).unwrap() {
        miner.rpc().mine_block(&workload.address(), &[tx]).unwrap();
    }
    workload.sync(miner.rpc()).unwrap();
    mine_payments(&miner, &mut workload, 1);
    let table = miner.datadir().join("regtest/indexes/prover/table.dat");
    wait_until("a table", || {
        Ok(fs::metadata(&table).is_ok_and(|file| file.len() > 4000))
    })
    .unwrap();
    miner.stop().unwrap();
    flip(&table, fs::metadata(&table).unwrap().len() - 1000);

    miner.start().unwrap();
    mine_payments(&miner, &mut workload, 1);
    miner.connect(&reference).unwrap();
    reference.wait_for_tip_of(&miner).unwrap();
    assert_eq!(
        miner.rpc().muhash().unwrap(),
        reference.rpc().muhash().unwrap()
    );
}

#[test]
fn a_damaged_block_is_an_error_and_is_not_handed_out() {
    let mut node = pruned().start().unwrap();
    let blocks = node.rpc().mine_to(3, &common::address(0)).unwrap();
    node.stop().unwrap();
    flip(&files(&node, "blocks")[0], 10);
    node.start().unwrap();
    let error = node
        .rpc()
        .call("getextendedblock", json!([blocks[2]]))
        .unwrap_err();
    assert!(error.to_string().contains("damaged"), "{error}");
    assert_ne!(
        node.rpc()
            .call("getextendedblock", json!([blocks[1]]))
            .unwrap(),
        Value::Null
    );
}

/// A limit on file size makes real writes fail, part of the way through, in RocksDB too.
#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_refuses_writes_stops_the_node_with_the_cause() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let (reference, mut workload) = reference(9);
    let mut node = follower(&reference);
    for limit in [20_000, 33_333, 50_000] {
        node.connect(&reference).unwrap();
        let pid = Pid::from_raw(node.pid().unwrap().cast_signed());
        prlimit(
            pid,
            Resource::Fsize,
            Rlimit {
                current: Some(limit),
                maximum: None,
            },
        )
        .unwrap();
        mine_payments(&reference, &mut workload, 30);
        assert_eq!(
            node.wait_for_exit().unwrap().code(),
            Some(1),
            "{}",
            node.log()
        );
        assert!(node.log().contains("File too large"), "{}", node.log());
        node.start().unwrap();
    }
    node.connect(&reference).unwrap();
    assert_recovered(&node, &reference);
}
