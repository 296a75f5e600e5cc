//! The simulation's parameters, and the paper's formulas that follow from them directly.

use secureprune_bitcoin::retention::Retention;
use serde::Serialize;

use crate::experiments::report::{ensure, retention, within};
use crate::harness::Result;

/// The simulation keeps one byte for each block at each node.
const MAX_NODE_BLOCKS: u64 = 200_000_000;

/// The miners, counted from 1, that the paper picks to withhold reaffirmations.
const WITHHOLDERS: [u32; 6] = [1, 7, 8, 10, 12, 13];

/// What to simulate. The defaults are the paper's values, where it gives any.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Options {
    /// Nodes in the network, miners included (n).
    pub nodes: u32,
    /// Peers of each node (n_p).
    pub peers: u32,
    /// Nodes that mine (m).
    pub miners: u32,
    /// The height at which the run ends.
    pub blocks: u32,
    /// The mean time between blocks (1/λ).
    pub block_interval_seconds: f64,
    /// The size of every block (b).
    pub block_bytes: u32,
    /// The delay of one message (T_p).
    pub latency_seconds: f64,
    /// The download rate (R), in megabits a second.
    pub bandwidth_mbps: f64,
    /// The validation rate (R_v), in megabits a second.
    pub validation_mbps: f64,
    /// The time to check one block's proofs (T_proofs), in the network and the paper's formulas.
    pub proof_seconds: f64,
    /// That time where everything is counted. With `None` it is measured during the run.
    pub counted_proof_seconds: Option<f64>,
    /// Blocks between snapshots (Δs).
    pub snapshot_interval: u32,
    /// Blocks that confirm a snapshot (k).
    pub snapshot_confirmations: u32,
    /// Blocks after a CoinPrune snapshot that can reaffirm it.
    pub window: u32,
    /// Reaffirmations that a CoinPrune snapshot needs.
    pub reaffirmations: u32,
    /// The share of hash power that never reaffirms.
    pub withholding: f64,
    /// Coins that each block adds to the set. The paper has no such figure.
    pub growth: u32,
    /// Seeds for each point of the sweep over the withholding share.
    pub sweep_seeds: u32,
    /// Fixes the links, the block times and the miners.
    pub seed: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            nodes: 1_000,
            peers: 8,
            miners: 13,
            blocks: 10_000,
            block_interval_seconds: 600.0,
            block_bytes: 250_000,
            latency_seconds: 0.03,
            bandwidth_mbps: 10.0,
            validation_mbps: 0.25,
            proof_seconds: 0.35,
            counted_proof_seconds: None,
            snapshot_interval: 1_000,
            snapshot_confirmations: 500,
            window: 500,
            reaffirmations: 300,
            withholding: 0.377,
            growth: 50,
            sweep_seeds: 200,
            seed: 1,
        }
    }
}

/// One miner of the simulated network.
#[derive(Serialize)]
pub(super) struct Miner {
    pub share: f64,
    pub withholds: bool,
}

impl Options {
    pub(super) fn check(&self) -> Result<Retention> {
        within("the number of nodes", self.nodes, 3..=100_000)?;
        within(
            "the number of peers",
            self.peers,
            2..=125.min(self.nodes - 1),
        )?;
        within("the number of miners", self.miners, 2..=self.nodes)?;
        within("the number of blocks", self.blocks, 1..=1_000_000)?;
        within(
            "the block interval",
            self.block_interval_seconds,
            0.001..=1e6,
        )?;
        within("the block size", self.block_bytes, 1..=1_000_000_000)?;
        within("the latency", self.latency_seconds, 0.0..=1e6)?;
        within("the bandwidth", self.bandwidth_mbps, 1e-6..=1e9)?;
        within("the validation rate", self.validation_mbps, 1e-6..=1e9)?;
        within("the proof time", self.proof_seconds, 0.0..=1e6)?;
        within(
            "the counted proof time",
            self.counted_proof_seconds.unwrap_or(0.0),
            0.0..=1e6,
        )?;
        within("the window", self.window, 1..=1_000_000)?;
        within("the reaffirmations", self.reaffirmations, 1..=self.window)?;
        within("the withholding share", self.withholding, 0.0..=1.0)?;
        within("the growth of the coin set", self.growth, 0..=1_000_000)?;
        within("the number of sweep seeds", self.sweep_seeds, 1..=10_000)?;
        for (name, factor) in [("nodes", self.nodes), ("sweep seeds", self.sweep_seeds)] {
            ensure(
                u64::from(factor) * u64::from(self.blocks) <= MAX_NODE_BLOCKS,
                format!("{name} times blocks must be at most {MAX_NODE_BLOCKS}"),
            )?;
        }
        let hop = self.sync_seconds(1, self.block_bytes.into()) + self.proof_seconds;
        ensure(
            hop < self.block_interval_seconds,
            format!(
                "a block takes {hop:.3} s to fetch and check, but one is found every {} s: \
                 no node could keep up",
                self.block_interval_seconds
            ),
        )?;
        retention(
            self.snapshot_interval,
            self.snapshot_confirmations,
            1_000_000,
        )
    }

    pub(super) fn download_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 * 8.0 / (self.bandwidth_mbps * 1e6)
    }

    pub(super) fn validation_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 * 8.0 / (self.validation_mbps * 1e6)
    }

    /// The paper's n·(b/R + T_p) + n·b/R_v, for `count` messages of `bytes` each.
    pub(super) fn sync_seconds(&self, count: u32, bytes: u64) -> f64 {
        let each =
            self.download_seconds(bytes) + self.latency_seconds + self.validation_seconds(bytes);
        f64::from(count) * each
    }

    /// Miner i weighs 1/i. The withholders, and the rest, are then each scaled to their share.
    pub(super) fn miner_list(&self) -> Vec<Miner> {
        let withholds = |number: u32| WITHHOLDERS.contains(&number);
        let weight = |side: bool| -> f64 {
            let members = (1..=self.miners).filter(|&number| withholds(number) == side);
            members.map(|number| 1.0 / f64::from(number)).sum()
        };
        let scales = [
            (1.0 - self.withholding) / weight(false),
            self.withholding / weight(true),
        ];
        let miners = (1..=self.miners).map(|number| Miner {
            share: scales[usize::from(withholds(number))] / f64::from(number),
            withholds: withholds(number),
        });
        miners.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_sum_to_one_with_the_stated_part_withholding() {
        for miners in [2, 13, 40] {
            let list = Options {
                miners,
                ..Options::default()
            }
            .miner_list();
            let all: f64 = list.iter().map(|miner| miner.share).sum();
            let withheld: f64 = list.iter().filter(|m| m.withholds).map(|m| m.share).sum();
            assert!((all - 1.0).abs() < 1e-12 && (withheld - 0.377).abs() < 1e-12);
        }
    }

    #[test]
    fn megabits_are_eighths_of_megabytes() {
        assert!((Options::default().sync_seconds(1, 250_000) - 8.23).abs() < 1e-9);
    }
}
