//! Answering a peer's requests: in order, and no faster than it reads.

pub mod filters;
mod inventory;
mod leases;
mod proof_limiter;
mod queue;
mod upload;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::bip152::BlockTransactionsRequest;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::message::Message;
use secureprune_bitcoin::snapshot::ManifestHash;
use tracing::debug;

pub use queue::Request;

use super::context::Context;
use super::headers::HeaderManager;
use super::offers::OfferManager;
use super::services::is_stock_network;
use super::{Action, DisconnectReason, block_hash};
use crate::config::{NetConfig, Permissions};
use crate::consensus::Height;
use crate::net::job::{self, Job, Wanted};
use crate::net::rebuild::CompactError;
use crate::net::{PeerId, UploadTarget, limits};
use inventory::Lister;
use leases::Leases;
use proof_limiter::ProofLimiter;
use queue::Queue;
use upload::UploadMeter;

/// Well within the time after which Bitcoin Core gives up on a ping.
const LONGEST_PONG_WAIT: Duration = Duration::from_secs(5 * 60);

pub struct ServingManager {
    /// `-peercoinproofs`.
    serves_coin_proofs: bool,
    /// `-maxsendbuffer`.
    send_buffer: usize,
    upload: UploadMeter,
    proof_limiter: ProofLimiter,
    leases: Leases,
    peers: BTreeMap<PeerId, PeerState>,
}

#[derive(Default)]
struct PeerState {
    /// Its answers pause at this many bytes, until the socket has taken them.
    send_buffer: usize,
    queue: Queue,
    /// A job is finding the next answers.
    is_busy: bool,
    /// The bytes of answers since the socket was last known to have taken them all.
    unflushed: usize,
    /// When we began to wait for the socket.
    flushing_since: Option<Duration>,
    /// Pongs wait for the peer's earlier blocks and transactions, so a ping serves as a barrier.
    pongs: Vec<u64>,
    /// Since when the first of them has. A long download must not make us look dead.
    pongs_since: Duration,
    lister: Lister,
    /// The first pruned block that a stock node was denied, and when.
    denied: Option<(Height, Duration)>,
}

impl PeerState {
    /// The next request, unless the peer has to wait.
    fn next_request(&mut self) -> Option<Request> {
        let must_wait = self.is_busy || self.flushing_since.is_some();
        if must_wait { None } else { self.queue.pop() }
    }

    fn reply(&mut self, cx: &mut Context, id: PeerId, message: Message) {
        self.unflushed += job::reply_size(&message);
        cx.outbox.send(id, message);
        if self.unflushed >= self.send_buffer && self.flushing_since.is_none() {
            self.flushing_since = Some(cx.now);
            cx.outbox.push(Action::Flush(id));
        }
    }
}

impl ServingManager {
    pub fn new(config: &NetConfig) -> Self {
        Self {
            serves_coin_proofs: config.peer_coin_proofs,
            send_buffer: config.send_buffer as usize,
            upload: UploadMeter::new(config.upload_target),
            proof_limiter: ProofLimiter::default(),
            leases: Leases::default(),
            peers: BTreeMap::new(),
        }
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        let state = PeerState {
            send_buffer: self.send_buffer,
            ..PeerState::default()
        };
        self.peers.insert(id, state);
    }

    pub fn peer_disconnected(&mut self, cx: &Context, id: PeerId) {
        self.peers.remove(&id);
        self.leases.peer_disconnected(cx, id);
    }

    /// Puts the requests of one message behind the peer's earlier ones.
    pub fn queue(
        &mut self,
        id: PeerId,
        requests: impl IntoIterator<Item: Into<Request>>,
    ) -> Result<(), DisconnectReason> {
        let Some(state) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        for request in requests {
            if state.pongs.len() >= limits::QUEUED_REQUESTS || !state.queue.push(request.into()) {
                return Err(DisconnectReason::TooManyRequests);
            }
        }
        Ok(())
    }

    pub fn received_getdata(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        items: Vec<Inventory>,
    ) -> Result<(), DisconnectReason> {
        let request = |item| match item {
            Inventory::CompactBlock(hash) if is_stock_network(&cx.engine) => {
                Request::compact_block(hash, &mut cx.rng)
            }
            _ => Wanted::Item(item).into(),
        };
        self.queue(id, items.into_iter().map(request))
    }

    pub fn received_getblocktxn(
        &mut self,
        cx: &Context,
        id: PeerId,
        request: BlockTransactionsRequest,
    ) -> Result<(), DisconnectReason> {
        let count = cx.engine.chain.read().transaction_count(request.block_hash);
        match (count, request.indexes.last()) {
            _ if !is_stock_network(&cx.engine) => Ok(()),
            (Some(count), Some(last)) if *last >= u64::from(count) => {
                Err(CompactError::Index.into())
            }
            // Only the indexes of a held block are bounded, and no others are needed.
            (None, _) => self.queue(
                id,
                [Wanted::Item(Inventory::WitnessBlock(request.block_hash))],
            ),
            _ => self.queue(id, [Wanted::Transactions(request)]),
        }
    }

    pub fn received_getmanifest(
        &mut self,
        cx: &Context,
        id: PeerId,
        manifest: ManifestHash,
        headers: &HeaderManager,
    ) -> Result<(), DisconnectReason> {
        self.queue(id, [Wanted::Manifest(manifest)])?;
        // A peer that has the coins itself wants only the proof.
        self.leases.grant(cx, id, manifest, |index, height| {
            !leases::has_reached(headers, id, index, height)
        });
        Ok(())
    }

    pub fn received_getchunk(
        &mut self,
        cx: &Context,
        id: PeerId,
        manifest: ManifestHash,
        index: u32,
    ) -> Result<(), DisconnectReason> {
        self.queue(id, [Wanted::Chunk(manifest, index)])?;
        self.leases.grant(cx, id, manifest, |_, _| true);
        Ok(())
    }

    /// A job has found `replies`, and has not got to `rest`.
    pub fn served(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        replies: Vec<Message>,
        rest: VecDeque<Wanted>,
        offers: &mut OfferManager,
    ) {
        self.proof_limiter.job_done(id);
        let Some(state) = self.peers.get_mut(&id) else {
            return;
        };
        state.is_busy = false;
        for wanted in rest.into_iter().rev() {
            state.queue.put_back(wanted.into());
        }
        for reply in replies {
            if matches!(reply, Message::NotFound(_) | Message::NoSnapshot(_)) {
                // The peer must hear that we have pruned it first, or it would take this for a lie.
                offers.update_list(cx);
            }
            if let (Message::NotFound(items), None) = (&reply, state.denied) {
                state.denied = awaited_in_vain(cx, id, items).map(|height| (height, cx.now));
            }
            self.leases.renew(cx, id, &reply);
            let prompt = block_in(cx, &reply)
                .and_then(|block| state.lister.prompt(&cx.engine.chain.read(), block));
            for message in [reply].into_iter().chain(prompt) {
                state.reply(cx, id, message);
            }
        }
    }

    pub fn flushed(&mut self, id: PeerId) {
        if let Some(state) = self.peers.get_mut(&id) {
            (state.unflushed, state.flushing_since) = (0, None);
        }
    }

    /// `has_jobs` says whether a block or transaction from a peer is still being looked at.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        headers: &mut HeaderManager,
        offers: &OfferManager,
        has_jobs: impl Fn(PeerId) -> bool,
    ) {
        let peers = self.peers.iter_mut();
        let waiting = peers.filter(|(_, state)| !state.queue.is_empty() || !state.pongs.is_empty());
        let mut waiting: Vec<_> = waiting.collect();
        waiting.sort_by_key(|(id, _)| **id <= self.proof_limiter.last());
        for (&id, state) in waiting {
            while let Some(request) = state.next_request() {
                match request {
                    Request::Ping(nonce) => {
                        if state.pongs.is_empty() {
                            state.pongs_since = cx.now;
                        }
                        state.pongs.push(nonce);
                    }
                    Request::SnapList => state.reply(cx, id, Message::SnapList(offers.list())),
                    Request::Headers(request) => {
                        let answer = headers.answer(cx, id, &request);
                        let answer = answer.map(Message::Headers);
                        answer.into_iter().for_each(|it| state.reply(cx, id, it));
                    }
                    Request::Blocks(request) => {
                        let answer = state.lister.answer(&cx.engine.chain.read(), &request);
                        answer.into_iter().for_each(|it| state.reply(cx, id, it));
                    }
                    Request::News(message) => state.reply(cx, id, *message),
                    Request::CoinProof(_) if !self.serves_coin_proofs => {
                        state.reply(cx, id, Message::CoinProof(None));
                    }
                    Request::CoinProof(request) if self.proof_limiter.admit(id, cx.now) => {
                        state.is_busy = true;
                        cx.outbox.run(Job::ProveCoins { peer: id, request });
                    }
                    request @ Request::CoinProof(_) => {
                        state.queue.put_back(request);
                        break;
                    }
                    Request::Stored(first) => {
                        state.is_busy = true;
                        let items = state.queue.batch(first);
                        match items.iter().find(|it| !self.upload.allows(cx, id, it)) {
                            None => cx.outbox.run(Job::Serve {
                                peer: id,
                                bytes: self.send_buffer,
                                items,
                            }),
                            Some(refused) => {
                                let what = match refused {
                                    Wanted::Mempool { .. } => "mempool request with bandwidth",
                                    _ => "historical block serving",
                                };
                                debug!("{what} limit reached, disconnecting peer={id}");
                                cx.disconnect(id, DisconnectReason::UploadTarget);
                            }
                        }
                    }
                }
            }
            if !has_jobs(id) || cx.now > state.pongs_since + LONGEST_PONG_WAIT {
                for nonce in std::mem::take(&mut state.pongs) {
                    state.reply(cx, id, Message::Pong(nonce));
                }
            }
        }
        cx.disconnect_where(|cx, id, _| {
            let (height, since) = self.peers.get(&id)?.denied?;
            (cx.now > since + cx.timeouts.grace()).then_some(DisconnectReason::Pruned(height))
        });
        self.leases.expire(cx, headers);
    }

    pub fn set_bytes_sent(&mut self, cx: &Context, total: u64) {
        self.upload.set_total(total, cx.engine.clock.now());
    }

    pub fn upload_target(&self, cx: &Context) -> UploadTarget {
        self.upload.status(cx.engine.clock.now())
    }

    /// Whether the peer's answers are paused until it has read the earlier ones.
    pub fn is_backed_up(&self, id: PeerId) -> bool {
        (self.peers.get(&id)).is_some_and(|state| state.flushing_since.is_some())
    }

    /// Whether the peer reads our answers more slowly than a lease allows, and has for long.
    pub fn is_not_reading(&self, cx: &Context, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|state| {
            let allowed = cx.timeouts.stall() + cx.timeouts.lease_renewal(state.unflushed);
            (state.flushing_since).is_some_and(|since| cx.now > since + allowed)
        })
    }
}

/// The block that `reply` holds, whole or compact.
pub fn block_in(cx: &Context, reply: &Message) -> Option<BlockHash> {
    let header = match reply {
        Message::Block(bytes) => cx.engine.chain.params().form.peek_header(bytes)?,
        Message::CmpctBlock(block) => block.header,
        _ => return None,
    };
    Some(header.block_hash())
}

/// The height of a pruned block among the `denied`, if the peer is a stock node. Bitcoin Core ignores
/// `notfound` for a block, and asks nobody else for it until the connection ends.
fn awaited_in_vain(cx: &Context, id: PeerId, denied: &[Inventory]) -> Option<Height> {
    if !cx.peers.get(id)?.is_stock_node() || cx.peers.permits(id, Permissions::NO_BAN) {
        return None;
    }
    let index = cx.engine.chain.read();
    let blocks = denied.iter().filter_map(block_hash);
    let mut heights = blocks.filter_map(|hash| Some(index.headers.get(hash)?.height));
    heights.find(|height| *height < index.live().first_held())
}
