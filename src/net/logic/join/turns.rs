//! What each peer's offers have cost this join. The peer that has cost least is tried first.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::net::PeerId;
use crate::net::limits::{self, Timeouts};

#[derive(Default)]
pub struct Turns {
    /// The most that a peer had spent when it left. A new connection starts with this, so that
    /// reconnecting wins no extra turns.
    initial: Duration,
    peers: BTreeMap<PeerId, Cost>,
}

#[derive(Default)]
struct Cost {
    /// The time given to all its offers. Bytes count as time too.
    spent: Duration,
    withdrawals: u32,
}

impl Turns {
    pub fn peer_connected(&mut self, id: PeerId) {
        let cost = Cost {
            spent: self.initial,
            withdrawals: 0,
        };
        self.peers.insert(id, cost);
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        if let Some(cost) = self.peers.remove(&id) {
            self.initial = self.initial.max(cost.spent);
        }
    }

    pub fn spend(&mut self, id: PeerId, time: Duration) {
        if let Some(cost) = self.peers.get_mut(&id) {
            cost.spent += time;
        }
    }

    /// How many turns the peer has had. Each is twice as long as the one before.
    pub fn taken(&self, id: PeerId, timeouts: Timeouts) -> u32 {
        let spent = self
            .peers
            .get(&id)
            .map_or(Duration::ZERO, |cost| cost.spent);
        let first_turns = spent.div_duration_f64(timeouts.turn()) as u32;
        first_turns.saturating_add(1).ilog2()
    }

    /// The peer has withdrawn an offer that we had asked for.
    pub fn count_withdrawal(&mut self, id: PeerId, was_leased: bool, timeouts: Timeouts) {
        if let Some(cost) = self.peers.get_mut(&id) {
            cost.spent += timeouts.turn() / 4;
            cost.withdrawals += if was_leased { limits::BROKEN_LEASE } else { 1 };
        }
    }

    pub fn has_withdrawn_too_often(&self, id: PeerId) -> bool {
        (self.peers.get(&id)).is_some_and(|cost| cost.withdrawals >= limits::WITHDRAWALS)
    }

    /// The join is over.
    pub fn reset(&mut self) {
        self.initial = Duration::ZERO;
        for cost in self.peers.values_mut() {
            *cost = Cost::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUTS: Timeouts = Timeouts(Duration::from_secs(2));

    #[test]
    fn each_turn_is_twice_the_last_and_reconnecting_wins_none() {
        let mut turns = Turns::default();
        turns.peer_connected(1);
        let after_each = [3, 1, 7, 1].map(|seconds| {
            turns.spend(1, Duration::from_secs(seconds));
            turns.taken(1, TIMEOUTS)
        });
        assert_eq!(after_each, [0, 1, 1, 2]);
        turns.peer_disconnected(1);
        turns.peer_connected(2);
        assert_eq!(turns.taken(2, TIMEOUTS), 2);
        turns.reset();
        assert_eq!(turns.taken(2, TIMEOUTS), 0);
    }
}
