//! What one peer owes us, and whether it is keeping up.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_bitcoin::snapshot::ManifestHash;

use crate::net::limits::{self, Patience};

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

struct Owed {
    item: Item,
    asked_at: Duration,
    /// It has come, but an older request is still open.
    is_paid: bool,
    /// Another peer has sent it, or this one has answered a later ping.
    is_overtaken: bool,
    /// The hints that have come ahead of a block. They are never owed, so nothing waits for them.
    hints: Vec<u16>,
}

/// Only an answer to the oldest request makes room for more. So a peer can neither hide one
/// withheld block behind many others, nor pile up blocks that wait for it.
pub struct Debt {
    /// Oldest first. The first is never paid.
    owed: VecDeque<Owed>,
    /// From this time on the peer is late. Each answer puts it off by what the answer earns.
    due: Duration,
    /// When the oldest request became the oldest.
    since: Duration,
    /// It has denied a block, and is passed over until then.
    rest_until: Duration,
    /// Grows while chunks come in time, so that a slow link has no long queue.
    chunk_window: usize,
    /// Its answers that we are still storing.
    pub storing: usize,
    /// How many of its answers were late or denials. Peers with fewer are asked first.
    pub lapses: u32,
}

impl Default for Debt {
    fn default() -> Self {
        Self {
            owed: VecDeque::new(),
            due: Duration::ZERO,
            since: Duration::ZERO,
            rest_until: Duration::ZERO,
            chunk_window: 2,
            storing: 0,
            lapses: 0,
        }
    }
}

impl Debt {
    pub fn add(&mut self, item: Item, now: Duration, patience: Patience) {
        if self.owed.is_empty() {
            (self.since, self.due) = (now, now + patience.answer());
        }
        self.owed.push_back(Owed {
            item,
            asked_at: now,
            is_paid: false,
            is_overtaken: false,
            hints: Vec::new(),
        });
    }

    fn unpaid(&mut self, item: Item) -> Option<&mut Owed> {
        let mut owed = self.owed.iter_mut();
        owed.find(|owed| owed.item == item && !owed.is_paid)
    }

    /// Keeps `hints` until `block` comes, if the peer owes it.
    pub fn note_hints(&mut self, block: BlockHash, hints: Vec<u16>) {
        if let Some(owed) = self.unpaid(Item::Block(block)) {
            owed.hints = hints;
        }
    }

    /// The hints for a block that is about to be paid.
    pub fn take_hints(&mut self, block: BlockHash) -> Vec<u16> {
        let owed = self.unpaid(Item::Block(block));
        owed.map(|owed| std::mem::take(&mut owed.hints))
            .unwrap_or_default()
    }

    /// Notes an answer of `bytes`. False if the item was not owed.
    pub fn pay(&mut self, item: Item, bytes: usize, now: Duration, patience: Patience) -> bool {
        let Some(owed) = self.unpaid(item) else {
            return false;
        };
        owed.is_paid = true;
        self.lapses = self.lapses.saturating_add((now > self.due).into());
        if matches!(item, Item::Chunk(..)) {
            let grown = (self.chunk_window + 1).min(limits::CHUNKS_IN_FLIGHT);
            self.chunk_window = if now > self.due { 1 } else { grown };
        }
        self.due = (self.due + patience.earned(bytes)).min(now + patience.answer());
        while self.owed.front().is_some_and(|owed| owed.is_paid) {
            self.owed.pop_front();
            self.since = now;
        }
        true
    }

    /// While we are behind with its answers, we may not be reading the rest: `time` is not its fault.
    pub fn excuse(&mut self, time: Duration) {
        if self.storing > 0 {
            self.due += time;
            self.since += time;
        }
    }

    /// The items that have not come, oldest first.
    pub fn open(&self) -> impl Iterator<Item = Item> {
        self.owed
            .iter()
            .filter(|owed| !owed.is_paid)
            .map(|owed| owed.item)
    }

    pub fn overtake(&mut self, item: Item) {
        for owed in &mut self.owed {
            owed.is_overtaken |= owed.item == item;
        }
    }

    /// The peer has answered a ping sent at `time`, so a slow link is not what holds the rest up.
    pub fn overtake_before(&mut self, time: Duration) {
        for owed in &mut self.owed {
            owed.is_overtaken |= owed.asked_at < time;
        }
    }

    /// Passes the peer over for a while. False if it is resting already.
    pub fn rest(&mut self, now: Duration, patience: Patience) -> bool {
        let is_new = now >= self.rest_until;
        if is_new {
            self.rest_until = now + patience.answer();
        }
        is_new
    }

    /// A late peer is asked for nothing more, and what it owes is asked of others.
    pub fn is_late(&self, now: Duration) -> bool {
        now < self.rest_until || (!self.owed.is_empty() && now > self.due)
    }

    /// Whether a ping would tell us if the peer is slow or is withholding.
    pub fn needs_probe(&self, now: Duration) -> bool {
        now > self.due && self.owed.front().is_some_and(|owed| !owed.is_overtaken)
    }

    /// The item for which the peer is to be dropped.
    pub fn stalled_on(&self, now: Duration, patience: Patience) -> Option<Item> {
        let oldest = self.owed.front().filter(|_| self.storing == 0)?;
        let limit = if oldest.is_overtaken {
            patience.grace()
        } else {
            patience.stall()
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
        limit.saturating_sub(self.owed.iter().filter(|owed| counts(owed.item)).count())
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    const PATIENCE: Patience = Patience(Duration::from_secs(2));

    fn block(number: u8) -> Item {
        Item::Block(BlockHash::from_byte_array([number; 32]))
    }

    fn owing(blocks: u8) -> Debt {
        let mut debt = Debt::default();
        (0..blocks).for_each(|number| debt.add(block(number), Duration::ZERO, PATIENCE));
        debt
    }

    fn at(seconds: u64) -> Duration {
        Duration::from_secs(seconds)
    }

    #[test]
    fn a_drip_becomes_late_though_no_one_gap_is_long() {
        let mut debt = owing(64);
        for second in 1..=3 {
            assert!(debt.pay(block(second - 1), 1_300, at(second.into()), PATIENCE));
        }
        assert!(debt.is_late(at(3)));
        assert_eq!(debt.stalled_on(at(60), PATIENCE), None);
    }

    #[test]
    fn later_blocks_do_not_cover_for_a_withheld_one() {
        let mut debt = owing(64);
        assert!((1..64).all(|number| debt.pay(block(number), 1_300, at(1), PATIENCE)));
        assert_eq!(debt.room_for_blocks(at(1)), 0);
        assert_eq!(debt.stalled_on(at(61), PATIENCE), Some(block(0)));
        assert!(debt.pay(block(0), 1_300, at(61), PATIENCE));
        assert_eq!(debt.room_for_blocks(at(61)), 64);
    }

    #[test]
    fn a_skipped_request_is_given_less_time_than_a_slow_link() {
        let mut debt = owing(1);
        assert!(debt.needs_probe(at(3)));
        assert_eq!(debt.stalled_on(at(11), PATIENCE), None);
        debt.overtake_before(at(3));
        assert_eq!(debt.stalled_on(at(11), PATIENCE), Some(block(0)));
    }
}
