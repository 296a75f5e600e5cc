//! Blocks that were fetched and then abandoned by their peers, before they could be validated.
//!
//! They stay on disk until pruning passes them, so once there are many, none is fetched out of order.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use bitcoin::BlockHash;

use crate::net::limits;
use crate::net::logic::context::Context;
use crate::net::logic::headers::HeaderManager;

#[derive(Default)]
pub struct AbandonedBlocks {
    /// The size of each block that has come and is not validated.
    unvalidated: HashMap<BlockHash, usize>,
    next_count: Duration,
    are_too_many: bool,
}

impl AbandonedBlocks {
    pub fn block_received(&mut self, hash: BlockHash, bytes: usize) {
        self.unvalidated.insert(hash, bytes);
    }

    pub fn are_too_many(&self) -> bool {
        self.are_too_many
    }

    pub fn count_soon(&mut self) {
        self.next_count = Duration::ZERO;
    }

    /// Counts them, at most once a tick. `storing` are the blocks on their way to the disk.
    pub fn count(&mut self, cx: &Context, headers: &HeaderManager, storing: &HashSet<BlockHash>) {
        if cx.now < self.next_count {
            return;
        }
        self.next_count = cx.now + cx.timeouts.tick();
        let index = cx.engine.chain.read();
        self.unvalidated.retain(|hash, _| {
            storing.contains(hash) || index.has_body(*hash) && !index.is_validated(*hash)
        });
        let tips: Vec<_> = headers.tips(&index).map(|(_, tip)| tip).collect();
        let is_abandoned = |hash: BlockHash| {
            let block = index.headers.get(hash).map(|entry| entry.id());
            block.is_some_and(|block| !tips.iter().any(|tip| index.headers.contains(tip, block)))
        };
        let abandoned = (self.unvalidated.iter()).filter(|(hash, _)| is_abandoned(**hash));
        let sizes: Vec<_> = abandoned.take(limits::ABANDONED_BLOCKS).collect();
        self.are_too_many = sizes.len() == limits::ABANDONED_BLOCKS
            || sizes.iter().map(|(_, bytes)| **bytes).sum::<usize>() >= limits::ABANDONED_BYTES;
    }
}
