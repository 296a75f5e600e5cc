//! Headers: learning each peer's chain, bounding what that costs, and announcing our own.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use bitcoin::{BlockHash, Work};
use secureprune_bitcoin::message::{MAX_HEADERS, Message, PROTOCOL_VERSION};

use super::context::{Context, Disconnected};
use super::disconnect::{Blame, DisconnectReason};
use super::offers::{OfferManager, block_of};
use super::services::is_stock_network;
use super::serving::Request;
use crate::chain::BlockIndex;
use crate::config::{NetConfig, Permissions};
use crate::consensus::{self, BlockId, Entry, HeaderRefusal, Height};
use crate::engine::Engine;
use crate::net::{PeerId, PeerInfo};

/// A longer run of new blocks is announced by an `inv` of its tip.
const ANNOUNCED_HEADERS: u32 = 64;
/// The tree is trimmed whenever `-maxbareheaders`, divided by this, have been added to it.
const TRIMS: usize = 16;

pub struct HeaderManager {
    /// `-maxbareheaders`.
    limit: u32,
    /// `-minimumchainwork`.
    minimum_work: Work,
    /// The tip that peers have been told of.
    announced: BlockId,
    /// The headers added since the tree was last trimmed.
    added: usize,
    peers: BTreeMap<PeerId, PeerState>,
}

/// One peer's chain, and what it knows of ours.
#[derive(Default)]
struct PeerState {
    best: Option<BlockHash>,
    /// When the `getheaders` that is still open was sent.
    asked_at: Option<Duration>,
    /// Its last answer was full, so there is more to come.
    has_more: bool,
    /// It has answered at least once.
    has_answered: bool,
    /// A block that it has announced, and whose header we lack or cannot connect.
    unknown_block: Option<BlockHash>,
    /// We have asked for the headers up to such a block.
    is_resolving: bool,
    /// The header that follows `best`, and that we cannot take for now.
    deferred: Option<Header>,
    /// It has sent `sendheaders`.
    wants_headers: bool,
    /// The last of our headers that it has been sent.
    last_sent: Option<BlockHash>,
}

impl PeerState {
    fn best<'a>(&self, index: &'a BlockIndex) -> Option<&'a Entry> {
        let best = index.headers.get(self.best?)?;
        Some(last_ancestor(index, best, Height::GENESIS, |entry| {
            !entry.failed
        }))
    }

    /// The peer has `block`. What it said last counts, since it may have left a better chain.
    fn has_block(&mut self, index: &BlockIndex, block: BlockId) {
        let best = self.best.and_then(|hash| index.headers.get(hash));
        if !best.is_some_and(|best| index.headers.contains(best, block)) {
            self.best = Some(block.hash);
        }
    }
}

impl HeaderManager {
    pub fn new(engine: &Engine, config: &NetConfig) -> Self {
        Self {
            limit: config.max_bare_headers,
            minimum_work: config.minimum_chain_work,
            announced: engine.chain.read().live().tip(),
            added: 0,
            peers: BTreeMap::new(),
        }
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    /// The headers of a peer that is at fault go at the next trim, which is made due.
    pub fn peer_disconnected(&mut self, gone: &Disconnected) {
        let is_at_fault = matches!(gone.reason.blame(), Blame::Liar | Blame::Useless);
        let is_trimmed = matches!(gone.reason, DisconnectReason::TooManyHeaders(_));
        if self.has_chain(gone.id) && is_at_fault && !is_trimmed {
            self.added = usize::MAX;
        }
        self.peers.remove(&gone.id);
    }

    pub fn received_sendheaders(&mut self, id: PeerId) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.wants_headers = true;
        }
    }

    pub fn received_inv(&mut self, id: PeerId, blocks: impl Iterator<Item = BlockHash>) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.unknown_block = blocks.last().or(state.unknown_block);
        }
    }

    /// `in_use` is a header that must not be forgotten, even if its peer has gone.
    pub fn received_headers(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        headers: &[Header],
        offers: &OfferManager,
        in_use: Option<BlockHash>,
    ) -> Result<(), DisconnectReason> {
        let is_last = headers.len() < MAX_HEADERS;
        let refusal = match is_last && self.fall_short(&cx.engine.chain.read(), headers) {
            true => None,
            false => self.add(cx, id, headers)?,
        };
        let Some(state) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        if matches!(refusal, Some(HeaderRefusal::UnknownParent(_))) {
            // An announcement, so the answer to any `getheaders` is still to come.
            return Ok(());
        }
        (state.asked_at, state.has_answered) = (None, true);
        state.has_more = headers.len() == MAX_HEADERS && refusal.is_none();
        if state.has_more {
            self.request(cx, id);
        }
        self.trim(cx, offers, in_use);
        Ok(())
    }

    /// `in_use` is as for [`Self::received_headers`].
    pub fn tick(&mut self, cx: &mut Context, offers: &OfferManager, in_use: Option<BlockHash>) {
        for id in self.peers_to_ask(cx) {
            self.request(cx, id);
        }
        self.trim(cx, offers, in_use);
    }

    /// Asks for what follows the peer's best header, or our tip.
    pub fn request(&mut self, cx: &mut Context, id: PeerId) {
        let Some(state) = self.peers.get_mut(&id) else {
            return;
        };
        let index = cx.engine.chain.read();
        let tip = index.tip_of(index.live());
        let from = match state.best(&index) {
            Some(best) if state.has_more || best.work > tip.work => best,
            // One short of the tip, so that a peer with the same tip has something to say.
            _ => index.headers.ancestors(tip).nth(1).unwrap_or(tip),
        };
        state.asked_at = Some(cx.now);
        cx.outbox.send(id, request_after(&index, from));
    }

    /// Adds headers of a peer's chain to the tree, and says what stopped that.
    ///
    /// A header that we hold invalid is no offence: the user may have called `invalidateblock`.
    pub fn add(
        &mut self,
        cx: &Context,
        id: PeerId,
        headers: &[Header],
    ) -> Result<Option<HeaderRefusal>, DisconnectReason> {
        let added = cx.engine.chain.add_headers(headers, cx.engine.clock.now());
        self.added = self.added.saturating_add(added.new);
        let Some(state) = self.peers.get_mut(&id) else {
            return Ok(None);
        };
        let index = cx.engine.chain.read();
        if let Some(last) = added.last {
            state.has_block(&index, last);
        }
        let is_refused = |header: &&Header| {
            let entry = index.headers.get(header.block_hash());
            entry.is_none_or(|entry| entry.failed)
        };
        match &added.refusal {
            None => {}
            Some(HeaderRefusal::UnknownParent(_)) if added.last.is_none() => {
                state.unknown_block = headers.last().map(Header::block_hash);
            }
            Some(HeaderRefusal::TooEarly | HeaderRefusal::Failed | HeaderRefusal::FailedParent) => {
                state.deferred = headers.iter().find(is_refused).copied();
            }
            Some(refusal) => return Err(DisconnectReason::BadHeader(refusal.clone())),
        }
        Ok(added.refusal)
    }

    /// The answer to a peer's `getheaders`, from the live chain.
    pub fn answer(&mut self, cx: &Context, id: PeerId, request: &GetHeadersMessage) -> Vec<Header> {
        let index = &*cx.engine.chain.read();
        let (tip, stop) = (
            index.tip_of(index.live()),
            on_chain(index, request.stop_hash),
        );
        if tip.work < self.minimum_work && !cx.peers.permits(id, Permissions::DOWNLOAD) {
            return Vec::new();
        }
        if request.locator_hashes.is_empty() {
            return stop.map(|entry| entry.header).into_iter().collect();
        }
        let start = last_shared(index, &request.locator_hashes);
        let end = stop.filter(|stop| stop.height > start).unwrap_or(tip);
        let end = end.height.min(start + MAX_HEADERS as u32);
        let last = index.headers.ancestor(tip, end).unwrap_or(tip);
        if let Some(state) = self.peers.get_mut(&id) {
            state.last_sent = Some(last.hash);
        }
        headers_above(index, start, last)
    }

    /// The tip of the peer's chain, short of any block that we hold invalid.
    pub fn best<'a>(&self, id: PeerId, index: &'a BlockIndex) -> Option<&'a Entry> {
        self.peers.get(&id)?.best(index)
    }

    /// [`Self::best`] of every peer that has a chain.
    pub fn tips<'a>(&self, index: &'a BlockIndex) -> impl Iterator<Item = (PeerId, &'a Entry)> {
        (self.peers.iter()).filter_map(move |(id, state)| Some((*id, state.best(index)?)))
    }

    /// The tips that are worth fetching, each once, and most work first.
    pub fn better_tips<'a>(&self, index: &'a BlockIndex) -> Vec<&'a Entry> {
        let live = index.tip_of(index.live());
        let tips = self.tips(index).map(|(_, tip)| tip);
        let mut tips: Vec<_> = tips
            .filter(|tip| tip.work > live.work && tip.work >= self.minimum_work)
            .collect();
        tips.sort_by_key(|tip| (Reverse(tip.work), tip.hash));
        tips.dedup_by_key(|tip| tip.hash);
        tips
    }

    pub fn minimum_work(&self) -> Work {
        self.minimum_work
    }

    pub fn has_chain(&self, id: PeerId) -> bool {
        self.peers
            .get(&id)
            .is_some_and(|state| state.best.is_some())
    }

    /// Whether the peer's chain goes on past the headers that it has sent so far.
    pub fn has_more(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|state| state.has_more)
    }

    /// Whether the peer has been sent the header of the last tip that was announced.
    pub fn has_sent_tip(&self, id: PeerId) -> bool {
        (self.peers.get(&id)).is_some_and(|state| state.last_sent == Some(self.announced.hash))
    }

    pub fn has_answered(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|state| state.has_answered)
    }

    pub fn has_any_peer_answered(&self) -> bool {
        self.peers.values().any(|state| state.has_answered)
    }

    /// Whether the peer has more work than the active state, or has announced a block that may.
    pub fn is_ahead(&self, id: PeerId, index: &BlockIndex) -> bool {
        let has_more_work = |best: &Entry| best.work > index.tip().work;
        self.peers.get(&id).is_some_and(|state| {
            state.is_resolving && state.asked_at.is_some()
                || state.best(index).is_some_and(has_more_work)
        })
    }

    pub fn describe(&self, info: &mut PeerInfo, index: &BlockIndex) {
        let best = self.best(info.id, index);
        info.synced_headers = best.map(|best| best.height);
        info.synced_blocks = best.map(|best| index.headers.fork(best, index.tip()).height);
    }

    /// Whether `headers` follow a known block, and would end with less than the minimum work.
    fn fall_short(&self, index: &BlockIndex, headers: &[Header]) -> bool {
        let parent = (headers.first()).and_then(|first| index.headers.get(first.prev_blockhash));
        // Their own targets are not checked yet, so each counts for as much as the parent.
        parent.is_some_and(|parent| {
            let each = parent.header.work();
            headers.iter().fold(parent.work, |work, _| work + each) < self.minimum_work
        })
    }

    /// Those to ask again, because of an announcement, the clock or `reconsiderblock`.
    fn peers_to_ask(&mut self, cx: &Context) -> Vec<PeerId> {
        let mut to_ask = Vec::new();
        let (index, time_of_day) = (cx.engine.chain.read(), cx.engine.clock.now());
        let is_failed = |hash| index.headers.get(hash).is_some_and(|entry| entry.failed);
        for (id, state) in &mut self.peers {
            if let Some(entry) = state.unknown_block.and_then(|hash| index.headers.get(hash)) {
                state.unknown_block = None;
                state.has_block(&index, entry.id());
            }
            match state.asked_at {
                Some(asked) if cx.now <= asked + cx.timeouts.grace() => continue,
                Some(_) => (state.asked_at, state.has_more) = (None, false),
                None => {}
            }
            let acceptable = state.deferred.take_if(|header| {
                !consensus::header::is_too_early(header, time_of_day)
                    && !is_failed(header.prev_blockhash)
                    && !is_failed(header.block_hash())
            });
            state.is_resolving = state.unknown_block.take().is_some();
            if state.is_resolving || acceptable.is_some() {
                to_ask.push(*id);
            }
        }
        to_ask
    }

    /// When it is due, forgets the headers that are on no peer's chain, and drops peers while the
    /// rest are too many.
    fn trim(&mut self, cx: &mut Context, offers: &OfferManager, in_use: Option<BlockHash>) {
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

    /// Tells every peer of a new live tip, even one that has it: so its lease for us can end.
    ///
    /// A compact block takes a job. So all news for a peer that wants those is returned instead, to
    /// go through its queue, where it stays in order.
    pub fn announce_tip(&mut self, cx: &mut Context) -> Vec<(PeerId, Request)> {
        let mut queued = Vec::new();
        let index = cx.engine.chain.read();
        let tip = index.tip_of(index.live());
        if std::mem::replace(&mut self.announced, tip.id()) == tip.id()
            || tip.work < self.minimum_work
        {
            return queued;
        }
        for id in cx.peers.ready() {
            let Some(state) = self.peers.get_mut(&id) else {
                continue;
            };
            let known = [state.best, state.last_sent].into_iter().flatten();
            let known = known.filter_map(|hash| index.headers.get(hash));
            let shared = known.map(|entry| index.headers.fork(entry, tip).height);
            let shared = shared.max().unwrap_or(Height::GENESIS);
            let is_pushed =
                cx.peers.options(id).wants_compact_blocks && is_stock_network(&cx.engine);
            let message = match tip.height - shared {
                1 if is_pushed => {
                    state.last_sent = Some(tip.hash);
                    queued.push((id, Request::compact_block(tip.hash, &mut cx.rng)));
                    continue;
                }
                1..=ANNOUNCED_HEADERS if state.wants_headers => {
                    state.last_sent = Some(tip.hash);
                    Message::Headers(headers_above(&index, shared, tip))
                }
                _ => Message::Inv(vec![Inventory::Block(tip.hash)]),
            };
            match is_pushed {
                true => queued.push((id, Request::News(message.into()))),
                false => cx.outbox.send(id, message),
            }
        }
        queued
    }
}

fn on_chain(index: &BlockIndex, hash: BlockHash) -> Option<&Entry> {
    let entry = index.headers.get(hash);
    entry.filter(|entry| index.depth(index.live(), entry.id()).is_some())
}

/// The height of the first block in a peer's `locator` that is on the live chain.
pub fn last_shared(index: &BlockIndex, locator: &[BlockHash]) -> Height {
    let shared = locator.iter().find_map(|hash| on_chain(index, *hash));
    shared.map_or(Height::GENESIS, |entry| entry.height)
}

/// The highest block of `tip`'s chain that `passes`, found by bisection. The block at `height` must
/// pass, and no block may pass whose parent does not.
pub fn last_ancestor<'a>(
    index: &'a BlockIndex,
    tip: &'a Entry,
    height: Height,
    passes: impl Fn(&Entry) -> bool,
) -> &'a Entry {
    if passes(tip) {
        return tip;
    }
    let at = |height| index.headers.ancestor(tip, height).unwrap_or(tip);
    let (mut passing, mut failing) = (height, tip.height);
    while passing + 1 < failing {
        let middle = passing + (failing - passing) / 2;
        match passes(at(middle)) {
            true => passing = middle,
            false => failing = middle,
        }
    }
    at(passing)
}

/// Asks for the headers that follow `from`, or the last of its ancestors that the peer has.
pub fn request_after(index: &BlockIndex, from: &Entry) -> Message {
    Message::GetHeaders(GetHeadersMessage {
        version: PROTOCOL_VERSION,
        locator_hashes: index.headers.locator(from),
        stop_hash: BlockHash::all_zeros(),
    })
}

/// Those of the chain of `tip`, oldest first.
pub fn headers_above(index: &BlockIndex, height: Height, tip: &Entry) -> Vec<Header> {
    let above = (index.headers.ancestors(tip)).take_while(|entry| entry.height > height);
    let mut headers: Vec<_> = above.map(|entry| entry.header).collect();
    headers.reverse();
    headers
}
