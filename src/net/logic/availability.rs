//! Which blocks each peer claims to hold: those on its chain, from the first that it has not pruned.

use super::headers::HeaderManager;
use super::offers::OfferManager;
use crate::chain::BlockIndex;
use crate::consensus::BlockId;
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
        let is_on_chain = |best| index.headers.contains(best, block);
        block.height >= self.offers.first_block(id)
            && self.headers.best(id, index).is_some_and(is_on_chain)
    }
}
