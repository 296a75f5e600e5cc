//! The requests that one peer has yet to answer, and whether it is keeping up with them.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_bitcoin::snapshot::ManifestHash;

use crate::consensus::Hints;
use crate::net::limits::{self, Timeouts};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Item {
    Block(BlockHash),
    Manifest(ManifestHash),
    Chunk(ManifestHash, u32),
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Block(hash) => write!(f, "block {hash}"),
            Self::Manifest(hash) => write!(f, "manifest {hash}"),
            Self::Chunk(_, index) => write!(f, "chunk {index}"),
        }
    }
}

struct Request {
    item: Item,
    sent_at: Duration,
    /// The item has come, but an older request is still open.
    is_answered: bool,
    /// Another peer has sent the item, or this one has answered a later ping.
    is_overtaken: bool,
    /// The hints that have come ahead of a block. They are optional, so nothing waits for them.
    hints: Hints,
}

/// Only an answer to the oldest request makes room for more. So a peer can neither hide one
/// withheld block behind many others, nor pile up blocks that wait for it.
pub struct InFlight {
    /// Oldest first. The first is never an answered one.
    requests: VecDeque<Request>,
    /// After this time the peer is late. Each answer extends it.
    deadline: Duration,
    /// When the oldest request became the oldest.
    since: Duration,
    /// It is asked for nothing until then.
    backoff_until: Duration,
    /// Grows while chunks come in time, so that a slow link has no long queue.
    chunk_window: usize,
    /// Its answers that we are still storing.
    storing: usize,
    failures: u32,
    /// It is a stock peer that has sent headers since the last plan.
    is_announcing: bool,
    /// The last blocks that it was asked for and no longer owes. They are welcome all the same.
    waived: VecDeque<BlockHash>,
}

impl InFlight {
    pub fn new(failures: u32) -> Self {
        Self {
            requests: VecDeque::new(),
            deadline: Duration::ZERO,
            since: Duration::ZERO,
            backoff_until: Duration::ZERO,
            chunk_window: 2,
            storing: 0,
            failures,
            is_announcing: false,
            waived: VecDeque::new(),
        }
    }

    pub fn add(&mut self, item: Item, now: Duration, timeouts: Timeouts) {
        if self.requests.is_empty() {
            (self.since, self.deadline) = (now, now + timeouts.answer());
        }
        self.requests.push_back(Request {
            item,
            sent_at: now,
            is_answered: false,
            is_overtaken: false,
            hints: Hints::NONE,
        });
    }

    fn unanswered(&mut self, item: Item) -> Option<&mut Request> {
        let mut requests = self.requests.iter_mut();
        requests.find(|request| request.item == item && !request.is_answered)
    }

    /// Keeps `hints` until `block` comes, if it is in flight.
    pub fn set_hints(&mut self, block: BlockHash, hints: Hints) {
        if let Some(request) = self.unanswered(Item::Block(block)) {
            request.hints = hints;
        }
    }

    /// The hints for a block that has just come. Call it before [`Self::complete`].
    pub fn take_hints(&mut self, block: BlockHash) -> Hints {
        let request = self.unanswered(Item::Block(block));
        let hints = request.map(|request| std::mem::take(&mut request.hints));
        hints.unwrap_or_default()
    }

    /// Notes an answer of `bytes`. False if the item was not in flight.
    pub fn complete(
        &mut self,
        item: Item,
        bytes: usize,
        now: Duration,
        timeouts: Timeouts,
    ) -> bool {
        let Some(request) = self.unanswered(item) else {
            return false;
        };
        request.is_answered = true;
        let is_late = now > self.deadline;
        if is_late {
            self.count_failure();
        }
        if matches!(item, Item::Chunk(..)) {
            let grown = (self.chunk_window + 1).min(limits::CHUNKS_IN_FLIGHT);
            self.chunk_window = if is_late { 1 } else { grown };
        }
        self.deadline = (self.deadline + timeouts.extension(bytes)).min(now + timeouts.answer());
        while self.requests.front().is_some_and(|first| first.is_answered) {
            self.requests.pop_front();
            self.since = now;
        }
        true
    }

    /// Stops waiting for the blocks that `is_moot` picks. That costs the peer its place in the order
    /// of asking, so it cannot hold up one request after another this way.
    pub fn waive(
        &mut self,
        is_moot: impl Fn(BlockHash) -> bool,
        now: Duration,
        timeouts: Timeouts,
    ) {
        let blocks = self.items().filter_map(|item| match item {
            Item::Block(hash) => is_moot(hash).then_some(hash),
            _ => None,
        });
        for hash in blocks.collect::<Vec<_>>() {
            self.complete(Item::Block(hash), 0, now, timeouts);
            self.count_failure();
            if self.waived.len() >= limits::BLOCKS_IN_FLIGHT {
                self.waived.pop_front();
            }
            self.waived.push_back(hash);
        }
    }

    /// Whether the request for a block that has come was waived. That holds for one copy.
    pub fn take_waived(&mut self, block: BlockHash) -> bool {
        let place = self.waived.iter().position(|hash| *hash == block);
        place.and_then(|place| self.waived.remove(place)).is_some()
    }

    pub fn set_announcing(&mut self, is_announcing: bool) {
        self.is_announcing = is_announcing;
    }

    pub fn is_announcing(&self) -> bool {
        self.is_announcing
    }

    /// How many of its answers were late, or were `notfound` for a block that it claims.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    pub fn count_failure(&mut self) {
        self.failures = self.failures.saturating_add(1);
    }

    /// One of its answers has gone to a job that stores it.
    pub fn store_started(&mut self) {
        self.storing += 1;
    }

    pub fn store_finished(&mut self) {
        self.storing -= 1;
    }

    /// While we are storing its answers we may not be reading the rest, so its deadlines move too.
    pub fn time_passed(&mut self, time: Duration) {
        if self.storing > 0 {
            self.deadline += time;
            self.since += time;
        }
    }

    /// The items that have not come, oldest first.
    pub fn items(&self) -> impl Iterator<Item = Item> {
        let open = self.requests.iter().filter(|request| !request.is_answered);
        open.map(|request| request.item)
    }

    pub fn contains(&self, item: Item) -> bool {
        self.items().any(|open| open == item)
    }

    /// Another peer has sent `item`.
    pub fn overtake(&mut self, item: Item) {
        for request in &mut self.requests {
            request.is_overtaken |= request.item == item;
        }
    }

    /// The peer has answered a ping sent at `time`, so a slow link is not what holds the rest up.
    pub fn overtake_before(&mut self, time: Duration) {
        for request in &mut self.requests {
            request.is_overtaken |= request.sent_at < time;
        }
    }

    /// Treats the peer as late for a while. False if that is so already.
    pub fn back_off(&mut self, now: Duration, timeouts: Timeouts) -> bool {
        let is_new = now >= self.backoff_until;
        if is_new {
            self.backoff_until = now + timeouts.answer();
        }
        is_new
    }

    /// A late peer is asked for nothing more, and its items are requested from others.
    pub fn is_late(&self, now: Duration) -> bool {
        now < self.backoff_until || (!self.requests.is_empty() && now > self.deadline)
    }

    /// Whether a ping would tell us if the peer is slow or is withholding.
    pub fn needs_ping(&self, now: Duration) -> bool {
        let oldest = self.requests.front();
        now > self.deadline && oldest.is_some_and(|oldest| !oldest.is_overtaken)
    }

    /// The item for which the peer is to be dropped.
    pub fn stalled_on(&self, now: Duration, timeouts: Timeouts) -> Option<Item> {
        let oldest = self.requests.front().filter(|_| self.storing == 0)?;
        let limit = if oldest.is_overtaken {
            timeouts.grace()
        } else {
            timeouts.stall()
        };
        (now > self.since + limit).then_some(oldest.item)
    }

    /// How many blocks to ask for now. They go out in batches, once half the room is free.
    pub fn room_for_blocks(&self, now: Duration) -> usize {
        let room = self.room(now, limits::BLOCKS_IN_FLIGHT, |item| {
            matches!(item, Item::Block(_))
        });
        if room >= limits::BLOCKS_IN_FLIGHT / 2 {
            room
        } else {
            0
        }
    }

    /// How many more blocks make `limit`, whether or not the peer is late.
    pub fn blocks_short_of(&self, limit: usize) -> usize {
        let blocks = (self.requests.iter()).filter(|it| matches!(it.item, Item::Block(_)));
        limit.saturating_sub(blocks.count())
    }

    pub fn room_for_chunks(&self, now: Duration) -> usize {
        self.room(now, self.chunk_window, |item| {
            matches!(item, Item::Chunk(..))
        })
    }

    pub fn has_room_for_manifest(&self, now: Duration) -> bool {
        self.room(now, 1, |item| matches!(item, Item::Manifest(_))) > 0
    }

    fn room(&self, now: Duration, limit: usize, counts: impl Fn(Item) -> bool) -> usize {
        if self.is_late(now) {
            return 0;
        }
        limit.saturating_sub(self.requests.iter().filter(|r| counts(r.item)).count())
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    const TIMEOUTS: Timeouts = Timeouts(Duration::from_secs(2));

    fn block(number: u8) -> Item {
        Item::Block(BlockHash::from_byte_array([number; 32]))
    }

    fn asked_for(blocks: u8) -> InFlight {
        let mut in_flight = InFlight::new(0);
        (0..blocks).for_each(|number| in_flight.add(block(number), Duration::ZERO, TIMEOUTS));
        in_flight
    }

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn a_slow_peer_becomes_late_though_no_one_gap_is_long() {
        let mut in_flight = asked_for(64);
        for second in 1..=3 {
            assert!(in_flight.complete(block(second - 1), 1_300, at(second.into()), TIMEOUTS));
        }
        assert!(in_flight.is_late(at(3)));
        assert_eq!(in_flight.stalled_on(at(60), TIMEOUTS), None);
    }

    #[test]
    fn later_blocks_do_not_cover_for_a_withheld_one() {
        let mut in_flight = asked_for(64);
        assert!((1..64).all(|number| in_flight.complete(block(number), 1_300, at(1), TIMEOUTS)));
        assert_eq!(in_flight.room_for_blocks(at(1)), 0);
        assert_eq!(in_flight.stalled_on(at(61), TIMEOUTS), Some(block(0)));
        assert!(in_flight.complete(block(0), 1_300, at(61), TIMEOUTS));
        assert_eq!(in_flight.room_for_blocks(at(61)), 64);
    }

    #[test]
    fn a_skipped_request_is_given_less_time_than_a_slow_link() {
        let mut in_flight = asked_for(1);
        assert!(in_flight.needs_ping(at(3)));
        assert_eq!(in_flight.stalled_on(at(11), TIMEOUTS), None);
        in_flight.overtake_before(at(3));
        assert_eq!(in_flight.stalled_on(at(11), TIMEOUTS), Some(block(0)));
    }
}
