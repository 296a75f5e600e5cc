//! Headers: learning each peer's chain, bounding what that costs, and announcing our own.

use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use secureprune_bitcoin::message::{MAX_HEADERS, Message, PROTOCOL_VERSION};

use super::offers::block_of;
use super::{Action, Cause, Logic};
use crate::chain::Index;
use crate::consensus::{self, BlockId, Entry, HeaderRefusal};
use crate::net::PeerId;

/// A longer run of new blocks is announced by an `inv` of its tip.
const ANNOUNCED_HEADERS: u32 = 64;
/// The tree is cut back whenever this fraction of `-maxbareheaders` has been added to it.
const REVIEWS: usize = 16;

pub struct Headers {
    /// The tip that peers have been told of.
    announced: BlockId,
    /// The headers added since the tree was last cut back.
    added: usize,
}

impl Headers {
    pub fn new(tip: BlockId) -> Self {
        Self {
            announced: tip,
            added: 0,
        }
    }

    pub fn review_soon(&mut self) {
        self.added = usize::MAX;
    }
}

/// One peer's chain, and what it knows of ours.
#[derive(Default)]
pub struct PeerHeaders {
    best: Option<BlockHash>,
    /// When the `getheaders` that is still open was sent.
    asked_at: Option<Duration>,
    /// Its last answer was full, so there is more to come.
    pub is_partial: bool,
    /// It has answered at least once.
    pub has_answered: bool,
    /// A block that it has announced, and that we could not place.
    unplaced: Option<BlockHash>,
    /// We have asked for the headers up to such a block.
    is_placing: bool,
    /// The header that follows `best`, and that we cannot take for now.
    held_up: Option<Header>,
    /// It has sent `sendheaders`.
    pub wants_headers: bool,
    /// The last of our headers that it has been sent.
    told: Option<BlockHash>,
}

impl PeerHeaders {
    pub fn has_any(&self) -> bool {
        self.best.is_some()
    }

    /// Whether it has blocks that the active state lacks, or has announced one that may be such.
    pub fn is_ahead(&self, index: &Index) -> bool {
        let has_more_work = |best: &Entry| best.work > index.tip().work;
        self.is_placing && self.asked_at.is_some() || self.best(index).is_some_and(has_more_work)
    }

    /// The tip of its chain, short of any block that we hold invalid.
    pub fn best<'a>(&self, index: &'a Index) -> Option<&'a Entry> {
        let best = index.headers.get(self.best?)?;
        let (mut valid, mut failed) = (0, best.height);
        if !best.failed {
            return Some(best);
        }
        while failed - valid > 1 {
            let middle = valid + (failed - valid) / 2;
            match index.headers.ancestor(best, middle)?.failed {
                true => failed = middle,
                false => valid = middle,
            }
        }
        index.headers.ancestor(best, valid)
    }

    /// The peer has `block`. Its latest word counts, since it may have left a longer chain.
    fn note(&mut self, index: &Index, block: BlockId) {
        let best = self.best.and_then(|hash| index.headers.get(hash));
        if !best.is_some_and(|best| index.headers.contains(best, block)) {
            self.best = Some(block.hash);
        }
    }

    /// The answer to the peer's `getheaders`, from the live chain.
    pub fn answer(&mut self, index: &Index, request: &GetHeadersMessage) -> Vec<Header> {
        let on_chain = |hash: &BlockHash| {
            index
                .headers
                .get(*hash)
                .filter(|entry| index.depth(index.live(), entry.id()).is_some())
        };
        let (tip, stop) = (index.tip_of(index.live()), on_chain(&request.stop_hash));
        if request.locator_hashes.is_empty() {
            return stop.map(|entry| entry.header).into_iter().collect();
        }
        let start = request
            .locator_hashes
            .iter()
            .find_map(on_chain)
            .map_or(0, |entry| entry.height);
        let end = stop
            .filter(|stop| stop.height > start)
            .unwrap_or(tip)
            .height;
        let last = index
            .headers
            .ancestor(tip, end.min(start + MAX_HEADERS as u32))
            .unwrap_or(tip);
        self.told = Some(last.hash);
        headers_above(index, start, last)
    }
}

fn headers_above(index: &Index, height: u32, tip: &Entry) -> Vec<Header> {
    let above = index
        .headers
        .ancestors(tip)
        .take_while(|entry| entry.height > height);
    let mut headers: Vec<_> = above.map(|entry| entry.header).collect();
    headers.reverse();
    headers
}

impl Logic {
    /// Asks for what follows the peer's best header, or our tip.
    pub(super) fn ask_for_headers(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        let index = self.engine.chain.read();
        let tip = index.tip_of(index.live());
        let from = match peer.headers.best(&index) {
            Some(best) if peer.headers.is_partial || best.work > tip.work => best,
            // One short of the tip, so that a peer with the same tip has something to say.
            _ => index.headers.ancestors(tip).nth(1).unwrap_or(tip),
        };
        let request = GetHeadersMessage {
            version: PROTOCOL_VERSION,
            locator_hashes: index.headers.locator(from),
            stop_hash: BlockHash::all_zeros(),
        };
        peer.headers.asked_at = Some(self.now);
        self.actions
            .push(Action::Send(id, Message::GetHeaders(request)));
    }

    pub(super) fn on_block_announced(&mut self, id: PeerId, hash: BlockHash) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.headers.unplaced = Some(hash);
        }
    }

    pub(super) fn on_headers(&mut self, id: PeerId, headers: &[Header]) -> Result<(), Cause> {
        let refusal = self.take_headers(id, headers)?;
        let Some(peer) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        if matches!(refusal, Some(HeaderRefusal::UnknownParent(_))) {
            // An announcement, so the answer to any `getheaders` is still to come.
            return Ok(());
        }
        let state = &mut peer.headers;
        (state.asked_at, state.has_answered) = (None, true);
        state.is_partial = headers.len() == MAX_HEADERS && refusal.is_none();
        if state.is_partial {
            self.ask_for_headers(id);
        }
        if self.headers.added > self.settings.net.max_bare_headers as usize / REVIEWS {
            self.review_headers();
        }
        Ok(())
    }

    /// Adds headers of a peer's chain to the tree, and says what stopped that.
    ///
    /// A header that we hold invalid is no offence: the user may have called `invalidateblock`.
    pub(super) fn take_headers(
        &mut self,
        id: PeerId,
        headers: &[Header],
    ) -> Result<Option<HeaderRefusal>, Cause> {
        let added = self
            .engine
            .chain
            .add_headers(headers, self.engine.clock.now());
        self.headers.added = self.headers.added.saturating_add(added.new);
        let Some(peer) = self.peers.get_mut(&id) else {
            return Ok(None);
        };
        let (state, index) = (&mut peer.headers, self.engine.chain.read());
        if let Some(last) = added.last {
            state.note(&index, last);
        }
        let refused = || {
            let is_refused = |header: &&Header| {
                index
                    .headers
                    .get(header.block_hash())
                    .is_none_or(|entry| entry.failed)
            };
            headers.iter().find(is_refused).copied()
        };
        match &added.refusal {
            None => {}
            Some(HeaderRefusal::UnknownParent(_)) if added.last.is_none() => {
                state.unplaced = headers.last().map(Header::block_hash);
            }
            Some(HeaderRefusal::TooEarly | HeaderRefusal::Failed | HeaderRefusal::FailedParent) => {
                state.held_up = refused();
            }
            Some(refusal) => return Err(Cause::BadHeader(refusal.clone())),
        }
        Ok(added.refusal)
    }

    /// Asks again where an announcement, the clock or `reconsiderblock` gives cause.
    pub(super) fn tend_headers(&mut self) {
        let mut to_ask = Vec::new();
        let (index, time_of_day) = (self.engine.chain.read(), self.engine.clock.now());
        let is_failed = |hash| index.headers.get(hash).is_some_and(|entry| entry.failed);
        for (id, peer) in &mut self.peers {
            let state = &mut peer.headers;
            if let Some(entry) = state.unplaced.and_then(|hash| index.headers.get(hash)) {
                state.unplaced = None;
                state.note(&index, entry.id());
            }
            if state
                .asked_at
                .take_if(|asked| self.now > *asked + self.patience.grace())
                .is_some()
            {
                state.is_partial = false;
            }
            if state.asked_at.is_some() {
                continue;
            }
            let freed = state.held_up.take_if(|header| {
                !consensus::header::is_too_early(header, time_of_day)
                    && !is_failed(header.prev_blockhash)
                    && !is_failed(header.block_hash())
            });
            state.is_placing = state.unplaced.take().is_some();
            if state.is_placing || freed.is_some() {
                to_ask.push(*id);
            }
        }
        drop(index);
        to_ask.into_iter().for_each(|id| self.ask_for_headers(id));
        if self.headers.added > self.settings.net.max_bare_headers as usize / REVIEWS {
            self.review_headers();
        }
    }

    /// Forgets the headers that no peer stands behind, and drops peers while the rest are too many.
    fn review_headers(&mut self) {
        let limit = self.settings.net.max_bare_headers;
        while let Some(id) = self.least_wanted_chain(limit) {
            self.drop_peer(id, &Cause::TooManyHeaders(limit));
        }
        let tips = self.peers.values().filter_map(|peer| peer.headers.best);
        let keep: Vec<_> = tips.chain(self.join.header_in_use()).collect();
        self.engine.chain.forget_headers(&keep);
        self.headers.added = 0;
    }

    /// The peer to drop, if all peers together have more than `limit` headers off our states.
    ///
    /// Length decides last, or many short chains would push out the one that can be had.
    fn least_wanted_chain(&self, limit: u32) -> Option<PeerId> {
        let index = self.engine.chain.read();
        let shared = |tip: &Entry, others: &[&Entry]| {
            let forks = others.iter().map(|other| index.headers.fork(tip, other));
            forks.map(|fork| fork.height).max().unwrap_or(0)
        };
        let states = [Some(index.live()), index.staged()].into_iter().flatten();
        let ours: Vec<_> = states.map(|state| index.tip_of(state)).collect();
        let (mut counted, mut total, mut worst) = (ours.clone(), 0, None);
        for (id, peer) in &self.peers {
            let Some(tip) = peer.headers.best.and_then(|hash| index.headers.get(hash)) else {
                continue;
            };
            total += u64::from(tip.height - shared(tip, &counted));
            counted.push(tip);
            let fork = shared(tip, &ours);
            let is_on_chain = |offer| index.headers.contains(tip, block_of(offer));
            let can_serve = peer.headers.is_partial && !peer.claims.offers.is_empty()
                || peer.claims.first_block <= fork + 1
                || peer.claims.offers.iter().any(is_on_chain);
            let is_useless = !can_serve || peer.debt.is_late(self.now);
            let (length, is_inbound) = (tip.height - fork, peer.link.dialled.is_none());
            if length > 0 {
                worst = worst.max(Some((
                    (length > limit, is_useless, is_inbound, length),
                    *id,
                )));
            }
        }
        worst.filter(|_| total > u64::from(limit)).map(|(_, id)| id)
    }

    /// Tells every peer of a new live tip, even one that has it: so its lease for us can end.
    pub(super) fn announce_tip(&mut self) {
        let index = self.engine.chain.read();
        let tip = index.tip_of(index.live());
        if std::mem::replace(&mut self.headers.announced, tip.id()) == tip.id() {
            return;
        }
        for (id, peer) in self.peers.iter_mut().filter(|(_, peer)| peer.is_ready) {
            let state = &mut peer.headers;
            let known = [state.best, state.told].into_iter().flatten();
            let known = known.filter_map(|hash| index.headers.get(hash));
            let shared = known
                .map(|entry| index.headers.fork(entry, tip).height)
                .max()
                .unwrap_or(0);
            let message = match tip.height - shared {
                1..=ANNOUNCED_HEADERS if state.wants_headers => {
                    state.told = Some(tip.hash);
                    Message::Headers(headers_above(&index, shared, tip))
                }
                _ => Message::Inv(vec![Inventory::Block(tip.hash)]),
            };
            self.actions.push(Action::Send(*id, message));
        }
    }
}
