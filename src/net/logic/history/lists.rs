//! What nodes say they hold of pruned blocks: our `sharelist`, and each peer's.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use secureprune_bitcoin::history::{self, Coverage, Holding};
use secureprune_bitcoin::message::{MAX_HOLDINGS, Message};

use super::search::{Offer, Source};
use crate::chain::BlockIndex;
use crate::consensus::{BlockId, Entry, Height};
use crate::net::PeerId;
use crate::net::logic::availability::Availability;
use crate::net::logic::context::Context;

#[derive(Default)]
pub struct Lists {
    own: Vec<Holding>,
    peers: BTreeMap<PeerId, PeerState>,
}

#[derive(Default)]
struct PeerState {
    /// Of the blocks of its best chain, lowest first.
    holdings: Vec<Holding>,
    /// It has sent a list, even an empty one, so it makes shares.
    is_sharer: bool,
    /// It has sent false proofs.
    has_spoiled: bool,
    /// How often it has been asked in vain. Those with the fewest are asked first.
    misses: u32,
}

impl Lists {
    /// The list goes ahead of our `snaplist`, so a peer that learns what is pruned knows of the shares.
    pub fn handshake_done(&mut self, cx: &mut Context, id: PeerId) {
        // Connecting again must not put a peer ahead of those that have stayed.
        let misses = self.peers.values().map(|it| it.misses).max().unwrap_or(0);
        self.peers.insert(
            id,
            PeerState {
                misses,
                ..PeerState::default()
            },
        );
        if !self.own.is_empty() || cx.engine.history.own.is_some() {
            self.send(cx, id);
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.peers.remove(&id);
    }

    pub fn received(&mut self, id: PeerId, mut holdings: Vec<Holding>) {
        if let Some(state) = self.peers.get_mut(&id) {
            holdings.sort_by_key(|holding| holding.first);
            (state.holdings, state.is_sharer) = (holdings, true);
        }
    }

    /// Tells every peer, if `own` is news.
    pub fn set_own(&mut self, cx: &mut Context, own: Vec<Holding>) {
        if own != self.own {
            self.own = own;
            self.peers.keys().for_each(|id| self.send(cx, *id));
        }
    }

    fn send(&self, cx: &mut Context, id: PeerId) {
        if !cx.peers.is_stock(id) {
            let list = self.own.iter().take(MAX_HOLDINGS).copied();
            cx.outbox.send(id, Message::ShareList(list.collect()));
        }
    }

    pub fn is_any_offered(&self) -> bool {
        self.peers.values().any(|it| !it.holdings.is_empty())
    }

    pub fn count_miss(&mut self, source: Source) {
        if let Some(state) = source.peer().and_then(|id| self.peers.get_mut(&id)) {
            state.misses = state.misses.saturating_add(1);
        }
    }

    /// Proofs from this source have failed.
    pub fn count_spoiled(&mut self, source: Source) {
        self.count_miss(source);
        if let Some(state) = source.peer().and_then(|id| self.peers.get_mut(&id)) {
            state.has_spoiled = true;
        }
    }

    pub fn has_spoiled(&self, source: Source) -> bool {
        let state = source.peer().and_then(|id| self.peers.get(&id));
        state.is_some_and(|state| state.has_spoiled)
    }

    /// The peers that make shares, each with the height up to which it needs none of the blocks held.
    pub fn sharers(&self, index: &BlockIndex, available: Availability) -> Vec<(PeerId, Height)> {
        let (tip, pruned) = (index.tip_of(index.live()), index.live().first_held() - 1);
        let reached = |(&id, state): (&PeerId, &PeerState)| {
            let best = available.headers.best(id, index);
            let end = best.map_or(Height::GENESIS, |it| index.headers.fork(it, tip).height);
            let holdings = held(&state.holdings, available.first_block(id, index), end);
            let reached = holdings.fold(pruned, |reached, it| {
                match it.covers((reached + 1).to_u32()) {
                    true => Height::new(it.last),
                    false => reached,
                }
            });
            (id, reached)
        };
        Vec::from_iter(
            (self.peers.iter())
                .filter(|(_, it)| it.is_sharer)
                .map(reached),
        )
    }

    /// What can be had of `block`, in the order in which to ask. With `takes_unpruned`, that includes
    /// the copies of peers that have not pruned it.
    pub fn offers(
        &self,
        index: &BlockIndex,
        available: Availability,
        block: BlockId,
        takes_unpruned: bool,
    ) -> Vec<Offer> {
        // One for each source, however many it lists.
        let find = |source, holdings: &[Holding]| {
            let holding = holdings.iter().find(|it| it.covers(block.height.to_u32()));
            holding.map(|&Holding { share, .. }| Offer { source, share })
        };
        let offer = |(&id, state): (&PeerId, &PeerState)| {
            let (source, best) = (Source::Peer(id), available.headers.best(id, index)?);
            let share = None;
            let offer = match takes_unpruned && available.has_block(id, index, block) {
                true => Some(Offer { source, share }),
                false => find(source, &state.holdings),
            };
            Some((
                state.misses,
                offer.filter(|_| index.headers.contains(best, block))?,
            ))
        };
        let own = find(Source::Own, &self.own).filter(|offer| offer.share.is_some());
        let own = own.filter(|_| index.depth(index.live(), block).is_some());
        let mut offers = Vec::from_iter(self.peers.iter().filter_map(offer));
        // It takes K liars to spoil the proofs in shares, and only one to spoil those of a copy.
        offers.sort_by_key(|(misses, offer)| (*misses, offer.share.is_none()));
        Vec::from_iter(own.into_iter().chain(offers.into_iter().map(|(_, it)| it)))
    }

    /// All that the peers hold of the chain that ends in `tip`, pruned or not.
    pub fn of_peers(
        &self,
        index: &BlockIndex,
        available: Availability,
        tip: &Entry,
    ) -> Vec<Holding> {
        let mut all = Vec::new();
        for (id, state) in &self.peers {
            if let Some(best) = available.headers.best(*id, index) {
                let first = available.first_block(*id, index);
                all.extend(held(
                    &state.holdings,
                    first,
                    index.headers.fork(best, tip).height,
                ));
            }
        }
        all
    }

    /// The same for this node.
    pub fn of_node(&self, index: &BlockIndex, tip: &Entry) -> Vec<Holding> {
        let live = index.live();
        let fork = index.headers.fork(index.tip_of(live), tip).height;
        held(&self.own, live.first_held(), fork).collect()
    }

    /// What this node and its peers hold between them of `heights`, on the chain that ends in `tip`.
    pub fn coverage(
        &self,
        index: &BlockIndex,
        available: Availability,
        tip: &Entry,
        heights: RangeInclusive<u32>,
    ) -> Vec<Coverage> {
        let all = [
            self.of_peers(index, available, tip),
            self.of_node(index, tip),
        ];
        history::coverage(all.concat(), heights)
    }
}

/// `listed` and the blocks from `first` on, as far as the height `end`.
fn held(listed: &[Holding], first: Height, end: Height) -> impl Iterator<Item = Holding> {
    let blocks = Holding {
        first: first.to_u32().max(1),
        last: u32::MAX,
        share: None,
    };
    listed
        .iter()
        .copied()
        .chain([blocks])
        .map(move |holding| Holding {
            last: holding.last.min(end.to_u32()),
            ..holding
        })
}
