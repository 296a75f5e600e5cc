//! What to delete, what to build next, and when that is safe, as pure functions.

use secureprune_bitcoin::retention::{Retention, Schedule};

use crate::consensus::Height;

/// Leases keep at most this many superseded snapshots.
const LEASED_SNAPSHOTS: usize = 2;
/// And at most this many bytes of such snapshots and of their tails.
const LEASED_BYTES: u64 = 4 << 30;

/// The live chain.
#[derive(Debug, Clone, Copy)]
pub struct Position {
    pub retention: Retention,
    pub tip: Height,
    /// The height of the snapshot that the state stands on, or 0.
    pub base: Height,
    pub first_held: Height,
}

/// A snapshot file whose block is on the live chain.
#[derive(Debug, Clone, Copy, Default)]
pub struct Held {
    pub height: Height,
    pub bytes: u64,
    /// Its proof has passed, and it is on the disk.
    pub is_proved: bool,
    pub is_leased: bool,
    /// This node mined its block, and so releases it.
    pub is_ours: bool,
}

/// The slow work that comes next, by height.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Job {
    Build(Height),
    Prove(Height),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Plan {
    /// The newest snapshot that is confirmed and proved. Nothing else allows a block to be deleted.
    pub confirmed: Option<Height>,
    /// Blocks below this height may go. It is never above that snapshot, unless they have gone already.
    pub first_needed: Height,
    /// Superseded snapshots that stay for their leases.
    pub leased: Vec<Height>,
    /// Snapshots to delete.
    pub surplus: Vec<Height>,
    pub job: Option<Job>,
}

impl Position {
    /// The base counts as confirmed even if k has been raised since: there is no way back past it.
    pub fn is_confirmed(&self, height: Height) -> bool {
        height <= self.base || (self.retention).is_confirmed(height.to_u32(), self.tip.to_u32())
    }
}

/// Decides for `held`, which ascends by height. `tail_bytes(a, b)` sizes the blocks from a to b.
pub fn plan(
    at: Position,
    schedule: Schedule,
    held: &[Held],
    tail_bytes: impl Fn(Height, Height) -> u64,
) -> Plan {
    let deep_enough = || {
        held.iter()
            .filter(|s| s.height >= at.base && at.is_confirmed(s.height))
    };
    let confirmed = deep_enough().rfind(|s| s.is_proved).map(|s| s.height);
    // A build that has started is finished, even if newer snapshots are confirmed meanwhile.
    let newest = deep_enough().next_back();
    let upcoming = schedule.unconfirmed.into_iter().map(Height::new);
    let upcoming: Vec<Height> = upcoming.filter(|height| *height > at.base).collect();
    let is_wanted = |height| {
        Some(height) == confirmed
            || newest.is_some_and(|s| s.height == height)
            || upcoming.contains(&height)
    };

    // Oldest first: a lease that has been granted is not taken away for a later one.
    let (mut leased, mut surplus, mut bytes) = (Vec::new(), Vec::new(), 0);
    for snapshot in held.iter().filter(|s| !is_wanted(s.height)) {
        let has_tail = snapshot.height + 1 >= at.first_held;
        let may_stay =
            snapshot.is_leased && snapshot.is_proved && has_tail && leased.len() < LEASED_SNAPSHOTS;
        let cost = || {
            let tail = confirmed
                .filter(|_| leased.is_empty())
                .map(|end| tail_bytes(snapshot.height, end));
            bytes + snapshot.bytes + tail.unwrap_or(0)
        };
        match may_stay.then(cost).filter(|cost| *cost <= LEASED_BYTES) {
            Some(cost) => {
                bytes = cost;
                leased.push(snapshot.height);
            }
            None => surplus.push(snapshot.height),
        }
    }

    let find = |height: &Height| held.iter().find(|s| s.height == *height);
    let due = (schedule.confirmed).map_or(at.base, |height| Height::new(height).max(at.base));
    let job = if let Some(snapshot) = newest.filter(|s| !s.is_proved) {
        Some(Job::Prove(snapshot.height))
    } else if due > confirmed.unwrap_or_default() {
        Some(Job::Build(due))
    } else {
        upcoming.iter().find_map(|height| match find(height) {
            None => Some(Job::Build(*height)),
            Some(snapshot) => {
                (snapshot.is_ours && !snapshot.is_proved).then_some(Job::Prove(*height))
            }
        })
    };
    let oldest = confirmed.map(|confirmed| {
        leased
            .first()
            .map_or(confirmed, |height| confirmed.min(*height))
    });
    Plan {
        confirmed,
        first_needed: oldest.unwrap_or_default().max(at.first_held),
        leased,
        surplus,
        job,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn h(height: u32) -> Height {
        Height::new(height)
    }

    fn at(tip: u32, base: u32) -> Position {
        Position {
            retention: Retention::new(10, 5).unwrap(),
            tip: h(tip),
            base: h(base),
            first_held: h(base),
        }
    }

    fn proved(height: u32) -> Held {
        Held {
            height: h(height),
            is_proved: true,
            ..Held::default()
        }
    }

    fn unproved(height: u32) -> Held {
        Held {
            height: h(height),
            ..Held::default()
        }
    }

    fn leased(height: u32) -> Held {
        Held {
            is_leased: true,
            ..proved(height)
        }
    }

    fn schedule(at: Position) -> Schedule {
        Schedule {
            confirmed: at.retention.confirmed_height(at.tip.to_u32()),
            unconfirmed: at.retention.unconfirmed_heights(at.tip.to_u32()),
        }
    }

    fn decide(at: Position, held: &[Held]) -> Plan {
        plan(at, schedule(at), held, |_, _| 0)
    }

    #[test]
    fn blocks_go_only_once_the_snapshot_is_both_confirmed_and_proved() {
        assert_eq!(
            decide(at(14, 0), &[proved(10)]).first_needed,
            Height::GENESIS
        );
        assert_eq!(
            decide(at(15, 0), &[unproved(10)]).first_needed,
            Height::GENESIS
        );
        assert_eq!(decide(at(15, 0), &[proved(10)]).first_needed, h(10));
    }

    #[test]
    fn the_miner_proves_at_once_and_others_when_it_is_confirmed() {
        let ours = Held {
            is_ours: true,
            ..unproved(10)
        };
        assert_eq!(decide(at(10, 0), &[]).job, Some(Job::Build(h(10))));
        assert_eq!(decide(at(10, 0), &[ours]).job, Some(Job::Prove(h(10))));
        assert_eq!(decide(at(14, 0), &[unproved(10)]).job, None);
        assert_eq!(
            decide(at(15, 0), &[unproved(10)]).job,
            Some(Job::Prove(h(10)))
        );
    }

    #[test]
    fn a_started_build_is_finished_and_overtaken_ones_are_skipped() {
        assert_eq!(
            decide(at(99, 0), &[unproved(10)]).job,
            Some(Job::Prove(h(10)))
        );
        assert_eq!(
            decide(at(99, 10), &[proved(10)]).job,
            Some(Job::Build(h(90)))
        );
    }

    #[test]
    fn a_lost_base_snapshot_is_built_again() {
        assert_eq!(decide(at(14, 13), &[]).job, Some(Job::Build(h(13))));
    }

    #[test]
    fn the_two_oldest_leases_hold_their_tails() {
        let plan = decide(
            at(45, 10),
            &[leased(10), leased(20), leased(30), proved(40)],
        );
        assert_eq!((plan.confirmed, plan.first_needed), (Some(h(40)), h(10)));
        assert_eq!(
            (plan.leased, plan.surplus),
            (vec![h(10), h(20)], vec![h(30)])
        );
    }

    #[test]
    fn a_lease_ends_at_the_disk_cap() {
        let held = [leased(10), leased(20), proved(30)];
        let plan = plan(at(35, 10), schedule(at(35, 10)), &held, |from, to| {
            u64::from(to - from) * (LEASED_BYTES / 15)
        });
        assert_eq!((plan.first_needed, plan.surplus), (h(20), vec![h(10)]));
    }

    proptest! {
        #[test]
        fn following_the_plan_ends_within_the_bound(
            interval in 1..12u32, k in 1..30u32, jumps in prop::collection::vec(1..40u32, 1..12),
        ) {
            let retention = Retention::new(interval, k).unwrap();
            let mut at = Position { retention, tip: Height::GENESIS, base: Height::GENESIS, first_held: Height::GENESIS };
            let mut held: Vec<Held> = Vec::new();
            for jump in jumps {
                at.tip = at.tip + jump;
                loop {
                    let plan = decide(at, &held);
                    (at.base, at.first_held) = (plan.confirmed.unwrap_or(at.base), plan.first_needed);
                    prop_assert!(at.first_held == Height::GENESIS || at.first_held + k <= at.tip);
                    held.retain(|s| !plan.surplus.contains(&s.height));
                    match plan.job {
                        Some(Job::Build(height)) => held.push(unproved(height.to_u32())),
                        Some(Job::Prove(height)) => {
                            held.iter_mut().find(|s| s.height == height).unwrap().is_proved = true;
                        }
                        None => break,
                    }
                    held.sort_by_key(|s| s.height);
                }
                prop_assert!(u64::from(at.tip - at.first_held) < retention.max_blocks());
                prop_assert!(held.iter().filter(|s| !at.is_confirmed(s.height)).count() <= 2);
            }
        }
    }
}
