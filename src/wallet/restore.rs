//! Reading pruned blocks, which are fetched for the purpose an epoch at a time.
//!
//! Such a block comes without the coins that it spends. The wallet knows those that are its own from
//! the blocks before, so the order matters.

use bitcoin::OutPoint;
use tracing::info;

use super::{Gap, State, Wallet, WalletError, follow};
use crate::base::disk::StoreError;
use crate::base::failpoint;
use crate::consensus::{BlockId, Height};
use crate::history::Stay;

impl Wallet {
    /// Reads those of the blocks `wanted` that are pruned. `fetch` restores the blocks of one epoch,
    /// unless its second argument tells it to give up. Its first error ends the reading.
    pub fn restore<E>(
        &self,
        state: &mut State,
        wanted: Gap,
        fetch: impl Fn(&[BlockId], &dyn Fn() -> bool) -> Result<(), E>,
    ) -> Result<Result<(), E>, WalletError> {
        let (engine, _unpruned) = (&self.engine, follow::lock_pruning(&self.engine.chain));
        let last_pruned = engine.chain.read().active().first_held() - 1;
        let last = wanted.last.min(last_pruned).min(state.tip.height);
        let first = wanted.first.max(Height::new(1));
        if first > last {
            return Ok(Ok(()));
        }
        let (_scanning, times) = (state.begin_scan(), state.chain_times());
        let (mut next, mut outcome) = (first, Ok(()));
        while next <= last && outcome.is_ok() && !self.scan.is_aborted() {
            let end = last.min(Height::new(engine.chain.params().epoch(next).last()));
            let places = Gap::new(next, end)
                .heights()
                .filter_map(|it| state.place_at(it));
            let blocks = Vec::from_iter(places.map(|place| place.id()));
            let pin = engine.history.restored.pin(next.to_u32()..=end.to_u32());
            outcome = fetch(&blocks, &|| self.scan.is_aborted());
            if outcome.is_ok() {
                state.read_restored(&blocks, &times)?;
                next = end + 1;
            }
            drop(pin);
            engine.sweep_restored(Stay::Brief)?;
            engine.shutdown.check_running()?;
            (self.scan).report(f64::from(next - first) / f64::from(last - first + 1));
        }
        if next > first {
            let (name, read) = (&self.name, next - 1);
            info!("Wallet {name:?} read the pruned blocks {first} to {read}");
            // Blocks that were read while that payment was unknown may have spent it unnoticed.
            if state.has_lost_track(Gap::new(first, read)) {
                state.gaps.add(Gap::new(next, last_pruned));
                state.save_if_possible();
            }
        }
        Ok(outcome)
    }
}

impl State {
    fn read_restored(&mut self, blocks: &[BlockId], times: &[u32]) -> Result<(), StoreError> {
        for id in blocks {
            failpoint::hit("wallet.restoring")?;
            self.engine.shutdown.check_running()?;
            let block = self.engine.any_block(*id)?.ok_or_else(|| {
                let height = id.height;
                StoreError::Unreadable(format!("block {height} was restored, but cannot be read"))
            })?;
            let when = self.sighting(id.height, times);
            (self.ledger).record_restored_block(&mut self.keys, (*id, &block), when);
            self.gaps.remove(Gap::at(id.height));
        }
        self.save_if_possible();
        Ok(())
    }

    /// Whether a payment to the wallet in `blocks` is neither among its coins nor known to be spent.
    fn has_lost_track(&self, blocks: Gap) -> bool {
        let ledger = &self.ledger;
        let is_confirmed = |txid| ledger.get(txid).is_some_and(|it| it.place.is_some());
        let is_lost = |at| {
            !ledger.coins().contains_key(&at) && !ledger.spenders(&at).iter().any(is_confirmed)
        };
        ledger.transactions().iter().any(|(&txid, known)| {
            let mut outputs = (0..).zip(&known.tx.output);
            (known.place).is_some_and(|it| (blocks.first..=blocks.last).contains(&it.height))
                && outputs.any(|(vout, output)| {
                    self.keys.owns(&output.script_pubkey) && is_lost(OutPoint { txid, vout })
                })
        })
    }
}
