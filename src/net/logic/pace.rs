//! What a peer's answers have shown of the link to it.

use std::time::Duration;

use crate::net::limits::{self, Timeouts};

/// The bytes of blocks to have in flight for each second of a round trip: 100 Mbit/s, twice over.
const BYTES_PER_SECOND: f64 = 25e6;

#[derive(Default)]
pub struct Pace {
    /// The shortest time that a request has taken with none before it.
    round_trip: Option<Duration>,
    /// That of its last blocks. It follows a large one at once, and small ones slowly.
    block_size: usize,
    /// When an answer last came, or more of a long message.
    heard_at: Option<Duration>,
    /// The bytes so far of a long message that is still coming. It may not be an answer.
    arriving: usize,
    /// The bytes of its answers since the last [`Intake`].
    delivered: usize,
}

/// What has just come from one peer, or from all. On a slow link of our own they share the bandwidth.
#[derive(Debug, Clone, Copy, Default)]
pub struct Intake {
    pub delivered: usize,
    pub arriving: usize,
}

impl Pace {
    /// `round_trip` is the time that the request took, if no other was open before it.
    pub fn answered(
        &mut self,
        bytes: usize,
        is_block: bool,
        round_trip: Option<Duration>,
        now: Duration,
    ) {
        (self.delivered, self.heard_at) = (self.delivered + bytes, Some(now));
        self.round_trip = self.round_trip.into_iter().chain(round_trip).min();
        if is_block {
            self.block_size = bytes.max(self.block_size - self.block_size / 8);
        }
    }

    /// 0 once the message is whole.
    pub fn set_arriving(&mut self, bytes: usize, now: Duration) {
        self.arriving = bytes;
        if bytes > 0 {
            self.heard_at = Some(now);
        }
    }

    /// `None` unless the peer is sending.
    pub fn intake(&self, now: Duration, timeouts: Timeouts) -> Option<Intake> {
        let is_sending = self
            .heard_at
            .is_some_and(|at| now <= at + timeouts.answer());
        is_sending.then_some(Intake {
            delivered: self.delivered,
            arriving: self.arriving,
        })
    }

    pub fn start_next_intake(&mut self) {
        self.delivered = 0;
    }

    /// How many blocks to have in flight. Far away, a few small ones would leave the link idle.
    pub fn block_window(&self) -> usize {
        let bytes = self.round_trip.unwrap_or_default().as_secs_f64() * BYTES_PER_SECOND;
        let blocks = (bytes as usize)
            .min(limits::FAR_BYTES_IN_FLIGHT)
            .checked_div(self.block_size);
        blocks
            .unwrap_or(0)
            .clamp(limits::BLOCKS_IN_FLIGHT, limits::FAR_BLOCKS_IN_FLIGHT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_far_peer_with_small_blocks_is_asked_for_more_of_them() {
        let window = |millis, sizes: &[usize]| {
            let mut pace = Pace::default();
            pace.answered(
                500,
                false,
                Some(Duration::from_millis(millis)),
                Duration::ZERO,
            );
            for &size in sizes {
                pace.answered(size, true, None, Duration::ZERO);
            }
            pace.block_window()
        };
        assert_eq!(window(200, &[]), 64);
        assert_eq!(window(1, &[1_300]), 64);
        assert_eq!(window(200, &[1_300]), 512);
        assert_eq!(window(200, &[40_000]), 100);
        assert_eq!(window(200, &[1_300, 1_000_000, 1_300]), 64);
    }
}
