//! How many requests run at once, and how many may wait: `-rpcthreads` and `-rpcworkqueue`.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};
use tracing::warn;

/// Connections that are kept out of the queue, so that a full server can still say that it is.
const SPARE_CONNECTIONS: usize = 4;
/// Where connections are what is short, requests are refused only once none has got in for this long.
const STANDSTILL: Duration = Duration::from_secs(5);

pub struct Queue {
    threads: Semaphore,
    /// One for each request that runs or waits for a thread.
    places: Semaphore,
    is_short_of_connections: bool,
    last_entry: Mutex<Instant>,
}

/// The right to run a request.
pub struct Turn<'a> {
    _permits: [SemaphorePermit<'a>; 2],
}

impl Queue {
    pub fn new(threads: usize, depth: usize, connections: usize) -> Self {
        let room = connections.saturating_sub(SPARE_CONNECTIONS).max(1);
        Self {
            threads: Semaphore::new(threads),
            places: Semaphore::new(room.min(threads + depth)),
            is_short_of_connections: room < threads + depth,
            last_entry: Mutex::new(Instant::now()),
        }
    }

    /// Waits for a thread, in order of arrival. `None` if the queue is full.
    pub async fn enter(&self) -> Option<Turn<'_>> {
        let place = if self.is_short_of_connections {
            self.wait_for_place().await
        } else {
            self.places.try_acquire().ok()
        };
        let Some(place) = place else {
            let remedy = match self.is_short_of_connections {
                true => "the limit on open files",
                false => "-rpcworkqueue",
            };
            warn!("RPC: work queue depth exceeded, so a request is refused; raise {remedy}");
            return None;
        };
        Some(Turn {
            _permits: [self.threads.acquire().await.ok()?, place],
        })
    }

    async fn wait_for_place(&self) -> Option<SemaphorePermit<'_>> {
        let mut place = std::pin::pin!(self.places.acquire());
        loop {
            let last_entry = *self.last_entry.lock();
            if let Ok(place) = timeout_at(last_entry + STANDSTILL, &mut place).await {
                *self.last_entry.lock() = Instant::now();
                return place.ok();
            }
            if *self.last_entry.lock() == last_entry {
                return None;
            }
        }
    }
}
