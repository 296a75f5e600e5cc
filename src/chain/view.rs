//! A coin set at one block, which stands still while the chain moves on.

use std::collections::BTreeMap;

use bitcoin::{BlockHash, OutPoint};
use secureprune_accumulator::Element;
use secureprune_bitcoin::HintedCoin;
use secureprune_bitcoin::transition::Changes;

use super::select::Route;
use super::{Chain, Slot, State};
use crate::base::disk::StoreError;
use crate::consensus::{Anchor, BlockId, Height};
use crate::store::Frozen;

/// The coins after one block. It holds no lock.
pub struct CoinsView<'a> {
    pub block: BlockId,
    /// That block's anchor. Genesis has none.
    pub anchor: Option<Anchor>,
    stored: Frozen<'a>,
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
            anchor: state.anchor().cloned(),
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
        let start = {
            let index = self.read();
            index.headers.get(hash).and_then(|target| {
                index.states().find_map(|(_, state)| {
                    let route = Route::to(&index, state, target)?;
                    let is_known = route.forward.iter().all(|id| index.is_validated(id.hash));
                    is_known.then(|| (self.view_of(state), route, state.clone(), target.id()))
                })
            })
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
            let primes = self.primes.find_once(&added);
            for (coin, prime) in added.into_iter().zip(primes) {
                view.changes.insert(
                    coin.outpoint,
                    Some(HintedCoin {
                        coin,
                        hint: prime.hint(),
                    }),
                );
            }
        }
        if target == state.base() {
            view.anchor = state.record.base;
        } else if target != state.tip() {
            let Some(block) = self.block(hash)? else {
                return Ok(None);
            };
            view.anchor = Some(block.block.anchor());
        }
        view.block = target;
        Ok(Some(view))
    }
}

impl CoinsView<'_> {
    pub fn accumulator(&self) -> Element {
        Anchor::accumulator_of(self.anchor.as_ref())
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
