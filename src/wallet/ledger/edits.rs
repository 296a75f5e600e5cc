//! The changes to the history that a user asks for.

use bitcoin::{OutPoint, Transaction, Txid};

use super::{Ledger, Place, Sighting};
use crate::wallet::keys::Keys;

impl Ledger {
    /// Takes note of a transaction that is proved to be at `place`.
    pub(in crate::wallet) fn observe_confirmed(
        &mut self,
        keys: &mut Keys,
        (txid, tx): (Txid, &Transaction),
        place: Place,
        when: Sighting,
    ) {
        match self.get(&txid).map(|known| known.place) {
            Some(Some(_)) => {}
            Some(None) => self.confirm(txid, place),
            None => {
                let spent = |ledger: &Self, at: &OutPoint| {
                    let listed = || ledger.receipt(&at.txid)?.outputs.get(&at.vout);
                    ledger.output(at).or_else(listed).cloned()
                };
                self.observe(keys, (txid, tx), spent, Some(place), when);
                self.mark_rivals(txid, tx, place, None);
            }
        }
    }

    /// Forgets a transaction or a receipt. False if there is neither.
    pub(in crate::wallet) fn remove(&mut self, txid: Txid) -> bool {
        if let Some(receipt) = self.receipts.remove(&txid) {
            self.times.remove(&receipt.order);
            return true;
        }
        let Some(known) = self.transactions.remove(&txid) else {
            return false;
        };
        self.times.remove(&known.order);
        self.changed.remove(&known.order);
        self.unconfirmed.remove(&txid);
        for txids in self.by_height.values_mut() {
            txids.remove(&txid);
        }
        for input in known.inputs() {
            (self.spenders.entry(input)).and_modify(|all| all.retain(|other| *other != txid));
        }
        true
    }
}
