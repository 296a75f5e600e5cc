//! The pings of one connection.

use std::time::Duration;

use crate::net::{PeerInfo, limits};

#[derive(Default)]
pub struct Ping {
    /// The nonce of the ping that is not answered yet, and when it was sent.
    open: Option<(u64, Duration)>,
    next: Duration,
    last: Option<Duration>,
    least: Option<Duration>,
}

impl Ping {
    pub fn schedule(&mut self, time: Duration) {
        self.next = time;
    }

    /// Only one is open at a time. One that `is_urgent` does not wait for the interval.
    pub fn is_due(&self, now: Duration, is_urgent: bool) -> bool {
        self.open.is_none() && (is_urgent || now >= self.next)
    }

    pub fn sent(&mut self, nonce: u64, now: Duration) {
        (self.open, self.next) = (Some((nonce, now)), now + limits::PING_INTERVAL);
    }

    /// When the ping was sent, if `nonce` is that of the open one.
    pub fn received_pong(&mut self, nonce: u64, now: Duration) -> Option<Duration> {
        let (_, sent) = self.open.take_if(|(open, _)| *open == nonce)?;
        let time = now - sent;
        self.last = Some(time);
        self.least = Some(self.least.map_or(time, |least| least.min(time)));
        Some(sent)
    }

    pub fn has_timed_out(&self, now: Duration) -> bool {
        self.open
            .is_some_and(|(_, sent)| now > sent + limits::PING_TIMEOUT)
    }

    pub fn describe(&self, info: &mut PeerInfo, now: Duration) {
        (info.ping, info.min_ping) = (self.last, self.least);
        info.ping_wait = self.open.map(|(_, sent)| now - sent);
    }
}
