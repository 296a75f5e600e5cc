//! CoinPrune's rule, and a sweep over the share of miners that withhold reaffirmations.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;
use serde::Serialize;

use super::Options;
use super::odds::binomial_tail;

/// The sweep covers withholding shares from 0 to 60% in steps of 2%, and the chosen share.
const SWEEP_PERCENTS: std::ops::RangeInclusive<u32> = 0..=60;

/// A reaffirmation window that has closed.
#[derive(Serialize)]
pub(super) struct Window {
    pub snapshot_height: u32,
    pub reaffirmations: u32,
    pub passed: bool,
}

/// Judges the window that closes at `tip`, if one does.
///
/// `tally[h]` counts the reaffirming blocks of the chain up to height h.
pub(super) fn closing_window(options: &Options, tally: &[u32], tip: u32) -> Option<Window> {
    let snapshot_height = tip.checked_sub(options.window)?;
    (snapshot_height > 0 && snapshot_height.is_multiple_of(options.snapshot_interval)).then(|| {
        let reaffirmations = tally[tip as usize] - tally[snapshot_height as usize];
        Window {
            snapshot_height,
            reaffirmations,
            passed: reaffirmations >= options.reaffirmations,
        }
    })
}

/// The chance that one window passes, with a share of the hash power `withholding`.
pub(super) fn pass_chance(options: &Options, withholding: f64) -> f64 {
    binomial_tail(options.window, 1.0 - withholding, options.reaffirmations)
}

/// CoinPrune at one withholding share, over all the seeds.
#[derive(Serialize)]
pub(super) struct SweepPoint {
    pub withholding: f64,
    pub windows: u64,
    pub passed: u64,
    /// The exact binomial chance that a window passes.
    pub expected_pass_rate: f64,
    pub mean_peak_block_bytes: u64,
}

impl SweepPoint {
    pub(super) fn pass_rate(&self) -> Option<f64> {
        (self.windows > 0).then(|| self.passed as f64 / self.windows as f64)
    }
}

/// Only the order of the miners matters to a window, so the sweep draws it with no network.
pub(super) fn sweep(options: &Options) -> Vec<SweepPoint> {
    let grid = SWEEP_PERCENTS
        .step_by(2)
        .map(|percent| f64::from(percent) / 100.0);
    let mut shares: Vec<f64> = grid.chain([options.withholding]).collect();
    shares.sort_by(f64::total_cmp);
    shares.dedup();
    shares
        .par_iter()
        .map(|&share| sweep_point(options, share))
        .collect()
}

fn sweep_point(options: &Options, withholding: f64) -> SweepPoint {
    let (mut windows, mut passed, mut peak_bytes) = (0, 0, 0.0);
    for stream in 1..=options.sweep_seeds {
        let mut rng = ChaCha8Rng::seed_from_u64(options.seed);
        rng.set_stream(stream.into());
        let mut tally = vec![0];
        let (mut first_block, mut peak_blocks) = (1, 0);
        for tip in 1..=options.blocks {
            tally.push(tally[tally.len() - 1] + u32::from(!rng.gen_bool(withholding)));
            if let Some(window) = closing_window(options, &tally, tip) {
                windows += 1;
                if window.passed {
                    passed += 1;
                    first_block = window.snapshot_height;
                }
            }
            peak_blocks = peak_blocks.max(tip - first_block + 1);
        }
        peak_bytes += f64::from(peak_blocks) * f64::from(options.block_bytes);
    }
    SweepPoint {
        withholding,
        windows,
        passed,
        expected_pass_rate: pass_chance(options, withholding),
        mean_peak_block_bytes: (peak_bytes / f64::from(options.sweep_seeds)) as u64,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_is_the_blocks_after_its_snapshot() {
        let options = Options {
            snapshot_interval: 2,
            window: 3,
            reaffirmations: 2,
            ..Options::default()
        };
        let tally = [0, 1, 2, 2, 2, 3, 4, 4];
        let judged =
            |tip| closing_window(&options, &tally, tip).map(|w| (w.snapshot_height, w.passed));
        assert_eq!(
            [3, 4, 5, 6, 7].map(judged),
            [None, None, Some((2, false)), None, Some((4, true))]
        );
    }

    #[test]
    fn the_papers_settings_pass_about_87_percent_of_windows() {
        let point = sweep_point(
            &Options {
                sweep_seeds: 100,
                ..Options::default()
            },
            0.377,
        );
        assert_eq!(point.windows, 900);
        assert!((point.expected_pass_rate - 0.866).abs() < 0.001);
        assert!((point.pass_rate().unwrap() - 0.866).abs() < 0.04);
    }
}
