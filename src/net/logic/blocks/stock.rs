//! Bitcoin Core's rules for blocks, which hold between this node and its stock peers.
//!
//! They take in more than our own do: rivals of the tip, and blocks that nobody asked for. The
//! allowance for [waste](super::waste) bounds what that stores.

use bitcoin::BlockHash;
use bitcoin::block::Header;
use tracing::debug;

use super::BlockManager;
use crate::chain::{BlockIndex, Refusal};
use crate::consensus::{BlockError, BlockId, Entry, HeaderRefusal, Height};
use crate::net::logic::DisconnectReason;
use crate::net::logic::availability::Availability;
use crate::net::logic::context::Context;
use crate::net::logic::headers::HeaderManager;

/// How far above the tip a block is kept unasked.
const UNASKED_REACH: u32 = 288;
/// The invalid blocks that are remembered, to know a peer that builds on one.
const CONDEMNED_BLOCKS: usize = 64;

#[derive(Default)]
pub struct StockState {
    /// The peer's tip at the last plan.
    best: Option<BlockId>,
    /// The last of its refused headers that has been looked into.
    judged: Option<Header>,
}

/// Whether the header of a block that nobody asked for may go into the tree.
pub fn is_admissible(
    cx: &Context,
    header: &Header,
    headers: &HeaderManager,
) -> Result<bool, DisconnectReason> {
    let (index, hash) = (cx.engine.chain.read(), header.block_hash());
    if index.headers.get(hash).is_none() && index.headers.get(header.prev_blockhash).is_none() {
        let refusal = Refusal::from(HeaderRefusal::UnknownParent(header.prev_blockhash));
        refusal.log(hash);
        return Err(DisconnectReason::BadBlock(hash, refusal));
    }
    let is_low = headers.is_low_work(&index, header);
    if is_low {
        debug!(
            "AcceptBlockHeader: not adding new block header {hash}, missing anti-dos proof-of-work \
             validation"
        );
    }
    Ok(!is_low)
}

/// Whether a block has at least the tip's work, and is not far ahead.
pub fn may_matter(cx: &Context, hash: BlockHash, headers: &HeaderManager) -> bool {
    let index = cx.engine.chain.read();
    let tip = index.tip_of(index.live());
    index.headers.get(hash).is_some_and(|block| {
        block.work >= tip.work.max(headers.minimum_work())
            && block.height <= tip.height + UNASKED_REACH
    })
}

impl BlockManager {
    /// Asks for the chains that have as much work as ours, so that one more block can switch to them.
    pub fn request_rivals(&self, cx: &mut Context, index: &BlockIndex, available: Availability) {
        if self.has_wasted_too_much() {
            return;
        }
        for tip in available.headers.rival_tips(cx, index) {
            let missing = self.missing_for(index, index.live(), tip);
            let missing = missing.unwrap_or_default();
            self.request(cx, index, available, &missing, Height::GENESIS);
        }
    }

    /// The requests that this plan's announcements called for have been made.
    pub fn end_requests(&self, cx: &mut Context) {
        for id in self.peers.keys() {
            if let Some(in_flight) = cx.peers.in_flight(*id) {
                in_flight.set_announcing(false);
            }
        }
    }

    /// A block that only we hold invalid, by the user's word or for its commitment, condemns nobody.
    pub(super) fn note_verdict(&mut self, hash: BlockHash, refusal: &Refusal) {
        if matches!(refusal, Refusal::Invalid(error) if *error != BlockError::Accumulator) {
            if self.condemned.len() >= CONDEMNED_BLOCKS {
                self.condemned.pop_front();
            }
            self.condemned.push_back(hash);
        }
    }

    /// Waives what a stock peer owes of a chain that it has left, and drops one that builds on an
    /// invalid block.
    pub(super) fn follow_stock_peers(&mut self, cx: &mut Context, headers: &HeaderManager) {
        let index = cx.engine.chain.read();
        let is_condemned = |tip: &Entry| {
            let mut blocks = self
                .condemned
                .iter()
                .filter_map(|it| index.headers.get(*it));
            blocks.any(|block| block.failed && index.headers.contains(tip, block.id()))
        };
        let mut builders = Vec::new();
        for (&id, state) in &mut self.peers {
            let Some(peer) = cx.peers.get_mut(id).filter(|peer| peer.is_stock()) else {
                continue;
            };
            let state = &mut state.stock;
            if let Some(best) = headers.best(id, &index)
                && let Some(before) = state.best.replace(best.id())
                && !index.headers.contains(best, before)
            {
                let is_claimed = |block: &Entry| index.headers.contains(best, block.id());
                let is_moot = |hash| !index.headers.get(hash).is_some_and(is_claimed);
                peer.in_flight.waive(is_moot, cx.now, cx.timeouts);
            }
            if let Some(&header) = headers.deferred(id)
                && state.judged.replace(header) != Some(header)
                && index.headers.get(header.block_hash()).is_none()
                && (index.headers.get(header.prev_blockhash)).is_some_and(is_condemned)
            {
                builders.push(id);
            }
        }
        drop(index);
        for id in builders {
            cx.disconnect(id, DisconnectReason::BadHeader(HeaderRefusal::FailedParent));
        }
    }
}
