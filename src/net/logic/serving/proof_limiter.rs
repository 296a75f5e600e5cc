//! The rate limit on coin proofs. A request past it waits, since a refusal would read as "no such coin".

use std::time::Duration;

use crate::net::{PeerId, limits};

/// A token bucket for all peers together.
#[derive(Default)]
pub struct ProofLimiter {
    /// When the bucket will be full again.
    full_at: Duration,
    /// Who has a proof in the making. One at a time keeps a slow prover from building up a queue.
    making_for: Option<PeerId>,
    last: PeerId,
}

impl ProofLimiter {
    /// Whether a proof for this peer may start now. If so, it is counted.
    pub fn admit(&mut self, id: PeerId, now: Duration) -> bool {
        let cost = Duration::from_secs(1) / limits::COIN_PROOFS_PER_SECOND;
        let is_free =
            self.making_for.is_none() && self.full_at < now + cost * limits::COIN_PROOF_BURST;
        if is_free {
            *self = Self {
                full_at: self.full_at.max(now) + cost,
                making_for: Some(id),
                last: id,
            };
        }
        is_free
    }

    pub fn job_done(&mut self, id: PeerId) {
        self.making_for.take_if(|peer| *peer == id);
    }

    /// The peer that had the last proof. The others go first for the next.
    pub fn last(&self) -> PeerId {
        self.last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn coin_proofs_come_in_a_burst_and_then_at_the_rate() {
        let mut limiter = ProofLimiter::default();
        let mut admitted = |second| {
            let admit = || {
                limiter.job_done(0);
                limiter.admit(0, Duration::from_secs(second))
            };
            std::iter::repeat_with(admit)
                .take_while(|is_admitted| *is_admitted)
                .count() as u32
        };
        assert_eq!(admitted(0), limits::COIN_PROOF_BURST);
        assert_eq!(admitted(1), limits::COIN_PROOFS_PER_SECOND);
        assert_eq!(admitted(1_000), limits::COIN_PROOF_BURST);
    }
}
