//! Block bodies: asking for them, storing them, having them validated, and blaming bad ones.
//!
//! Which chains to fetch is the choice of [`join`](super::join).

mod fetch;
mod stock;
mod waiting;
mod waste;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::block::Header;

use super::DisconnectReason;
use super::availability::Availability;
use super::context::Context;
use super::headers::HeaderManager;
use super::in_flight::Item;
use super::peers::Peer;
use crate::chain::{BlockIndex, Received, Refusal, State};
use crate::consensus::{BlockError, BlockId, Entry, HeaderRefusal, Hints};
use crate::engine::{Engine, ExpectedBlocks};
use crate::net::job::Job;
use crate::net::{PeerId, PeerInfo, limits};
use stock::StockState;
use waiting::WaitingBlocks;
use waste::Waste;

#[derive(Default)]
pub struct BlockManager {
    /// Those on their way to the disk.
    storing: HashSet<BlockHash>,
    waiting: WaitingBlocks,
    waste: Waste,
    /// When those two are next compared with the peers' chains.
    next_review: Duration,
    /// Who sent each block whose verdict is still to come.
    senders: HashMap<BlockHash, PeerId>,
    /// The size at which `senders` is next cleared out.
    senders_limit: usize,
    /// A job that changes a state is running.
    has_chain_job: bool,
    /// There is something new to validate.
    needs_validation: bool,
    /// How many rounds of validation have been started, and how many of them are over.
    rounds_started: u64,
    rounds_done: u64,
    /// The last blocks that broke a rule which stock nodes check too, oldest first.
    condemned: VecDeque<BlockHash>,
    peers: BTreeMap<PeerId, PeerState>,
}

#[derive(Default)]
struct PeerState {
    /// How often it has answered `notfound` for a block that it claims.
    denials: u32,
    /// How many of its blocks did not decode.
    garbled: u32,
    /// Its blocks that are being stored.
    jobs: usize,
    /// The round of validation that judges the last of those that have been.
    round: u64,
    /// The time of day when it last sent a block that was new to us.
    last_block: u64,
    /// Its last blocks that came as compact blocks, oldest first.
    rebuilt: VecDeque<BlockHash>,
    stock: StockState,
}

impl BlockManager {
    pub fn new(engine: &Engine) -> Self {
        Self {
            waste: Waste::new(engine.chain.read().unvalidated_blocks()),
            ..Self::default()
        }
    }

    pub fn handshake_done(&mut self, cx: &Context, id: PeerId) {
        self.waste.handshake_done(cx, id);
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    /// `headers` must still know the peer.
    pub fn peer_disconnected(&mut self, id: PeerId, headers: &HeaderManager) {
        self.peers.remove(&id);
        self.waste.peer_disconnected(id);
        if headers.has_chain(id) {
            self.next_review = Duration::ZERO;
        }
    }

    pub fn received_hints(&self, cx: &mut Context, id: PeerId, block: BlockHash, hints: Hints) {
        if let Some(in_flight) = cx.peers.in_flight(id) {
            in_flight.set_hints(block, hints);
        }
    }

    /// `joining` is the block of the snapshot that is being fetched.
    pub fn received_block(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        bytes: Vec<u8>,
        headers: &mut HeaderManager,
        joining: Option<BlockId>,
    ) -> Result<(), DisconnectReason> {
        let header = cx.engine.chain.params().form.peek_header(&bytes);
        let header = header.ok_or(DisconnectReason::NoHeader)?;
        let hash = header.block_hash();
        let Some(in_flight) = cx.peers.in_flight(id) else {
            return Ok(());
        };
        let hints = in_flight.take_hints(hash);
        let was_requested = in_flight.complete(Item::Block(hash), bytes.len(), cx.now, cx.timeouts)
            || in_flight.take_waived(hash);
        if !was_requested && !self.takes_unasked(cx, id, header, bytes.len(), headers)? {
            return Ok(());
        }
        let is_welcome = cx.peers.is_stock(id) && self.waste.has_room(bytes.len());
        self.take(cx, id, (hash, bytes, hints), joining, is_welcome);
        Ok(())
    }

    /// Takes a block that peer `id` has helped to rebuild. One that the user `has_asked` for is stored
    /// wherever it leads.
    pub fn received_rebuilt(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        hash: BlockHash,
        bytes: Vec<u8>,
        has_asked: bool,
    ) {
        self.take(cx, id, (hash, bytes, Hints::NONE), None, has_asked);
    }

    /// Stores the block if it leads on or `is_welcome` anyway, and else lets it wait for its branch.
    fn take(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        (hash, bytes, hints): (BlockHash, Vec<u8>, Hints),
        joining: Option<BlockId>,
        is_welcome: bool,
    ) {
        let index = cx.engine.chain.read();
        // The verdict on an earlier copy is on its way, and must not fall on this peer.
        let awaits_verdict = index.is_disputed(hash) && self.senders.contains_key(&hash);
        let entry = index.headers.get(hash);
        if awaits_verdict || index.has_body(hash) || self.storing.contains(&hash) {
            return;
        }
        // With no header it is on no peer's chain, and has been trimmed.
        let Some(entry) = entry else {
            return;
        };
        let may_store =
            is_welcome || self.waiting.is_cleared(hash) || self.leads_on(&index, entry, joining);
        drop(index);
        if may_store {
            self.store(cx, id, hash, bytes, hints);
        } else {
            self.waiting.add(hash, id, bytes);
        }
    }

    /// No verdict on the block is to fall on a peer.
    pub fn forget_sender(&mut self, hash: BlockHash) {
        self.senders.remove(&hash);
    }

    /// Has those of `blocks` dropped that no state stands on.
    pub fn discard_soon(&mut self, blocks: Vec<BlockHash>) {
        self.waste.excess.extend(blocks);
    }

    /// The block that comes next from this peer was rebuilt from a compact block. BIP152 lets a peer
    /// pass those on before it has validated them.
    pub fn excuse(&mut self, id: PeerId, hash: BlockHash) {
        if let Some(state) = self.peers.get_mut(&id) {
            if state.rebuilt.len() >= limits::BLOCKS_IN_FLIGHT {
                state.rebuilt.pop_front();
            }
            state.rebuilt.push_back(hash);
        }
    }

    /// A peer that has pruned a block says so first. One that still claims it is passed over.
    pub fn received_notfound(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        hashes: impl Iterator<Item = BlockHash>,
        available: Availability,
    ) -> Result<(), DisconnectReason> {
        let (Some(state), Some(in_flight)) = (self.peers.get_mut(&id), cx.peers.in_flight(id))
        else {
            return Ok(());
        };
        let index = cx.engine.chain.read();
        let is_claimed = |entry: &Entry| available.has_block(id, &index, entry.id());
        for hash in hashes {
            if in_flight.complete(Item::Block(hash), 0, cx.now, cx.timeouts)
                && index.headers.get(hash).is_some_and(is_claimed)
                && in_flight.back_off(cx.now, cx.timeouts)
            {
                state.denials += 1;
                in_flight.count_failure();
            }
        }
        if state.denials >= limits::DENIALS {
            Err(DisconnectReason::Denials)
        } else {
            Ok(())
        }
    }

    pub fn block_stored(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        hash: BlockHash,
        verdict: Result<Received, Refusal>,
    ) {
        self.storing.remove(&hash);
        if let (Some(state), Some(in_flight)) = (self.peers.get_mut(&id), cx.peers.in_flight(id)) {
            state.jobs -= 1;
            in_flight.store_finished();
            if verdict.is_ok() {
                state.round = self.rounds_started + 1;
            }
            if verdict.as_ref().is_ok_and(|received| received.is_new) {
                state.last_block = cx.engine.clock.now();
            }
        }
        match verdict {
            Ok(_) => {
                self.validate_soon();
                cx.peers.item_arrived(Item::Block(hash));
            }
            Err(refusal) => self.block_refused(cx, hash, refusal),
        }
    }

    pub fn block_refused(&mut self, cx: &mut Context, hash: BlockHash, refusal: Refusal) {
        self.note_verdict(hash, &refusal);
        let Some(id) = self.senders.remove(&hash) else {
            return;
        };
        let Some(state) = self.peers.get_mut(&id) else {
            return;
        };
        let is_rebuilt = state.rebuilt.contains(&hash);
        state.rebuilt.retain(|other| *other != hash);
        state.garbled += u32::from(matches!(refusal, Refusal::Undecodable(_)));
        let is_marked = (cx.engine.chain.read().headers.get(hash)).is_some_and(|it| it.failed);
        let is_stock = cx.peers.is_stock(id);
        // The block is still wanted, and asking this peer again at once would spin.
        let mut pass_over = || {
            if let Some(in_flight) = cx.peers.in_flight(id) {
                in_flight.back_off(cx.now, cx.timeouts);
                in_flight.count_failure();
            }
        };
        match refusal {
            Refusal::Invalid(_) if is_rebuilt && is_marked => {}
            Refusal::Invalid(_) | Refusal::Mutated(_) if is_rebuilt => pass_over(),
            // Our clock has gone back.
            Refusal::Header(HeaderRefusal::TooEarly) => pass_over(),
            // Bitcoin Core ignores a message that does not decode. But each keeps the true copy out
            // for a moment.
            Refusal::Undecodable(_) if is_stock && state.garbled < limits::DENIALS => pass_over(),
            Refusal::Header(
                HeaderRefusal::UnknownParent(_)
                | HeaderRefusal::Failed
                | HeaderRefusal::FailedParent,
            ) => {}
            // A stock node does not check commitments, and must stay to hear of the true chain.
            Refusal::Invalid(BlockError::Accumulator) if is_stock => {}
            Refusal::Header(HeaderRefusal::Invalid(_))
            | Refusal::Undecodable(_)
            | Refusal::Mutated(_)
            | Refusal::Proof
            | Refusal::Invalid(_) => cx.disconnect(id, DisconnectReason::BadBlock(hash, refusal)),
        }
    }

    /// Hints are kept only with the block that the same peer sent.
    pub fn hints_refused(&self, cx: &mut Context, hash: BlockHash) {
        if let Some(&id) = self.senders.get(&hash) {
            cx.disconnect(id, DisconnectReason::FalseHints(hash));
        }
    }

    /// Stores the branches that have become whole, and takes stock of those that peers have left.
    pub fn tick(&mut self, cx: &mut Context, headers: &HeaderManager) {
        if !self.waste.excess.is_empty() && !self.has_chain_job {
            let excess = std::mem::take(&mut self.waste.excess);
            self.start_chain_job(cx, Job::DiscardBlocks(excess));
        }
        self.follow_stock_peers(cx, headers);
        let is_review_due = cx.now >= self.next_review;
        if !is_review_due && self.waiting.is_empty() {
            return;
        }
        let engine = Arc::clone(&cx.engine);
        let index = engine.chain.read();
        let tips = headers.better_tips(&index);
        if is_review_due {
            self.next_review = cx.now + cx.timeouts.tick();
            let fetched = [tips.clone(), headers.rival_tips(cx, &index)].concat();
            self.waiting.keep_only(&index, &fetched);
            self.waste.review(cx, &index, &fetched, &self.storing);
        }
        let mut released = Vec::new();
        for state in [Some(index.live()), index.staged()].into_iter().flatten() {
            for tip in &tips {
                let gap = self
                    .gap(&index, state, tip)
                    .filter(|gap| gap.is_worth_storing);
                let blocks = gap.into_iter().flat_map(|gap| gap.blocks);
                released.extend(
                    blocks.filter_map(|it| Some((it.hash, self.waiting.release(it.hash)?))),
                );
            }
        }
        drop(index);
        for (hash, (sender, bytes)) in released {
            self.store(cx, sender, hash, bytes, Hints::NONE);
        }
    }

    /// If so, a block past the one that overtakes our tip is fetched only once its parent is here.
    pub fn has_wasted_too_much(&self) -> bool {
        self.waste.is_over_limit()
    }

    pub fn validate_soon(&mut self) {
        self.needs_validation = true;
    }

    /// Has the blocks that have come validated.
    pub fn validate(&mut self, cx: &mut Context, expected: ExpectedBlocks) {
        if self.needs_validation && self.start_chain_job(cx, Job::Advance(expected)) {
            self.needs_validation = false;
            self.rounds_started += 1;
        }
    }

    /// Runs a job that changes a state. False if one is running already.
    pub fn start_chain_job(&mut self, cx: &mut Context, job: Job) -> bool {
        let is_free = !std::mem::replace(&mut self.has_chain_job, true);
        if is_free {
            cx.outbox.run(job);
        }
        is_free
    }

    pub fn chain_job_done(&mut self) {
        self.has_chain_job = false;
        self.rounds_done = self.rounds_started;
        // Or a block that the next reorg undoes would pass for one that was never connected.
        self.next_review = Duration::ZERO;
    }

    /// Whether verdicts are still to come on blocks that have arrived.
    pub fn is_busy(&self) -> bool {
        self.has_chain_job || self.needs_validation || !self.storing.is_empty()
    }

    /// Whether blocks are on their way to the disk, or off it.
    pub fn is_storing(&self) -> bool {
        !self.storing.is_empty() || !self.waste.excess.is_empty()
    }

    /// Whether the peer's blocks are not taken for now, since too many have led nowhere.
    pub fn is_paused(&self, cx: &Context, id: PeerId) -> bool {
        self.waste.is_paused(cx, id)
    }

    /// Whether a copy of the block is here, or on its way to the disk.
    pub fn has_come(&self, cx: &Context, hash: BlockHash) -> bool {
        self.storing.contains(&hash)
            || self.waiting.contains(hash)
            || cx.engine.chain.read().has_body(hash)
    }

    /// Whether the peer may owe us another block.
    pub fn may_owe(&self, cx: &Context, id: PeerId) -> bool {
        let has_room = |peer: &Peer| peer.in_flight.blocks_short_of(limits::BLOCKS_IN_FLIGHT) > 0;
        !self.waste.is_paused(cx, id) && cx.peers.get(id).is_some_and(has_room)
    }

    /// Who sent a block that has just been validated.
    pub fn sender(&self, hash: BlockHash) -> Option<PeerId> {
        self.senders.get(&hash).copied()
    }

    /// Whether a block from this peer is being stored or validated.
    pub fn has_jobs_for(&self, id: PeerId) -> bool {
        (self.peers.get(&id)).is_some_and(|state| state.jobs > 0 || state.round > self.rounds_done)
    }

    pub fn describe(&self, info: &mut PeerInfo) {
        info.last_block = self.peers.get(&info.id).map_or(0, |state| state.last_block);
    }

    /// Whether `block` is ahead of a state's tip or of `joining`. Once too much is wasted, it must
    /// also be next in line.
    fn leads_on(&self, index: &BlockIndex, block: &Entry, joining: Option<BlockId>) -> bool {
        let tips = [
            Some(index.live().tip()),
            index.staged().map(State::tip),
            joining,
        ];
        let mut tips = tips.into_iter().flatten();
        if self.has_wasted_too_much() {
            tips.any(|tip| tip.hash == block.header.prev_blockhash)
        } else {
            tips.any(|tip| index.headers.contains(block, tip))
        }
    }

    fn store(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        hash: BlockHash,
        bytes: Vec<u8>,
        hints: Hints,
    ) {
        self.storing.insert(hash);
        self.waiting.remove(hash);
        if let (Some(state), Some(in_flight)) = (self.peers.get_mut(&id), cx.peers.in_flight(id)) {
            state.jobs += 1;
            in_flight.store_started();
        }
        self.record_sender(cx, hash, id);
        if self.waste.block_received(hash, id, bytes.len()) {
            self.next_review = Duration::ZERO;
        }
        cx.outbox.run(Job::StoreBlock {
            peer: id,
            hash,
            bytes,
            hints,
        });
    }

    /// Adds the header of a block of `size` bytes that nobody asked for, and says whether to go on.
    fn takes_unasked(
        &self,
        cx: &Context,
        id: PeerId,
        header: Header,
        size: usize,
        headers: &mut HeaderManager,
    ) -> Result<bool, DisconnectReason> {
        let (hash, is_stock) = (header.block_hash(), cx.peers.is_stock(id));
        if is_stock && !stock::is_admissible(cx, &header, headers)? {
            return Ok(false);
        }
        Ok(headers.add(cx, id, &[header])?.is_none()
            && !self.waste.is_paused(cx, id)
            && (self.is_next_tip(cx, hash, headers)
                || is_stock && stock::may_matter(cx, hash, headers) && self.waste.has_room(size)))
    }

    /// Whether the block can be validated at once, as a new tip.
    fn is_next_tip(&self, cx: &Context, hash: BlockHash, headers: &HeaderManager) -> bool {
        let index = cx.engine.chain.read();
        index.headers.get(hash).is_some_and(|entry| {
            entry.work >= headers.minimum_work()
                && entry.work > index.tip_of(index.live()).work
                && self.missing_for(&index, index.live(), entry) == Some(vec![entry.id()])
        })
    }

    fn record_sender(&mut self, cx: &Context, hash: BlockHash, id: PeerId) {
        if self.senders.len() >= self.senders_limit {
            // A verdict may be on its way for a block that the engine has just dropped.
            let index = cx.engine.chain.read();
            let is_open = |hash: BlockHash| {
                let is_pruned = |entry: &Entry| entry.height < index.live().first_held();
                self.storing.contains(&hash)
                    || !index.is_validated(hash) && !index.headers.get(hash).is_none_or(is_pruned)
            };
            (self.senders).retain(|hash, sender| cx.peers.contains(*sender) && is_open(*hash));
            self.senders_limit = 2 * self.senders.len() + limits::BLOCK_WINDOW as usize;
        }
        self.senders.insert(hash, id);
    }
}
