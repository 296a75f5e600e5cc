//! Checking the transactions of a block that is not mined yet.

use bitcoin::{Transaction, Txid};
use rayon::prelude::*;
use secureprune_accumulator::Prime;
use secureprune_bitcoin::Coin;
use secureprune_bitcoin::coinbase::{Backlog, Step};
use secureprune_bitcoin::form::Effect;
use secureprune_bitcoin::transition::Changes;

use super::spends::RunningSet;
use super::{Chain, CoinsView, Refusal};
use crate::base::Shutdown;
use crate::base::disk::StoreError;
use crate::consensus::block::Position;
use crate::consensus::{self, Block, BlockError, Form, Height, TxError};

/// Transactions that make a valid next block, if their scripts pass.
pub struct Draft {
    height: Height,
    pub txids: Vec<Txid>,
    /// For each transaction, the coin of each input; none for the coinbase.
    pub inputs: Vec<Vec<Coin>>,
    /// The primes of the older coins that it spends.
    spent: Vec<Prime>,
    /// The coins that it makes, as far as its own commitment can cover them.
    pub(super) created: Vec<Coin>,
}

impl Draft {
    /// What its proofs must cover if it commits after `backlog`, and its new coins have these primes.
    pub(super) fn step(&self, form: Form, backlog: &Backlog, created: &[Prime]) -> Step {
        let effect = Effect {
            commits: true,
            spent: &self.spent,
            deferred: &[],
            created,
        };
        form.step(&mut backlog.clone(), effect).unwrap_or_default()
    }
}

impl Chain {
    /// Applies every rule to the body of `block`, as the block after `view`. Nothing is kept.
    pub fn check_proposal(
        &self,
        view: &CoinsView<'_>,
        block: &Block,
        shutdown: &Shutdown,
    ) -> Result<Result<(), Refusal>, StoreError> {
        let draft = match self.draft(view, block.transactions(), block.header().time, shutdown)? {
            Ok(draft) if block.commits() => draft,
            other => return Ok(other.map(drop).map_err(Refusal::from)),
        };
        let created = self.primes.find_many(&draft.created, shutdown)?;
        let Step { spent, added } = draft.step(view.form(), &view.backlog()?, &created);
        Ok(match block.transition() {
            Some(stated) if stated.verify(&view.accumulator(), &spent, &added) => Ok(()),
            _ => Err(Refusal::of_proofs(view.form())),
        })
    }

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
        let checked = RunningSet::new(&self.params, &coins)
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
        let mut created = Changes::of(transactions, &txids, height.to_u32()).created;
        created.drain(..self.params.form.deferred(&created));
        Ok(checked.map(|spends| Draft {
            spent: spends.taken(&[]).iter().map(|coin| coin.prime()).collect(),
            created,
            height,
            inputs: spends.inputs,
            txids,
        }))
    }
}
