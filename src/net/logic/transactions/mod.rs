//! Transaction relay. Announcements go out at once: on regtest a user is waiting for them.
//! Only those for a peer that is behind with its reading are kept back.

mod fee_filter;
mod orphans;
mod rejects;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use bitcoin::hashes::sha256d;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, BlockHash, Txid, Wtxid};
use secureprune_bitcoin::message::{MAX_INVENTORY, Message};
use tracing::debug;

use super::context::Context;
use super::headers::HeaderManager;
use super::peers::Peer;
use crate::chain::FullBlock;
use crate::config::{NetConfig, Permissions};
use crate::mempool::Mempool;
use crate::net::job::{Job, Relayed, TransactionVerdict};
use crate::net::{PeerId, PeerInfo, items, limits};
use fee_filter::FeeFilter;
use orphans::Orphans;
use rejects::Rejects;

pub struct TransactionManager {
    /// Who has been asked for each.
    requested: HashMap<Name, PeerId>,
    /// Who sent each that the mempool is checking, under both its names.
    checking: HashMap<Name, PeerId>,
    orphans: Orphans,
    rejects: Rejects,
    fee_filter: FeeFilter,
    /// The tip at which the orphans were last tried.
    tip: Option<BlockHash>,
    peers: BTreeMap<PeerId, PeerState>,
}

/// How a transaction is asked for. The parent of an orphan goes by txid even under BIP339.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Name {
    Txid(Txid),
    Wtxid(Wtxid),
}

impl Name {
    pub fn of(item: &Inventory) -> Option<Self> {
        match *item {
            Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => {
                Some(Self::Txid(txid))
            }
            Inventory::WTx(wtxid) => Some(Self::Wtxid(wtxid)),
            _ => None,
        }
    }

    pub fn hash(self) -> sha256d::Hash {
        match self {
            Self::Txid(txid) => txid.to_raw_hash(),
            Self::Wtxid(wtxid) => wtxid.to_raw_hash(),
        }
    }

    fn both(transaction: &Relayed) -> [Self; 2] {
        [Self::Txid(transaction.txid), Self::Wtxid(transaction.wtxid)]
    }

    fn request(self) -> Inventory {
        match self {
            Self::Txid(txid) => Inventory::WitnessTransaction(txid),
            Self::Wtxid(wtxid) => Inventory::WTx(wtxid),
        }
    }
}

#[derive(Default)]
struct PeerState {
    announced: VecDeque<Name>,
    /// Announced, but on their way from another peer, who may yet fail.
    deferred: Vec<Name>,
    /// When each was asked of this peer.
    requested: BTreeMap<Name, Duration>,
    /// When those two are next looked at.
    next_retry: Duration,
    /// Its transactions that the mempool is checking.
    jobs: usize,
    /// The time of day when it last sent one that was accepted.
    last_transaction: u64,
    /// Those that it has yet to be told of. `None` unless it wants to be.
    unannounced: Option<Vec<Txid>>,
    /// The mempool's sequence when it was last told.
    announced_sequence: u64,
    /// The least that they must pay (BIP133), in satoshis for 1,000 vbytes.
    fee_filter: u64,
    /// It may have missed some. Bitcoin Core filters out everything until it has a recent block.
    has_lowered_filter: bool,
}

impl PeerState {
    /// Has it told of the transactions submitted here that no peer has fetched.
    fn offer_unbroadcast(&mut self, pool: &Mempool) {
        if let Some(unannounced) = &mut self.unannounced
            && !pool.unbroadcast().is_empty()
        {
            unannounced.retain(|txid| !pool.unbroadcast().contains(txid));
            let txids = pool.entries().map(|entry| entry.txid);
            unannounced.extend(txids.filter(|txid| pool.unbroadcast().contains(txid)));
        }
    }

    /// Takes those of its unannounced transactions that are still in `pool`, and pay enough.
    fn take_announcements(&mut self, pool: &Mempool, by_wtxid: bool) -> Vec<Inventory> {
        self.announced_sequence = pool.sequence();
        let txids = self.unannounced.iter_mut().flat_map(std::mem::take);
        let entries = txids.filter_map(|txid| pool.get(&txid));
        let wanted = entries.filter(|entry| entry.fee_rate().per_kvb().to_sat() >= self.fee_filter);
        wanted
            .map(|entry| items::announcement(entry, by_wtxid))
            .collect()
    }
}

impl TransactionManager {
    pub fn new(config: &NetConfig) -> Self {
        Self {
            requested: HashMap::new(),
            checking: HashMap::new(),
            orphans: Orphans::new(config.max_orphans),
            rejects: Rejects::default(),
            fee_filter: FeeFilter::new(config),
            tip: None,
            peers: BTreeMap::new(),
        }
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    pub fn handshake_done(&mut self, cx: &mut Context, id: PeerId) {
        self.fee_filter.tell(cx, id);
        let relays = cx.peers.get(id).is_some_and(Peer::relays_transactions);
        let Some(state) = self.peers.get_mut(&id).filter(|_| relays) else {
            return;
        };
        let pool = cx.engine.mempool.lock();
        state.announced_sequence = pool.sequence();
        state.unannounced = Some(Vec::new());
        state.offer_unbroadcast(&pool);
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        for name in self.peers.remove(&id).unwrap_or_default().requested.keys() {
            release(&mut self.requested, id, name);
        }
        self.orphans.forget_peer(id);
    }

    /// As in Bitcoin Core, those of the kind that was not agreed on are ignored.
    pub fn received_inv(&mut self, cx: &Context, id: PeerId, items: &[Inventory]) {
        let by_wtxid = cx.peers.options(id).relays_by_wtxid;
        let names = items.iter().filter_map(Name::of);
        self.want(
            id,
            names.filter(|name| matches!(name, Name::Wtxid(_)) == by_wtxid),
        );
    }

    /// One that is no amount of money is ignored.
    pub fn received_feefilter(&mut self, id: PeerId, rate: u64) {
        if let Some(state) = self.peers.get_mut(&id)
            && rate <= Amount::MAX_MONEY.to_sat()
        {
            state.has_lowered_filter |= rate < std::mem::replace(&mut state.fee_filter, rate);
        }
    }

    pub fn received_notfound(&mut self, id: PeerId, items: &[Inventory]) {
        (items.iter().filter_map(Name::of)).for_each(|name| self.answered(id, &name));
    }

    pub fn received_tx(&mut self, cx: &mut Context, id: PeerId, transaction: Relayed) {
        for name in Name::both(&transaction) {
            self.answered(id, &name);
        }
        self.check(cx, id, transaction);
    }

    /// The mempool has given its verdict on a peer's transaction.
    pub fn checked(
        &mut self,
        cx: &Context,
        id: PeerId,
        transaction: Relayed,
        verdict: TransactionVerdict,
    ) {
        let Relayed { txid, wtxid, .. } = transaction;
        for name in Name::both(&transaction) {
            self.checking.remove(&name);
        }
        if let TransactionVerdict::Refused { tip } = verdict {
            self.rejects.insert(wtxid, tip);
        }
        let Some(state) = self.peers.get_mut(&id) else {
            return;
        };
        state.jobs -= 1;
        match verdict {
            TransactionVerdict::Accepted { .. } => state.last_transaction = cx.engine.clock.now(),
            TransactionVerdict::Known | TransactionVerdict::Refused { .. } => {
                self.orphans.remove(&wtxid);
                // If the mempool had it, it goes out again. Any other is left out when its turn comes.
                if cx.peers.permits(id, Permissions::FORCE_RELAY) {
                    self.relay(txid, Some(id));
                }
            }
            TransactionVerdict::Orphan(parents) => {
                let is_new = !self.orphans.contains(&wtxid);
                self.orphans.add(transaction, parents.clone(), id);
                // A parent may have come while the verdict was on its way.
                let pool = cx.engine.mempool.lock();
                let (here, missing): (Vec<_>, Vec<_>) =
                    parents.iter().partition(|p| pool.contains(p));
                drop(pool);
                for parent in here {
                    self.orphans.on_parent(parent);
                }
                self.want(id, missing.into_iter().filter(|_| is_new).map(Name::Txid));
            }
        }
    }

    /// A transaction has entered the mempool, from a peer or from this node's user.
    pub fn accepted(&mut self, txid: Txid) {
        self.relay(txid, self.checking.get(&Name::Txid(txid)).copied());
        self.orphans.remove_txid(txid);
        self.orphans.on_parent(txid);
    }

    pub fn block_connected(&mut self, block: &FullBlock) {
        let count = self.orphans.remove_outdated(block.block.transactions());
        if count > 0 {
            debug!("Erased {count} orphan transaction(s) included or conflicted by block");
        }
    }

    /// `is_backed_up` says whether a peer has yet to read what it was sent.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        headers: &HeaderManager,
        is_backed_up: impl Fn(PeerId) -> bool,
    ) {
        self.fee_filter.tick(cx);
        self.announce(cx, is_backed_up);
        self.retry_orphans(cx);
        self.retry_requests(cx);
        let waiting = self.peers.iter().filter(|(_, s)| !s.announced.is_empty());
        for id in waiting.map(|(id, _)| *id).collect::<Vec<_>>() {
            // They may spend from blocks that the peer has and we do not.
            if !headers.is_ahead(id, &cx.engine.chain.read()) {
                self.request(cx, id);
            }
        }
    }

    /// Whether a transaction from this peer is being checked.
    pub fn has_jobs_for(&self, id: PeerId) -> bool {
        self.peers.get(&id).is_some_and(|state| state.jobs > 0)
    }

    pub fn describe(&self, info: &mut PeerInfo) {
        if let Some(state) = self.peers.get(&info.id) {
            info.last_transaction = state.last_transaction;
            info.unannounced = state.unannounced.as_ref().map_or(0, Vec::len);
            (info.announced_sequence, info.fee_filter) =
                (state.announced_sequence, state.fee_filter);
        }
    }

    /// The peer has these.
    fn want(&mut self, id: PeerId, names: impl Iterator<Item = Name>) {
        if let Some(state) = self.peers.get_mut(&id) {
            let room =
                limits::ANNOUNCED_TRANSACTIONS - state.announced.len() - state.deferred.len();
            state.announced.extend(names.take(room));
        }
    }

    /// The peer has answered for `name`, one way or the other.
    fn answered(&mut self, id: PeerId, name: &Name) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.requested.remove(name);
            release(&mut self.requested, id, name);
        }
    }

    fn check(&mut self, cx: &mut Context, peer: PeerId, transaction: Relayed) {
        if let Some(state) = self.peers.get_mut(&peer) {
            state.jobs += 1;
            (self.checking).extend(Name::both(&transaction).map(|name| (name, peer)));
            cx.outbox.run(Job::AcceptTransaction { peer, transaction });
        }
    }

    fn relay(&mut self, txid: Txid, sender: Option<PeerId>) {
        let others = self.peers.iter_mut().filter(|(id, _)| Some(**id) != sender);
        for unannounced in others.filter_map(|(_, state)| state.unannounced.as_mut()) {
            unannounced.push(txid);
        }
    }

    /// No more than one message's worth is kept back, so the transport's limit bounds the rest.
    fn announce(&mut self, cx: &mut Context, is_backed_up: impl Fn(PeerId) -> bool) {
        for (&id, state) in &mut self.peers {
            let count = state.unannounced.as_ref().map_or(0, Vec::len);
            if count >= MAX_INVENTORY || count > 0 && !is_backed_up(id) {
                let by_wtxid = cx.peers.options(id).relays_by_wtxid;
                let items = state.take_announcements(&cx.engine.mempool.lock(), by_wtxid);
                for part in items.chunks(MAX_INVENTORY) {
                    cx.outbox.send(id, Message::Inv(part.to_vec()));
                }
            }
        }
    }

    fn retry_orphans(&mut self, cx: &mut Context) {
        let tip = cx.engine.chain.read().tip().hash;
        if self.tip.replace(tip) != Some(tip) {
            self.orphans.on_new_tip();
        }
        let due = self
            .orphans
            .take_due(|wtxid| self.checking.contains_key(&Name::Wtxid(wtxid)));
        for (id, transaction) in due {
            self.check(cx, id, transaction);
        }
    }

    /// Gives up the requests that are late, so that another peer that announced them is asked. Work
    /// that a peer could set off with every message is done here too, at most once a tick.
    fn retry_requests(&mut self, cx: &Context) {
        for (id, state) in &mut self.peers {
            if cx.now < state.next_retry {
                continue;
            }
            state.next_retry = cx.now + cx.timeouts.tick();
            if std::mem::take(&mut state.has_lowered_filter) {
                state.offer_unbroadcast(&cx.engine.mempool.lock());
            }
            for name in state.deferred.drain(..).rev() {
                state.announced.push_front(name);
            }
            state.requested.retain(|name, asked| {
                let is_late = cx.now > *asked + cx.timeouts.answer();
                if is_late {
                    release(&mut self.requested, *id, name);
                }
                !is_late
            });
        }
    }

    fn request(&mut self, cx: &mut Context, id: PeerId) {
        let Some(state) = self.peers.get_mut(&id) else {
            return;
        };
        let pool = cx.engine.mempool.lock();
        let tip = cx.engine.chain.read().tip().hash;
        // An orphan with a witness may be a spoiled copy, so its txid alone does not make it known.
        let is_known = |name| match name {
            Name::Txid(txid) => {
                pool.contains(&txid) || self.orphans.contains(&txid.to_raw_hash().into())
            }
            Name::Wtxid(wtxid) => {
                pool.get_by_wtxid(&wtxid).is_some()
                    || self.orphans.contains(&wtxid)
                    || self.rejects.contains(&wtxid, tip)
            }
        };
        let mut wanted = Vec::new();
        while state.requested.len() < limits::TRANSACTIONS_IN_FLIGHT
            && let Some(name) = state.announced.pop_front()
        {
            if is_known(name) || state.requested.contains_key(&name) {
                continue;
            }
            match self.requested.get(&name).or(self.checking.get(&name)) {
                Some(other) if *other == id => {}
                Some(_) => state.deferred.push(name),
                None => {
                    self.requested.insert(name, id);
                    state.requested.insert(name, cx.now);
                    wanted.push(name.request());
                }
            }
        }
        if !wanted.is_empty() {
            cx.outbox.send(id, Message::GetData(wanted));
        }
    }
}

/// Lets other peers be asked for `name`, if it was this one that had been.
fn release(requested: &mut HashMap<Name, PeerId>, id: PeerId, name: &Name) {
    if requested.get(name) == Some(&id) {
        requested.remove(name);
    }
}
