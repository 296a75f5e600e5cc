//! Transaction relay. Announcements go out at once: on regtest a user is waiting for them.
//! Only those for a peer that is behind with its reading are kept back.

mod orphans;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{Amount, BlockHash, Transaction, Txid};
use secureprune_bitcoin::message::{MAX_INVENTORY, Message};

use super::context::Context;
use super::headers::HeaderManager;
use super::peers::Peer;
use crate::config::Permissions;
use crate::mempool::Mempool;
use crate::net::job::{Job, TransactionVerdict};
use crate::net::{PeerId, PeerInfo, limits};
use orphans::Orphans;

pub struct TransactionManager {
    /// Who has been asked for each.
    requested: HashMap<Txid, PeerId>,
    /// Who sent each that the mempool is checking.
    checking: HashMap<Txid, PeerId>,
    orphans: Orphans,
    /// The tip at which the orphans were last tried.
    tip: Option<BlockHash>,
    peers: BTreeMap<PeerId, PeerState>,
}

#[derive(Default)]
struct PeerState {
    announced: VecDeque<Txid>,
    /// Announced, but on their way from another peer, who may yet fail.
    deferred: Vec<Txid>,
    /// When each was asked of this peer.
    requested: BTreeMap<Txid, Duration>,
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
}

impl PeerState {
    /// Takes those of its unannounced transactions that are still in `pool`, and pay enough.
    fn take_announcements(&mut self, pool: &Mempool) -> Vec<Inventory> {
        self.announced_sequence = pool.sequence();
        let txids = self.unannounced.iter_mut().flat_map(std::mem::take);
        let entries = txids.filter_map(|txid| pool.get(&txid));
        let wanted = entries.filter(|entry| entry.fee_rate().per_kvb().to_sat() >= self.fee_filter);
        wanted
            .map(|entry| Inventory::Transaction(entry.txid))
            .collect()
    }
}

impl TransactionManager {
    pub fn new(max_orphans: usize) -> Self {
        Self {
            requested: HashMap::new(),
            checking: HashMap::new(),
            orphans: Orphans::new(max_orphans),
            tip: None,
            peers: BTreeMap::new(),
        }
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    /// Tells a new peer of the transactions submitted here that no peer has fetched.
    pub fn handshake_done(&mut self, cx: &Context, id: PeerId) {
        let relays = cx.peers.get(id).is_some_and(Peer::relays_transactions);
        let Some(state) = self.peers.get_mut(&id).filter(|_| relays) else {
            return;
        };
        let pool = cx.engine.mempool.lock();
        state.announced_sequence = pool.sequence();
        let unannounced = state.unannounced.insert(Vec::new());
        if !pool.unbroadcast().is_empty() {
            let txids = pool.entries().map(|entry| entry.txid);
            unannounced.extend(txids.filter(|txid| pool.unbroadcast().contains(txid)));
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        for txid in self.peers.remove(&id).unwrap_or_default().requested.keys() {
            release(&mut self.requested, id, txid);
        }
        self.orphans.forget_peer(id);
    }

    pub fn received_inv(&mut self, id: PeerId, txids: impl Iterator<Item = Txid>) {
        if let Some(state) = self.peers.get_mut(&id) {
            let room =
                limits::ANNOUNCED_TRANSACTIONS - state.announced.len() - state.deferred.len();
            state.announced.extend(txids.take(room));
        }
    }

    /// One that is no amount of money is ignored.
    pub fn received_feefilter(&mut self, id: PeerId, payload: &[u8]) {
        let rate = payload.try_into().map(u64::from_le_bytes).ok();
        let rate = rate.filter(|rate| *rate <= Amount::MAX_MONEY.to_sat());
        if let (Some(state), Some(rate)) = (self.peers.get_mut(&id), rate) {
            state.fee_filter = rate;
        }
    }

    pub fn received_notfound(&mut self, id: PeerId, txids: impl Iterator<Item = Txid>) {
        txids.for_each(|txid| self.answered(id, &txid));
    }

    pub fn received_tx(&mut self, cx: &mut Context, id: PeerId, transaction: Transaction) {
        let txid = transaction.compute_txid();
        self.answered(id, &txid);
        self.check(cx, id, txid, transaction);
    }

    /// The mempool has given its verdict on a peer's transaction.
    pub fn checked(&mut self, cx: &Context, id: PeerId, txid: Txid, verdict: TransactionVerdict) {
        self.checking.remove(&txid);
        let Some(state) = self.peers.get_mut(&id) else {
            return;
        };
        state.jobs -= 1;
        match verdict {
            TransactionVerdict::Accepted => state.last_transaction = cx.engine.clock.now(),
            TransactionVerdict::Refused => {
                self.orphans.remove(&txid);
                // If the mempool had it, it goes out again. Any other is left out when its turn comes.
                if cx.peers.permits(id, Permissions::FORCE_RELAY) {
                    self.relay(txid, Some(id));
                }
            }
            TransactionVerdict::Orphan(transaction, parents) => {
                let is_new = !self.orphans.contains(&txid);
                self.orphans.add(txid, transaction, parents.clone(), id);
                // A parent may have come while the verdict was on its way.
                let pool = cx.engine.mempool.lock();
                let (here, missing): (Vec<_>, Vec<_>) =
                    parents.iter().partition(|p| pool.contains(p));
                drop(pool);
                for parent in here {
                    self.orphans.on_parent(parent);
                }
                self.received_inv(id, missing.into_iter().filter(|_| is_new));
            }
        }
    }

    /// A transaction has entered the mempool, from a peer or from this node's user.
    pub fn accepted(&mut self, txid: Txid) {
        self.relay(txid, self.checking.get(&txid).copied());
        self.orphans.remove(&txid);
        self.orphans.on_parent(txid);
    }

    /// `is_backed_up` says whether a peer has yet to read what it was sent.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        headers: &HeaderManager,
        is_backed_up: impl Fn(PeerId) -> bool,
    ) {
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

    /// The peer has answered for `txid`, one way or the other.
    fn answered(&mut self, id: PeerId, txid: &Txid) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.requested.remove(txid);
            release(&mut self.requested, id, txid);
        }
    }

    fn check(&mut self, cx: &mut Context, id: PeerId, txid: Txid, transaction: Transaction) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.jobs += 1;
            self.checking.insert(txid, id);
            cx.outbox.run(Job::AcceptTransaction {
                peer: id,
                txid,
                transaction,
            });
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
                let items = state.take_announcements(&cx.engine.mempool.lock());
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
            .take_due(|txid| self.checking.contains_key(txid));
        for (id, txid, transaction) in due {
            self.check(cx, id, txid, transaction);
        }
    }

    /// Gives up the requests that are late, so that another peer that announced them is asked.
    fn retry_requests(&mut self, cx: &Context) {
        for (id, state) in &mut self.peers {
            if cx.now < state.next_retry {
                continue;
            }
            state.next_retry = cx.now + cx.timeouts.tick();
            for txid in state.deferred.drain(..).rev() {
                state.announced.push_front(txid);
            }
            state.requested.retain(|txid, asked| {
                let is_late = cx.now > *asked + cx.timeouts.answer();
                if is_late {
                    release(&mut self.requested, *id, txid);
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
        let mut wanted = Vec::new();
        while state.requested.len() < limits::TRANSACTIONS_IN_FLIGHT
            && let Some(txid) = state.announced.pop_front()
        {
            if pool.contains(&txid)
                || self.orphans.contains(&txid)
                || state.requested.contains_key(&txid)
            {
                continue;
            }
            match self.requested.get(&txid).or(self.checking.get(&txid)) {
                Some(other) if *other == id => {}
                Some(_) => state.deferred.push(txid),
                None => {
                    self.requested.insert(txid, id);
                    state.requested.insert(txid, cx.now);
                    wanted.push(Inventory::WitnessTransaction(txid));
                }
            }
        }
        if !wanted.is_empty() {
            cx.outbox.send(id, Message::GetData(wanted));
        }
    }
}

/// Lets other peers be asked for `txid`, if it was this one that had been.
fn release(requested: &mut HashMap<Txid, PeerId>, id: PeerId, txid: &Txid) {
    if requested.get(txid) == Some(&id) {
        requested.remove(txid);
    }
}
