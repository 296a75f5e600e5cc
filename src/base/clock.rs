//! The node's time of day, which `setmocktime` can fix.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

#[derive(Default)]
pub struct Clock {
    mock: AtomicU64,
    skipped: AtomicU64,
}

impl Clock {
    /// Seconds since 1970.
    pub fn now(&self) -> u64 {
        self.mocked().unwrap_or_else(|| {
            let time = SystemTime::now().duration_since(UNIX_EPOCH);
            time.map_or(0, |time| time.as_secs())
        })
    }

    /// The time at which the clock has been stopped, if it has.
    pub fn mocked(&self) -> Option<u64> {
        Some(self.mock.load(Ordering::Relaxed)).filter(|time| *time != 0)
    }

    /// The seconds by which periodic chores have been brought forward. A chore's timer adds them.
    pub fn skipped(&self) -> u64 {
        self.skipped.load(Ordering::Relaxed)
    }

    pub fn skip(&self, seconds: u16) {
        self.skipped.fetch_add(seconds.into(), Ordering::Relaxed);
    }

    /// Stops the clock at `time`; 0 goes back to the system's time.
    pub fn set_mock(&self, time: u64) {
        self.mock.store(time, Ordering::Relaxed);
    }
}
