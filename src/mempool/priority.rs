//! The operator's deltas: satoshis that count as part of a transaction's fee wherever the pool judges
//! it, and that nobody pays. A delta waits for its transaction, and lasts until a block settles that.

use bitcoin::Txid;

use super::Mempool;

impl Mempool {
    /// Adds `satoshis` to the delta of `txid`, and returns the sum.
    pub fn prioritise(&mut self, txid: Txid, satoshis: i64) -> i64 {
        let delta = self.delta(&txid).saturating_add(satoshis);
        match delta {
            0 => self.deltas.remove(&txid),
            _ => self.deltas.insert(txid, delta),
        };
        self.graph.set_delta(&txid, delta);
        self.reprioritised += u64::from(self.contains(&txid));
        delta
    }

    /// Every delta that is not zero.
    pub fn deltas(&self) -> impl Iterator<Item = (Txid, i64)> {
        self.deltas.iter().map(|(txid, delta)| (*txid, *delta))
    }

    pub(super) fn delta(&self, txid: &Txid) -> i64 {
        self.deltas.get(txid).copied().unwrap_or(0)
    }

    /// For transactions that a block has confirmed, or has spent the coins of.
    pub(super) fn forget_deltas(&mut self, txids: &[Txid]) {
        for txid in txids {
            self.deltas.remove(txid);
        }
    }
}
