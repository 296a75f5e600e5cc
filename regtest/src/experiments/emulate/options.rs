//! The experiment's settings, and the heights at which it times newcomers.

use std::collections::BTreeSet;
use std::time::Duration;

use bitcoin::constants::COINBASE_MATURITY;
use secureprune_bitcoin::retention::Retention;
use serde::Serialize;

use crate::experiments::report::{retention, within};
use crate::experiments::{MAX_BLOCKS, simulate};
use crate::harness::{Bandwidth, Link, Result, machine};

/// The first reward matures, and is split into the coins that the payments start with.
pub(super) const WARM_UP: u32 = COINBASE_MATURITY + 1;
/// Every node validates every block, so the cores are the tighter limit on most machines.
const NODES_FOR_A_CORE: u64 = 10;
const BYTES_FOR_A_NODE: u64 = 150_000_000;
/// Newcomers are timed in at most this many snapshot cycles, spread over the run.
const TIMED_CYCLES: usize = 6;

/// What to run. The links, the peers and the miners are the paper's. The rest is scaled down.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Options {
    /// Nodes in the network, miners included. The default is what this machine holds.
    pub nodes: u32,
    /// Peers of each node, as far as there are nodes.
    pub peers: u32,
    /// Nodes that mine, as far as there are nodes. The two that are watched never do.
    pub miners: u32,
    /// The height at which the run ends.
    pub blocks: u32,
    /// The mean time between blocks.
    pub block_interval_seconds: f64,
    /// Two-in, two-out payments in each block.
    pub payments: u32,
    /// Coins that each block adds, besides its reward.
    pub growth: u32,
    /// Each node's link.
    pub link: Link,
    /// Blocks between snapshots (Δs).
    pub snapshot_interval: u32,
    /// Blocks that confirm a snapshot (k).
    pub snapshot_confirmations: u32,
    /// Fixes the payments, the block times and the miners.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        let cores = machine::cores() as u64;
        let memory = machine::available_memory_bytes().unwrap_or(u64::MAX);
        let room = (cores * NODES_FOR_A_CORE).min(memory / BYTES_FOR_A_NODE);
        let most = simulate::Options::default().nodes;
        Self::with_nodes(room.clamp(4, most.into()) as u32)
    }
}

impl Options {
    /// The defaults for a network of `nodes`. They are the same on every machine.
    pub fn with_nodes(nodes: u32) -> Self {
        let paper = simulate::Options::default();
        Self {
            nodes,
            peers: paper.peers,
            miners: paper.miners,
            blocks: 449,
            block_interval_seconds: 1.0,
            payments: 100,
            growth: 10,
            link: Link {
                latency: Duration::from_secs_f64(paper.latency_seconds),
                bandwidth: Bandwidth::from_bits_per_second((paper.bandwidth_mbps * 1e6) as u64)
                    .ok(),
            },
            snapshot_interval: 100,
            snapshot_confirmations: 50,
            seed: 1,
        }
    }

    /// The options as they are run, with no more peers or miners than the nodes allow.
    pub(super) fn checked(&self) -> Result<(Self, Retention)> {
        within("the number of nodes", self.nodes, 4..=1_000)?;
        within("the number of peers", self.peers, 2..=100)?;
        within("the number of miners", self.miners, 2..=1_000)?;
        within(
            "the block interval",
            self.block_interval_seconds,
            0.001..=600.0,
        )?;
        within("the number of payments", self.payments, 1..=3_000)?;
        within("the growth of the coin set", self.growth, 0..=999)?;
        let retention = retention(self.snapshot_interval, self.snapshot_confirmations, 10_000)?;
        within(
            "the number of blocks, which has to reach the first payments and the first pruning,",
            self.blocks,
            (self.snapshot_interval + self.snapshot_confirmations).max(WARM_UP + 1)..=MAX_BLOCKS,
        )?;
        let options = Self {
            peers: self.peers.min(self.nodes - 1),
            miners: self.miners.min(self.nodes - 2),
            ..self.clone()
        };
        Ok((options, retention))
    }

    /// The last height, and of some cycles the worst moment, the best and one in between.
    pub(super) fn join_heights(&self) -> BTreeSet<u32> {
        let (interval, first) = (
            self.snapshot_interval,
            self.snapshot_interval + self.snapshot_confirmations,
        );
        let best = (first..=self.blocks + 1).step_by(interval as usize);
        let best = Vec::from_iter(best.filter(|height| *height > WARM_UP));
        let timed = best
            .iter()
            .rev()
            .step_by(best.len().div_ceil(TIMED_CYCLES).max(1));
        let heights = timed.flat_map(|&best| [best - 1, best, best + interval / 2]);
        let heights = heights.filter(|height| (WARM_UP + 1..self.blocks).contains(height));
        heights.chain([self.blocks]).collect()
    }

    /// The model's options for the same network, given what was measured of its blocks.
    pub(super) fn model(&self, block_bytes: u32, validation_seconds: f64) -> simulate::Options {
        let megabits = |bits: f64| bits / 1e6;
        let bandwidth = self.link.bandwidth.map(|it| it.bits_per_second() as f64);
        simulate::Options {
            nodes: self.nodes,
            peers: self.peers,
            miners: self.miners,
            blocks: self.blocks,
            block_interval_seconds: self.block_interval_seconds,
            block_bytes,
            latency_seconds: self.link.latency.as_secs_f64(),
            bandwidth_mbps: bandwidth.map_or(1e9, megabits),
            validation_mbps: megabits(8.0 * f64::from(block_bytes) / validation_seconds),
            // The measured validation includes the proofs.
            proof_seconds: 0.0,
            snapshot_interval: self.snapshot_interval,
            snapshot_confirmations: self.snapshot_confirmations,
            growth: self.growth + 1,
            seed: self.seed,
            ..simulate::Options::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn newcomers_are_timed_on_both_sides_of_each_pruning() {
        let heights = |blocks| {
            Vec::from_iter(
                Options {
                    blocks,
                    ..Options::default()
                }
                .join_heights(),
            )
        };
        assert_eq!(
            heights(449),
            [149, 150, 200, 249, 250, 300, 349, 350, 400, 449]
        );
        assert_eq!(heights(150), [149, 150]);
        assert!(heights(40_000).len() <= 3 * TIMED_CYCLES + 1);
    }
}
