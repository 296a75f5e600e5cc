//! Blocks that have come, but may not go to the disk until their branch is whole.
//!
//! They wait in memory. Of those that do not fit, only the fact that they came is kept, and they are
//! fetched a second time. So a branch of any length can be had, and one with a gap costs no disk.

use std::collections::HashMap;

use bitcoin::BlockHash;

use crate::chain::BlockIndex;
use crate::consensus::Entry;
use crate::net::{PeerId, limits};

/// Each has a header, so `-maxbareheaders` bounds their number.
#[derive(Default)]
pub struct WaitingBlocks {
    blocks: HashMap<BlockHash, Waiting>,
    bytes: usize,
}

enum Waiting {
    /// With its sender.
    Kept(PeerId, Vec<u8>),
    /// It did not fit.
    Seen,
    /// It did not fit, and its branch is whole, so the next copy is stored.
    Cleared,
}

impl WaitingBlocks {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// Whether it has come, and need not be fetched for now.
    pub fn contains(&self, hash: BlockHash) -> bool {
        self.has_come(hash) && !self.is_cleared(hash)
    }

    pub fn has_come(&self, hash: BlockHash) -> bool {
        self.blocks.contains_key(&hash)
    }

    pub fn is_cleared(&self, hash: BlockHash) -> bool {
        matches!(self.blocks.get(&hash), Some(Waiting::Cleared))
    }

    pub fn add(&mut self, hash: BlockHash, sender: PeerId, block: Vec<u8>) {
        self.blocks.entry(hash).or_insert_with(|| {
            if self.bytes + block.len() > limits::WAITING_BYTES {
                return Waiting::Seen;
            }
            self.bytes += block.len();
            Waiting::Kept(sender, block)
        });
    }

    /// The block may be stored now. Returns it with its sender, if it was kept.
    pub fn release(&mut self, hash: BlockHash) -> Option<(PeerId, Vec<u8>)> {
        match std::mem::replace(self.blocks.get_mut(&hash)?, Waiting::Cleared) {
            Waiting::Kept(sender, block) => {
                self.bytes -= block.len();
                Some((sender, block))
            }
            Waiting::Seen | Waiting::Cleared => None,
        }
    }

    pub fn remove(&mut self, hash: BlockHash) {
        self.release(hash);
        self.blocks.remove(&hash);
    }

    /// Forgets those that lead to none of `tips`.
    pub fn keep_only(&mut self, index: &BlockIndex, tips: &[&Entry]) {
        let is_wanted = |block: &Entry| {
            !index.has_body(block.hash)
                && tips
                    .iter()
                    .any(|tip| index.headers.contains(tip, block.id()))
        };
        let hashes = self.blocks.keys().copied();
        let left = hashes.filter(|hash| !index.headers.get(*hash).is_some_and(is_wanted));
        for hash in left.collect::<Vec<_>>() {
            self.remove(hash);
        }
    }
}
