//! The pings of one connection. Each `time` is that of the connections' timer, which can jump.

use std::time::Duration;

use tracing::debug;

use crate::net::{PeerId, PeerInfo, limits};

#[derive(Default)]
pub struct Ping {
    open: Option<Open>,
    next: Duration,
    last: Option<Duration>,
    least: Option<Duration>,
}

/// A ping that is not answered yet.
#[derive(Clone, Copy)]
struct Open {
    /// Never 0.
    nonce: u64,
    time: Duration,
    /// When it was sent, in the time since the start.
    sent: Duration,
}

impl Ping {
    pub fn hasten(&mut self) {
        self.next = Duration::ZERO;
    }

    /// Only one is open at a time. One that `is_urgent` does not wait for the interval.
    pub fn is_due(&self, time: Duration, is_urgent: bool) -> bool {
        let has_gone_back = self.next > time + limits::PING_INTERVAL;
        self.open.is_none() && (is_urgent || time >= self.next || has_gone_back)
    }

    pub fn sent(&mut self, nonce: u64, time: Duration, sent: Duration) {
        self.open = Some(Open { nonce, time, sent });
        self.next = time + limits::PING_INTERVAL;
    }

    /// When the ping was sent, if `nonce` is that of the open one. As in Bitcoin Core, a peer that
    /// answers with 0 or with no nonce is taken to be faulty but alive.
    pub fn received_pong(
        &mut self,
        id: PeerId,
        nonce: Option<u64>,
        time: Duration,
    ) -> Option<Duration> {
        let expected = self.open.map_or(0, |open| open.nonce);
        let Some(nonce) = nonce else {
            self.open = None;
            debug!("pong peer={id}: Short payload, {expected:x} expected");
            return None;
        };
        let problem = match self.open.take_if(|_| nonce == expected || nonce == 0) {
            Some(open) if nonce == expected => {
                // The clock may have been set back.
                if let Some(wait) = time.checked_sub(open.time) {
                    self.last = Some(wait);
                    self.least = Some(self.least.map_or(wait, |least| least.min(wait)));
                }
                return Some(open.sent);
            }
            Some(_) => "Nonce zero",
            None if self.open.is_some() => "Nonce mismatch",
            None => "Unsolicited pong without ping",
        };
        debug!("pong peer={id}: {problem}, {expected:x} expected, {nonce:x} received, 8 bytes");
        None
    }

    /// The age of the open ping, if that is past the limit.
    pub fn overdue(&self, time: Duration) -> Option<Duration> {
        self.wait(time).filter(|wait| *wait > limits::PING_TIMEOUT)
    }

    pub fn describe(&self, info: &mut PeerInfo, time: Duration) {
        (info.ping, info.min_ping, info.ping_wait) = (self.last, self.least, self.wait(time));
    }

    fn wait(&self, time: Duration) -> Option<Duration> {
        self.open.map(|open| time.saturating_sub(open.time))
    }
}
