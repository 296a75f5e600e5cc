//! Telling peers of transactions.

use std::collections::HashSet;
use std::time::Duration;

use bitcoin::Txid;
use secureprune_bitcoin::message::{MAX_INVENTORY, Message};

use super::{PeerState, TransactionManager};
use crate::mempool::Mempool;
use crate::net::bloom::{self, Candidate};
use crate::net::logic::context::Context;
use crate::net::{PeerId, limits};

impl PeerState {
    /// Has it told of the transactions submitted here that no peer has fetched.
    pub(super) fn offer_unbroadcast(&mut self, pool: &Mempool) {
        self.offer(pool, pool.unbroadcast());
    }

    /// Has it told of `offered`, parents first.
    fn offer(&mut self, pool: &Mempool, offered: &HashSet<Txid>) {
        if let Some(unannounced) = &mut self.unannounced
            && !offered.is_empty()
        {
            unannounced.retain(|txid| !offered.contains(txid));
            let txids = pool.entries().map(|entry| entry.txid);
            unannounced.extend(txids.filter(|txid| offered.contains(txid)));
        }
    }

    fn greet_if_due(&mut self, cx: &Context) {
        if let Some((_, mut txids)) = self.greeting.take_if(|(due, _)| *due <= cx.now) {
            let pool = cx.engine.mempool.lock();
            txids.retain(|txid| pool.unbroadcast().contains(txid));
            self.offer(&pool, &txids);
        }
    }

    /// Takes those of its unannounced transactions that are still in `pool`, and pay enough.
    fn take_announcements(&mut self, pool: &Mempool, by_wtxid: bool) -> Vec<Candidate> {
        self.announced_sequence = pool.sequence();
        let txids = self.unannounced.iter_mut().flat_map(std::mem::take);
        let entries = txids.filter_map(|txid| pool.get(&txid));
        let wanted = entries.filter(|entry| entry.fee_rate().per_kvb().to_sat() >= self.fee_filter);
        wanted
            .map(|entry| Candidate::new(entry, by_wtxid))
            .collect()
    }
}

impl TransactionManager {
    pub(super) fn relay(&mut self, txid: Txid, sender: Option<PeerId>) {
        let others = self.peers.iter_mut().filter(|(id, _)| Some(**id) != sender);
        for unannounced in others.filter_map(|(_, state)| state.unannounced.as_mut()) {
            unannounced.push(txid);
        }
    }

    /// No more than one message's worth is kept back, so the transport's limit bounds the rest.
    pub(super) fn announce(&mut self, cx: &mut Context, is_backed_up: impl Fn(PeerId) -> bool) {
        for (&id, state) in &mut self.peers {
            state.greet_if_due(cx);
            let count = state.unannounced.as_ref().map_or(0, Vec::len);
            if count >= MAX_INVENTORY || count > 0 && !is_backed_up(id) {
                let by_wtxid = cx.peers.options(id).relays_by_wtxid;
                let news = state.take_announcements(&cx.engine.mempool.lock(), by_wtxid);
                let items = bloom::sift(news, cx.peers.filter(id).as_ref());
                for part in items.chunks(MAX_INVENTORY) {
                    cx.outbox.send(id, Message::Inv(part.to_vec()));
                    self.fetches_due = cx.now + limits::PROMPT_FETCH;
                }
            }
        }
    }

    /// Now and then, offers every peer again what none has fetched. `mockscheduler` hastens that.
    pub(super) fn rebroadcast(&mut self, cx: &Context) {
        let time = cx.now + Duration::from_secs(cx.engine.clock.skipped());
        if time >= self.last_rebroadcast + limits::REBROADCAST {
            self.last_rebroadcast = time;
            let pool = cx.engine.mempool.lock();
            (self.peers.values_mut()).for_each(|state| state.offer_unbroadcast(&pool));
        }
    }
}
