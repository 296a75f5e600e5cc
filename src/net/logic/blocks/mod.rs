//! Block bodies: asking for them, storing them, having them validated, and blaming bad ones.
//!
//! Which chains to fetch is the choice of [`join`](super::join).

mod waiting;
mod waste;

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::message::Message;

use super::DisconnectReason;
use super::availability::Availability;
use super::context::Context;
use super::headers::{HeaderManager, last_ancestor};
use super::in_flight::Item;
use crate::chain::{BlockIndex, Received, Refusal, State};
use crate::consensus::{BlockError, BlockId, Entry, HeaderRefusal};
use crate::engine::{Engine, ExpectedBlocks};
use crate::net::job::Job;
use crate::net::{PeerId, PeerInfo, limits};
use waiting::WaitingBlocks;
use waste::Waste;

use crate::consensus::{Height, Hints};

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
    peers: BTreeMap<PeerId, PeerState>,
}

#[derive(Default)]
struct PeerState {
    /// How often it has answered `notfound` for a block that it claims.
    denials: u32,
    /// Its blocks that are being stored.
    jobs: usize,
    /// The time of day when it last sent a block that was new to us.
    last_block: u64,
    /// Its last blocks that came as compact blocks, oldest first.
    rebuilt: VecDeque<BlockHash>,
}

/// What a state lacks of a chain.
struct Gap {
    /// Oldest first.
    blocks: Vec<BlockId>,
    /// They may be stored: the chain extends the state, or all that it takes to overtake have come.
    is_worth_storing: bool,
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
        let was_requested = in_flight.complete(Item::Block(hash), bytes.len(), cx.now, cx.timeouts);
        if !was_requested
            && (headers.add(cx, id, &[header])?.is_some()
                || self.waste.is_paused(cx, id)
                || !self.is_next_tip(cx, hash, headers))
        {
            return Ok(());
        }
        let index = cx.engine.chain.read();
        // The verdict on an earlier copy is on its way, and must not fall on this peer.
        let awaits_verdict = index.is_disputed(hash) && self.senders.contains_key(&hash);
        let entry = index.headers.get(hash);
        if awaits_verdict || index.has_body(hash) || self.storing.contains(&hash) {
            return Ok(());
        }
        // With no header it is on no peer's chain, and has been trimmed.
        let Some(entry) = entry else {
            return Ok(());
        };
        let may_store = self.waiting.is_cleared(hash) || self.leads_on(&index, entry, joining);
        drop(index);
        if may_store {
            self.store(cx, id, hash, bytes, hints);
        } else {
            self.waiting.add(hash, id, bytes);
        }
        Ok(())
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
        let Some(id) = self.senders.remove(&hash) else {
            return;
        };
        let is_rebuilt = (self.peers.get(&id)).is_some_and(|state| state.rebuilt.contains(&hash));
        match refusal {
            Refusal::Invalid(_) if is_rebuilt => {}
            // Our clock has gone back. Asking again at once would spin.
            Refusal::Header(HeaderRefusal::TooEarly) => {
                if let Some(in_flight) = cx.peers.in_flight(id) {
                    in_flight.back_off(cx.now, cx.timeouts);
                }
            }
            Refusal::Header(
                HeaderRefusal::UnknownParent(_)
                | HeaderRefusal::Failed
                | HeaderRefusal::FailedParent,
            ) => {}
            // A stock node does not check commitments, and must stay to hear of the true chain.
            Refusal::Invalid(BlockError::Accumulator) if cx.peers.is_stock(id) => {}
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

    /// The blocks to fetch, oldest first, to take `state` towards `tip`. `None` if the state cannot
    /// get there, since that would undo its snapshot.
    pub fn missing_for(
        &self,
        index: &BlockIndex,
        state: &State,
        tip: &Entry,
    ) -> Option<Vec<BlockId>> {
        let mut blocks = self.gap(index, state, tip)?.blocks;
        blocks.retain(|block| !self.waiting.contains(block.hash));
        Some(blocks)
    }

    /// Those above `height` on the chain of `tip`, up to a window past the height `reached`.
    pub fn missing(
        &self,
        index: &BlockIndex,
        height: Height,
        reached: Height,
        tip: &Entry,
    ) -> Vec<BlockId> {
        let end = (index.headers).ancestor(tip, reached + limits::BLOCK_WINDOW);
        let mut path = index.headers.path(height, end.unwrap_or(tip));
        path.retain(|block| !index.has_body(block.hash) && !self.storing.contains(&block.hash));
        if self.has_wasted_too_much() {
            let needed = path.partition_point(|block| block.height <= reached + 1);
            path.truncate(needed.max(1));
        }
        path
    }

    /// Shares out `blocks`, which ascend along one chain, among the peers that hold them. Those up to
    /// the height `hinted` are asked for with their hints.
    pub fn request(
        &self,
        cx: &mut Context,
        index: &BlockIndex,
        available: Availability,
        blocks: &[BlockId],
        hinted: Height,
    ) {
        let Some(last) = blocks.last().and_then(|last| index.headers.get(last.hash)) else {
            return;
        };
        let mut expected = cx.peers.expected_items(cx.now);
        let paused: Vec<_> = (cx.peers.ready())
            .filter(|id| self.waste.is_paused(cx, *id))
            .collect();
        let (stock, hinters): (Vec<_>, Vec<_>) =
            cx.peers.ready().partition(|id| cx.peers.is_stock(*id));
        // A stock peer has no hints, so it is passed over for those blocks while another can help.
        let can_hint = |id: &PeerId| {
            !cx.is_late(*id) && !paused.contains(id) && available.has_block(*id, index, blocks[0])
        };
        let first_for_stock = match !stock.is_empty() && hinters.iter().any(can_hint) {
            true => hinted + 1,
            false => Height::GENESIS,
        };
        // The mempool is likely to have the transactions of a lone new tip.
        let is_news = expected.is_empty() && last.header.prev_blockhash == index.live().tip().hash;
        let suppliers = (cx.peers.ready())
            .filter(|id| is_news && cx.peers.options(*id).supplies_compact_blocks);
        let suppliers: Vec<_> = suppliers.collect();
        for (id, in_flight) in cx.peers.by_reliability() {
            let room = in_flight.room_for_blocks(cx.now);
            let Some(best) = available
                .headers
                .best(id, index)
                .filter(|_| room > 0 && !paused.contains(&id))
            else {
                continue;
            };
            let (first, is_stock) = (available.first_block(id, index), stock.contains(&id));
            let first = if is_stock {
                first.max(first_for_stock)
            } else {
                first
            };
            let held = first..=index.headers.fork(best, last).height;
            let held = blocks.iter().filter(|block| held.contains(&block.height));
            let new = held.filter(|block| expected.insert(Item::Block(block.hash)));
            let new: Vec<_> = new.take(room).collect();
            let buried = new.iter().filter(|block| block.height <= hinted);
            let buried: Vec<_> = buried.map(|block| block.hash).collect();
            // Answers come in order, so the hints are here before their blocks, or never.
            if !buried.is_empty() && !is_stock {
                cx.outbox.send(id, Message::GetHints(buried));
            }
            if !new.is_empty() {
                for block in &new {
                    in_flight.add(Item::Block(block.hash), cx.now, cx.timeouts);
                }
                let kind = match suppliers.contains(&id) && best.hash == last.hash {
                    true => Inventory::CompactBlock,
                    false => Inventory::WitnessBlock,
                };
                let items = new.iter().map(|block| kind(block.hash));
                cx.outbox.send(id, Message::GetData(items.collect()));
            }
        }
    }

    /// Stores the branches that have become whole, and takes stock of those that peers have left.
    pub fn tick(&mut self, cx: &mut Context, headers: &HeaderManager) {
        if !self.waste.excess.is_empty() && !self.has_chain_job {
            let excess = std::mem::take(&mut self.waste.excess);
            self.start_chain_job(cx, Job::DiscardBlocks(excess));
        }
        let is_review_due = cx.now >= self.next_review;
        if !is_review_due && self.waiting.is_empty() {
            return;
        }
        let engine = Arc::clone(&cx.engine);
        let index = engine.chain.read();
        let tips = headers.better_tips(&index);
        if is_review_due {
            self.next_review = cx.now + cx.timeouts.tick();
            self.waiting.keep_only(&index, &tips);
            self.waste.review(cx, &index, &tips, &self.storing);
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
        // Or a block that the next reorg undoes would pass for one that was never connected.
        self.next_review = Duration::ZERO;
    }

    /// Whether verdicts are still to come on blocks that have arrived.
    pub fn is_busy(&self) -> bool {
        self.has_chain_job || self.needs_validation || !self.storing.is_empty()
    }

    /// Whether a copy of the block is here, or on its way to the disk.
    pub fn has_come(&self, cx: &Context, hash: BlockHash) -> bool {
        self.storing.contains(&hash)
            || self.waiting.contains(hash)
            || cx.engine.chain.read().has_body(hash)
    }

    /// Whether the peer may be asked for another block now.
    pub fn may_ask(&self, cx: &Context, id: PeerId) -> bool {
        !self.waste.is_paused(cx, id)
            && (cx.peers.get(id)).is_some_and(|peer| peer.in_flight.room_for_blocks(cx.now) > 0)
    }

    /// Who sent a block that has just been validated.
    pub fn sender(&self, hash: BlockHash) -> Option<PeerId> {
        self.senders.get(&hash).copied()
    }

    /// Whether a block from this peer is being stored.
    pub fn has_jobs_for(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|state| state.jobs > 0)
    }

    pub fn describe(&self, info: &mut PeerInfo) {
        info.last_block = self.peers.get(&info.id).map_or(0, |state| state.last_block);
    }

    /// The window starts where the chain of `tip` draws level with `state` in work, since none of its
    /// blocks is validated before then.
    fn gap(&self, index: &BlockIndex, state: &State, tip: &Entry) -> Option<Gap> {
        let ours = index.tip_of(state);
        let fork = index.headers.fork(ours, tip).height;
        (fork >= state.base().height).then(|| {
            let level = last_ancestor(index, tip, fork, |entry| entry.work <= ours.work).height;
            let blocks = self.missing(index, fork, level, tip);
            let mut needed = blocks.iter().take_while(|block| block.height <= level + 1);
            Gap {
                is_worth_storing: fork == ours.height
                    || needed.all(|block| self.waiting.has_come(block.hash)),
                blocks,
            }
        })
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

    /// A block that nobody asked for is taken only if it can be validated at once, as a new tip.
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
