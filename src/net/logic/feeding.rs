//! Keeping stock nodes in step with a node that prunes.
//!
//! They cannot take a snapshot, so one that we have pruned past is lost to us. Pruning therefore waits
//! for one that is behind, as long as it keeps fetching. It waits in the same way for a peer that makes
//! shares, since a block that too few have seen is lost to all.
//!
//! A node that holds under 288 blocks may claim neither `NODE_NETWORK` nor `NODE_NETWORK_LIMITED`.
//! Bitcoin Core then does not ask it for headers, and fetches a block from it only straight after a
//! `headers` message that ends within [`FRESH_BLOCKS`] of Core's own chain. So such a peer is sent
//! our headers unasked, that many at a time, as fast as it fetches their blocks.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_bitcoin::message::Message;

use super::context::Context;
use super::headers::{HeaderManager, headers_above, request_after};
use super::services::{self, FRESH_BLOCKS};
use crate::chain::BlockIndex;
use crate::config::Prune;
use crate::consensus::{Entry, Height};
use crate::net::{PeerId, limits};

#[derive(Default)]
pub struct FeedManager {
    /// The live tip at the last plan.
    tip: Option<BlockHash>,
    peers: BTreeMap<PeerId, Feed>,
    sharers: BTreeMap<PeerId, Feed>,
}

#[derive(Default)]
struct Feed {
    /// We have claimed no blocks, so it fetches only those whose headers it is sent.
    needs_headers: bool,
    /// The height of the last block that it has asked for.
    requested: Height,
    /// The last block that it has had from us. It does not announce those back.
    fetched: Option<BlockHash>,
    /// Where the last headers that it was sent start and end.
    sent: Option<(Height, BlockHash)>,
    /// When it is next asked where it stands, if it is still behind, and how often that was in vain.
    next_poll: Duration,
    polls: u32,
    /// While it is more than k blocks behind: how far it had come, and until when pruning waits.
    lag: Option<(Height, Duration)>,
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

    /// The first block to keep for the peer, if pruning still waits for it.
    fn hold(&mut self, cx: &Context, tip: Height, reached: Height) -> Option<Height> {
        let retention = cx.engine.settings.retention;
        let excess = (tip - reached).saturating_sub(retention.confirmations());
        if excess == 0 || cx.engine.settings.prune != Prune::Automatic {
            self.lag = None;
            // Said ahead of need, since a burst of blocks can be pruned before the next plan.
            return Some(reached + 1);
        }
        let longest = cx.now + cx.timeouts.grace();
        let (before, until) = self.lag.unwrap_or((reached, longest));
        let until = longest.min(until + cx.timeouts.lease_renewal(0) * (reached - before));
        self.lag = Some((reached.max(before), until));
        // Each step of pruning reads the snapshot again, so there is only one for each interval.
        let step = retention.latest_height((reached + 1).to_u32()).unwrap_or(0);
        (cx.now < until && excess <= limits::AWAITED_BLOCKS).then_some(Height::new(step))
    }

    /// What to send a peer that is behind. `is_announced` says that it has just heard of all it lacks.
    fn prompt(
        &mut self,
        cx: &Context,
        index: &BlockIndex,
        reached: Height,
        can_serve: bool,
        is_announced: bool,
    ) -> Vec<Message> {
        if !self.needs_headers && self.lag.is_none() {
            self.next_poll = Duration::ZERO;
            return Vec::new();
        }
        let tip = index.tip_of(index.live());
        let at = |height| index.headers.ancestor(tip, height).unwrap_or(tip);
        let end = at(reached + FRESH_BLOCKS);
        let is_fed = self.needs_headers && can_serve;
        let is_new = is_fed && self.sent.replace((reached, end.hash)) != Some((reached, end.hash));
        let is_due = !is_new && cx.now >= self.next_poll;
        let mut messages = Vec::new();
        if is_new {
            (self.next_poll, self.polls) = (cx.now + cx.timeouts.answer(), 0);
        } else if is_due {
            let is_awaited = self.lag.is_some_and(|(_, until)| cx.now < until);
            self.polls = if is_awaited {
                0
            } else {
                self.polls.saturating_add(1)
            };
            self.next_poll = cx.now + cx.timeouts.repair_pause(self.polls);
            // It may have had blocks from others. An empty answer would not say how far it is, so
            // the locator starts below any tip that we could help it on from.
            let from = reached.max(index.live().first_held() - 1) - 1;
            messages.push(request_after(index, at(from)));
        }
        if is_new && !is_announced || is_due && is_fed {
            messages.push(Message::Headers(headers_above(index, reached, end)));
        }
        messages
    }
}

impl FeedManager {
    pub fn handshake_done(&mut self, cx: &Context, id: PeerId) {
        if let Some(peer) = cx.peers.get(id).filter(|peer| peer.is_stock_node()) {
            let feed = Feed {
                needs_headers: !services::serves_blocks(peer.our_services()),
                ..Feed::default()
            };
            self.peers.insert(id, feed);
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.peers.remove(&id);
        self.sharers.remove(&id);
    }

    pub fn received_getdata(
        &mut self,
        cx: &Context,
        id: PeerId,
        blocks: impl Iterator<Item = BlockHash>,
    ) {
        if let Some(feed) = self.peers.get_mut(&id)
            && let Some(last) = blocks.last()
            && let Some(entry) = cx.engine.chain.read().headers.get(last)
        {
            feed.requested = entry.height;
        }
    }

    /// The peer has been sent `block`. One that it did not ask for may not have connected, so it is
    /// asked where it stands.
    pub fn served(&mut self, cx: &Context, id: PeerId, block: BlockHash) {
        if let Some(feed) = self.peers.get_mut(&id)
            && let Some(entry) = cx.engine.chain.read().headers.get(block)
        {
            match entry.height <= feed.requested {
                true => feed.fetched = Some(block),
                false => feed.next_poll = Duration::ZERO,
            }
        }
    }

    /// `sharers` are the peers that make shares, and how far each has come.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        headers: &HeaderManager,
        sharers: &[(PeerId, Height)],
    ) {
        let engine = Arc::clone(&cx.engine);
        let index = engine.chain.read();
        let tip = index.tip_of(index.live());
        let is_tip_new = self.tip.replace(tip.hash) != Some(tip.hash);
        let held = (sharers.iter()).filter_map(|&(id, reached)| {
            self.sharers
                .entry(id)
                .or_default()
                .hold(cx, tip.height, reached)
        });
        let mut awaited = held.min().unwrap_or(Height::MAX);
        for (&id, feed) in &mut self.peers {
            let best = headers.best(id, &index);
            let reached = feed.reached(&index, best);
            let can_serve = reached + 1 >= index.live().first_held();
            if let Some(height) = feed.hold(cx, tip.height, reached).filter(|_| can_serve) {
                awaited = awaited.min(height);
            }
            if reached < tip.height
                && headers.has_answered(id)
                && best.is_none_or(|best| best.work < tip.work)
                && tip.work >= headers.minimum_work()
            {
                let is_announced =
                    is_tip_new && tip.height - reached == 1 && headers.has_sent_tip(id);
                for message in feed.prompt(cx, &index, reached, can_serve, is_announced) {
                    cx.outbox.send(id, message);
                }
            }
        }
        drop(index);
        engine.set_awaited(awaited);
    }
}
