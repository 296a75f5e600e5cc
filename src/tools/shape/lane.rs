//! One direction of a link.

use std::time::Duration;

use parking_lot::Mutex;
use secureprune_regtest::Bandwidth;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep_until};

use super::pacer::Pacer;

/// A connection queues this far ahead, so that the link stays full while the relay waits for a core.
const LEAD: Duration = Duration::from_millis(25);
/// The most bytes of one connection that are on their way. It is Linux's largest window for TCP.
const WINDOW: usize = 6 << 20;

pub struct Lane {
    delay: Duration,
    pacer: Mutex<Pacer>,
}

impl Lane {
    pub fn new(delay: Duration, bandwidth: Option<Bandwidth>) -> Self {
        let pacer = Mutex::new(Pacer::new(bandwidth, Instant::now()));
        Self { delay, pacer }
    }

    /// Copies `source` to `sink` until either ends. The end of `source` arrives late, as its bytes do.
    pub async fn carry(
        &self,
        mut source: impl AsyncRead + Unpin,
        mut sink: impl AsyncWrite + Unpin,
    ) {
        let window = Semaphore::new(WINDOW);
        let (wire, mut arrivals) = mpsc::unbounded_channel();
        let mut buffer = vec![0; self.pacer.lock().slice()];
        let take = async {
            loop {
                let length = source.read(&mut buffer).await.unwrap_or(0);
                let room = window.acquire_many(length as u32).await;
                let leaves_at = self.pacer.lock().queue(length, Instant::now());
                let slice = (leaves_at + self.delay, buffer[..length].to_vec(), room);
                if wire.send(slice).is_err() || length == 0 {
                    return std::future::pending().await;
                }
                if leaves_at > Instant::now() + LEAD {
                    sleep_until(leaves_at - LEAD).await;
                }
            }
        };
        let deliver = async {
            while let Some((arrives_at, bytes, _room)) = arrivals.recv().await {
                sleep_until(arrives_at).await;
                if bytes.is_empty() || sink.write_all(&bytes).await.is_err() {
                    break;
                }
            }
        };
        tokio::select! {
            () = take => {}
            () = deliver => {}
        }
        // This fails only if the far end has gone.
        let _ = sink.shutdown().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The clock is paused and jumps from one timer to the next, so these times are exact.
    async fn millis_to_carry(lane: &Lane, bytes: usize) -> u128 {
        let (start, sent) = (
            Instant::now(),
            Vec::from_iter((0..bytes).map(|it| it as u8)),
        );
        let mut received = Vec::new();
        lane.carry(&sent[..], &mut received).await;
        assert!(received == sent);
        start.elapsed().as_millis()
    }

    fn lane(millis: u64, bandwidth: &str) -> Lane {
        Lane::new(Duration::from_millis(millis), bandwidth.parse().ok())
    }

    #[tokio::test(start_paused = true)]
    async fn a_transfer_takes_its_size_over_the_bandwidth_and_one_delay() {
        assert_eq!(millis_to_carry(&lane(50, "10Mbit"), 2_500_000).await, 2_050);
        assert_eq!(millis_to_carry(&lane(50, "none"), 2_500_000).await, 50);
    }

    #[tokio::test(start_paused = true)]
    async fn connections_share_the_bandwidth_evenly() {
        let lane = lane(0, "1Mbit");
        let [small, large] = [125_000, 375_000].map(|bytes| millis_to_carry(&lane, bytes));
        let (small, large) = tokio::join!(small, large);
        assert!((1_950..2_050).contains(&small), "{small}");
        assert_eq!(large, 4_000);
    }
}
