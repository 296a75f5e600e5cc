//! A chain state: a coin set, and the stretch of blocks that made it.

use bitcoin::BlockHash;
use secureprune_accumulator::Element;

use crate::consensus::{Anchor, BlockId, Height};
use crate::store::records::{SetId, StateRecord};
use crate::store::{CoinDigest, LoadedSet};

/// One of the two states that a node can have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Slot {
    /// Validated from genesis, or from a snapshot that k validated blocks confirm.
    Live,
    /// From a snapshot, and still provisional.
    Staged,
}

#[derive(Debug, Clone)]
pub struct State {
    pub(super) record: StateRecord,
    pub(super) digest: CoinDigest,
    tip: BlockId,
    base: BlockId,
}

impl State {
    pub(super) fn new(record: StateRecord, digest: CoinDigest, genesis: BlockHash) -> Self {
        let id = |anchor: &Option<Anchor>, height| BlockId {
            hash: anchor.as_ref().map_or(genesis, Anchor::block_hash),
            height,
        };
        Self {
            tip: id(&record.tip, record.tip_height),
            base: id(&record.base, record.base_height),
            record,
            digest,
        }
    }

    /// The state whose coins are `loaded`, and whose base and tip are the block of `anchor`.
    pub(super) fn of_snapshot(loaded: LoadedSet, block: BlockId, anchor: Anchor) -> Self {
        Self {
            record: StateRecord {
                set: loaded.set,
                shown: false,
                coins: loaded.coins,
                first_held: block.height + 1,
                base_height: block.height,
                base: Some(anchor.clone()),
                tip_height: block.height,
                tip: Some(anchor),
            },
            digest: loaded.digest,
            tip: block,
            base: block,
        }
    }

    /// Moves the tip to `tip`, whose anchor is `anchor`.
    pub(super) fn set_tip(&mut self, tip: BlockId, anchor: Option<Anchor>) {
        (self.tip, self.record.tip_height, self.record.tip) = (tip, tip.height, anchor);
    }

    pub(super) fn set_base(&mut self, base: BlockId, anchor: Anchor) {
        (self.base, self.record.base_height, self.record.base) = (base, base.height, Some(anchor));
    }

    pub(super) fn set(&self) -> SetId {
        self.record.set
    }

    /// Whether `other` is this state at another time, and not another state.
    pub fn is_same_set(&self, other: &Self) -> bool {
        self.set() == other.set()
    }

    /// The last validated block.
    pub fn tip(&self) -> BlockId {
        self.tip
    }

    /// The tip's anchor. Genesis has none.
    pub fn anchor(&self) -> Option<&Anchor> {
        self.record.tip.as_ref()
    }

    /// The accumulator of the coins.
    pub fn accumulator(&self) -> Element {
        Anchor::accumulator_of(self.anchor())
    }

    /// The block of the snapshot that this state stands on, or genesis. It cannot be undone.
    pub fn base(&self) -> BlockId {
        self.base
    }

    /// The height from which every block is held: 0 until the node prunes or joins.
    pub fn first_held(&self) -> Height {
        self.record.first_held
    }

    /// The number of coins.
    pub fn coins(&self) -> u64 {
        self.record.coins
    }
}
