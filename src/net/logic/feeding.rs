//! Keeping a stock node in step while we claim to hold no blocks.
//!
//! A node that holds under 288 blocks may claim neither `NODE_NETWORK` nor `NODE_NETWORK_LIMITED`.
//! Bitcoin Core then does not ask it for headers, and fetches a block from it only straight after a
//! `headers` message that ends within [`FRESH_BLOCKS`] of Core's own chain. So such a peer is sent
//! our headers unasked, that many at a time, as fast as it fetches their blocks.

use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_bitcoin::message::Message;

use super::context::Context;
use super::headers::{HeaderManager, headers_above, request_after};
use super::services::{self, FRESH_BLOCKS};
use crate::chain::BlockIndex;
use crate::consensus::{Entry, Height};
use crate::net::PeerId;

#[derive(Default)]
pub struct FeedManager {
    peers: BTreeMap<PeerId, Feed>,
}

#[derive(Default)]
struct Feed {
    /// The last block that it has had from us. It does not announce those back.
    fetched: Option<BlockHash>,
    /// The end of the last headers that it was sent.
    sent: Option<BlockHash>,
    /// When it is next asked where it stands, if it is still behind, and how often that was in vain.
    next_poll: Duration,
    polls: u32,
}

impl Feed {
    /// The last block of our live chain that the peer is known to hold.
    fn reached(&self, index: &BlockIndex, best: Option<&Entry>) -> Height {
        let tip = index.tip_of(index.live());
        let fetched = self.fetched.and_then(|hash| index.headers.get(hash));
        let known = [best, fetched].into_iter().flatten();
        let shared = known.map(|entry| index.headers.fork(entry, tip).height);
        shared.max().unwrap_or(Height::GENESIS)
    }
}

impl FeedManager {
    pub fn handshake_done(&mut self, cx: &Context, id: PeerId) {
        let peer = cx.peers.get(id).filter(|peer| peer.is_stock_node());
        if peer.is_some_and(|peer| !services::serves_blocks(peer.our_services())) {
            self.peers.insert(id, Feed::default());
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.peers.remove(&id);
    }

    /// The peer has been sent `block`, whole or compact.
    pub fn served(&mut self, cx: &Context, id: PeerId, block: BlockHash, headers: &HeaderManager) {
        let index = cx.engine.chain.read();
        if let (Some(feed), Some(entry)) = (self.peers.get_mut(&id), index.headers.get(block)) {
            let reached = feed.reached(&index, headers.best(id, &index));
            if (reached + 1..=reached + FRESH_BLOCKS).contains(&entry.height) {
                feed.fetched = Some(block);
            }
        }
    }

    pub fn tick(&mut self, cx: &mut Context, headers: &HeaderManager) {
        let index = &*cx.engine.chain.read();
        let (tip, first_held) = (index.tip_of(index.live()), index.live().first_held());
        let at = |height| index.headers.ancestor(tip, height).unwrap_or(tip);
        for (&id, feed) in &mut self.peers {
            let best = headers.best(id, index);
            let reached = feed.reached(index, best);
            if reached == tip.height
                || best.is_some_and(|best| best.work >= tip.work)
                || tip.work < headers.minimum_work()
            {
                continue;
            }
            let end = at(tip.height.min(reached + FRESH_BLOCKS));
            let can_serve = reached + 1 >= first_held;
            let is_new = can_serve && feed.sent.replace(end.hash) != Some(end.hash);
            let is_due = !is_new && cx.now >= feed.next_poll;
            if is_new {
                (feed.next_poll, feed.polls) = (cx.now + cx.timeouts.answer(), 0);
            } else if is_due {
                feed.next_poll = cx.now + cx.timeouts.repair_pause(feed.polls);
                feed.polls = feed.polls.saturating_add(1);
                // It may have had blocks from others. An empty answer would not say how far it is, so
                // the locator starts below any tip that we could help it on from.
                let from = at(reached.max(first_held - 1) - 1);
                (cx.outbox).send(id, request_after(index, from));
            }
            let is_announced = tip.height - reached == 1 && headers.has_sent_tip(id);
            if is_new && !is_announced || is_due && can_serve {
                (cx.outbox).send(id, Message::Headers(headers_above(index, reached, end)));
            }
        }
    }
}
