//! Bounding the headers that peers have us keep.

use bitcoin::BlockHash;

use super::HeaderManager;
use crate::consensus::{Entry, Height};
use crate::net::PeerId;
use crate::net::logic::DisconnectReason;
use crate::net::logic::context::Context;
use crate::net::logic::offers::{OfferManager, block_of};

/// The tree is trimmed whenever `-maxbareheaders`, divided by this, have been added to it.
const TRIMS: usize = 16;

impl HeaderManager {
    /// When it is due, forgets the headers that are on no peer's chain, and drops peers while the
    /// rest are too many.
    pub(super) fn trim(
        &mut self,
        cx: &mut Context,
        offers: &OfferManager,
        in_use: Option<BlockHash>,
    ) {
        if self.added <= self.limit as usize / TRIMS {
            return;
        }
        while let Some(id) = self.peer_to_drop(cx, offers) {
            cx.disconnect(id, DisconnectReason::TooManyHeaders(self.limit));
        }
        let tips = cx.peers.ready().filter_map(|id| self.peers.get(&id)?.best);
        let keep: Vec<_> = tips.chain(in_use).collect();
        cx.engine.chain.forget_headers(&keep);
        self.added = 0;
    }

    /// The peer to drop, if all peers together have more headers off our states than the limit.
    /// Headers are counted, and not their work, since the limit bounds memory.
    ///
    /// Length decides last, or many short chains would push out the one that can be had.
    fn peer_to_drop(&self, cx: &Context, offers: &OfferManager) -> Option<PeerId> {
        let index = cx.engine.chain.read();
        let shared = |tip: &Entry, others: &[&Entry]| {
            let forks = others.iter().map(|other| index.headers.fork(tip, other));
            forks
                .map(|fork| fork.height)
                .max()
                .unwrap_or(Height::GENESIS)
        };
        let states = [Some(index.live()), index.staged()].into_iter().flatten();
        let ours: Vec<_> = states.map(|state| index.tip_of(state)).collect();
        let (mut counted, mut total, mut worst) = (ours.clone(), 0, None);
        for (id, peer) in cx.peers.iter() {
            let best = self.peers.get(&id).and_then(|state| state.best);
            let Some(tip) = best.and_then(|hash| index.headers.get(hash)) else {
                continue;
            };
            total += u64::from(tip.height - shared(tip, &counted));
            counted.push(tip);
            let fork = shared(tip, &ours);
            let is_on_chain = |offer| index.headers.contains(tip, block_of(offer));
            let can_serve = self.has_more(id) && !offers.of(id).is_empty()
                || offers.first_block(id, tip.height) <= fork + 1
                || offers.of(id).iter().any(is_on_chain);
            let is_useless = !can_serve || cx.is_late(id);
            let (length, is_inbound) = (tip.height - fork, peer.link().dialled.is_none());
            if length > 0 {
                let rank = (length > self.limit, is_useless, is_inbound, length);
                worst = worst.max(Some((rank, id)));
            }
        }
        let worst = worst.filter(|_| total > u64::from(self.limit));
        worst.map(|(_, id)| id)
    }
}
