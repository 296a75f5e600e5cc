//! A connection: messages arrive in order, after a delay, and no faster than its rate.

use std::time::Duration;

use rand::Rng;
use rand::seq::SliceRandom;

/// In bytes a second. The slowest is a little above what a lease asks for.
const RATES: [u32; 6] = [20_000, 200_000, 200_000, 5_000_000, 5_000_000, 100_000_000];

pub struct Wire {
    /// The hosts.
    pub ends: [usize; 2],
    pub latency: Duration,
    rate: u32,
    /// When each end will have put all its messages on the wire.
    sent_at: [Duration; 2],
}

impl Wire {
    pub fn new(ends: [usize; 2], rng: &mut impl Rng) -> Self {
        Self {
            ends,
            latency: Duration::from_millis(1 << rng.gen_range(0..9)),
            rate: *RATES.choose(rng).expect("there are rates"),
            sent_at: [Duration::ZERO; 2],
        }
    }

    pub fn other_end(&self, host: usize) -> usize {
        self.ends[usize::from(self.ends[0] == host)]
    }

    /// Queues `bytes` from `host` no earlier than `start`, and says when they will have left it.
    pub fn send(&mut self, host: usize, bytes: usize, start: Duration) -> Duration {
        let sent_at = &mut self.sent_at[usize::from(self.ends[1] == host)];
        *sent_at = start.max(*sent_at) + Duration::from_secs(bytes as u64) / self.rate;
        *sent_at
    }

    /// Nothing passes before `time`, and neither end is told.
    pub fn stall_until(&mut self, time: Duration) {
        self.sent_at = self.sent_at.map(|sent_at| sent_at.max(time));
    }
}
