//! Fee estimates, from how long transactions waited in this pool.

use std::cmp::Reverse;
use std::collections::VecDeque;

use super::{Entry, FeeRate};
use crate::consensus::Height;

/// How many confirmations are remembered.
const MAX_SAMPLES: usize = 10_000;
/// How many blocks a confirmation is remembered for: twice the longest target.
const MAX_AGE: u32 = 2016;
/// How many transactions of like fee rate are judged together.
const GROUP: usize = 20;

/// An answer to "what must I pay?".
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Estimate {
    /// `None` while too little has been seen.
    pub rate: Option<FeeRate>,
    /// The target that was used: at least 2, and at most half of the blocks watched.
    pub blocks: u32,
}

struct Sample {
    rate: FeeRate,
    waited: u32,
    confirmed_at: Height,
}

#[derive(Default)]
pub(super) struct Estimator {
    samples: VecDeque<Sample>,
    first_sample_at: Option<Height>,
    height: Height,
}

impl Estimator {
    pub fn block_connected<'a>(
        &mut self,
        height: Height,
        confirmed: impl Iterator<Item = &'a Entry>,
    ) {
        self.height = height;
        for entry in confirmed.filter(|entry| entry.informs_estimates) {
            self.first_sample_at.get_or_insert(height);
            self.samples.push_back(Sample {
                rate: entry.fee_rate(),
                waited: height - entry.height,
                confirmed_at: height,
            });
        }
        while self.samples.len() > MAX_SAMPLES
            || self
                .samples
                .front()
                .is_some_and(|old| old.confirmed_at + MAX_AGE < height)
        {
            self.samples.pop_front();
        }
    }

    /// Walks down from the highest fee rates while enough of each group confirmed in time, and
    /// answers with the median of the last such group. Overdue entries of `waiting` count against.
    pub fn estimate<'a>(
        &self,
        target: u32,
        conservative: bool,
        waiting: impl Iterator<Item = &'a Entry>,
    ) -> Estimate {
        let watched = self.first_sample_at.map_or(0, |first| self.height - first);
        let blocks = target.max(2).min(watched / 2);
        if blocks < 2 {
            return Estimate { rate: None, blocks };
        }
        let confirmed = self.samples.iter().map(|s| (s.rate, s.waited <= blocks));
        let overdue = waiting
            .filter(|entry| entry.informs_estimates && entry.height + blocks <= self.height)
            .map(|entry| (entry.fee_rate(), false));
        let mut outcomes: Vec<(FeeRate, bool)> = confirmed.chain(overdue).collect();
        outcomes.sort_by_key(|(rate, _)| Reverse(*rate));

        let percent = if conservative { 95 } else { 85 };
        let passing = outcomes.chunks_exact(GROUP).take_while(|group| {
            group.iter().filter(|(_, in_time)| *in_time).count() * 100 >= percent * GROUP
        });
        let rate = passing.last().map(|group| group[GROUP / 2].0);
        Estimate { rate, blocks }
    }
}
