//! The node's time of day, which `setmocktime` can fix.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

#[derive(Default)]
pub struct Clock {
    mock: AtomicU64,
}

impl Clock {
    /// Seconds since 1970.
    pub fn now(&self) -> u64 {
        match self.mock.load(Ordering::Relaxed) {
            0 => SystemTime::now()
                .duration_since(UNIX_EPOCH)
                .map_or(0, |time| time.as_secs()),
            mock => mock,
        }
    }

    /// Stops the clock at `time`; 0 goes back to the system's time.
    pub fn set_mock(&self, time: u64) {
        self.mock.store(time, Ordering::Relaxed);
    }
}
