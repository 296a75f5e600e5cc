//! Blocks that were fetched and then abandoned by their peers, before they could be validated.
//!
//! They stay on disk until pruning passes them, so once there are many, none is fetched out of order.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::BlockHash;

use super::Logic;
use crate::net::limits;

#[derive(Default)]
pub struct Strays {
    /// The size of each block that has come and is not validated.
    unvalidated: HashMap<BlockHash, usize>,
    next_count: Duration,
    pub are_too_many: bool,
}

impl Strays {
    pub fn note(&mut self, hash: BlockHash, bytes: usize) {
        self.unvalidated.insert(hash, bytes);
    }

    pub fn count_soon(&mut self) {
        self.next_count = Duration::ZERO;
    }
}

impl Logic {
    pub(super) fn count_strays(&mut self) {
        let strays = &mut self.blocks.strays;
        if self.now < strays.next_count {
            return;
        }
        strays.next_count = self.now + self.patience.tick();
        let (index, storing) = (self.engine.chain.read(), &self.blocks.storing);
        strays.unvalidated.retain(|hash, _| {
            storing.contains(hash) || index.has_body(*hash) && !index.is_validated(*hash)
        });
        let peers = self.peers.values();
        let tips: Vec<_> = peers.filter_map(|peer| peer.headers.best(&index)).collect();
        let is_abandoned = |hash: BlockHash| {
            let block = index.headers.get(hash).map(|entry| entry.id());
            block.is_some_and(|block| !tips.iter().any(|tip| index.headers.contains(tip, block)))
        };
        let abandoned = (strays.unvalidated.iter()).filter(|(hash, _)| is_abandoned(**hash));
        let sizes: Vec<_> = abandoned.take(limits::STRAY_BLOCKS).collect();
        strays.are_too_many = sizes.len() == limits::STRAY_BLOCKS
            || sizes.iter().map(|(_, bytes)| **bytes).sum::<usize>() >= limits::STRAY_BYTES;
    }
}
