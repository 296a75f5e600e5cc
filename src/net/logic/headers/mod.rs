//! Headers: learning each peer's chain, bounding what that costs, and announcing our own.

mod low_work;
mod opening;
mod presync;
mod telling;
mod trim;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::GetHeadersMessage;
use bitcoin::{BlockHash, Work};
use secureprune_bitcoin::message::{MAX_HEADERS, Message, PROTOCOL_VERSION};
use tracing::debug;

pub use telling::last_shared;

use super::context::{Context, Disconnected};
use super::disconnect::{Blame, DisconnectReason};
use super::offers::OfferManager;
use crate::chain::BlockIndex;
use crate::config::{NetConfig, Permissions};
use crate::consensus::{self, BlockId, Entry, HeaderRefusal, Height};
use crate::engine::Engine;
use crate::net::{PeerId, PeerInfo};
use opening::Turn;
use presync::Count;

pub struct HeaderManager {
    /// `-maxbareheaders`.
    limit: u32,
    /// `-minimumchainwork`.
    minimum_work: Work,
    /// The tip that peers have been told of.
    announced: BlockId,
    /// The headers added since the tree was last trimmed.
    added: usize,
    /// The last block whose `inv` has made us ask a peer ahead of its turn.
    last_prompt: Option<BlockHash>,
    peers: BTreeMap<PeerId, PeerState>,
}

/// One peer's chain, and what it knows of ours.
#[derive(Default)]
struct PeerState {
    best: Option<BlockHash>,
    turn: Turn,
    /// When the `getheaders` that is still open was sent.
    asked_at: Option<Duration>,
    /// That request started above our tip, so an empty answer says nothing of its chain.
    is_asked_high: bool,
    /// Where its last answer ended, if that was full. It may be below `best`, after a deep reorg.
    resume_at: Option<BlockHash>,
    /// Its chain, while that is only being counted.
    count: Option<Count>,
    /// That has proved long enough, and is being fetched again.
    has_shown_work: bool,
    /// It has answered at least once.
    has_answered: bool,
    /// A block that it has announced, and whose header we lack or cannot connect.
    unknown_block: Option<BlockHash>,
    /// How it did, until we have acted on that.
    news: Option<News>,
    /// We have asked for the headers up to such a block.
    is_resolving: bool,
    /// An `inv` has made us ask it at least once.
    has_prompted_by_inv: bool,
    /// The header that follows `best`, and that we cannot take for now.
    deferred: Option<Header>,
    /// It has sent `sendheaders`.
    wants_headers: bool,
    /// The last of our headers that it has been sent.
    last_sent: Option<BlockHash>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum News {
    Inv,
    Header,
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
            last_prompt: None,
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
        // Core keeps the header of a bad block, so another stock peer may build on it.
        let is_known_to_others =
            gone.peer.is_stock() && matches!(gone.reason, DisconnectReason::BadBlock(..));
        if self.has_chain(gone.id) && is_at_fault && !is_trimmed && !is_known_to_others {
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
        if let (Some(state), Some(last)) = (self.peers.get_mut(&id), blocks.last()) {
            state.unknown_block = Some(last);
            state.news.get_or_insert(News::Inv);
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
        if self.presync(cx, id, headers) {
            return Ok(());
        }
        let may_ignore = headers.len() < MAX_HEADERS && !cx.peers.permits(id, Permissions::NO_BAN);
        let short_end = self.short_end(&cx.engine.chain.read(), headers);
        let refusal = match short_end.filter(|_| may_ignore) {
            Some(height) => {
                debug!("Ignoring low-work chain (height={height}) from peer={id}");
                None
            }
            None => self.add(cx, id, headers)?,
        };
        if let (Some(height), false, None) = (short_end, may_ignore, &refusal) {
            debug!("Synchronizing blockheaders, height: {height}, still below -minimumchainwork");
        }
        if cx.peers.is_stock(id)
            && let Some(in_flight) = cx.peers.in_flight(id).filter(|_| !headers.is_empty())
        {
            in_flight.set_announcing(true);
        }
        let Some(state) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        if matches!(refusal, Some(HeaderRefusal::UnknownParent(_))) {
            // An announcement, so the answer to any `getheaders` is still to come.
            return Ok(());
        }
        if std::mem::take(&mut state.is_asked_high) && headers.is_empty() {
            self.ask(cx, id, |index| parent_of(index, index.tip_of(index.live())));
            return Ok(());
        }
        (state.asked_at, state.has_answered) = (None, true);
        let is_full = headers.len() == MAX_HEADERS && refusal.is_none();
        state.resume_at = headers.last().filter(|_| is_full).map(Header::block_hash);
        if is_full {
            self.ask(cx, id, |index| index.tip_of(index.live()));
        }
        self.trim(cx, offers, in_use);
        Ok(())
    }

    /// `in_use` is as for [`Self::received_headers`].
    pub fn tick(&mut self, cx: &mut Context, offers: &OfferManager, in_use: Option<BlockHash>) {
        self.take_turns(cx);
        for id in self.peers_to_ask(cx) {
            let is_stock = cx.peers.is_stock(id);
            self.ask(cx, id, |index| match index.tip_of(index.live()) {
                tip if is_stock => tip,
                tip => parent_of(index, tip),
            });
        }
        self.trim(cx, offers, in_use);
    }

    /// Asks for what follows a full answer, or the peer's best header if that is ahead of us, or else
    /// `start`. Returns the height of that header.
    fn ask(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        start: impl Fn(&BlockIndex) -> &Entry,
    ) -> Option<Height> {
        let state = self.peers.get_mut(&id)?;
        let index = cx.engine.chain.read();
        let tip = index.tip_of(index.live());
        let resumed = state.resume_at.and_then(|hash| index.headers.get(hash));
        let ahead = state.best(&index).filter(|best| best.work > tip.work);
        let from = resumed.or(ahead).unwrap_or_else(|| start(&index));
        (state.asked_at, state.is_asked_high) = (Some(cx.now), false);
        cx.outbox.send(id, request_after(&index, from));
        Some(from.height)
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
            // One that we have asked about in vain must not turn up later as the peer's last word.
            state.unknown_block.take_if(|_| state.news.is_none());
        }
        let is_refused = |header: &&Header| {
            let entry = index.headers.get(header.block_hash());
            entry.is_none_or(|entry| entry.failed)
        };
        match &added.refusal {
            None => {}
            Some(HeaderRefusal::UnknownParent(_)) if added.last.is_none() => {
                state.unknown_block = headers.last().map(Header::block_hash);
                state.news = Some(News::Header);
            }
            Some(HeaderRefusal::TooEarly | HeaderRefusal::Failed | HeaderRefusal::FailedParent) => {
                state.deferred = headers.iter().find(is_refused).copied();
            }
            Some(refusal) => return Err(DisconnectReason::BadHeader(refusal.clone())),
        }
        Ok(added.refusal)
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

    /// The tips of stock peers that have just as much work as ours, each once.
    pub fn rival_tips<'a>(&self, cx: &Context, index: &'a BlockIndex) -> Vec<&'a Entry> {
        let live = index.tip_of(index.live());
        let tips = self.tips(index).filter(|(id, tip)| {
            tip.work == live.work && tip.hash != live.hash && cx.peers.is_stock(*id)
        });
        let mut tips: Vec<_> = tips.map(|(_, tip)| tip).collect();
        tips.retain(|tip| tip.work >= self.minimum_work);
        tips.sort_by_key(|tip| tip.hash);
        tips.dedup_by_key(|tip| tip.hash);
        tips
    }

    /// The last header of the peer's that we could not take.
    pub fn deferred(&self, id: PeerId) -> Option<&Header> {
        self.peers.get(&id)?.deferred.as_ref()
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
        self.peers
            .get(&id)
            .is_some_and(|state| state.resume_at.is_some())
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

    /// Whether a peer has yet to say what its chain is.
    pub fn awaits_first_answer(&self, cx: &Context) -> bool {
        let is_unheard = |state: &PeerState| !state.has_answered && state.best.is_none();
        (self.peers.iter()).any(|(id, state)| is_unheard(state) && !cx.peers.is_stock(*id))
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
        let count = self.peers.get(&info.id).and_then(|state| state.count);
        info.presynced_headers = count.map(|count| count.height);
        info.synced_headers = best.map(|best| best.height);
        info.synced_blocks = best.map(|best| index.headers.fork(best, index.tip()).height);
    }

    /// Those to ask again, because of an announcement, the clock or `reconsiderblock`.
    fn peers_to_ask(&mut self, cx: &Context) -> Vec<PeerId> {
        let mut to_ask = Vec::new();
        let (index, time_of_day) = (cx.engine.chain.read(), cx.engine.clock.now());
        let is_failed = |hash| index.headers.get(hash).is_some_and(|entry| entry.failed);
        for (id, state) in &mut self.peers {
            if let Some(entry) = state.unknown_block.and_then(|hash| index.headers.get(hash)) {
                (state.unknown_block, state.news) = (None, None);
                state.has_block(&index, entry.id());
            }
            match state.asked_at {
                Some(asked) if cx.now <= asked + cx.timeouts.grace() => continue,
                Some(_) => (state.asked_at, state.resume_at) = (None, None),
                None => {}
            }
            let acceptable = state.deferred.take_if(|header| {
                !consensus::header::is_too_early(header, time_of_day)
                    && !is_failed(header.prev_blockhash)
                    && !is_failed(header.block_hash())
            });
            // As in Bitcoin Core, a client that claims no blocks is taken up on an `inv` only once.
            let is_client =
                (cx.peers.get(*id)).is_some_and(|it| it.is_stock() && !it.is_stock_node());
            state.is_resolving = match state.news.take() {
                Some(News::Inv) if is_client => {
                    !std::mem::replace(&mut state.has_prompted_by_inv, true)
                }
                // So is one that waits for its turn, and only one of those for each block.
                Some(News::Inv) if state.is_waiting() && state.best.is_none() => {
                    let is_due =
                        !state.has_prompted_by_inv && self.last_prompt != state.unknown_block;
                    if is_due {
                        (state.has_prompted_by_inv, self.last_prompt) = (true, state.unknown_block);
                    }
                    is_due
                }
                news => news.is_some(),
            };
            if state.is_resolving || acceptable.is_some() {
                to_ask.push(*id);
            }
        }
        to_ask
    }
}

/// A request starts one short of a tip, so that a peer with the same tip has something to say.
fn parent_of<'a>(index: &'a BlockIndex, tip: &'a Entry) -> &'a Entry {
    index.headers.ancestors(tip).nth(1).unwrap_or(tip)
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
