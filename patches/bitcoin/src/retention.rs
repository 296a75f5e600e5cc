//! Which snapshots and blocks a node keeps.

pub use crate::subsidy::subsidy;

/// A node's pruning settings. Block validity does not depend on them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Retention {
    interval: u32,
    confirmations: u32,
}

/// A setting that makes no rule.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RetentionError {
    /// Δs is zero.
    #[error("the snapshot interval must be at least 1")]
    ZeroInterval,
    /// k is zero.
    #[error("the snapshot confirmations must be at least 1")]
    ZeroConfirmations,
}

impl Default for Retention {
    /// The paper's Δs = 1000 and k = 500.
    fn default() -> Self {
        Self {
            interval: 1000,
            confirmations: 500,
        }
    }
}

impl Retention {
    /// A snapshot every `interval` blocks (Δs), confirmed once `confirmations` blocks (k) follow it.
    ///
    /// # Errors
    /// If either is zero.
    pub fn new(interval: u32, confirmations: u32) -> Result<Self, RetentionError> {
        match (interval, confirmations) {
            (0, _) => Err(RetentionError::ZeroInterval),
            (_, 0) => Err(RetentionError::ZeroConfirmations),
            _ => Ok(Self {
                interval,
                confirmations,
            }),
        }
    }

    /// Δs: the blocks from one snapshot to the next.
    pub fn interval(self) -> u32 {
        self.interval
    }

    /// k: the blocks that must follow a snapshot's block.
    pub fn confirmations(self) -> u32 {
        self.confirmations
    }

    /// Whether a snapshot is made after the block at `height`. Genesis has none.
    pub fn is_snapshot_height(self, height: u32) -> bool {
        self.latest_height(height) == Some(height)
    }

    /// Whether a snapshot at `height`, made with any interval, is confirmed at `tip`.
    pub fn is_confirmed(self, height: u32, tip: u32) -> bool {
        tip.checked_sub(height)
            .is_some_and(|after| after >= self.confirmations)
    }

    /// The newest snapshot height at or below `tip`.
    pub fn latest_height(self, tip: u32) -> Option<u32> {
        Some(tip - tip % self.interval).filter(|&height| height > 0)
    }

    /// The newest snapshot height that is confirmed at `tip`.
    pub fn confirmed_height(self, tip: u32) -> Option<u32> {
        self.latest_height(tip.checked_sub(self.confirmations)?)
    }

    /// The unconfirmed snapshots to keep as files, ascending. There are at most two: the next to
    /// be confirmed, and the newest, which its miner releases. Others are built when due.
    pub fn unconfirmed_heights(self, tip: u32) -> Vec<u32> {
        let next = self
            .confirmed_height(tip)
            .unwrap_or(0)
            .checked_add(self.interval);
        match next.zip(self.latest_height(tip)) {
            Some((next, newest)) if next < newest => vec![next, newest],
            Some((next, newest)) if next == newest => vec![next],
            _ => Vec::new(),
        }
    }

    /// Where the snapshots lie at `tip`, on a chain in which only some blocks commit. The one for each
    /// multiple of Δs is at the first committing block from there on.
    pub fn schedule(self, tip: u32, chain: &impl Commitments) -> Schedule {
        let reached = |top: u32| self.latest_height(chain.last_up_to(top)?);
        let confirmed = tip.checked_sub(self.confirmations).and_then(reached);
        let next = confirmed.unwrap_or(0).checked_add(self.interval);
        let waiting = next.zip(reached(tip)).filter(|(next, last)| next <= last);
        let waiting = waiting.into_iter().flat_map(|(next, last)| [next, last]);
        let mut unconfirmed: Vec<u32> = waiting.filter_map(|it| chain.first_from(it)).collect();
        unconfirmed.dedup();
        Schedule {
            confirmed: confirmed.and_then(|height| chain.first_from(height)),
            unconfirmed,
        }
    }

    /// The first block to hold at `tip`, once the confirmed snapshot is verified and durable.
    pub fn first_block(self, tip: u32) -> u32 {
        self.confirmed_height(tip).unwrap_or(0)
    }

    /// Δs + k: the most blocks held while no snapshot is being built or leased.
    pub fn max_blocks(self) -> u64 {
        u64::from(self.interval) + u64::from(self.confirmations)
    }
}

/// Which blocks of a chain commit, by height.
pub trait Commitments {
    /// The first committing block at or above `height`.
    fn first_from(&self, height: u32) -> Option<u32>;

    /// The last committing block at or below `height`.
    fn last_up_to(&self, height: u32) -> Option<u32>;
}

/// The heights of the snapshots to keep.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Schedule {
    /// As [`Retention::confirmed_height`].
    pub confirmed: Option<u32>,
    /// As [`Retention::unconfirmed_heights`].
    pub unconfirmed: Vec<u32>,
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_defaults_prune_at_1500_and_2500() {
        let first_blocks =
            [1499, 1500, 2499, 2500].map(|tip| Retention::default().first_block(tip));
        assert_eq!(first_blocks, [0, 1000, 1000, 2000]);
    }

    #[test]
    fn zero_settings_are_refused() {
        assert_eq!(Retention::new(0, 1), Err(RetentionError::ZeroInterval));
        assert_eq!(Retention::new(1, 0), Err(RetentionError::ZeroConfirmations));
    }

    #[test]
    fn extreme_settings_do_not_overflow() {
        let rule = Retention::new(u32::MAX - 1, 1).unwrap();
        assert_eq!(rule.confirmed_height(u32::MAX), Some(u32::MAX - 1));
        assert!(rule.unconfirmed_heights(u32::MAX).is_empty());
    }

    impl Commitments for BTreeSet<u32> {
        fn first_from(&self, height: u32) -> Option<u32> {
            self.range(height..).next().copied()
        }

        fn last_up_to(&self, height: u32) -> Option<u32> {
            self.range(..=height).next_back().copied()
        }
    }

    proptest! {
        #[test]
        fn a_snapshot_waits_for_a_committing_block(
            interval in 1..12u32, k in 1..40u32, tip in 0..120u32,
            mut chain in prop::collection::btree_set(1..120u32, 0..60),
        ) {
            let rule = Retention::new(interval, k).unwrap();
            chain.retain(|height| *height <= tip);
            let all = (1..=tip).filter_map(|c| chain.first_from(c * interval));
            let (confirmed, mut unconfirmed): (Vec<_>, Vec<_>) =
                BTreeSet::from_iter(all).into_iter().partition(|it| rule.is_confirmed(*it, tip));
            if unconfirmed.len() > 2 {
                unconfirmed.drain(1..unconfirmed.len() - 1);
            }
            let confirmed = confirmed.last().copied();
            prop_assert_eq!(rule.schedule(tip, &chain), Schedule { confirmed, unconfirmed });

            let (confirmed, unconfirmed) = (rule.confirmed_height(tip), rule.unconfirmed_heights(tip));
            let full = BTreeSet::from_iter(1..=tip);
            prop_assert_eq!(rule.schedule(tip, &full), Schedule { confirmed, unconfirmed });
        }

        #[test]
        fn agrees_with_listing_every_height(interval in 1..12u32, k in 1..40u32, tip in 0..120u32) {
            let rule = Retention::new(interval, k).unwrap();
            let (confirmed, mut unconfirmed): (Vec<_>, Vec<_>) = (0..=tip)
                .filter(|&height| rule.is_snapshot_height(height))
                .partition(|&height| rule.is_confirmed(height, tip));
            prop_assert_eq!(confirmed.len() + unconfirmed.len(), (tip / interval) as usize);
            prop_assert_eq!(rule.confirmed_height(tip), confirmed.last().copied());
            if unconfirmed.len() > 2 {
                unconfirmed.drain(1..unconfirmed.len() - 1);
            }
            prop_assert_eq!(rule.unconfirmed_heights(tip), unconfirmed);
            prop_assert!(u64::from(tip - rule.first_block(tip)) < rule.max_blocks());
        }
    }
}
