//! Transaction relay. Announcements go out at once: on regtest a user is waiting for them.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{BlockHash, Transaction, Txid};
use secureprune_bitcoin::message::{MAX_INVENTORY, Message};

use super::orphans::Orphans;
use super::{Action, Logic};
use crate::net::job::{Job, TransactionVerdict};
use crate::net::{PeerId, limits};

#[derive(Default)]
pub struct Relay {
    /// Who has been asked for each.
    asked: HashMap<Txid, PeerId>,
    /// Who sent each that is being judged.
    judging: HashMap<Txid, PeerId>,
    /// Those to announce, and who sent each.
    accepted: Vec<(Txid, Option<PeerId>)>,
    orphans: Orphans,
    /// The tip at which the orphans were last tried.
    tip: Option<BlockHash>,
}

#[derive(Default)]
pub struct PeerTransactions {
    announced: VecDeque<Txid>,
    /// Announced, but on their way from another peer, who may yet fail.
    reserve: Vec<Txid>,
    /// When the reserve is next looked at.
    reserve_due: Duration,
    /// When each was asked of this peer.
    asked: BTreeMap<Txid, Duration>,
}

impl Relay {
    pub fn forget_peer(&mut self, id: PeerId, state: &PeerTransactions) {
        state.asked.keys().for_each(|txid| self.release(id, txid));
        self.orphans.forget_peer(id);
    }

    fn release(&mut self, id: PeerId, txid: &Txid) {
        if self.asked.get(txid) == Some(&id) {
            self.asked.remove(txid);
        }
    }
}

impl Logic {
    pub(super) fn on_transactions_announced(
        &mut self,
        id: PeerId,
        txids: impl Iterator<Item = Txid>,
    ) {
        if let Some(state) = self.peers.get_mut(&id).map(|peer| &mut peer.transactions) {
            let room = limits::ANNOUNCED_TRANSACTIONS - state.announced.len() - state.reserve.len();
            state.announced.extend(txids.take(room));
        }
    }

    /// The peer has answered for these, one way or the other.
    pub(super) fn on_transactions_denied(&mut self, id: PeerId, txids: impl Iterator<Item = Txid>) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        for txid in txids {
            peer.transactions.asked.remove(&txid);
            self.relay.release(id, &txid);
        }
    }

    pub(super) fn on_transaction(&mut self, id: PeerId, transaction: Transaction) {
        let txid = transaction.compute_txid();
        self.on_transactions_denied(id, [txid].into_iter());
        self.judge(id, txid, transaction);
    }

    fn judge(&mut self, id: PeerId, txid: Txid, transaction: Transaction) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.jobs += 1;
            self.relay.judging.insert(txid, id);
            self.run(Job::AcceptTransaction {
                peer: id,
                txid,
                transaction,
            });
        }
    }

    pub(super) fn on_transaction_judged(
        &mut self,
        id: PeerId,
        txid: Txid,
        verdict: TransactionVerdict,
    ) {
        self.relay.judging.remove(&txid);
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        peer.jobs -= 1;
        match verdict {
            TransactionVerdict::Accepted => peer.times.last_transaction = self.engine.clock.now(),
            TransactionVerdict::Refused => self.relay.orphans.remove(&txid),
            TransactionVerdict::Orphan(transaction, parents) => {
                let is_new = !self.relay.orphans.contains(&txid);
                self.relay
                    .orphans
                    .add(txid, transaction, parents.clone(), id);
                // A parent may have come while the verdict was on its way.
                let pool = self.engine.mempool.lock();
                let (here, missing): (Vec<_>, Vec<_>) =
                    parents.iter().partition(|p| pool.contains(p));
                drop(pool);
                here.into_iter()
                    .for_each(|parent| self.relay.orphans.on_parent(parent));
                self.on_transactions_announced(id, missing.into_iter().filter(|_| is_new));
            }
        }
    }

    pub(super) fn on_transaction_accepted(&mut self, txid: Txid) {
        self.relay
            .accepted
            .push((txid, self.relay.judging.get(&txid).copied()));
        self.relay.orphans.remove(&txid);
        self.relay.orphans.on_parent(txid);
    }

    /// Tells a new peer of the transactions submitted here that no peer has fetched.
    pub(super) fn announce_unbroadcast(&mut self, id: PeerId) {
        if !self
            .peers
            .get(&id)
            .is_some_and(|peer| peer.relays_transactions())
        {
            return;
        }
        let pool = self.engine.mempool.lock();
        if !pool.unbroadcast().is_empty() {
            let txids = pool.entries().map(|entry| entry.txid);
            let txids = txids.filter(|txid| pool.unbroadcast().contains(txid));
            announce(&mut self.actions, id, txids);
        }
    }

    pub(super) fn relay_transactions(&mut self) {
        let accepted = std::mem::take(&mut self.relay.accepted);
        for (id, _) in self
            .peers
            .iter()
            .filter(|(_, p)| p.is_ready && p.relays_transactions())
        {
            let news = accepted.iter().filter(|(_, sender)| *sender != Some(*id));
            announce(&mut self.actions, *id, news.map(|(txid, _)| *txid));
        }

        let tip = self.engine.chain.read().tip().hash;
        if self.relay.tip.replace(tip) != Some(tip) {
            self.relay.orphans.on_new_tip();
        }
        let Relay {
            orphans, judging, ..
        } = &mut self.relay;
        for (id, txid, transaction) in orphans.take_due(|txid| judging.contains_key(txid)) {
            self.judge(id, txid, transaction);
        }

        for (id, peer) in &mut self.peers {
            let state = &mut peer.transactions;
            if self.now >= state.reserve_due {
                state.reserve_due = self.now + self.patience.tick();
                state
                    .reserve
                    .drain(..)
                    .rev()
                    .for_each(|txid| state.announced.push_front(txid));
                state.asked.retain(|txid, asked| {
                    let is_late = self.now > *asked + self.patience.answer();
                    if is_late {
                        self.relay.release(*id, txid);
                    }
                    !is_late
                });
            }
        }
        let waiting = self
            .ready()
            .filter(|(_, peer)| !peer.transactions.announced.is_empty());
        for id in waiting.map(|(id, _)| id).collect::<Vec<_>>() {
            self.fetch_transactions(id);
        }
    }

    fn fetch_transactions(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        // They may spend from blocks that the peer has and we do not.
        if peer.headers.is_ahead(&self.engine.chain.read()) {
            return;
        }
        let (state, relay, pool) = (
            &mut peer.transactions,
            &mut self.relay,
            self.engine.mempool.lock(),
        );
        let mut wanted = Vec::new();
        while state.asked.len() < limits::TRANSACTIONS_IN_FLIGHT
            && let Some(txid) = state.announced.pop_front()
        {
            if pool.contains(&txid)
                || relay.orphans.contains(&txid)
                || state.asked.contains_key(&txid)
            {
                continue;
            }
            match relay.asked.get(&txid).or(relay.judging.get(&txid)) {
                Some(other) if *other == id => {}
                Some(_) => state.reserve.push(txid),
                None => {
                    relay.asked.insert(txid, id);
                    state.asked.insert(txid, self.now);
                    wanted.push(Inventory::WitnessTransaction(txid));
                }
            }
        }
        if !wanted.is_empty() {
            self.actions
                .push(Action::Send(id, Message::GetData(wanted)));
        }
    }
}

fn announce(actions: &mut Vec<Action>, id: PeerId, txids: impl Iterator<Item = Txid>) {
    let items: Vec<_> = txids.map(Inventory::Transaction).collect();
    let messages = items
        .chunks(MAX_INVENTORY)
        .map(|part| Message::Inv(part.to_vec()));
    actions.extend(messages.map(|message| Action::Send(id, message)));
}
