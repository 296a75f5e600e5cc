//! When bytes leave a link of a given bandwidth, if they queue for it in order.

use std::time::Duration;

use secureprune_regtest::Bandwidth;
use tokio::time::Instant;

/// Connections take turns in slices of this length, but of no less than a packet.
const SLICE: Duration = Duration::from_millis(5);
const SMALLEST_SLICE: u64 = 1_500;
const LARGEST_SLICE: u64 = 64 * 1_024;

pub struct Pacer {
    bandwidth: Option<Bandwidth>,
    /// When all that is queued will have left.
    free_at: Instant,
}

impl Pacer {
    pub fn new(bandwidth: Option<Bandwidth>, now: Instant) -> Self {
        Self {
            bandwidth,
            free_at: now,
        }
    }

    /// The most bytes to queue at once.
    pub fn slice(&self) -> usize {
        let bytes = self.bandwidth.map_or(u64::MAX, |it| it.bytes_in(SLICE));
        bytes.clamp(SMALLEST_SLICE, LARGEST_SLICE) as usize
    }

    /// Queues `bytes`, and says when the last of them leaves. Idle time earns no burst.
    pub fn queue(&mut self, bytes: usize, now: Instant) -> Instant {
        let time = self.bandwidth.map(|it| it.time_for(bytes as u64));
        self.free_at = self.free_at.max(now) + time.unwrap_or_default();
        self.free_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_wait_for_those_before_them_and_idle_time_is_lost() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut pacer = Pacer::new("1Mbit".parse().ok(), start);
        assert_eq!(pacer.queue(12_500, at(0)), at(100));
        assert_eq!(pacer.queue(1_250, at(40)), at(110));
        assert_eq!(pacer.queue(1_250, at(5_000)), at(5_010));
        assert_eq!(Pacer::new(None, start).queue(1 << 30, at(7)), at(7));
    }
}
