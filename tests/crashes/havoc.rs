//! Any damage to any file of a stopped or killed node, as a seed picks it. `DAMAGE_SEED` picks
//! another seed, and `DAMAGE_ROUNDS` makes the run longer.

use std::fs;
use std::path::{Path, PathBuf};

use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use secureprune_regtest::{Node, NodeBuilder, json, wait_until};

use crate::{common, dial, mine_payments, pruned, reference, state};

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn files_below(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(path) else {
        return vec![path.to_owned()];
    };
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().flat_map(|path| files_below(path)).collect()
}

/// Damages a file, and says how.
fn damage(path: &Path, others: &[PathBuf], rng: &mut ChaCha8Rng) -> String {
    let mut bytes = fs::read(path).unwrap_or_default();
    let start = rng.gen_range(0..=bytes.len().saturating_sub(1));
    let end = (start + (1 << rng.gen_range(0..13))).min(bytes.len());
    let junk: Vec<u8> = (start..end.max(1)).map(|_| rng.r#gen()).collect();
    let how = *[
        "flip", "flip", "zero", "junk", "cut", "empty", "append", "insert", "excise", "swap",
        "delete",
    ]
    .choose(rng)
    .unwrap();
    match how {
        "flip" => (bytes.get_mut(start).into_iter()).for_each(|it| *it ^= 1 << (end % 8)),
        "zero" => bytes[start..end].fill(0),
        "junk" => drop(bytes.splice(start..end, junk)),
        "cut" => bytes.truncate(start),
        "empty" => bytes.clear(),
        "append" => bytes.extend(junk),
        "insert" => drop(bytes.splice(start..start, junk)),
        "excise" => drop(bytes.drain(start..end)),
        "swap" => bytes = fs::read(others.choose(rng).unwrap()).unwrap_or_default(),
        _ => {}
    }
    fs::write(path, bytes).unwrap();
    if how == "delete" {
        fs::remove_file(path).unwrap();
    }
    format!("{how} {start}..{end} of {}", path.display())
}

/// Waits until `node` has the tip and coins of `reference`, and can read all that it holds.
fn wait_until_whole(node: &Node, reference: &Node) -> secureprune_regtest::Result<()> {
    dial(node, reference);
    node.wait_for_tip_of(reference)?;
    wait_until("every block to be whole, and no warning", || {
        let is_sound = node.rpc().call("verifychain", json!([4, 0]))? == true;
        let warnings = &node.rpc().call("getblockchaininfo", json!([]))?["warnings"];
        // Undo data from before the snapshot cannot be had again; it goes at the next pruning.
        Ok((is_sound || node.log().contains("is lost")) && *warnings == json!([]))
    })
}

fn survives_havoc(builder: NodeBuilder, seed: u64) {
    let seed = seed + 2 * setting("DAMAGE_SEED", 0);
    let (mut rng, (reference, mut workload)) = (ChaCha8Rng::seed_from_u64(seed), reference(seed));
    let mut node = builder
        .flags([
            "-txindex",
            "-txospenderindex",
            "-blockfilterindex",
            "-coinstatsindex",
        ])
        .start()
        .unwrap();
    let directory = node.datadir().join("regtest");
    wait_until_whole(&node, &reference).unwrap();
    for round in 0..setting("DAMAGE_ROUNDS", 25) {
        mine_payments(&reference, &mut workload, rng.gen_range(0..3));
        node.wait_for_tip_of(&reference).unwrap();
        if rng.gen_ratio(1, 4) {
            // A block that no peer has, and that the node will have to undo.
            node.disconnect(&reference).unwrap();
            node.rpc().mine_to(1, &common::address(round)).unwrap();
            mine_payments(&reference, &mut workload, 2);
        }
        match rng.r#gen() {
            true => node.stop().unwrap(),
            false => node.kill(),
        }

        let mut files = files_below(&directory);
        let is_read = |path: &PathBuf| !path.to_string_lossy().contains("damaged-");
        files.retain(|path| is_read(path) && !path.ends_with("debug.log"));
        let format = fs::read(directory.join("FORMAT")).unwrap();
        let mut done = Vec::new();
        for _ in 0..rng.gen_range(1..=3) {
            // Half of the damage goes to the few files that matter most.
            let weight = |path: &PathBuf| match path.extension().and_then(|it| it.to_str()) {
                Some("sst" | "log") => 5,
                _ if path.ends_with("headers.dat") => 5,
                _ => 1,
            };
            let file = files.choose_weighted(&mut rng, weight).unwrap();
            done.push(damage(file, &files, &mut rng));
        }
        let context = format!("seed {seed}, round {round}: {done:#?}");
        if let Err(refusal) = node.start() {
            assert!(
                refusal.to_string().contains("FORMAT"),
                "{context}\n{refusal}"
            );
            fs::write(directory.join("FORMAT"), format).unwrap();
            node.start().expect(&context);
        }
        // Before any peer has helped.
        let check = node.rpc().call("verifychain", json!([3, 1]));
        assert!(check.is_ok() && node.is_running(), "{context}");

        wait_until_whole(&node, &reference).expect(&context);
        assert_eq!(state(&node), state(&reference), "{context}");
        let tip = reference.rpc().block(state(&node).0).unwrap();
        let txid = json!([tip.txdata[0].compute_txid()]);
        node.rpc().call("getrawtransaction", txid).expect(&context);
        // The pruned node may have lost earlier filters, but never this one.
        let scan = json!(["start", [], node.rpc().height().unwrap()]);
        node.rpc().call("scanblocks", scan).expect(&context);
    }
}

#[test]
fn a_pruned_node_ends_with_the_right_coins() {
    survives_havoc(pruned().flag("-prune=550"), 0);
}

#[test]
fn an_archive_node_ends_with_the_right_coins() {
    survives_havoc(pruned().archive(), 1);
}
