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

/// One of Core's three views of the past.
pub struct Horizon {
    pub name: &'static str,
    pub max_target: u32,
    /// What is left of a transaction's say after each block.
    pub decay: f64,
    /// Targets are rounded up to a multiple of this.
    pub scale: u32,
}

#[rustfmt::skip]
pub const HORIZONS: [Horizon; 3] = [
    Horizon { name: "short", max_target: 12, decay: 0.962, scale: 1 },
    Horizon { name: "medium", max_target: 48, decay: 0.9952, scale: 2 },
    Horizon { name: "long", max_target: 1008, decay: 0.99931, scale: 24 },
];

/// What became of the transactions in a range of fee rates. The counts have decayed.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Band {
    pub lowest: FeeRate,
    pub highest: FeeRate,
    pub in_time: f64,
    /// In time or not.
    pub confirmed: f64,
    /// Overdue, and still in the pool.
    pub waiting: f64,
    /// Overdue when they left it without a block.
    pub left: f64,
}

impl Band {
    fn total(&self) -> f64 {
        self.confirmed + self.waiting + self.left
    }

    /// All of `self` and `cheaper` together.
    fn and(self, cheaper: &Self) -> Self {
        Self {
            lowest: cheaper.lowest,
            highest: self.highest.max(cheaper.highest),
            in_time: self.in_time + cheaper.in_time,
            confirmed: self.confirmed + cheaper.confirmed,
            waiting: self.waiting + cheaper.waiting,
            left: self.left + cheaper.left,
        }
    }
}

/// An estimate with its grounds.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct RawEstimate {
    /// The cheapest band that did well enough, with its median rate.
    pub pass: Option<(FeeRate, Band)>,
    /// The band below that, which did badly or is too small to judge.
    pub fail: Option<Band>,
}

struct Sample {
    rate: FeeRate,
    waited: u32,
    ended_at: Height,
}

/// Drops the oldest of `samples` while they are too many, or too old at `height`.
fn trim(samples: &mut VecDeque<Sample>, height: Height) {
    while samples.len() > MAX_SAMPLES
        || (samples.front()).is_some_and(|old| old.ended_at + MAX_AGE < height)
    {
        samples.pop_front();
    }
}

#[derive(Default)]
pub(super) struct Estimator {
    samples: VecDeque<Sample>,
    /// Those that left without a block.
    departures: VecDeque<Sample>,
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
                ended_at: height,
            });
        }
        trim(&mut self.samples, height);
        trim(&mut self.departures, height);
    }

    /// Notes that `entry` leaves the pool without a block.
    pub fn left(&mut self, entry: &Entry) {
        if entry.informs_estimates && entry.height < self.height {
            self.departures.push_back(Sample {
                rate: entry.fee_rate(),
                waited: self.height - entry.height,
                ended_at: self.height,
            });
            trim(&mut self.departures, self.height);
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
        let overdue = self.overdue(waiting, blocks).map(|rate| (rate, false));
        let mut outcomes: Vec<(FeeRate, bool)> = confirmed.chain(overdue).collect();
        outcomes.sort_by_key(|(rate, _)| Reverse(*rate));

        let percent = if conservative { 95 } else { 85 };
        let passing = outcomes.chunks_exact(GROUP).take_while(|group| {
            group.iter().filter(|(_, in_time)| *in_time).count() * 100 >= percent * GROUP
        });
        let rate = passing.last().map(|group| group[GROUP / 2].0);
        Estimate { rate, blocks }
    }

    /// Walks down as [`Self::estimate`] does, with each transaction's say decayed by its age.
    pub fn estimate_raw<'a>(
        &self,
        target: u32,
        threshold: f64,
        horizon: &Horizon,
        waiting: impl Iterator<Item = &'a Entry>,
    ) -> RawEstimate {
        let blocks = target.next_multiple_of(horizon.scale);
        let say = |sample: &Sample| horizon.decay.powf((self.height - sample.ended_at).into());
        let at = |rate| Band {
            lowest: rate,
            highest: rate,
            ..Band::default()
        };
        let confirmed = self.samples.iter().map(|sample| Band {
            in_time: if sample.waited <= blocks {
                say(sample)
            } else {
                0.0
            },
            confirmed: say(sample),
            ..at(sample.rate)
        });
        let given_up = self.departures.iter().filter(|gone| gone.waited >= blocks);
        let given_up = given_up.map(|sample| Band {
            left: say(sample),
            ..at(sample.rate)
        });
        let overdue = self.overdue(waiting, blocks).map(|rate| Band {
            waiting: 1.0,
            ..at(rate)
        });
        let mut singles: Vec<Band> = confirmed.chain(given_up).chain(overdue).collect();
        singles.sort_by_key(|single| Reverse(single.lowest));

        let (mut estimate, mut start) = (RawEstimate::default(), 0_usize);
        for (end, single) in singles.iter().enumerate() {
            let band = estimate.fail.unwrap_or_default().and(single);
            estimate.fail = Some(band);
            if band.total() < GROUP as f64 {
                continue;
            }
            if band.in_time < threshold * band.total() {
                break;
            }
            estimate = RawEstimate {
                pass: Some((singles[start.midpoint(end)].lowest, band)),
                fail: None,
            };
            start = end + 1;
        }
        estimate
    }

    /// The fee rates of those of `waiting` that have been passed over by that many `blocks`.
    fn overdue<'a>(
        &self,
        waiting: impl Iterator<Item = &'a Entry>,
        blocks: u32,
    ) -> impl Iterator<Item = FeeRate> {
        let is_overdue =
            move |entry: &&Entry| entry.informs_estimates && entry.height + blocks <= self.height;
        waiting.filter(is_overdue).map(Entry::fee_rate)
    }
}
