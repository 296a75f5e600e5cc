//! How far the clocks of the peers that we dial are from ours. It is reported, and never applied.

use std::collections::VecDeque;

/// As in Bitcoin Core: how many samples are kept, and how many it takes to say anything.
const KEPT: usize = 50;
const NEEDED: usize = 5;

/// In seconds, newest first.
#[derive(Default)]
pub struct TimeOffsets(VecDeque<i64>);

impl TimeOffsets {
    pub fn add(&mut self, offset: i64) {
        self.0.push_front(offset);
        self.0.truncate(KEPT);
    }

    pub fn median(&self) -> i64 {
        let mut sorted = Vec::from(self.0.clone());
        sorted.sort_unstable();
        match sorted.len() {
            ..NEEDED => 0,
            count => sorted[count / 2],
        }
    }
}
