//! The latest blocks in decoded form, so that a block is decoded once on its way in.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use bitcoin::BlockHash;

use super::FullBlock;

/// Counted by encoded size; decoded blocks take about three times that.
const CAPACITY: usize = 12 << 20;

#[derive(Default)]
pub struct BlockCache {
    blocks: HashMap<BlockHash, Arc<FullBlock>>,
    /// Oldest first, with sizes. It may still name blocks that were removed.
    order: VecDeque<(BlockHash, usize)>,
    bytes: usize,
}

impl BlockCache {
    pub fn get(&self, hash: BlockHash) -> Option<Arc<FullBlock>> {
        self.blocks.get(&hash).cloned()
    }

    pub fn insert(&mut self, block: Arc<FullBlock>) {
        self.bytes += block.size;
        self.order.push_back((block.hash, block.size));
        self.blocks.insert(block.hash, block);
        while self.bytes > CAPACITY
            && let Some((hash, size)) = self.order.pop_front()
        {
            self.bytes -= size;
            self.remove(hash);
        }
    }

    pub fn remove(&mut self, hash: BlockHash) {
        self.blocks.remove(&hash);
    }
}
