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

/// The same coins change in a short run, of a multiple of four blocks, and in one ten times as long.
pub fn plain_run(short: u32) -> Result<()> {
    let (mut times, mut memory) = (Vec::new(), Vec::new());
    for length in [short, 10 * short] {
        let (node, mut workload) = start(length, RUN_COINS)?;
        let height = node.rpc().height()?;
        let rest = height.next_multiple_of(length) - height;
        mine(&node, &mut workload, rest, 0)?;
        // Caches of a fixed size fill during the first part of the long run.
        for (part, blocks) in (1..).zip([length / 4, length / 4, length / 4, length / 4 - 1]) {
            mine(&node, &mut workload, blocks, RUN_PAYMENTS)?;
            let peak = peak_of(&node).ok().filter(|_| length > short);
            memory.extend(peak.map(|peak| (part * length / 4, peak)));
        }
        let seconds = mine(&node, &mut workload, 1, RUN_PAYMENTS)?;
        let header = (node.rpc()).call("getblockheader", json!([node.rpc().tip()?]))?;
        ensure!(header["accumulator"].is_string(), "the block is plain");
        times.push(seconds);
    }
    let title = format!("Plain blocks of {RUN_PAYMENTS} payments over {RUN_COINS} coins");
    report::section(&title, "short run");
    let work = "The committing block after a run ten times as long";
    report::cost(work, times[0], times[1], Target::AtMost(1.5));
    for (blocks, peak) in memory {
        let work = format!("Peak memory after {blocks} of them");
        report::amount(&work, peak, " MB", Target::None);
    }
    Ok(())
}
