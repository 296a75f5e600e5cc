//! Keeping the backlog of the coinbase form: what plain blocks have left for the next commitment.

use secureprune_bitcoin::HintedCoin;
use secureprune_bitcoin::coinbase::{Backlog, Side};

use super::{Chain, State};
use crate::base::disk::StoreError;
use crate::consensus::{Anchor, BlockId, Form};
use crate::store::records::BacklogId;
use crate::store::{Store, Update};

/// A state's backlog as a trial changes it. Plain blocks never read the stored one.
pub(super) struct TrialBacklog {
    stored_as: BacklogId,
    /// None until it has been read.
    stored: Option<Backlog>,
    /// The whole backlog once the stored one has been read, and until then the changes to that.
    pub current: Backlog,
}

impl TrialBacklog {
    pub fn of(state: &State) -> Self {
        Self {
            stored_as: state.backlog_id(),
            stored: None,
            current: Backlog::default(),
        }
    }

    /// Makes [`Self::current`] whole, which a committing block needs.
    pub fn load(&mut self, chain: &Chain) -> Result<(), StoreError> {
        if self.stored.is_none() && chain.params.form == Form::Coinbase {
            let BacklogId { set, since } = self.stored_as;
            let stored = chain.store.freeze(set).backlog(since)?;
            self.current.extend(stored.iter());
            self.stored = Some(stored);
        }
        Ok(())
    }

    /// Writes the backlog as that of `state`, the trial's outcome.
    pub fn write(
        &self,
        store: &Store,
        state: &mut State,
        update: &mut Update,
    ) -> Result<(), StoreError> {
        let (id, digest) = (state.backlog_id(), &mut state.digest);
        for entry in self.stored.iter().flat_map(Backlog::iter) {
            update.take_from_backlog(self.stored_as, entry, digest);
        }
        for (prime, side) in self.current.iter() {
            let opposite = match self.stored {
                Some(_) => None,
                None => store.backlog_entry(id, prime)?,
            };
            match opposite {
                Some(opposite) => update.take_from_backlog(id, (prime, opposite), digest),
                None => update.add_to_backlog(id, (prime, side), digest),
            }
        }
        Ok(())
    }
}

impl Chain {
    /// Gives `state`, which has the coins of a snapshot, those that the snapshot's anchor holds itself.
    pub(super) fn add_deferred_coins(&self, state: &mut State, update: &mut Update) {
        for coin in self.deferred_coins(state.anchored(), state.anchor()) {
            state.record.coins += 1;
            state.digest.insert(&coin);
            update.set_coin(state.set(), coin.coin.outpoint, Some(&coin));
            let entry = (coin.prime(), Side::Added);
            update.add_to_backlog(state.backlog_id(), entry, &mut state.digest);
        }
    }

    /// The coins that `block` made and its `anchor` does not commit to.
    fn deferred_coins(&self, block: BlockId, anchor: Option<&Anchor>) -> Vec<HintedCoin> {
        let coins = anchor.map(|anchor| anchor.uncommitted_coins(block.height.to_u32()));
        self.primes.hinted(coins.unwrap_or_default())
    }

    /// Works out the backlog after the validated block `tip` from the blocks since `anchored`, the last
    /// that commits. Only going back past a commitment takes this.
    pub(super) fn replay_backlog(
        &self,
        anchored: BlockId,
        anchor: Option<&Anchor>,
        tip: BlockId,
    ) -> Result<Backlog, StoreError> {
        let mut backlog = Backlog::default();
        let deferred = self.deferred_coins(anchored, anchor);
        backlog.record(Side::Added, deferred.iter().map(HintedCoin::prime));
        let plain = {
            let index = self.read();
            index.headers.path(anchored.height, index.pinned(tip.hash))
        };
        for id in plain {
            let block = self.needed_block(id)?;
            let spent = self.needed_undo(id, &block)?;
            backlog.record(Side::Spent, spent.iter().map(HintedCoin::prime));
            // The hints of a validated plain block are always our own.
            let (created, hints) = (block.changes(id.height).created, self.hints(id.hash)?);
            match hints.cover(&created) {
                true => backlog.record(Side::Added, hints.primes(&created)),
                false => backlog.record(Side::Added, self.primes.find_once(&created)),
            }
        }
        Ok(backlog)
    }
}
