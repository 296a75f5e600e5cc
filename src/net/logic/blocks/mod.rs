//! Block bodies: asking for them, storing them, having them validated, and blaming bad ones.
//!
//! Which chains to fetch is the choice of [`join`](super::join).

mod abandoned;

use std::collections::{BTreeMap, HashMap, HashSet};

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::message::Message;

use super::DisconnectReason;
use super::availability::Availability;
use super::context::Context;
use super::headers::{HeaderManager, last_ancestor};
use super::in_flight::Item;
use crate::chain::{BlockIndex, Received, Refusal, State};
use crate::consensus::{BlockId, Entry, HeaderRefusal};
use crate::engine::ExpectedBlocks;
use crate::net::job::Job;
use crate::net::{PeerId, PeerInfo, limits};
use abandoned::AbandonedBlocks;

use crate::consensus::{Height, Hints};

#[derive(Default)]
pub struct BlockManager {
    /// Those on their way to the disk.
    storing: HashSet<BlockHash>,
    abandoned: AbandonedBlocks,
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
}

impl BlockManager {
    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    /// `headers` must still know the peer.
    pub fn peer_disconnected(&mut self, id: PeerId, headers: &HeaderManager) {
        self.peers.remove(&id);
        if headers.has_chain(id) {
            self.abandoned.count_soon();
        }
    }

    pub fn received_hints(&self, cx: &mut Context, id: PeerId, block: BlockHash, hints: Hints) {
        if let Some(in_flight) = cx.peers.in_flight(id) {
            in_flight.set_hints(block, hints);
        }
    }

    pub fn received_block(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        bytes: Vec<u8>,
        headers: &mut HeaderManager,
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
            && (headers.add(cx, id, &[header])?.is_some() || !self.is_next_tip(cx, hash))
        {
            return Ok(());
        }
        let index = cx.engine.chain.read();
        // The verdict on an earlier copy is on its way, and must not fall on this peer.
        let awaits_verdict = index.is_disputed(hash) && self.senders.contains_key(&hash);
        if awaits_verdict || index.has_body(hash) || !self.storing.insert(hash) {
            return Ok(());
        }
        drop(index);
        if let (Some(state), Some(in_flight)) = (self.peers.get_mut(&id), cx.peers.in_flight(id)) {
            state.jobs += 1;
            in_flight.store_started();
        }
        self.record_sender(cx, hash, id);
        self.abandoned.block_received(hash, bytes.len());
        cx.outbox.run(Job::StoreBlock {
            peer: id,
            hash,
            bytes,
            hints,
        });
        Ok(())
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
        match refusal {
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

    /// The blocks that take `state` towards `tip` and are not here, oldest first. `None` if the
    /// state cannot get there, since that would undo its snapshot.
    ///
    /// The window starts where that chain draws level with the state in work, since none of its
    /// blocks is validated before then.
    pub fn missing_for(
        &self,
        index: &BlockIndex,
        state: &State,
        tip: &Entry,
    ) -> Option<Vec<BlockId>> {
        let ours = index.tip_of(state);
        let fork = index.headers.fork(ours, tip).height;
        (fork >= state.base().height).then(|| {
            let level = last_ancestor(index, tip, fork, |entry| entry.work <= ours.work);
            self.missing(index, fork, level.height, tip)
        })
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
        if self.has_too_many_abandoned() {
            path.truncate(1);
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
        for (id, in_flight) in cx.peers.by_reliability() {
            let room = in_flight.room_for_blocks(cx.now);
            let Some(best) = available.headers.best(id, index).filter(|_| room > 0) else {
                continue;
            };
            let held = available.offers.first_block(id)..=index.headers.fork(best, last).height;
            let held = blocks.iter().filter(|block| held.contains(&block.height));
            let new = held.filter(|block| expected.insert(Item::Block(block.hash)));
            let new: Vec<_> = new.take(room).collect();
            let buried = new.iter().filter(|block| block.height <= hinted);
            let buried: Vec<_> = buried.map(|block| block.hash).collect();
            // Answers come in order, so the hints are here before their blocks, or never.
            if !buried.is_empty() {
                cx.outbox.send(id, Message::GetHints(buried));
            }
            if !new.is_empty() {
                for block in &new {
                    in_flight.add(Item::Block(block.hash), cx.now, cx.timeouts);
                }
                let items = new.iter().map(|block| Inventory::WitnessBlock(block.hash));
                cx.outbox.send(id, Message::GetData(items.collect()));
            }
        }
    }

    pub fn count_abandoned(&mut self, cx: &Context, headers: &HeaderManager) {
        self.abandoned.count(cx, headers, &self.storing);
    }

    /// If so, a block is fetched only once its parent is here.
    pub fn has_too_many_abandoned(&self) -> bool {
        self.abandoned.are_too_many()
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
    }

    /// Whether verdicts are still to come on blocks that have arrived.
    pub fn is_busy(&self) -> bool {
        self.has_chain_job || self.needs_validation || !self.storing.is_empty()
    }

    /// Whether a block from this peer is being stored.
    pub fn has_jobs_for(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|state| state.jobs > 0)
    }

    pub fn describe(&self, info: &mut PeerInfo) {
        info.last_block = self.peers.get(&info.id).map_or(0, |state| state.last_block);
    }

    /// A block that nobody asked for is taken only if it can be validated at once, as a new tip.
    fn is_next_tip(&self, cx: &Context, hash: BlockHash) -> bool {
        let index = cx.engine.chain.read();
        index.headers.get(hash).is_some_and(|entry| {
            entry.work > index.tip_of(index.live()).work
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
