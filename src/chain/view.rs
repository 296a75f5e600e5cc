//! A coin set at one block, which stands still while the chain moves on.

use std::collections::BTreeMap;

use bitcoin::{BlockHash, OutPoint};
use secureprune_accumulator::Element;
use secureprune_bitcoin::coinbase::Backlog;
use secureprune_bitcoin::transition::Changes;
use secureprune_bitcoin::{Coin, HintedCoin};

use super::select::Route;
use super::state::accumulator_of;
use super::{Chain, Slot, State};
use crate::base::disk::StoreError;
use crate::consensus::{Anchor, BlockId, Form, Height};
use crate::store::Frozen;

/// The coins after one block. It holds no lock.
pub struct CoinsView<'a> {
    pub block: BlockId,
    /// The last committing block up to that one, or genesis.
    pub anchored: BlockId,
    /// Its anchor. Genesis has none.
    pub anchor: Option<Anchor>,
    chain: &'a Chain,
    stored: Frozen<'a>,
    /// The block that the stored coins are at.
    stored_at: BlockId,
    /// Stored coins above this height come from blocks that the view has undone.
    ceiling: Height,
    changes: BTreeMap<OutPoint, Option<HintedCoin>>,
}

impl Chain {
    /// The coins at the active tip.
    pub fn view(&self) -> CoinsView<'_> {
        self.view_of(self.read().active())
    }

    /// The coins at the tip of a state, if there is one in `slot`.
    pub fn view_in(&self, slot: Slot) -> Option<CoinsView<'_>> {
        self.read().state(slot).map(|state| self.view_of(state))
    }

    /// The caller holds the read lock, so that the store is at `state`.
    fn view_of(&self, state: &State) -> CoinsView<'_> {
        CoinsView {
            block: state.tip(),
            anchored: state.anchored(),
            anchor: state.anchor().cloned(),
            chain: self,
            stored_at: state.tip(),
            stored: self.store.freeze(state.set()),
            ceiling: Height::MAX,
            changes: BTreeMap::new(),
        }
    }

    /// The coins after a validated block, worked out from a state and its undo data. None if the
    /// blocks between the two are not held.
    ///
    /// It keeps in memory the coins that were spent since, and no others.
    pub fn view_at(&self, hash: BlockHash) -> Result<Option<CoinsView<'_>>, StoreError> {
        let (start, live_base) = {
            let index = self.read();
            let start = index.headers.get(hash).and_then(|target| {
                index.states().find_map(|(_, state)| {
                    let route = Route::to(&index, state, target)?;
                    let is_known = route.forward.iter().all(|id| index.is_validated(id.hash));
                    is_known.then(|| (self.view_of(state), route, state.clone(), target.id()))
                })
            });
            (start, index.live.base())
        };
        let Some((mut view, route, state, target)) = start else {
            return Ok(None);
        };
        view.ceiling = view.block.height - route.back.len() as u32;
        for id in route.back {
            let block = self.block(id.hash)?;
            let Some(spent) = block.map_or(Ok(None), |block| self.spent_coins(&block))? else {
                return Ok(None);
            };
            let old = spent
                .into_iter()
                .filter(|spent| Height::of(&spent.coin) <= view.ceiling);
            view.changes
                .extend(old.map(|coin| (coin.coin.outpoint, Some(coin))));
        }
        for id in route.forward {
            let Some(block) = self.block(id.hash)? else {
                return Ok(None);
            };
            let Changes {
                spent,
                created: added,
            } = block.changes(id.height);
            view.changes
                .extend(spent.into_iter().map(|outpoint| (outpoint, None)));
            let added = self.primes.hinted(added).into_iter();
            (view.changes).extend(added.map(|coin| (coin.coin.outpoint, Some(coin))));
        }
        (view.anchored, view.anchor) = match self.needed_anchor(&state, target) {
            // It was pruned meanwhile.
            Err(StoreError::Unreadable(_)) if self.read().live.base() != live_base => {
                return Ok(None);
            }
            other => other?,
        };
        view.block = target;
        Ok(Some(view))
    }
}

impl CoinsView<'_> {
    pub fn form(&self) -> Form {
        self.chain.params.form
    }

    /// That of the last committed set.
    pub fn accumulator(&self) -> Element {
        accumulator_of(self.anchor.as_ref())
    }

    /// Whether `coin`, one of these, is in the last committed set.
    pub fn is_committed(&self, coin: &Coin) -> bool {
        let is_deferred = self.form().deferred(std::slice::from_ref(coin)) > 0;
        Height::of(coin) + u32::from(is_deferred) <= self.anchored.height
    }

    /// Those of [`Self::coins`] that are in the last committed set: all of it, at a committing block.
    pub fn committed_coins(&self) -> impl Iterator<Item = Result<HintedCoin, StoreError>> {
        let is_committed = |found: &HintedCoin| self.is_committed(&found.coin);
        (self.coins()).filter(move |found| found.as_ref().map_or(true, is_committed))
    }

    /// How these coins differ from the last committed set.
    pub fn backlog(&self) -> Result<Backlog, StoreError> {
        match self.form() {
            Form::Header => Ok(Backlog::default()),
            Form::Coinbase if self.block == self.stored_at => {
                self.stored.backlog(self.anchored.height)
            }
            Form::Coinbase => {
                (self.chain).replay_backlog(self.anchored, self.anchor.as_ref(), self.block)
            }
        }
    }

    /// The coins at the last committing block. None if the chain has pruned or left it meanwhile.
    pub fn at_commitment(self) -> Result<Option<Self>, StoreError> {
        match self.anchored == self.block {
            true => Ok(Some(self)),
            false => self.chain.view_at(self.anchored.hash),
        }
    }

    pub fn coin(&self, outpoint: OutPoint) -> Result<Option<HintedCoin>, StoreError> {
        match self.changes.get(&outpoint) {
            Some(change) => Ok(change.clone()),
            None => Ok(self
                .stored
                .coin(outpoint)?
                .filter(|found| Height::of(&found.coin) <= self.ceiling)),
        }
    }

    /// Every coin, by txid bytes and then by output index: the order of a snapshot.
    pub fn coins(&self) -> impl Iterator<Item = Result<HintedCoin, StoreError>> {
        let is_kept = |found: &HintedCoin| {
            Height::of(&found.coin) <= self.ceiling
                && !self.changes.contains_key(&found.coin.outpoint)
        };
        let stored = self
            .stored
            .coins()
            .filter(move |found| found.as_ref().map_or(true, is_kept));
        let (mut stored, mut changed) = (
            stored.peekable(),
            self.changes.values().flatten().peekable(),
        );
        std::iter::from_fn(move || {
            let comes_first = |next: &&HintedCoin| match stored.peek() {
                Some(Ok(other)) => next.coin.outpoint < other.coin.outpoint,
                Some(Err(_)) => false,
                None => true,
            };
            changed
                .next_if(comes_first)
                .cloned()
                .map(Ok)
                .or_else(|| stored.next())
        })
    }
}
