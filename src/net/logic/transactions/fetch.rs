//! Asking peers for the transactions that they have, one peer at a time for each.

use std::collections::HashMap;

use bitcoin::Wtxid;
use secureprune_bitcoin::message::Message;

use super::orphans::Orphans;
use super::rejects::stripped;
use super::{Name, PeerState, TransactionManager};
use crate::net::logic::context::Context;
use crate::net::{PeerId, limits};

impl PeerState {
    fn room(&self) -> usize {
        limits::ANNOUNCED_TRANSACTIONS.saturating_sub(self.announced.len() + self.deferred.len())
    }

    /// The peer has this orphan too, and so its parents. If it has failed with one, another copy of
    /// that seldom helps, so the peer is asked only after a while.
    pub(super) fn has_orphan(
        &mut self,
        cx: &Context,
        id: PeerId,
        wtxid: Wtxid,
        orphans: &mut Orphans,
    ) {
        let Some((parents, has_failed)) = orphans.add_peer(&wtxid, id) else {
            return;
        };
        let names = parents.into_iter().map(Name::Txid).take(self.room());
        match has_failed {
            true => (self.deferred).extend(names.map(|name| (cx.now + cx.timeouts.answer(), name))),
            false => self.announced.extend(names),
        }
    }
}

impl TransactionManager {
    /// The peer has these.
    pub(super) fn want(&mut self, id: PeerId, names: impl Iterator<Item = Name>) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.announced.extend(names.take(state.room()));
        }
    }

    /// The peer has answered for `name`, one way or the other.
    pub(super) fn answered(&mut self, id: PeerId, name: &Name) {
        if let Some(state) = self.peers.get_mut(&id) {
            state.requested.remove(name);
            release(&mut self.requested, id, name);
        }
    }

    /// Gives up the requests that are late, so that another peer that announced them is asked. Work
    /// that a peer could set off with every message is done here too, at most once a tick.
    pub(super) fn retry_requests(&mut self, cx: &Context) {
        if cx.now < self.next_retry {
            return;
        }
        self.next_retry = cx.now + cx.timeouts.tick();
        for (id, state) in &mut self.peers {
            if std::mem::take(&mut state.has_lowered_filter) {
                state.offer_unbroadcast(&cx.engine.mempool.lock());
            }
            let due = state.deferred.extract_if(.., |(due, _)| *due <= cx.now);
            for (_, name) in Vec::from_iter(due).into_iter().rev() {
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

    pub(super) fn request(&mut self, cx: &mut Context, id: PeerId) {
        let Some(state) = self.peers.get_mut(&id) else {
            return;
        };
        let pool = cx.engine.mempool.lock();
        let tip = cx.engine.chain.read().tip().hash;
        // An orphan with a witness may be a spoiled copy, so its txid alone does not make it known.
        let is_known = |name, orphans: &Orphans| match name {
            Name::Txid(txid) => {
                pool.contains(&txid)
                    || orphans.contains(&stripped(txid))
                    || self.rejects.is_hopeless(txid, tip)
            }
            Name::Wtxid(wtxid) => {
                pool.get_by_wtxid(&wtxid).is_some()
                    || orphans.contains(&wtxid)
                    || self.rejects.contains(wtxid, tip)
            }
        };
        let mut wanted = Vec::new();
        while state.requested.len() < limits::TRANSACTIONS_IN_FLIGHT
            && let Some(name) = state.announced.pop_front()
        {
            if let Name::Wtxid(wtxid) = name {
                state.has_orphan(cx, id, wtxid, &mut self.orphans);
            }
            if is_known(name, &self.orphans) || state.requested.contains_key(&name) {
                continue;
            }
            match self.requested.get(&name).or(self.checking.get(&name)) {
                Some(other) if *other == id => {}
                Some(_) => state.deferred.push((cx.now, name)),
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
pub fn release(requested: &mut HashMap<Name, PeerId>, id: PeerId, name: &Name) {
    if requested.get(name) == Some(&id) {
        requested.remove(name);
    }
}
