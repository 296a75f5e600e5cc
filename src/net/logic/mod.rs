//! The peer protocol as a state machine: inputs and the time go in, and actions come out.
//!
//! Each part of the protocol has a manager, which owns that part's state, for the node and for each
//! peer. [`Logic`] only passes things on: [`Logic::handle`] tells the managers what has happened,
//! and [`Logic::plan`] lets each work out from its state what to ask of whom. So no decision depends
//! on the order in which answers came. A manager reads the engine's indexes in memory and may add
//! headers to them; all slower work is a [`Job`](super::job::Job).
//!
//! A new message gets an arm in `Logic::received`, which calls a `received_*` method of one manager.
//! A new manager gets a field, and a line in each of `connected`, `report_disconnects` and `plan`.
//! A manager is handed the [`Context`], and by argument any other manager that it depends on.

mod addresses;
mod availability;
mod blocks;
mod bloom;
mod compact;
mod connections;
mod context;
mod control;
mod disconnect;
mod feeding;
mod headers;
mod history;
mod in_flight;
mod io;
mod join;
mod offers;
mod own_addresses;
mod pace;
mod peers;
mod repair;
mod services;
mod serving;
mod transactions;

use std::sync::Arc;
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::message::Message;
use tracing::debug;

#[cfg(test)]
pub use disconnect::Blame;
pub use disconnect::DisconnectReason;
pub use io::{Action, Dial, Input};
pub use peers::Link;
pub use services::is_stock_network;

use super::PeerId;
use super::bans::Bans;
use super::job::{Outcome, Wanted};
use super::limits::Timeouts;
use crate::config::NetConfig;
use crate::consensus::Hints;
use crate::engine::Engine;
use addresses::AddressManager;
use availability::Availability;
use blocks::BlockManager;
use compact::CompactManager;
use connections::ConnectionManager;
use context::Context;
use feeding::FeedManager;
use headers::HeaderManager;
use history::HistoryManager;
use join::JoinManager;
use offers::{OfferManager, block_of};
use repair::RepairManager;
pub use serving::filters::{FilterRequest, filter_reply_size};
use serving::{Request, ServingManager};
use transactions::{Name, TransactionManager};

pub struct Settings {
    pub net: NetConfig,
    pub rejoin: bool,
}

pub struct Logic {
    cx: Context,
    connections: ConnectionManager,
    addresses: AddressManager,
    headers: HeaderManager,
    feeding: FeedManager,
    offers: OfferManager,
    blocks: BlockManager,
    compact: CompactManager,
    repair: RepairManager,
    join: JoinManager,
    history: HistoryManager,
    transactions: TransactionManager,
    serving: ServingManager,
}

impl Logic {
    pub fn new(engine: Arc<Engine>, settings: Settings, bans: Bans, seed: u64) -> Self {
        let Settings { net, rejoin } = settings;
        Self {
            connections: ConnectionManager::new(&net, bans, seed),
            addresses: AddressManager::new(&net),
            headers: HeaderManager::new(&engine, &net),
            feeding: FeedManager::default(),
            offers: OfferManager::default(),
            blocks: BlockManager::new(&engine),
            compact: CompactManager::new(&net),
            repair: RepairManager::default(),
            join: JoinManager::new(&engine, rejoin),
            history: HistoryManager::default(),
            transactions: TransactionManager::new(&net),
            serving: ServingManager::new(&net),
            cx: Context::new(engine, &net, seed),
        }
    }

    pub fn timeouts(&self) -> Timeouts {
        self.cx.timeouts
    }

    /// Sets the time since the start. Call it at least every [`Timeouts::tick`], and then plan.
    pub fn set_time(&mut self, now: Duration) {
        let passed = now.saturating_sub(self.cx.now);
        self.join.time_passed(passed);
        (self.cx.peers).time_passed(passed, self.cx.now, self.cx.timeouts);
        self.cx.now = now;
    }

    /// Sets the bytes that all connections have been sent since the start.
    pub fn set_bytes_sent(&mut self, total: u64) {
        self.serving.set_bytes_sent(&self.cx, total);
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        self.cx.outbox.take()
    }

    pub fn handle(&mut self, input: Input) {
        let cx = &mut self.cx;
        match input {
            Input::Connected(id, link) => self.connected(id, link),
            Input::DialFailed(target, why) => {
                self.connections.dial_failed(cx, &target, &why);
                self.addresses.dial_failed(cx, &target);
            }
            Input::Closed(id, reason) => cx.disconnect(id, reason),
            Input::Message(id, message) => {
                if let Err(reason) = self.received(id, message) {
                    self.cx.disconnect(id, reason);
                }
            }
            Input::Arriving(id, bytes) => {
                if let Some(in_flight) = cx.peers.in_flight(id) {
                    in_flight.set_arriving(bytes, cx.now);
                }
            }
            Input::Flushed(id) => self.serving.flushed(id),
            Input::Done(outcome) => self.job_done(outcome),
            Input::EngineChanged => {
                self.offers.engine_changed();
                self.history.engine_changed();
            }
            Input::BlockConnected(block) => self.transactions.block_connected(&block),
            Input::BlockRefused(hash, refusal) => {
                self.history.block_refused(hash, &refusal, &mut self.blocks);
                self.blocks.block_refused(cx, hash, refusal);
            }
            Input::FalseHints(hash) => self.blocks.hints_refused(cx, hash),
            Input::TransactionAccepted(txid) => self.transactions.accepted(txid),
            Input::Wake => {}
            Input::Barrier(waiter) => drop(waiter.send(())),
        }
        self.report_disconnects();
    }

    /// Does whatever the state and the time now call for.
    pub fn plan(&mut self) {
        let is_not_reading = |cx: &Context, id| self.serving.is_not_reading(cx, id);
        self.connections.tick(&mut self.cx, is_not_reading);
        self.addresses.tick(&mut self.cx);
        self.report_disconnects();

        let chosen = self.addresses.choose(&mut self.cx, &self.connections);
        self.connections.dial(&mut self.cx, chosen);
        let in_use = self.join.header_in_use();
        self.headers.tick(&mut self.cx, &self.offers, in_use);
        for (id, news) in self.headers.announce_tip(&mut self.cx) {
            if let Err(reason) = self.serving.queue(id, [news]) {
                self.cx.disconnect(id, reason);
            }
        }
        let sharers =
            (self.history).sharers(&self.cx, Availability::new(&self.headers, &self.offers));
        self.feeding.tick(&mut self.cx, &self.headers, &sharers);
        self.connections.check_chains(&mut self.cx, &self.headers);
        self.report_disconnects();

        self.history.update(&mut self.cx);
        self.offers.tick(&mut self.cx, self.join.is_under_way());
        self.report_disconnects();

        let (cx, headers) = (&mut self.cx, &self.headers);
        let available = Availability::new(headers, &self.offers);
        let expects_peers = self.connections.dialler().has_persistent();
        let is_connecting = self.connections.is_connecting(cx);
        self.blocks.tick(cx, headers);
        (self.join).tick(
            cx,
            available,
            (&mut self.blocks, &mut self.history),
            expects_peers,
            is_connecting,
        );
        self.compact.tick(cx, &self.blocks);
        self.repair.tick(cx, available);
        self.blocks.validate(cx, self.join.expected());
        self.transactions
            .tick(cx, headers, |id| self.serving.is_backed_up(id));
        let has_jobs = |id| {
            self.blocks.has_jobs_for(id)
                || self.compact.has_jobs_for(id)
                || self.transactions.has_jobs_for(id)
        };
        (self.serving).tick(cx, &mut self.headers, &self.offers, has_jobs);
        self.report_disconnects();
    }

    fn connected(&mut self, id: PeerId, link: Link) {
        let is_full = self.connections.is_full(&self.cx);
        let others = if is_full {
            self.describe_peers()
        } else {
            Vec::new()
        };
        self.connections
            .peer_connected(&mut self.cx, id, link, &others);
        self.addresses.peer_connected(id);
        self.headers.peer_connected(id);
        self.offers.peer_connected(id);
        self.blocks.peer_connected(id);
        self.join.peer_connected(id);
        self.transactions.peer_connected(id);
        self.serving.peer_connected(id);
    }

    fn handshake_done(&mut self, id: PeerId) {
        let cx = &mut self.cx;
        cx.outbox.send(id, Message::SendHeaders);
        self.compact.handshake_done(cx, id);
        self.history.handshake_done(cx, id);
        // Asked in this order, what the peer holds is known by the time that its headers are.
        self.offers.handshake_done(cx, id);
        self.headers.request(cx, id);
        self.feeding.handshake_done(cx, id);
        self.blocks.handshake_done(cx, id);
        self.transactions.handshake_done(cx, id);
        self.addresses.handshake_done(cx, id);
    }

    /// Tells every manager of the peers that any of them has disconnected.
    fn report_disconnects(&mut self) {
        for gone in self.cx.take_disconnected() {
            let (cx, id) = (&self.cx, gone.id);
            self.connections.peer_disconnected(cx, &gone);
            self.addresses.peer_disconnected(cx, &gone);
            self.blocks.peer_disconnected(id, &self.headers);
            self.headers.peer_disconnected(&gone);
            self.feeding.peer_disconnected(id);
            self.offers.peer_disconnected(id);
            self.compact.peer_disconnected(id);
            self.join.peer_disconnected(id);
            self.history.peer_disconnected(id);
            self.transactions.peer_disconnected(id);
            self.serving.peer_disconnected(cx, id);
        }
    }

    /// An error disconnects the peer.
    fn received(&mut self, id: PeerId, message: Message) -> Result<(), DisconnectReason> {
        let Self {
            cx,
            connections,
            addresses,
            headers,
            feeding,
            offers,
            blocks,
            compact,
            repair,
            join,
            history,
            transactions,
            serving,
        } = self;
        let Some(is_ready) = cx.peers.get(id).map(|peer| peer.is_ready()) else {
            return Ok(());
        };
        match message {
            Message::Version(version) => connections.received_version(cx, id, version)?,
            Message::Verack => {
                let is_done = connections.received_verack(cx, id);
                if is_done {
                    self.handshake_done(id);
                }
            }
            Message::SendHeaders => headers.received_sendheaders(id),
            Message::SendCmpct {
                is_high_bandwidth,
                version,
            } => compact.received_sendcmpct(cx, id, is_high_bandwidth, version),
            Message::WtxidRelay | Message::SendAddrV2 => {
                connections.received_option(cx, id, &message)?;
            }
            _ if !is_ready => debug!(
                "Unsupported message {:?} prior to verack from peer={id}",
                message.command()
            ),
            _ if cx.peers.is_stock(id) && message.is_extension() => {}
            Message::Tx(_) if !connections.takes_transactions(cx, id) => {
                return Err(DisconnectReason::UnwantedTransaction(None));
            }
            Message::Unknown { command, payload } if bloom::is_command(&command) => {
                bloom::received(cx, id, &command, &payload, transactions)?;
            }
            Message::Pong(nonce) => connections.received_pong(cx, id, Some(nonce)),
            Message::Unknown { command, .. } if command == "pong" => {
                connections.received_pong(cx, id, None);
            }
            Message::Addr(_) | Message::AddrV2(_) | Message::GetAddr | Message::Mempool
                if cx.peers.is_for_blocks_only(id) => {}
            Message::Addr(entries) => addresses.received_addr(cx, id, &entries),
            Message::AddrV2(entries) => addresses.received_addrv2(cx, id, &entries),
            Message::GetAddr => addresses.received_getaddr(cx, id),
            Message::Headers(list) => {
                headers.received_headers(cx, id, &list, offers, join.header_in_use())?;
            }
            Message::Block(bytes) => {
                let joining = join.offer().as_ref().map(block_of);
                if let Some(bytes) = history.received_block(cx, id, bytes)
                    && let Some(bytes) = repair.received_block(cx, id, bytes)
                {
                    blocks.received_block(cx, id, bytes, headers, joining)?;
                }
            }
            Message::CmpctBlock(block) => {
                compact.received_cmpctblock(cx, id, block, headers, blocks)?;
            }
            Message::BlockTxn(answer) => compact.received_blocktxn(cx, id, answer)?,
            Message::Hints { block, hints } => {
                blocks.received_hints(cx, id, block, Hints::from_raw(hints))
            }
            Message::Tx(transaction) => transactions.received_tx(cx, id, transaction.into()),
            Message::FeeFilter(rate) => transactions.received_feefilter(id, rate),
            Message::Inv(items) => {
                if !connections.takes_transactions(cx, id)
                    && let Some(name) = items.iter().find_map(Name::of)
                {
                    return Err(DisconnectReason::UnwantedTransaction(Some(name.hash())));
                }
                transactions.received_inv(cx, id, &items);
                headers.received_inv(id, items.iter().filter_map(block_hash));
            }
            Message::NotFound(items) => {
                transactions.received_notfound(id, &items);
                let hashes = items.iter().filter_map(block_hash);
                history.received_notfound(id, hashes.clone());
                repair.received_notfound(cx, id, hashes.clone());
                blocks.received_notfound(cx, id, hashes, Availability::new(headers, offers))?;
            }

            Message::SnapList(list) => offers.received_snaplist(id, list, join.offer()),
            Message::AnyManifest(head) => {
                let is_for_join = offers.received_manifest(cx, id, &head.manifest, head.proof)?;
                if is_for_join {
                    join.received_manifest(cx, id, head.manifest.into(), head.proof, offers);
                }
            }
            Message::Chunk {
                manifest,
                index,
                bytes,
            } => join.received_chunk(cx, id, manifest, index, bytes),
            Message::NoSnapshot(manifest) => {
                let was_requested = offers.received_nosnapshot(cx, id, manifest);
                join.received_nosnapshot(cx, id, manifest, was_requested)?;
            }
            Message::ShareList(holdings) => history.received_sharelist(id, holdings),
            Message::Share { block, piece } => {
                history.received_share(id, block, piece.map(|it| *it))
            }

            Message::Ping(nonce) => serving.queue(id, [Request::Ping(nonce)])?,
            Message::Filters(message) => {
                let request = FilterRequest::of(&cx.engine, &message)?;
                serving.queue(id, request.map(Wanted::Filters))?;
            }
            Message::GetHeaders(request) => serving.queue(id, [Request::Headers(request)])?,
            Message::GetData(items) => {
                if let Some(first) = items.first() {
                    debug!("received getdata for: {} peer={id}", describe(first));
                }
                feeding.received_getdata(cx, id, items.iter().filter_map(block_hash));
                bloom::received_getdata(cx, id, items, serving)?;
            }
            Message::GetBlocks(request) => serving.queue(id, [Request::Blocks(request)])?,
            Message::GetBlockTxn(request) => serving.received_getblocktxn(cx, id, request)?,
            Message::GetHints(list) => serving.queue(id, list.into_iter().map(Wanted::Hints))?,
            Message::GetShare(block) => serving.queue(id, [Wanted::Share(block)])?,
            Message::GetSnapList => serving.queue(id, [Request::SnapList])?,
            Message::GetCoinProof(request) => serving.queue(id, [Request::CoinProof(request)])?,
            Message::Mempool => bloom::received_mempool(cx, id, serving)?,
            Message::GetManifest(hash) => serving.received_getmanifest(cx, id, hash, headers)?,
            Message::GetChunk { manifest, index } => {
                serving.received_getchunk(cx, id, manifest, index)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn job_done(&mut self, outcome: Outcome) {
        let (cx, offers) = (&mut self.cx, &mut self.offers);
        match outcome {
            Outcome::BlockStored {
                peer,
                hash,
                verdict,
            } => self.blocks.block_stored(cx, peer, hash, verdict),
            Outcome::CopyTried {
                peer,
                hash,
                is_mended,
            } => {
                self.repair.copy_tried(cx, peer, hash, is_mended);
                // A reorg may have been waiting for it.
                self.blocks.validate_soon();
            }
            Outcome::Rebuilt { peer, hash, result } => {
                let (blocks, joining) = (&mut self.blocks, self.join.offer());
                if let Some(bytes) = self.compact.rebuilt(cx, peer, hash, result, blocks) {
                    blocks.excuse(peer, hash);
                    let joining = joining.as_ref().map(block_of);
                    let taken = blocks.received_block(cx, peer, bytes, &mut self.headers, joining);
                    taken.unwrap_or_else(|reason| cx.disconnect(peer, reason));
                }
            }
            Outcome::Advanced => self.blocks.chain_job_done(),
            Outcome::DownloadOpened { manifest, room } => {
                self.join.download_opened(cx, manifest, room);
            }
            Outcome::ChunkStored {
                peer,
                manifest,
                index,
                is_right,
            } => self.join.chunk_stored(cx, peer, manifest, index, is_right),
            Outcome::DownloadsDiscarded => {}
            Outcome::Installed {
                offer,
                proofs,
                verdict,
            } => (self.join).installed(cx, offer, &proofs, verdict, offers, &mut self.blocks),
            Outcome::ProofTried {
                peer,
                manifest,
                is_right,
            } => offers.proof_tried(cx, peer, manifest, is_right),
            Outcome::TransactionsChecked { peer, verdicts } => {
                if is_stock_network(&cx.engine) {
                    for (transaction, verdict) in &verdicts {
                        self.compact.transaction_checked(transaction, verdict);
                    }
                }
                self.transactions.checked(cx, peer, verdicts);
            }
            Outcome::Served {
                peer,
                replies,
                rest,
            } => {
                for block in replies.iter().filter_map(|it| serving::block_in(cx, it)) {
                    self.feeding.served(cx, peer, block);
                }
                self.serving.served(cx, peer, replies, rest, offers);
            }
            Outcome::History(outcome) => self.history.job_done(cx, outcome, &mut self.blocks),
        }
    }
}

/// As Bitcoin Core logs it.
fn describe(item: &Inventory) -> String {
    match item {
        Inventory::Transaction(txid) => format!("tx {txid}"),
        Inventory::WitnessTransaction(txid) => format!("witness-tx {txid}"),
        Inventory::WTx(wtxid) => format!("wtx {wtxid}"),
        Inventory::Block(hash) => format!("block {hash}"),
        Inventory::WitnessBlock(hash) => format!("witness-block {hash}"),
        Inventory::CompactBlock(hash) => format!("cmpctblock {hash}"),
        other => format!("{other:?}"),
    }
}

fn block_hash(item: &Inventory) -> Option<BlockHash> {
    match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) | Inventory::CompactBlock(hash) => {
            Some(*hash)
        }
        _ => None,
    }
}
