//! Checking the transactions of a block that is not mined yet.

use bitcoin::{Transaction, Txid};
use rayon::prelude::*;
use secureprune_accumulator::Prime;
use secureprune_bitcoin::Coin;

use super::spends::RunningSet;
use super::{Chain, CoinsView};
use crate::base::Shutdown;
use crate::base::disk::StoreError;
use crate::consensus::block::Position;
use crate::consensus::{self, BlockError, Height, TxError};

/// Transactions that make a valid next block, if their scripts pass.
pub struct Draft {
    height: Height,
    pub txids: Vec<Txid>,
    /// For each transaction, the coin of each input; none for the coinbase.
    pub inputs: Vec<Vec<Coin>>,
    /// The primes of S_d.
    pub spent: Vec<Prime>,
    /// S_a.
    pub created: Vec<Coin>,
}

impl Chain {
    /// Applies Bitcoin's rules to `transactions` as the block after `view`, with the time stamp `time`.
    pub fn draft(
        &self,
        view: &CoinsView<'_>,
        transactions: &[Transaction],
        time: u32,
        shutdown: &Shutdown,
    ) -> Result<Result<Draft, BlockError>, StoreError> {
        Ok(match self.draft_but_scripts(view, transactions, time)? {
            Ok(draft) => (self.check_scripts(&draft, transactions, shutdown)?).map(|()| draft),
            Err(error) => Err(error),
        })
    }

    /// Runs the scripts of the `transactions` of `draft`, on all cores.
    pub fn check_scripts(
        &self,
        draft: &Draft,
        transactions: &[Transaction],
        shutdown: &Shutdown,
    ) -> Result<Result<(), BlockError>, StoreError> {
        let flags = self.params.activation.script_flags(draft.height);
        let fault = |i: usize| {
            let failure = self
                .scripts
                .verify(&transactions[i], &draft.inputs[i], flags)
                .err()?;
            Some(TxError::Script(failure).in_block(draft.txids[i]))
        };
        let first = (1..transactions.len())
            .into_par_iter()
            .filter(|_| !shutdown.is_requested())
            .find_map_first(fault);
        // Some may have been passed over.
        shutdown.check_running()?;
        Ok(first.map_or(Ok(()), Err))
    }

    /// [`Self::draft`], for a caller who will [`Self::check_scripts`] at a better time.
    pub fn draft_but_scripts(
        &self,
        view: &CoinsView<'_>,
        transactions: &[Transaction],
        time: u32,
    ) -> Result<Result<Draft, BlockError>, StoreError> {
        let height = view.block.height + 1;
        let txids: Vec<Txid> = transactions.iter().map(Transaction::compute_txid).collect();
        let time_at = |height| {
            let index = self.read();
            index
                .headers
                .median_time_at(index.pinned(view.block.hash), height)
        };
        let position = Position {
            height,
            time,
            median_time: time_at(view.block.height),
        };
        if let Err(error) = consensus::block::check(&self.params, transactions, &txids, position) {
            return Ok(Err(error));
        }
        let coins = |outpoint| view.coin(outpoint);
        let checked = RunningSet::new(&coins)
            .spend(transactions, &txids, height)?
            .and_then(|spends| {
                consensus::block::check_spending(
                    &self.params,
                    transactions,
                    &txids,
                    &spends.inputs,
                    height,
                    time_at,
                )?;
                Ok(spends)
            });
        Ok(checked.map(|spends| Draft {
            spent: spends.taken(&[]).iter().map(|coin| coin.prime()).collect(),
            created: (self.params.form)
                .committed_changes(transactions, &txids, height)
                .created,
            height,
            inputs: spends.inputs,
            txids,
        }))
    }
}
