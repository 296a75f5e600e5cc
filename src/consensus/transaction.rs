//! Rules for one transaction, apart from its locks and scripts.

use std::collections::HashSet;

use bitcoin::{Amount, Transaction};
use secureprune_bitcoin::Coin;

use super::{COINBASE_MATURITY, Height, MAX_BLOCK_WEIGHT, TxError};

/// The checks that need no chain (Core's `CheckTransaction`).
pub fn check(tx: &Transaction) -> Result<(), TxError> {
    if tx.input.is_empty() {
        return Err(TxError::NoInputs);
    }
    if tx.output.is_empty() {
        return Err(TxError::NoOutputs);
    }
    let size = tx.base_size();
    if size as u64 * 4 > MAX_BLOCK_WEIGHT {
        return Err(TxError::Oversize(size));
    }
    output_value(tx)?;

    // CVE-2018-17144.
    if tx.input.len() > 1 {
        let mut seen = HashSet::with_capacity(tx.input.len());
        let mut outpoints = tx.input.iter().map(|input| input.previous_output);
        if let Some(repeated) = outpoints.find(|outpoint| !seen.insert(*outpoint)) {
            return Err(TxError::DuplicateInput(repeated));
        }
    }

    if tx.is_coinbase() {
        let length = tx.input[0].script_sig.len();
        if !(2..=100).contains(&length) {
            return Err(TxError::CoinbaseLength(length));
        }
    } else if tx.input.iter().any(|input| input.previous_output.is_null()) {
        return Err(TxError::NullInput);
    }
    Ok(())
}

/// The sum of the outputs, each of them and the sum being in the money range (Core's `MoneyRange`).
pub fn output_value(tx: &Transaction) -> Result<Amount, TxError> {
    tx.output.iter().try_fold(Amount::ZERO, |sum, output| {
        // On the wire the value is signed.
        if i64::try_from(output.value.to_sat()).is_err() {
            Err(TxError::NegativeOutput)
        } else if output.value > Amount::MAX_MONEY {
            Err(TxError::OutputTooLarge)
        } else {
            add_money(sum, output.value).ok_or(TxError::OutputsTooLarge)
        }
    })
}

/// Checks maturity and value for a spend at `height` of `spent`, one coin for each input, and
/// returns the fee (Core's `Consensus::CheckTxInputs`).
pub fn check_inputs(tx: &Transaction, spent: &[Coin], height: Height) -> Result<Amount, TxError> {
    let mut inputs = Amount::ZERO;
    for coin in spent {
        let depth = height - Height::of(coin);
        if coin.is_coinbase && depth < COINBASE_MATURITY {
            return Err(TxError::ImmatureCoinbase { depth });
        }
        inputs = add_money(inputs, coin.output.value).ok_or(TxError::InputsTooLarge)?;
    }
    let outputs = output_value(tx)?;
    inputs
        .checked_sub(outputs)
        .ok_or(TxError::InputsBelowOutputs { inputs, outputs })
}

/// The sum, unless it is above 21 million.
pub(super) fn add_money(a: Amount, b: Amount) -> Option<Amount> {
    a.checked_add(b).filter(|sum| *sum <= Amount::MAX_MONEY)
}
