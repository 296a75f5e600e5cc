//! The heights at which things are measured.
//!
//! A snapshot is confirmed at each height c·Δs + k. That is the best moment of the cycle, with the
//! fewest blocks held, and the height before it is the worst.

use serde::Serialize;

use super::{Contestant, Options};

/// Disks are weighed about this often, besides at every best and worst moment.
const EVEN_SAMPLES: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Moment {
    Best,
    Worst,
}

/// Newcomers to time at one height.
#[derive(Debug, PartialEq)]
pub(super) struct Round {
    pub moment: Moment,
    pub contestants: &'static [Contestant],
    pub repeats: u32,
}

impl Options {
    /// The last best moment of the run.
    pub(super) fn best_height(&self) -> u32 {
        self.last_confirmation(self.blocks)
    }

    /// The last worst moment of the run.
    pub(super) fn worst_height(&self) -> u32 {
        self.last_confirmation(self.blocks + 1) - 1
    }

    pub(super) fn weighs_at(&self, height: u32) -> bool {
        height.is_multiple_of(self.blocks.div_ceil(EVEN_SAMPLES))
            || height == self.blocks
            || self
                .cycle_confirmed_at(height)
                .or(self.cycle_confirmed_at(height + 1))
                .is_some()
    }

    /// The last best and worst moments get full rounds. Some earlier worst moments get one quick
    /// round each, which shows how join time grows and at what length we overtake Core.
    pub(super) fn round_at(&self, height: u32) -> Option<Round> {
        use Contestant::{Archive, Audit, CoreAssumeValid, CoreFull, NoAssumeValid, Pruned};
        let (moment, contestants, repeats): (_, &[_], _) = if height == self.worst_height() {
            (
                Moment::Worst,
                &[
                    CoreFull,
                    CoreAssumeValid,
                    Pruned,
                    NoAssumeValid,
                    Archive,
                    Audit,
                ],
                self.repeats,
            )
        } else if height == self.best_height() {
            (Moment::Best, &[CoreFull, Pruned], self.repeats)
        } else {
            let cycle = self.cycle_confirmed_at(height + 1)?;
            let last = self.cycle_confirmed_at(self.worst_height() + 1)?;
            let unit = 10_u32.pow(cycle.ilog10());
            if ![unit, 2 * unit, 3 * unit, 5 * unit].contains(&cycle) || 2 * cycle > last.max(6) {
                return None;
            }
            (Moment::Worst, &[CoreFull, Pruned], 1)
        };
        Some(Round {
            moment,
            contestants,
            repeats,
        })
    }

    fn last_confirmation(&self, up_to: u32) -> u32 {
        up_to - (up_to - self.snapshot_confirmations) % self.snapshot_interval
    }

    /// The c for which `height` is c·Δs + k, if there is one.
    fn cycle_confirmed_at(&self, height: u32) -> Option<u32> {
        let snapshot = height.checked_sub(self.snapshot_confirmations)?;
        (snapshot > 0 && snapshot.is_multiple_of(self.snapshot_interval))
            .then(|| snapshot / self.snapshot_interval)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounds(blocks: u32) -> Vec<u32> {
        let options = Options {
            blocks,
            ..Options::default()
        };
        (1..=blocks)
            .filter(|&height| options.round_at(height).is_some())
            .collect()
    }

    #[test]
    fn the_default_run_ends_on_a_worst_moment() {
        let options = Options::default();
        assert_eq!(
            (options.best_height(), options.worst_height()),
            (950, 1_049)
        );
        assert_eq!(rounds(1_049), [149, 249, 349, 549, 950, 1_049]);
        assert!(
            [149, 150, 950, 1_049]
                .iter()
                .all(|&height| options.weighs_at(height))
        );
    }

    #[test]
    fn a_longer_run_repeats_the_default_runs_last_join() {
        assert_eq!(
            rounds(10_549),
            [
                149, 249, 349, 549, 1_049, 2_049, 3_049, 5_049, 10_450, 10_549
            ]
        );
    }

    #[test]
    fn the_shortest_run_has_both_moments() {
        assert_eq!(rounds(150), [149, 150]);
    }
}
