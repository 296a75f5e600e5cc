//! Which blocks each peer claims to hold: those on its chain, from the first that it has not pruned.

use super::headers::HeaderManager;
use super::offers::OfferManager;
use crate::chain::BlockIndex;
use crate::consensus::{BlockId, Height};
use crate::net::PeerId;

/// A read-only view of the two managers that know.
#[derive(Clone, Copy)]
pub struct Availability<'a> {
    pub headers: &'a HeaderManager,
    pub offers: &'a OfferManager,
}

impl<'a> Availability<'a> {
    pub fn new(headers: &'a HeaderManager, offers: &'a OfferManager) -> Self {
        Self { headers, offers }
    }

    pub fn has_block(&self, id: PeerId, index: &BlockIndex, block: BlockId) -> bool {
        self.headers.best(id, index).is_some_and(|best| {
            block.height >= self.offers.first_block(id, best.height)
                && index.headers.contains(best, block)
        })
    }

    /// The height of the first block that the peer has not pruned.
    pub fn first_block(&self, id: PeerId, index: &BlockIndex) -> Height {
        let best = self.headers.best(id, index);
        (self.offers).first_block(id, best.map_or(Height::GENESIS, |best| best.height))
    }
}
