//! The requests that one peer has yet to answer, and whether it is keeping up with them.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_bitcoin::snapshot::ManifestHash;

use super::pace::{Intake, Pace};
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
    /// No other was open then.
    is_alone: bool,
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
    /// What the messages that are still coming add to that, for now.
    slack: Duration,
    /// When the oldest request became the oldest.
    since: Duration,
    /// The most that has come of one long message since then.
    longest_message: usize,
    pace: Pace,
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
            slack: Duration::ZERO,
            since: Duration::ZERO,
            longest_message: 0,
            pace: Pace::default(),
            backoff_until: Duration::ZERO,
            chunk_window: limits::CHUNKS_IN_FLIGHT / 2,
            storing: 0,
            failures,
            is_announcing: false,
            waived: VecDeque::new(),
        }
    }

    pub fn add(&mut self, item: Item, now: Duration, timeouts: Timeouts) {
        let is_alone = self.requests.is_empty();
        if is_alone {
            (self.since, self.deadline) = (now, now + timeouts.answer());
            self.longest_message = 0;
        }
        self.requests.push_back(Request {
            item,
            sent_at: now,
            is_alone,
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
        let (is_alone, time) = (request.is_alone, now.saturating_sub(request.sent_at));
        let is_late = self.is_past_deadline(now);
        // A refusal shows nothing of the link, and a late answer nothing of its length.
        if bytes > 0 {
            let round_trip = (is_alone && !is_late).then_some(time);
            (self.pace).answered(bytes, matches!(item, Item::Block(_)), round_trip, now);
        }
        if is_late {
            self.count_failure();
        }
        if matches!(item, Item::Chunk(..)) {
            let grown = (self.chunk_window + 1).min(limits::CHUNKS_IN_FLIGHT);
            self.chunk_window = if is_late { 1 } else { grown };
        }
        self.extend(timeouts.extension(bytes), now, timeouts);
        while self.requests.front().is_some_and(|first| first.is_answered) {
            self.requests.pop_front();
            (self.since, self.longest_message) = (now, 0);
        }
        true
    }

    fn extend(&mut self, time: Duration, now: Duration, timeouts: Timeouts) {
        self.deadline = (self.deadline + time).min(now + timeouts.answer());
    }

    fn is_past_deadline(&self, now: Duration) -> bool {
        now > self.deadline + self.slack
    }

    /// `bytes` have come of a message that takes long. 0 says that it is whole.
    pub fn set_arriving(&mut self, bytes: usize, now: Duration) {
        self.pace.set_arriving(bytes, now);
        self.longest_message = self.longest_message.max(bytes);
    }

    /// `None` unless the peer is sending.
    pub fn intake(&self, now: Duration, timeouts: Timeouts) -> Option<Intake> {
        self.pace.intake(now, timeouts)
    }

    /// Asking others helps only if our own link has room. So a peer that is sending is credited with
    /// `all` that the peers have sent. Only answers count for good, so junk buys little time.
    pub fn share_in(&mut self, all: Intake, now: Duration, timeouts: Timeouts) {
        let own = self.intake(now, timeouts);
        self.slack = Duration::ZERO;
        if let Some(own) = own.filter(|_| !self.requests.is_empty()) {
            self.extend(
                timeouts.transfer(all.delivered - own.delivered),
                now,
                timeouts,
            );
            self.slack = timeouts.transfer(all.arriving).min(timeouts.grace());
        }
        self.pace.start_next_intake();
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
            if self.waived.len() >= limits::FAR_BLOCKS_IN_FLIGHT {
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
        now < self.backoff_until || (!self.requests.is_empty() && self.is_past_deadline(now))
    }

    /// Whether a ping would tell us if the peer is slow or is withholding.
    pub fn needs_ping(&self, now: Duration) -> bool {
        let oldest = self.requests.front();
        self.is_past_deadline(now) && oldest.is_some_and(|oldest| !oldest.is_overtaken)
    }

    /// The item for which the peer is to be dropped.
    pub fn stalled_on(&self, now: Duration, timeouts: Timeouts) -> Option<Item> {
        let oldest = self.requests.front().filter(|_| self.storing == 0)?;
        let limit = if oldest.is_overtaken {
            timeouts.grace()
        } else {
            timeouts.stall()
        };
        (now > self.since + limit + timeouts.trickle(self.longest_message)).then_some(oldest.item)
    }

    /// How many blocks to ask for now. They go out in batches.
    ///
    /// A peer that is busy with chunks gets none. Blocks cannot be validated before their snapshot,
    /// so they must not hold it up.
    pub fn room_for_blocks(&self, now: Duration) -> usize {
        let room = self.room(now, self.pace.block_window(), |item| {
            matches!(item, Item::Block(_))
        });
        if room >= limits::BLOCKS_IN_FLIGHT / 2 && self.room_for_chunks(now) > 0 {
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

    /// Tells `in_flight` each second what the peers have sent, and returns when it becomes late.
    fn late_at(
        in_flight: &mut InFlight,
        mut each_second: impl FnMut(&mut InFlight, u64) -> Intake,
    ) -> Option<u64> {
        (1..60).find(|&second| {
            let all = each_second(in_flight, second);
            in_flight.share_in(all, at(second), TIMEOUTS);
            in_flight.is_late(at(second))
        })
    }

    #[test]
    fn a_peer_that_is_sending_is_not_late_while_others_fill_our_link() {
        let beside_others = |own_rate: usize, delivered| {
            late_at(&mut asked_for(1), |in_flight, second| {
                let arriving = own_rate * second as usize;
                in_flight.set_arriving(arriving, at(second));
                Intake {
                    delivered,
                    arriving,
                }
            })
        };
        assert_eq!(beside_others(15_000, 110_000), None);
        assert_eq!(beside_others(15_000, 0), Some(3));
        assert_eq!(beside_others(0, 110_000), Some(3));
    }

    #[test]
    fn junk_buys_no_more_than_the_grace_time() {
        let late = late_at(&mut asked_for(1), |in_flight, second| {
            let arriving = 1_000_000 * (1 + second as usize % 4);
            in_flight.set_arriving(arriving, at(second));
            Intake {
                delivered: 0,
                arriving,
            }
        });
        assert_eq!(late, Some(13));
    }

    #[test]
    fn a_peer_is_not_dropped_in_the_middle_of_a_long_answer() {
        let mut in_flight = asked_for(1);
        in_flight.overtake(block(0));
        for second in 1..=256 {
            in_flight.set_arriving(15_625 * second as usize, at(second));
            assert_eq!(in_flight.stalled_on(at(second), TIMEOUTS), None);
        }
        assert_eq!(in_flight.stalled_on(at(500), TIMEOUTS), Some(block(0)));
    }

    #[test]
    fn blocks_wait_until_the_last_chunks_are_asked_for() {
        let mut in_flight = InFlight::new(0);
        for index in 0..in_flight.room_for_chunks(at(0)) as u32 {
            assert_eq!(in_flight.room_for_blocks(at(0)), 64);
            in_flight.add(Item::Chunk(ManifestHash([0; 32]), index), at(0), TIMEOUTS);
        }
        assert_eq!(in_flight.room_for_blocks(at(0)), 0);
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
