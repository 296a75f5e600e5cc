//! Receiving compact blocks (BIP152), and choosing the peers that may send them unasked.
//!
//! A block that is being rebuilt is in flight like any other, so the usual timeouts cover it. It ends
//! as bytes for [`blocks`](super::blocks), or as a request for the whole block.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bitcoin::bip152::{BlockTransactions, BlockTransactionsRequest, HeaderAndShortIds};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{BlockHash, Transaction, Wtxid};
use secureprune_bitcoin::message::{COMPACT_BLOCKS_VERSION, Message};
use tracing::debug;

use super::DisconnectReason;
use super::blocks::BlockManager;
use super::context::Context;
use super::headers::HeaderManager;
use super::in_flight::Item;
use super::services::is_stock_network;
use crate::config::NetConfig;
use crate::net::job::{Job, Relayed, TransactionVerdict};
use crate::net::rebuild::{CompactError, PartialBlock, Rebuilt};
use crate::net::{PeerId, PeerInfo, limits};

/// The first protocol version with `sendcmpct`.
const OLDEST_VERSION: u32 = 70014;
/// The peers that send compact blocks unasked. BIP152 allows no more.
const HIGH_BANDWIDTH_PEERS: usize = 3;
/// Further above our tip, an unasked one counts only as an announcement: our mempool would not help.
const REACH: u32 = 2;
/// The peers that are asked for one block's transactions at once. One place is kept for an outbound peer.
const PARALLEL_PEERS: usize = 3;

pub struct CompactManager {
    /// With `-blocksonly` there is no mempool to rebuild from.
    has_mempool: bool,
    /// `-blockreconstructionextratxn`.
    extra_limit: usize,
    /// Transactions that the mempool has refused or replaced, which a miner may have taken. Oldest first.
    extra: VecDeque<(Wtxid, Arc<Transaction>)>,
    /// The one that was last to send us a new tip comes last.
    high_bandwidth: VecDeque<PeerId>,
    /// The tip whose sender has been rewarded.
    tip: Option<BlockHash>,
    rebuilds: BTreeMap<(PeerId, BlockHash), Stage>,
}

enum Stage {
    Job(Role),
    /// The peer has been asked for the transactions that are missing.
    Lacking(Role, Box<PartialBlock>),
    /// It has been asked for the whole block.
    GivenUp,
}

/// What a peer may be asked for, if its compact block and our mempool are not enough.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    /// The missing transactions, and failing that the whole block.
    First,
    /// Only the transactions, in case the first peer is slow.
    Spare,
    /// Nothing: enough others have been asked.
    Surplus,
}

impl CompactManager {
    pub fn new(config: &NetConfig) -> Self {
        Self {
            has_mempool: !config.blocks_only,
            extra_limit: config.extra_transactions,
            extra: VecDeque::new(),
            high_bandwidth: VecDeque::new(),
            tip: None,
            rebuilds: BTreeMap::new(),
        }
    }

    pub fn handshake_done(&self, cx: &mut Context, id: PeerId) {
        if is_stock_network(&cx.engine) && cx.peers.version(id) >= OLDEST_VERSION {
            set_mode(cx, id, false);
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.high_bandwidth.retain(|other| *other != id);
        self.rebuilds.retain(|(other, _), _| *other != id);
    }

    /// The header form only notes the wish, for `getpeerinfo`.
    pub fn received_sendcmpct(&self, cx: &mut Context, id: PeerId, is_high: bool, version: u64) {
        if let (Some(peer), COMPACT_BLOCKS_VERSION) = (cx.peers.get_mut(id), version) {
            peer.options.wants_compact_blocks = is_high;
            peer.options.supplies_compact_blocks = self.has_mempool && is_stock_network(&cx.engine);
        }
    }

    pub fn received_cmpctblock(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        compact: HeaderAndShortIds,
        headers: &mut HeaderManager,
        blocks: &BlockManager,
    ) -> Result<(), DisconnectReason> {
        let hash = compact.header.block_hash();
        if !is_stock_network(&cx.engine) || self.rebuilds.contains_key(&(id, hash)) {
            return Ok(());
        }
        let is_asked = cx.peers.owes_block(id, hash);
        if !is_asked && headers.is_low_work(&cx.engine.chain.read(), &compact.header) {
            debug!("Ignoring low-work compact block from peer {id}");
            return Ok(());
        }
        let is_sound = headers.add(cx, id, &[compact.header])?.is_none();
        let has_room = self.of(id).count() < limits::COMPACT_BLOCKS;
        if !is_sound || blocks.has_come(cx, hash) {
            end_request(cx, id, hash);
        } else if has_room && (is_asked || self.takes_unasked(cx, id, hash, headers, blocks)) {
            let block = PartialBlock::new(compact).inspect_err(|_| end_request(cx, id, hash))?;
            let role = self.role(cx, id, hash);
            if let Some(in_flight) = cx.peers.in_flight(id).filter(|_| !is_asked) {
                in_flight.add(Item::Block(hash), cx.now, cx.timeouts);
            }
            self.start_job(cx, id, role, block.into(), self.extra.clone().into());
        } else if is_asked {
            request_whole(cx, id, hash);
        }
        Ok(())
    }

    pub fn received_blocktxn(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        answer: BlockTransactions,
    ) -> Result<(), DisconnectReason> {
        let Some(stage) = self.rebuilds.get_mut(&(id, answer.block_hash)) else {
            return Ok(());
        };
        match std::mem::replace(stage, Stage::GivenUp) {
            Stage::Lacking(role, mut block) => {
                let supplied = block.supply(answer.transactions);
                supplied.inspect_err(|_| end_request(cx, id, answer.block_hash))?;
                self.start_job(cx, id, role, block, Vec::new());
            }
            Stage::GivenUp => {
                end_request(cx, id, answer.block_hash);
                return Err(CompactError::Repeated.into());
            }
            job @ Stage::Job(_) => *stage = job,
        }
        Ok(())
    }

    /// Returns the block's bytes, if it is whole.
    pub fn rebuilt(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        hash: BlockHash,
        result: Rebuilt,
        blocks: &BlockManager,
    ) -> Option<Vec<u8>> {
        let Stage::Job(role) = self.rebuilds.remove(&(id, hash))? else {
            return None;
        };
        cx.peers.in_flight(id)?.store_finished();
        let is_wanted = cx.peers.owes_block(id, hash) && !blocks.has_come(cx, hash);
        let next = match result {
            Rebuilt::Whole(bytes) => return Some(bytes),
            Rebuilt::Lacking(block) if is_wanted && role != Role::Surplus => {
                let request = BlockTransactionsRequest {
                    block_hash: hash,
                    indexes: block.missing().collect(),
                };
                cx.outbox.send(id, Message::GetBlockTxn(request));
                Stage::Lacking(role, block)
            }
            Rebuilt::Failed if is_wanted && role == Role::First => {
                request_whole(cx, id, hash);
                Stage::GivenUp
            }
            Rebuilt::Lacking(_) | Rebuilt::Failed => {
                end_request(cx, id, hash);
                return None;
            }
        };
        self.rebuilds.insert((id, hash), next);
        None
    }

    pub fn transaction_checked(&mut self, relayed: &Relayed, verdict: &TransactionVerdict) {
        let outside = match verdict {
            TransactionVerdict::Accepted { replaced } => replaced.as_slice(),
            TransactionVerdict::Known => &[],
            _ => std::slice::from_ref(relayed),
        };
        for Relayed { wtxid, tx, .. } in outside {
            let is_kept = self.extra.iter().any(|(kept, _)| kept == wtxid);
            if !is_kept && tx.total_size() <= limits::EXTRA_TRANSACTION_BYTES {
                self.extra.push_back((*wtxid, Arc::clone(tx)));
            }
        }
        (self.extra).drain(..self.extra.len().saturating_sub(self.extra_limit));
    }

    pub fn tick(&mut self, cx: &mut Context, blocks: &BlockManager) {
        self.rebuilds.retain(|&(id, hash), stage| {
            if matches!(stage, Stage::Lacking(..)) && cx.engine.chain.read().has_body(hash) {
                end_request(cx, id, hash);
            }
            // A peer may answer with the whole block, or with `notfound`.
            matches!(stage, Stage::Job(_)) || cx.peers.owes_block(id, hash)
        });
        let tip = cx.engine.chain.read().live().tip().hash;
        if self.tip.replace(tip) != Some(tip)
            && let Some(id) = blocks.sender(tip)
            && (cx.peers.get(id)).is_some_and(|peer| peer.options.supplies_compact_blocks)
            // While there is more to fetch, being first says nothing.
            && (cx.peers.expected_items(cx.now).iter()).all(|item| *item == Item::Block(tip))
        {
            self.promote(cx, id);
        }
    }

    /// Whether a block from this peer is being rebuilt.
    pub fn has_jobs_for(&self, id: PeerId) -> bool {
        self.of(id).any(|stage| matches!(stage, Stage::Job(_)))
    }

    pub fn describe(&self, info: &mut PeerInfo) {
        info.pushes_compact_blocks = self.high_bandwidth.contains(&info.id);
    }

    fn of(&self, id: PeerId) -> impl Iterator<Item = &Stage> {
        (self.rebuilds.iter()).filter_map(move |((peer, _), stage)| (*peer == id).then_some(stage))
    }

    fn takes_unasked(
        &self,
        cx: &Context,
        id: PeerId,
        hash: BlockHash,
        headers: &HeaderManager,
        blocks: &BlockManager,
    ) -> bool {
        let index = cx.engine.chain.read();
        let tip = index.tip_of(index.live());
        self.has_mempool
            && blocks.may_owe(cx, id)
            && index.headers.get(hash).is_some_and(|entry| {
                entry.work > tip.work
                    && entry.work >= headers.minimum_work()
                    && entry.height <= tip.height + REACH
            })
    }

    fn role(&self, cx: &Context, id: PeerId, hash: BlockHash) -> Role {
        let asked = cx.peers.ready().filter(|it| cx.peers.owes_block(*it, hash));
        let asked: Vec<_> = asked.collect();
        if asked.is_empty() || asked.contains(&id) {
            return Role::First;
        }
        let has_outbound = asked.iter().chain([&id]).any(|it| is_outbound(cx, *it));
        let places = PARALLEL_PEERS - usize::from(!has_outbound);
        match asked.len() < places && self.high_bandwidth.contains(&id) {
            true => Role::Spare,
            false => Role::Surplus,
        }
    }

    fn start_job(
        &mut self,
        cx: &mut Context,
        peer: PeerId,
        role: Role,
        block: Box<PartialBlock>,
        extra: Vec<(Wtxid, Arc<Transaction>)>,
    ) {
        if let Some(in_flight) = cx.peers.in_flight(peer) {
            in_flight.store_started();
            self.rebuilds.insert((peer, block.hash()), Stage::Job(role));
            cx.outbox.run(Job::Rebuild { peer, block, extra });
        }
    }

    /// As in Bitcoin Core, an inbound peer never displaces the only outbound one.
    fn promote(&mut self, cx: &mut Context, id: PeerId) {
        let chosen = &mut self.high_bandwidth;
        match chosen.iter().position(|other| *other == id) {
            Some(place) => drop(chosen.remove(place)),
            None => set_mode(cx, id, true),
        }
        chosen.push_back(id);
        if chosen.len() > HIGH_BANDWIDTH_PEERS {
            let is_spared =
                is_outbound(cx, chosen[0]) && !chosen.iter().skip(1).any(|id| is_outbound(cx, *id));
            if let Some(oldest) = chosen.remove(is_spared.into()) {
                set_mode(cx, oldest, false);
            }
        }
    }
}

fn is_outbound(cx: &Context, id: PeerId) -> bool {
    (cx.peers.get(id)).is_some_and(|peer| peer.link().dialled.is_some())
}

fn set_mode(cx: &mut Context, id: PeerId, is_high_bandwidth: bool) {
    let message = Message::SendCmpct {
        is_high_bandwidth,
        version: COMPACT_BLOCKS_VERSION,
    };
    cx.outbox.send(id, message);
}

/// The peer has answered, and its answer is of no use any more.
fn end_request(cx: &mut Context, id: PeerId, hash: BlockHash) {
    if let Some(in_flight) = cx.peers.in_flight(id) {
        in_flight.complete(Item::Block(hash), 0, cx.now, cx.timeouts);
    }
}

fn request_whole(cx: &mut Context, id: PeerId, hash: BlockHash) {
    (cx.outbox).send(id, Message::GetData(vec![Inventory::WitnessBlock(hash)]));
}
