//! The peer protocol as a state machine: inputs and the time go in, and actions come out.
//!
//! [`Logic::handle`] records what has happened. [`Logic::plan`] then works out from the whole state
//! what to ask of whom, so no decision depends on the order in which answers came. It reads the
//! engine's indexes in memory and adds headers to them; all else is a [`Job`].

mod addresses;
mod blocks;
mod cause;
mod connections;
mod debt;
mod dialler;
mod headers;
mod join;
mod leases;
mod offers;
mod orphans;
mod peer;
mod serve;
mod strays;
mod transactions;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{BlockHash, Txid};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use secureprune_bitcoin::message::Message;

pub use cause::{Blame, Cause};
use debt::Item;
use dialler::Dialler;
pub use peer::Link;
use peer::Peer;
use serve::Request;

use super::PeerId;
use super::bans::Bans;
use super::job::{Job, Outcome, Wanted};
use super::limits::Patience;
use crate::chain::Refusal;
use crate::config::NetConfig;
use crate::engine::{Engine, Event};

pub struct Settings {
    pub net: NetConfig,
    pub rejoin: bool,
}

pub enum Input {
    Connected(PeerId, Link),
    /// The target, and why.
    DialFailed(String, String),
    Closed(PeerId, Cause),
    Message(PeerId, Message),
    /// Answers [`Action::Flush`].
    Flushed(PeerId),
    Done(Outcome),
    /// The states, the snapshots held or the first block held may have changed.
    CoreChanged,
    BlockRefused(BlockHash, Refusal),
    FalseHints(BlockHash),
    TransactionAccepted(Txid),
}

pub enum Action {
    /// Leads to [`Input::Connected`] or [`Input::DialFailed`].
    Dial(String),
    Send(PeerId, Message),
    /// Report when the peer has taken all that was sent to it.
    Flush(PeerId),
    Disconnect(PeerId, Cause),
    /// Leads to [`Input::Done`].
    Run(Job),
}

impl Input {
    /// What `event` means to the network, if anything.
    pub fn from_event(event: &Event) -> Option<Self> {
        match event {
            Event::StatesChanged | Event::SnapshotsChanged => Some(Self::CoreChanged),
            Event::BlockRefused { hash, refusal } => {
                Some(Self::BlockRefused(*hash, refusal.clone()))
            }
            Event::FalseHints(hash) => Some(Self::FalseHints(*hash)),
            Event::TransactionAccepted(entry) => Some(Self::TransactionAccepted(entry.txid)),
            _ => None,
        }
    }
}

/// Each module beside this one adds the methods for its part of the protocol.
pub struct Logic {
    engine: Arc<Engine>,
    settings: Settings,
    patience: Patience,
    rng: ChaCha8Rng,
    /// The time since the start. Timeouts follow it, and not the time of day, which can jump.
    now: Duration,
    actions: Vec<Action>,
    peers: BTreeMap<PeerId, Peer>,
    gate: connections::Gate,
    dialler: Dialler,
    addresses: addresses::Addresses,
    headers: headers::Headers,
    blocks: blocks::Blocks,
    offers: offers::Offers,
    join: join::Join,
    leases: leases::Leases,
    coin_proofs: serve::Throttle,
    relay: transactions::Relay,
}

impl Logic {
    pub fn new(engine: Arc<Engine>, settings: Settings, bans: Bans, seed: u64) -> Self {
        let patience = Patience(settings.net.patience);
        let tip = engine.chain.read().live().tip();
        Self {
            patience,
            rng: ChaCha8Rng::seed_from_u64(seed),
            now: Duration::ZERO,
            actions: Vec::new(),
            peers: BTreeMap::new(),
            gate: connections::Gate::new(settings.net.active, bans),
            dialler: Dialler::new(&settings.net),
            addresses: addresses::Addresses::new(&settings.net),
            headers: headers::Headers::new(tip),
            blocks: blocks::Blocks::default(),
            offers: offers::Offers::default(),
            join: join::Join::new(&engine),
            leases: leases::Leases::default(),
            coin_proofs: serve::Throttle::default(),
            relay: transactions::Relay::default(),
            engine,
            settings,
        }
    }

    pub fn patience(&self) -> Patience {
        self.patience
    }

    /// Sets the time since the start. Call it at least every [`Patience::tick`], and then plan.
    pub fn set_time(&mut self, now: Duration) {
        let passed = now.saturating_sub(self.now);
        self.charge_wait(passed);
        for peer in self.peers.values_mut() {
            peer.debt.excuse(passed);
        }
        self.now = now;
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    pub fn handle(&mut self, input: Input) {
        match input {
            Input::Connected(id, link) => self.on_connected(id, link),
            Input::DialFailed(target, why) => self.on_dial_failed(&target, &why),
            Input::Closed(id, cause) => self.drop_peer(id, &cause),
            Input::Message(id, message) => {
                if let Err(cause) = self.on_message(id, message) {
                    self.drop_peer(id, &cause);
                }
            }
            Input::Flushed(id) => self.on_flushed(id),
            Input::Done(outcome) => self.on_outcome(outcome),
            Input::CoreChanged => self.offers.mark_stale(),
            Input::BlockRefused(hash, refusal) => self.on_block_refused(hash, refusal),
            Input::FalseHints(hash) => self.on_false_hints(hash),
            Input::TransactionAccepted(txid) => self.on_transaction_accepted(txid),
        }
    }

    /// Does whatever the state and the time now call for.
    pub fn plan(&mut self) {
        self.check_peers();
        self.dial();
        self.tend_headers();
        self.announce_tip();
        self.tend_offers();
        self.count_strays();
        self.sync();
        self.validate();
        self.relay_transactions();
        self.serve_peers();
        self.tend_leases();
    }

    fn on_message(&mut self, id: PeerId, message: Message) -> Result<(), Cause> {
        let Some(peer) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        match message {
            Message::Version(version) => self.on_version(id, version)?,
            Message::Verack => self.on_verack(id),
            Message::SendHeaders => peer.headers.wants_headers = true,
            _ if !peer.is_ready => {}
            Message::Pong(nonce) => peer.on_pong(nonce, self.now),
            Message::Addr(addresses) => self.on_addresses(id, &addresses),
            Message::GetAddr => self.on_get_addresses(id),
            Message::Headers(headers) => self.on_headers(id, &headers)?,
            Message::Block(bytes) => self.on_block(id, bytes)?,
            Message::Hints { block, hints } => peer.debt.note_hints(block, hints),
            Message::Tx(transaction) => self.on_transaction(id, transaction),
            Message::Inv(items) => {
                self.on_transactions_announced(id, items.iter().filter_map(txid));
                if let Some(hash) = items.iter().rev().find_map(block_hash) {
                    self.on_block_announced(id, hash);
                }
            }
            Message::NotFound(items) => {
                self.on_transactions_denied(id, items.iter().filter_map(txid));
                self.on_blocks_denied(id, items.iter().filter_map(block_hash))?;
            }
            Message::SnapList(list) => self.on_snaplist(id, list)?,
            Message::Manifest { manifest, proof } => self.on_manifest(id, manifest, proof)?,
            Message::Chunk {
                manifest,
                index,
                bytes,
            } => self.on_chunk(id, manifest, index, bytes),
            Message::NoSnapshot(manifest) => self.on_no_snapshot(id, manifest)?,
            Message::GetData(items) => {
                let mut requests = items.into_iter().map(|item| Wanted::Item(item).into());
                requests.try_for_each(|request| peer.service.push(request))?;
            }
            Message::GetHints(blocks) => {
                let mut requests = blocks.into_iter().map(|block| Wanted::Hints(block).into());
                requests.try_for_each(|request| peer.service.push(request))?;
            }
            Message::Ping(nonce) => peer.service.push(Request::Ping(nonce))?,
            Message::GetHeaders(request) => peer.service.push(Request::Headers(request))?,
            Message::GetSnapList => peer.service.push(Request::SnapList)?,
            Message::GetCoinProof(request) => peer.service.push(Request::CoinProof(request))?,
            Message::Mempool => peer.service.push(Wanted::Mempool.into())?,
            Message::GetManifest(manifest) => {
                peer.service.push(Wanted::Manifest(manifest).into())?;
                self.grant_lease(id, manifest, leases::Asked::Manifest);
            }
            Message::GetChunk { manifest, index } => {
                peer.service.push(Wanted::Chunk(manifest, index).into())?;
                self.grant_lease(id, manifest, leases::Asked::Chunk);
            }
            _ => {}
        }
        Ok(())
    }

    fn on_outcome(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::BlockStored {
                peer,
                hash,
                verdict,
            } => self.on_block_stored(peer, hash, verdict),
            Outcome::Advanced => self.blocks.is_advancing = false,
            Outcome::DownloadOpened { manifest, room } => self.on_download_opened(manifest, room),
            Outcome::ChunkStored {
                peer,
                manifest,
                index,
                is_right,
            } => {
                self.on_chunk_stored(peer, manifest, index, is_right);
            }
            Outcome::DownloadsDiscarded => {}
            Outcome::Installed {
                offer,
                proofs,
                verdict,
            } => self.on_installed(offer, &proofs, verdict),
            Outcome::ProofTried {
                peer,
                manifest,
                is_right,
            } => {
                self.on_proof_tried(peer, manifest, is_right);
            }
            Outcome::TransactionJudged {
                peer,
                txid,
                verdict,
            } => {
                self.on_transaction_judged(peer, txid, verdict);
            }
            Outcome::Served {
                peer,
                replies,
                rest,
            } => self.on_served(peer, replies, rest),
        }
    }

    fn send(&mut self, id: PeerId, message: Message) {
        self.actions.push(Action::Send(id, message));
    }

    fn run(&mut self, job: Job) {
        self.actions.push(Action::Run(job));
    }

    /// The peers that have finished the handshake.
    fn ready(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        self.peers
            .iter()
            .filter(|(_, peer)| peer.is_ready)
            .map(|(id, peer)| (*id, peer))
    }

    /// Drops each peer for which `find` has a cause.
    fn drop_peers(&mut self, find: impl Fn(&Peer) -> Option<Cause>) {
        let found = self
            .peers
            .iter()
            .filter_map(|(id, peer)| Some((*id, find(peer)?)));
        for (id, cause) in found.collect::<Vec<_>>() {
            self.drop_peer(id, &cause);
        }
    }

    /// Notes that a peer has sent `item`, and says whether it owed it.
    fn note_delivery(&mut self, id: PeerId, item: Item, bytes: usize) -> bool {
        let (now, patience) = (self.now, self.patience);
        let peer = self.peers.get_mut(&id);
        peer.is_some_and(|peer| peer.debt.pay(item, bytes, now, patience))
    }

    /// Notes that a good `item` is in, so that whoever still owes it has been outrun.
    fn note_arrival(&mut self, item: Item) {
        self.peers
            .values_mut()
            .for_each(|peer| peer.debt.overtake(item));
    }
}

fn txid(item: &Inventory) -> Option<Txid> {
    match item {
        Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => Some(*txid),
        _ => None,
    }
}

fn block_hash(item: &Inventory) -> Option<BlockHash> {
    match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) => Some(*hash),
        _ => None,
    }
}
