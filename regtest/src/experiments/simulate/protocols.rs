//! What the watched node holds under each protocol, and what a newcomer would pay to join from it.

use secureprune_bitcoin::retention::Retention;
use secureprune_bitcoin::{Element, Proofs};
use serde::Serialize;

use super::Options;
use super::coinprune::{Window, closing_window};
use super::network::History;
use super::options::Miner;

/// What securePrune adds to a block: A_i, A′, π_d and π_a.
pub(super) const ADDED_BLOCK_BYTES: u64 = (Element::SIZE + Proofs::SIZE) as u64;
pub(super) const HEADER_BYTES: u64 = bitcoin::block::Header::SIZE as u64;
/// About the size of a lone P2WPKH coin in a snapshot. A coin set is taken to be as compact.
pub(super) const COIN_BYTES: u64 = 64;

/// A node's costs at one height.
#[derive(Clone, Copy)]
pub(crate) struct Costs {
    /// Blocks held, times b: the paper's measure.
    pub block_bytes: u64,
    /// With the added block bytes, old headers, the coin set and snapshots.
    pub counted_bytes: u64,
    /// The paper's T_b, T_c or T_s.
    pub join_seconds: f64,
    /// With old headers, the snapshot, the added block bytes and our own proof time.
    pub counted_join_seconds: f64,
    pub parts: Parts,
}

/// What the counted costs are made of.
#[derive(Clone, Copy)]
pub(crate) struct Parts {
    pub block_bytes: u64,
    pub header_bytes: u64,
    pub coin_bytes: u64,
    pub snapshot_bytes: u64,
    /// The rest of a join's time is waiting and checking.
    pub transfer_seconds: f64,
}

/// One protocol over a whole run.
#[derive(Default, Serialize)]
pub(super) struct Outcome {
    pub peak_block_bytes: u64,
    pub peak_counted_bytes: u64,
    pub peak_join_seconds: f64,
    pub peak_counted_join_seconds: f64,
    /// The watched node's tip heights when it pruned.
    pub pruned_at: Vec<u32>,
    /// The costs at heights 1, 2, 3 and so on.
    #[serde(skip)]
    pub by_height: Vec<Costs>,
    /// The snapshot that the node last pruned to.
    #[serde(skip)]
    base: Option<u32>,
}

#[derive(Serialize)]
pub(super) struct Protocols {
    pub bitcoin: Outcome,
    pub coinprune: Outcome,
    pub secureprune: Outcome,
}

/// What a protocol adds to each block.
#[derive(Clone, Copy, Default)]
struct Overhead {
    bytes: u64,
    proof_seconds: f64,
    counted_proof_seconds: f64,
}

impl Outcome {
    /// Records the next height, with the snapshot accepted there, if any, and those that wait.
    fn advance(
        &mut self,
        options: &Options,
        added: Overhead,
        accepted: Option<u32>,
        waiting: &[u32],
    ) {
        let tip = self.by_height.len() as u32 + 1;
        if accepted > self.base {
            self.base = accepted;
            self.pruned_at.push(tip);
        }
        let coin_set = |height: u32| u64::from(height) * u64::from(options.growth) * COIN_BYTES;
        let block = u64::from(options.block_bytes);
        let base = self.base.unwrap_or(0);
        let held = u64::from(tip - base.max(1) + 1);
        let tail = tip - base;
        let headers = u64::from(base) * HEADER_BYTES;
        let snapshots = coin_set(base) + waiting.iter().copied().map(coin_set).sum::<u64>();
        let start = options.sync_seconds(self.base.is_some().into(), headers + coin_set(base));
        let fetched = headers + coin_set(base) + u64::from(tail) * (block + added.bytes);
        let parts = Parts {
            block_bytes: held * (block + added.bytes),
            header_bytes: headers,
            coin_bytes: coin_set(tip),
            snapshot_bytes: snapshots,
            transfer_seconds: options.download_seconds(fetched),
        };
        let costs = Costs {
            parts,
            block_bytes: held * block,
            counted_bytes: parts.block_bytes + headers + parts.coin_bytes + snapshots,
            join_seconds: options.sync_seconds(tail, block) + f64::from(tail) * added.proof_seconds,
            counted_join_seconds: start
                + options.sync_seconds(tail, block)
                + f64::from(tail)
                    * (options.download_seconds(added.bytes) + added.counted_proof_seconds),
        };
        self.peak_block_bytes = self.peak_block_bytes.max(costs.block_bytes);
        self.peak_counted_bytes = self.peak_counted_bytes.max(costs.counted_bytes);
        self.peak_join_seconds = self.peak_join_seconds.max(costs.join_seconds);
        self.peak_counted_join_seconds = self
            .peak_counted_join_seconds
            .max(costs.counted_join_seconds);
        self.by_height.push(costs);
    }
}

/// Bitcoin keeps everything.
pub(super) fn bitcoin(options: &Options, history: &History) -> Outcome {
    let mut outcome = Outcome::default();
    for _ in &history.steps {
        outcome.advance(options, Overhead::default(), None, &[]);
    }
    outcome
}

/// securePrune prunes by the node's own retention rule.
pub(super) fn secureprune(
    options: &Options,
    history: &History,
    retention: Retention,
    counted_proof_seconds: f64,
) -> Outcome {
    let added = Overhead {
        bytes: ADDED_BLOCK_BYTES,
        proof_seconds: options.proof_seconds,
        counted_proof_seconds,
    };
    let mut outcome = Outcome::default();
    for step in &history.steps {
        let tip = step.fork_height + step.miners.len() as u32;
        let waiting = retention.unconfirmed_heights(tip);
        outcome.advance(options, added, retention.confirmed_height(tip), &waiting);
    }
    outcome
}

/// CoinPrune prunes when a window closes with enough reaffirmations on the node's chain.
pub(super) fn coinprune(
    options: &Options,
    history: &History,
    miners: &[Miner],
) -> (Outcome, Vec<Window>) {
    let mut outcome = Outcome::default();
    let mut windows = Vec::new();
    let mut tally = vec![0];
    for step in &history.steps {
        tally.truncate(step.fork_height as usize + 1);
        for &miner in &step.miners {
            tally.push(tally[tally.len() - 1] + u32::from(!miners[miner].withholds));
        }
        let tip = tally.len() as u32 - 1;
        let window = closing_window(options, &tally, tip);
        let accepted = window
            .as_ref()
            .filter(|window| window.passed)
            .map(|window| window.snapshot_height);
        // Like a securePrune node, it keeps at most two snapshots that wait.
        let interval = options.snapshot_interval;
        let oldest = (tip.saturating_sub(options.window) / interval + 1) * interval;
        let waiting: Vec<_> = (oldest..=tip).step_by(interval as usize).take(2).collect();
        outcome.advance(options, Overhead::default(), accepted, &waiting);
        windows.extend(window);
    }
    (outcome, windows)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::experiments::simulate::network::Step;

    fn history(steps: impl IntoIterator<Item = (u32, Vec<usize>)>) -> History {
        let steps = steps.into_iter().map(|(fork_height, miners)| Step {
            fork_height,
            miners,
        });
        History {
            steps: steps.collect(),
            stale_blocks: 0,
            mean_delay: 0.0,
            events: 0,
        }
    }

    #[test]
    fn the_worst_moment_costs_what_the_formulas_say() {
        let options = Options::default();
        let history = history((0..2_500).map(|height| (height, vec![0])));
        let outcome = secureprune(&options, &history, Retention::default(), 0.01);
        assert_eq!(outcome.pruned_at, [1_500, 2_500]);
        let worst = outcome.by_height[2_498];
        assert_eq!(worst.block_bytes, 1_500 * 250_000);
        assert_eq!(
            worst.counted_bytes,
            1_500 * 251_024 + 80_000 + (2_499 + 1_000 + 2_000) * 3_200
        );
        assert!((worst.join_seconds - 1_499.0 * 8.58).abs() < 1e-6);
        assert_eq!(outcome.by_height[2_499].block_bytes, 501 * 250_000);
    }

    #[test]
    fn reaffirmations_in_stale_blocks_do_not_count() {
        let options = Options {
            snapshot_interval: 1,
            window: 2,
            reaffirmations: 1,
            ..Options::default()
        };
        let miners = options.miner_list();
        let (withholder, honest) = (0, 1);
        let history = history([
            (0, vec![honest]),
            (1, vec![honest]),
            (1, vec![withholder; 2]),
        ]);
        let (outcome, windows) = coinprune(&options, &history, &miners);
        assert_eq!(windows[0].reaffirmations, 0);
        assert!(outcome.pruned_at.is_empty());
    }
}
