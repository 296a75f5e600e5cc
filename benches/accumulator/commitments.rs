//! The coinbase form, with the real binary: what fewer commitments save, and what plain blocks cost.

use anyhow::{Result, ensure};
use bitcoin::consensus::encode::serialize_hex;
use secureprune_regtest::{Commitment, Node, Workload, json};

use crate::node::{SECUREPRUNE, grow_coins, peak_of};
use crate::report::{self, Target};
use crate::timing::once;

/// As in `compare`.
const PAYMENTS: usize = 150;
const INTERVAL: u32 = 10;
const ROUNDS: u32 = 3;

/// A plain run's blocks and coins are small, so that it turns all its coins over many times.
const RUN_PAYMENTS: usize = 20;
const RUN_COINS: usize = 1_000;

/// A node with about `coins` coins that commits in every `interval`th block, and makes no snapshot.
fn start(interval: u32, coins: usize) -> Result<(Node, Workload)> {
    let node = Node::builder(SECUREPRUNE).commitment(Commitment::Coinbase);
    let node = node.snapshots(1_000_000, 1).archive();
    let node = node.flag(format!("-commitinterval={interval}")).start()?;
    let workload = grow_coins(&node, coins)?;
    Ok((node, workload))
}

/// Mines blocks whose rewards are burnt, so that the number of coins stays. Returns the seconds.
fn mine(node: &Node, workload: &mut Workload, blocks: u32, payments: usize) -> Result<f64> {
    let (rpc, mut total) = (node.rpc().with_timeout(None), 0.0);
    for _ in 0..blocks {
        let payments = workload.payments(payments, 2, 2)?;
        let payments = Vec::from_iter(payments.iter().map(serialize_hex));
        let (seconds, mined) = once(|| rpc.call("generateblock", json!(["raw(6a)", payments])));
        mined?;
        workload.sync(&rpc)?;
        total += seconds;
    }
    Ok(total)
}

pub fn interval(coins: usize) -> Result<()> {
    let mut miners = [start(1, coins)?, start(INTERVAL, coins)?, start(0, coins)?];
    let mut times = [f64::INFINITY; 3];
    // The first round builds the provers' tables.
    for _ in 0..=ROUNDS {
        for ((node, workload), time) in miners.iter_mut().zip(&mut times) {
            *time = time.min(mine(node, workload, INTERVAL, PAYMENTS)? / f64::from(INTERVAL));
        }
    }
    let [every, tenth, never] = times;
    let title = format!("Mine a block of {PAYMENTS} payments over {coins} coins, on average");
    report::section(&title, "N = 1");
    report::speedup("-commitinterval=10", every, tenth, Target::None);
    report::speedup("-commitinterval=0", every, never, Target::None);
    Ok(())
}

/// The same coins change in a short run and in one ten times as long.
pub fn plain_run(short: u32) -> Result<()> {
    let mut results = Vec::new();
    for length in [short, 10 * short] {
        let (node, mut workload) = start(length, RUN_COINS)?;
        let height = node.rpc().height()?;
        let rest = height.next_multiple_of(length) - height;
        mine(&node, &mut workload, rest, 0)?;
        mine(&node, &mut workload, length - 1, RUN_PAYMENTS)?;
        let memory = peak_of(&node).ok();
        let seconds = mine(&node, &mut workload, 1, RUN_PAYMENTS)?;
        let header = (node.rpc()).call("getblockheader", json!([node.rpc().tip()?]))?;
        ensure!(header["accumulator"].is_string(), "the block is plain");
        results.push((length, seconds, memory));
    }
    let title = format!("Plain blocks of {RUN_PAYMENTS} payments over {RUN_COINS} coins");
    report::section(&title, "short run");
    let work = "The committing block after a run ten times as long";
    report::cost(work, results[0].1, results[1].1, Target::AtMost(1.5));
    for (length, _, memory) in results {
        if let Some(memory) = memory {
            let work = format!("Peak memory after a run of {length}");
            report::amount(&work, memory, " MB", Target::None);
        }
    }
    Ok(())
}
