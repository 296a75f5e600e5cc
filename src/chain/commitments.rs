//! Finding the committing blocks of a chain, among the blocks held.

use std::collections::BTreeSet;

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::retention::{Commitments, Retention, Schedule};

use super::{BlockIndex, Chain, State};
use crate::base::disk::StoreError;
use crate::consensus::{Anchor, BlockId, Entry, Form, Height};

/// The held blocks that commit, on any branch. None in the header form, where all do.
pub(super) struct Committing(Option<BTreeSet<(Height, BlockHash)>>);

impl Committing {
    pub fn new(form: Form) -> Self {
        Self((form == Form::Coinbase).then(BTreeSet::new))
    }

    pub fn set(&mut self, BlockId { hash, height }: BlockId, commits: bool) {
        match &mut self.0 {
            Some(blocks) if commits => drop(blocks.insert((height, hash))),
            Some(blocks) => drop(blocks.remove(&(height, hash))),
            None => {}
        }
    }
}

/// The blocks from a state's base to `tip`.
struct Stretch<'a> {
    index: &'a BlockIndex,
    base: Height,
    tip: &'a Entry,
}

impl Stretch<'_> {
    /// The heights from `low` to `high` at which a block commits. None if all do.
    fn within(&self, low: u32, high: u32) -> Option<impl DoubleEndedIterator<Item = u32>> {
        let key = |height, byte| (Height::new(height), BlockHash::from_byte_array([byte; 32]));
        let blocks = self.index.committing.0.as_ref()?;
        let blocks = blocks.range(key(low.min(high), 0)..=key(high, 0xff));
        let ids = blocks.map(|&(height, hash)| BlockId { hash, height });
        let on_chain = ids.filter(|id| self.index.headers.contains(self.tip, *id));
        Some(on_chain.map(|id| id.height.to_u32()))
    }
}

/// Nothing is built below the base, so every block there may count as committing.
impl Commitments for Stretch<'_> {
    fn first_from(&self, height: u32) -> Option<u32> {
        let tip = self.tip.height.to_u32();
        match self.within(height, tip) {
            _ if height > tip => None,
            Some(mut found) if height > self.base.to_u32() => found.next(),
            _ => Some(height),
        }
    }

    fn last_up_to(&self, height: u32) -> Option<u32> {
        let base = self.base.to_u32();
        match self.within(base, height) {
            Some(mut found) if height > base => Some(found.next_back().unwrap_or(base)),
            _ => Some(height),
        }
    }
}

impl BlockIndex {
    fn stretch<'a>(&'a self, state: &State, tip: BlockId) -> Stretch<'a> {
        Stretch {
            index: self,
            base: state.base().height,
            tip: self.pinned(tip.hash),
        }
    }

    /// Where the snapshots of the live chain belong.
    pub fn snapshot_schedule(&self, retention: Retention) -> Schedule {
        let tip = self.live.tip();
        retention.schedule(tip.height.to_u32(), &self.stretch(&self.live, tip))
    }

    /// The last committing block up to `block`, or genesis. The blocks from the base of `state` to
    /// `block` must be held.
    pub fn last_commitment(&self, state: &State, block: BlockId) -> BlockId {
        let stretch = self.stretch(state, block);
        let height = stretch.last_up_to(block.height.to_u32()).map(Height::new);
        let found = height.and_then(|height| self.headers.ancestor(stretch.tip, height));
        found.map_or(state.base(), Entry::id)
    }
}

impl Chain {
    /// [`BlockIndex::last_commitment`], with its anchor. Genesis has none.
    pub(super) fn needed_anchor(
        &self,
        state: &State,
        block: BlockId,
    ) -> Result<(BlockId, Option<Anchor>), StoreError> {
        let id = self.read().last_commitment(state, block);
        let anchor = if id == state.anchored() {
            state.anchor().cloned()
        } else if id == state.base() {
            state.record.base.clone()
        } else {
            self.needed_block(id)?.anchor()
        };
        Ok((id, anchor))
    }
}
