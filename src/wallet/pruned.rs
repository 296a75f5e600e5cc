//! Adding a transaction to the history without its block, and taking one out.
//!
//! The wallet's confirmed coins are those of the coin set, so neither changes them.

use bitcoin::{Transaction, Txid};

use super::{State, WalletError};
use crate::consensus::BlockId;

impl State {
    /// Whether `block` is the wallet's tip or leads to it.
    pub fn follows(&self, block: BlockId) -> bool {
        (self.place_at(block.height)).is_some_and(|place| place.block == block.hash)
    }

    /// Takes in `tx`, which is proved to be in a `block` that the wallet follows. False if it does
    /// not concern the wallet.
    pub fn import_confirmed(
        &mut self,
        tx: &Transaction,
        block: BlockId,
    ) -> Result<bool, WalletError> {
        let txid = tx.compute_txid();
        if let Some(place) = self.place_at(block.height) {
            let when = self.sighting(block.height, &self.chain_times());
            (self.ledger).observe_confirmed(&mut self.keys, (txid, tx), place, when);
            self.save_durably()?;
        }
        Ok(self.ledger.get(&txid).is_some())
    }

    /// Drops a transaction from the history. False if it is not there.
    pub fn remove(&mut self, txid: Txid) -> Result<bool, WalletError> {
        let was_there = self.ledger.remove(txid);
        if was_there {
            self.has_removed = true;
            self.save_durably()?;
        }
        Ok(was_there)
    }
}
