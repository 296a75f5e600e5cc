//! Counting a stock peer's chain before keeping it, if its first 2,000 headers have too little work.
//!
//! As in Bitcoin Core, such a chain costs no memory unless it turns out to have enough, and is then
//! fetched a second time. Nothing ties the second copy to the first: `-maxbareheaders` bounds that.

use bitcoin::block::Header;
use bitcoin::{BlockHash, Target, Work};
use secureprune_bitcoin::message::{MAX_HEADERS, Message};
use tracing::debug;

use super::{HeaderManager, request_after};
use crate::config::Permissions;
use crate::consensus::{Entry, Height};
use crate::net::PeerId;
use crate::net::logic::context::Context;

/// How far a chain has been counted.
#[derive(Clone, Copy)]
pub struct Count {
    /// The header in our tree that it follows, and that header's target.
    start: BlockHash,
    target: Target,
    last: BlockHash,
    pub height: Height,
    work: Work,
}

impl Count {
    fn after(start: &Entry) -> Self {
        Self {
            start: start.hash,
            target: start.header.target(),
            last: start.hash,
            height: start.height,
            work: start.work,
        }
    }

    /// `None` unless `headers` go on from the last, each with its proof of work.
    fn extended(self, headers: &[Header]) -> Option<Self> {
        let each = self.target.to_work();
        headers.iter().try_fold(self, |count, header| {
            let last = header.validate_pow(count.target).ok()?;
            (header.prev_blockhash == count.last).then(|| Self {
                last,
                height: count.height + 1,
                work: count.work + each,
                ..count
            })
        })
    }
}

impl HeaderManager {
    /// Says whether `headers` have only been counted, and so are dealt with.
    pub(super) fn presync(&mut self, cx: &mut Context, id: PeerId, headers: &[Header]) -> bool {
        if !cx.peers.is_stock(id) || cx.peers.permits(id, Permissions::NO_BAN) {
            return false;
        }
        let index = cx.engine.chain.read();
        let (least, is_full) = (self.least_work(&index), headers.len() == MAX_HEADERS);
        let Some(state) = self.peers.get_mut(&id) else {
            return false;
        };
        if state.has_shown_work {
            state.has_shown_work = is_full;
            return false;
        }
        let begin = || {
            let is_new = is_full && index.headers.get(headers.last()?.block_hash()).is_none();
            let start = index.headers.get(headers.first()?.prev_blockhash)?;
            let is_low = is_new && !start.failed && start.work < least;
            let count = is_low.then(|| Count::after(start).extended(headers))?;
            count.filter(|count| count.work < least)
        };
        let Some(count) = state
            .count
            .and_then(|it| it.extended(headers))
            .or_else(begin)
        else {
            return false;
        };
        (state.count, state.asked_at, state.has_answered) = (None, None, true);
        let (start, is_enough) = (index.headers.get(count.start), count.work >= least);
        let Some(start) = start.filter(|_| is_full || is_enough) else {
            debug!(
                "Ignoring low-work chain (height={}) from peer={id}",
                count.height
            );
            return true;
        };
        let mut request = request_after(&index, start);
        if is_enough {
            state.has_shown_work = true;
        } else if let Message::GetHeaders(request) = &mut request {
            request.locator_hashes.insert(0, count.last);
            state.count = Some(count);
        }
        (state.asked_at, state.is_asked_high) = (Some(cx.now), false);
        cx.outbox.send(id, request);
        true
    }
}
