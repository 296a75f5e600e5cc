//! Payments that are known only from their coins.

use bitcoin::Txid;
use secureprune_bitcoin::Coin;

use super::{Ledger, Place, Receipt, Sighting};
use crate::consensus::BlockId;

impl Ledger {
    pub fn receipt(&self, txid: &Txid) -> Option<&Receipt> {
        self.receipts.get(txid)
    }

    /// All of them, also those whose block has left the chain.
    pub fn receipts(&self) -> impl ExactSizeIterator<Item = &Receipt> {
        self.receipts.values()
    }

    /// The receipts that differ from what is stored.
    pub(in crate::wallet) fn changed_receipts(&self) -> impl Iterator<Item = &Receipt> {
        (self.changed_receipts.iter()).filter_map(|txid| self.receipts.get(txid))
    }

    /// Puts back a stored receipt.
    pub(in crate::wallet) fn restore_receipt(&mut self, receipt: Receipt) {
        if self.get(&receipt.txid).is_none() {
            self.times.insert(receipt.order, receipt.time);
            self.receipts.insert(receipt.txid, receipt);
        }
    }

    /// Whether the history has the confirmed payment that made `coin`.
    pub(in crate::wallet) fn explains(&self, coin: &Coin) -> bool {
        let (txid, vout) = (&coin.outpoint.txid, &coin.outpoint.vout);
        let lists = |receipt: &Receipt| receipt.place.and(receipt.outputs.get(vout)).is_some();
        self.get(txid).is_some_and(|known| known.place.is_some())
            || self.receipt(txid).is_some_and(lists)
    }

    /// Puts into the history that `coin` was made at `place`, as the coins after `basis` show.
    pub(in crate::wallet) fn explain(
        &mut self,
        coin: &Coin,
        place: Place,
        basis: Place,
        when: Sighting,
    ) {
        let txid = coin.outpoint.txid;
        if self.get(&txid).is_some() {
            return self.confirm(txid, place);
        }
        let mut receipt = self.receipts.remove(&txid).unwrap_or_else(|| Receipt {
            txid,
            outputs: Default::default(),
            is_coinbase: coin.is_coinbase,
            place: None,
            former: Vec::new(),
            basis,
            received: when.now,
            time: self.time_of(Some(place), when),
            order: self.next_order(),
        });
        if receipt.place.is_none() {
            // What another chain's coins said of it may have been false.
            receipt.outputs.clear();
            receipt.former.retain(|former| former.block != place.block);
            (receipt.place, receipt.is_coinbase) = (Some(place), coin.is_coinbase);
            self.news.push((txid, Some(place)));
        }
        receipt.basis = basis;
        (receipt.outputs).insert(coin.outpoint.vout, coin.output.clone());
        self.restore_receipt(receipt);
        self.changed_receipts.insert(txid);
    }

    pub(super) fn forget_receipts(&mut self, gone: impl Fn(BlockId) -> bool) {
        for receipt in self.receipts.values_mut() {
            if let Some(place) = receipt.place.take_if(|_| gone(receipt.basis.id())) {
                receipt.former.push(place);
                self.changed_receipts.insert(receipt.txid);
                self.news.push((receipt.txid, None));
            }
        }
    }

    pub(super) fn recall_receipts(&mut self, active: impl Fn(BlockId) -> bool) {
        for receipt in self.receipts.values_mut() {
            if receipt.place.is_none() && active(receipt.basis.id()) {
                receipt.place = receipt.former.pop();
                self.changed_receipts.insert(receipt.txid);
                self.news.push((receipt.txid, receipt.place));
            }
        }
    }
}
