//! Transaction relay. Announcements go out at once: on regtest a user is waiting for them.

mod orphans;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{BlockHash, Transaction, Txid};
use secureprune_bitcoin::message::{MAX_INVENTORY, Message};

use super::context::Context;
use super::headers::HeaderManager;
use super::io::Outbox;
use super::peers::Peer;
use crate::net::job::{Job, TransactionVerdict};
use crate::net::{PeerId, PeerInfo, limits};
use orphans::Orphans;

#[derive(Default)]
pub struct TransactionManager {
    /// Who has been asked for each.
    requested: HashMap<Txid, PeerId>,
    /// Who sent each that the mempool is checking.
    checking: HashMap<Txid, PeerId>,
    /// Those to announce, and who sent each.
    accepted: Vec<(Txid, Option<PeerId>)>,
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
}

impl TransactionManager {
    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    /// Tells a new peer of the transactions submitted here that no peer has fetched.
    pub fn handshake_done(&self, cx: &mut Context, id: PeerId) {
        if !cx.peers.get(id).is_some_and(Peer::relays_transactions) {
            return;
        }
        let pool = cx.engine.mempool.lock();
        if !pool.unbroadcast().is_empty() {
            let txids = pool.entries().map(|entry| entry.txid);
            let txids = txids.filter(|txid| pool.unbroadcast().contains(txid));
            announce(&mut cx.outbox, id, txids);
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
            TransactionVerdict::Refused => self.orphans.remove(&txid),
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
        self.accepted
            .push((txid, self.checking.get(&txid).copied()));
        self.orphans.remove(&txid);
        self.orphans.on_parent(txid);
    }

    pub fn tick(&mut self, cx: &mut Context, headers: &HeaderManager) {
        self.announce_accepted(cx);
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
        let state = self.peers.get(&info.id);
        info.last_transaction = state.map_or(0, |state| state.last_transaction);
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

    fn announce_accepted(&mut self, cx: &mut Context) {
        let accepted = std::mem::take(&mut self.accepted);
        for (id, peer) in cx.peers.iter() {
            if peer.is_ready() && peer.relays_transactions() {
                let new = accepted.iter().filter(|(_, sender)| *sender != Some(id));
                announce(&mut cx.outbox, id, new.map(|(txid, _)| *txid));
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

fn announce(outbox: &mut Outbox, id: PeerId, txids: impl Iterator<Item = Txid>) {
    let items: Vec<_> = txids.map(Inventory::Transaction).collect();
    for part in items.chunks(MAX_INVENTORY) {
        outbox.send(id, Message::Inv(part.to_vec()));
    }
}
