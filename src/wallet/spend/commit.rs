//! Putting a finished payment into the mempool and the wallet's history.

use std::sync::Arc;

use bitcoin::{Transaction, Txid};
use tracing::warn;

use super::Remarks;
use crate::mempool::Reject;
use crate::wallet::{FundingError, State, Wallet, WalletError};

impl Wallet {
    /// Makes the payment `tx`. One that the mempool refuses is not kept, unless it only has to wait
    /// for its ancestors and `-walletrejectlongchains` is off.
    pub(super) fn submit(
        &self,
        state: &mut State,
        tx: Transaction,
        remarks: Remarks,
    ) -> Result<Txid, WalletError> {
        let tx = Arc::new(tx);
        match self.broadcast(&tx)? {
            Some(reject) if !is_too_long(&reject) => Err(reject.into()),
            refusal => self.record(state, &tx, remarks, refusal.is_some()),
        }
    }

    /// Makes the payment `tx`, and keeps it to be offered again if the mempool refuses it. Returns
    /// the refusal.
    pub fn submit_or_keep(
        &self,
        state: &mut State,
        tx: Transaction,
    ) -> Result<Option<Reject>, WalletError> {
        let tx = Arc::new(tx);
        let refusal = self.broadcast(&tx)?;
        let txid = self.record(state, &tx, Remarks::default(), refusal.is_some())?;
        if let Some(reject) = &refusal {
            let name = &self.name;
            warn!("Wallet {name:?} keeps {txid}, which cannot be sent yet: {reject}");
        }
        Ok(refusal)
    }

    /// Offers `tx` to the mempool if `-walletbroadcast` allows, and returns any refusal.
    fn broadcast(&self, tx: &Arc<Transaction>) -> Result<Option<Reject>, FundingError> {
        if !self.settings.broadcast {
            return Ok(None);
        }
        match self.offer(Arc::clone(tx)) {
            Ok(()) | Err(Reject::InMempool { .. }) => Ok(None),
            Err(reject) if is_too_long(&reject) && self.settings.reject_long_chains => {
                Err(FundingError::ClusterTooLarge)
            }
            Err(reject) => Ok(Some(reject)),
        }
    }

    fn record(
        &self,
        state: &mut State,
        tx: &Transaction,
        remarks: Remarks,
        is_refused: bool,
    ) -> Result<Txid, WalletError> {
        let txid = tx.compute_txid();
        (state.ledger).observe_unconfirmed(&mut state.keys, txid, tx, self.engine.clock.now());
        state.ledger.update(txid, |known| {
            (known.comment, known.to) = (remarks.comment, remarks.to)
        });
        if self.settings.broadcast && !is_refused {
            // The mempool's notice, which is in the queue, brings the same news.
            state.ledger.take_news();
            state.save_if_possible();
        } else if let Err(fault) = state.save_durably() {
            // It would exist nowhere after a restart.
            state.ledger.abandon(vec![txid]);
            state.ledger.take_news();
            return Err(fault.into());
        }
        Ok(txid)
    }
}

fn is_too_long(reject: &Reject) -> bool {
    reject.reason() == "too-large-cluster"
}
