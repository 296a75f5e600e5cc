//! Spending whole coins with no change: some recipients share whatever is left.

use std::collections::HashSet;

use bitcoin::{Amount, Transaction, TxIn};

use super::{Options, SweepError};
use crate::mempool::{FeeRate, Policy};
use crate::wallet::fund::{BARE_INPUT, Candidate, max_weight, signed_weight};
use crate::wallet::{FundingError, State, Wallet, WalletError, address_of};

/// What to spend, and on whom.
pub struct Sweep {
    /// Its inputs are the wallet's. [`Options::add_inputs`] adds all the other coins.
    pub tx: Transaction,
    /// The outputs that share what is left: at least one, distinct, and with no amount yet.
    pub sharers: Vec<usize>,
    /// Leave the coins that cost more to spend than they are worth.
    pub only_economic: bool,
}

impl Wallet {
    /// The transaction of `sweep`, unsigned.
    pub fn sweep(
        &self,
        state: &mut State,
        sweep: Sweep,
        options: &Options,
    ) -> Result<Transaction, WalletError> {
        let (rate, _) = self.sending_rate(state, options)?;
        let mut tx = sweep.tx;
        state.check_unspent(&tx)?;
        for coin in self.spendable(state, &tx, options) {
            let size = state.input_size(&coin.output.script_pubkey);
            let cost = size.map(|size| rate.fee((BARE_INPUT + size.satisfaction).to_vbytes_ceil()));
            if !sweep.only_economic || cost.is_none_or(|cost| cost <= coin.output.value) {
                tx.input.push(TxIn {
                    previous_output: coin.outpoint,
                    sequence: self.sequence(options),
                    ..TxIn::default()
                });
            }
        }
        let coins = (self.presets(state, &tx, options)).map_err(|error| match error {
            WalletError::Funding(FundingError::UnsolvableInput(_)) => SweepError::Unsolvable.into(),
            other => other,
        })?;

        let weight = signed_weight(&coins, &tx.output);
        let fee = self.total_fee(rate, weight, &coins);
        if fee > self.settings.max_fee {
            return Err(FundingError::FeeTooHigh.into());
        }
        let total: Amount = coins.iter().map(|coin| coin.output.value).sum();
        if total <= fee {
            return Err(match sweep.only_economic {
                true => SweepError::BelowFee,
                false => SweepError::Uneconomic,
            }
            .into());
        }
        if weight > max_weight(&tx, &coins, options.max_weight) {
            return Err(FundingError::TooLarge.into());
        }
        let policy = self.engine.mempool.lock().policy().clone();
        share_out(&mut tx, &sweep.sharers, total, fee, &policy)?;
        if options.lock_inputs {
            state.lock_inputs(&tx);
        }
        Ok(tx)
    }

    /// What a transaction of `weight` that spends `coins` must pay, for itself and its ancestors.
    pub(super) fn total_fee(&self, rate: FeeRate, weight: u64, coins: &[Candidate]) -> Amount {
        let parents = coins.iter().map(|coin| coin.outpoint.txid);
        rate.fee(weight.div_ceil(4)) + self.backlog(rate, coins, &[]).bump(parents)
    }
}

impl State {
    /// Checks that each input of `tx` is another of the wallet's coins.
    fn check_unspent(&self, tx: &Transaction) -> Result<(), FundingError> {
        let mut seen = HashSet::new();
        for outpoint in tx.input.iter().map(|input| input.previous_output) {
            let output = self.ledger.output(&outpoint);
            if self.is_spent(&outpoint) {
                return Err(SweepError::Spent(outpoint).into());
            } else if !output.is_some_and(|output| self.keys.owns(&output.script_pubkey)) {
                return Err(SweepError::Foreign(outpoint).into());
            } else if !seen.insert(outpoint) {
                return Err(FundingError::RepeatedInput(outpoint));
            }
        }
        Ok(())
    }
}

/// Divides what `total` leaves, after `fee` and the fixed amounts, among the `sharers`. The first
/// one gets the remainder.
fn share_out(
    tx: &mut Transaction,
    sharers: &[usize],
    total: Amount,
    fee: Amount,
    policy: &Policy,
) -> Result<(), SweepError> {
    let unassigned = (tx.output.iter()).try_fold(total, |left, o| left.checked_sub(o.value));
    let left = unassigned.ok_or(SweepError::Overassigned)?.checked_sub(fee);
    let (left, count) = (left.ok_or(SweepError::NoFee)?, sharers.len() as u64);
    for (rank, position) in sharers.iter().enumerate() {
        let remainder = if rank == 0 {
            left % count
        } else {
            Amount::ZERO
        };
        tx.output[*position].value = left / count + remainder;
    }
    match tx.output.iter().position(|output| policy.is_dust(output)) {
        None => Ok(()),
        Some(position) if sharers.contains(&position) => Err(SweepError::DustShare),
        Some(position) => {
            let script = &tx.output[position].script_pubkey;
            let payee = address_of(script).map_or(script.to_hex_string(), |a| a.to_string());
            Err(SweepError::DustAmount(payee))
        }
    }
}
