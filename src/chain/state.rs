//! A chain state: a coin set, and the stretch of blocks that made it.

use bitcoin::BlockHash;
use secureprune_accumulator::Element;

use crate::consensus::{Anchor, BlockId, Height};
use crate::store::records::{BacklogId, SetId, StateRecord};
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
    anchored: BlockId,
    base: BlockId,
}

impl State {
    pub(super) fn new(record: StateRecord, digest: CoinDigest, genesis: BlockHash) -> Self {
        let id = |anchor: &Option<Anchor>, height| BlockId {
            hash: anchor.as_ref().map_or(genesis, Anchor::block_hash),
            height,
        };
        Self {
            anchored: id(&record.anchor, record.anchor_height),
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
                anchor_height: block.height,
                anchor: Some(anchor),
                plain_tip: None,
            },
            digest: loaded.digest,
            anchored: block,
            base: block,
        }
    }

    /// Moves the tip to `tip`, a committing block or genesis, whose anchor is `anchor`.
    pub(super) fn set_anchor(&mut self, tip: BlockId, anchor: Option<Anchor>) {
        (self.record.anchor_height, self.record.anchor) = (tip.height, anchor);
        (self.anchored, self.record.plain_tip) = (tip, None);
    }

    /// Moves the tip to `tip`, which has the same last committing block.
    pub(super) fn set_tip(&mut self, tip: BlockId) {
        self.record.plain_tip = Some(tip).filter(|tip| *tip != self.anchored);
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
        self.record.plain_tip.unwrap_or(self.anchored)
    }

    /// The last committing block, or genesis. In the header form that is the tip.
    pub fn anchored(&self) -> BlockId {
        self.anchored
    }

    pub(super) fn backlog_id(&self) -> BacklogId {
        BacklogId {
            set: self.set(),
            since: self.anchored.height,
        }
    }

    /// The anchor of [`Self::anchored`]. Genesis has none.
    pub fn anchor(&self) -> Option<&Anchor> {
        self.record.anchor.as_ref()
    }

    /// The accumulator of the last committed set.
    pub fn accumulator(&self) -> Element {
        accumulator_of(self.anchor())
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

/// The accumulator at a block. Genesis has no anchor, and no coins.
pub(super) fn accumulator_of(anchor: Option<&Anchor>) -> Element {
    anchor.map_or(Element::GENERATOR, Anchor::accumulator)
}
