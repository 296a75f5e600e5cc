//! Which headers have too little work to be of interest.

use bitcoin::Work;
use bitcoin::block::Header;

use super::HeaderManager;
use crate::chain::BlockIndex;
use crate::consensus::Height;

/// A block this far below the tip, or further, is too cheap to make for its header to be kept unasked.
const NEAR_TIP: u32 = 144;

impl HeaderManager {
    /// Whether `header` is new and follows a known one, but has too little work to be taken from a
    /// block that nobody asked for.
    pub fn is_low_work(&self, index: &BlockIndex, header: &Header) -> bool {
        let least = self.least_work(index);
        let parent = index.headers.get(header.prev_blockhash);
        index.headers.get(header.block_hash()).is_none()
            && parent.is_some_and(|parent| parent.work + parent.header.work() < least)
    }

    /// The height at which `headers` end, if they follow a known block and stay below the minimum work.
    pub(super) fn short_end(&self, index: &BlockIndex, headers: &[Header]) -> Option<Height> {
        let parent = index.headers.get(headers.first()?.prev_blockhash);
        let parent = parent.filter(|parent| parent.work < self.minimum_work)?;
        // Their own targets are not checked yet, so each counts for as much as the parent.
        let each = parent.header.work();
        let work = headers.iter().fold(parent.work, |work, _| work + each);
        (work < self.minimum_work).then(|| parent.height + headers.len() as u32)
    }

    /// What a chain needs to come near our tip, and to reach `-minimumchainwork`.
    pub(super) fn least_work(&self, index: &BlockIndex) -> Work {
        let tip = index.tip_of(index.live());
        let near = index.headers.ancestor(tip, tip.height - NEAR_TIP);
        near.unwrap_or(tip).work.max(self.minimum_work)
    }
}
