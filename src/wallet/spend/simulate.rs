//! What transactions would do to a wallet's balance.

use std::collections::{HashMap, HashSet};

use bitcoin::{Amount, OutPoint, SignedAmount, Transaction, TxOut};

use crate::wallet::{FundingError, Wallet, WalletError};

impl Wallet {
    /// The change in the balance if `transactions` were confirmed in this order. They need not be
    /// signed or funded.
    pub fn simulate(&self, transactions: &[Transaction]) -> Result<SignedAmount, WalletError> {
        let state = self.lock()?;
        let worth = |output: &TxOut| {
            let value = Some(output.value).filter(|_| state.keys.owns(&output.script_pubkey));
            i128::from(value.map_or(0, Amount::to_sat))
        };
        let (mut made, mut spent, mut change) = (HashMap::new(), HashSet::new(), 0);
        for tx in transactions {
            for outpoint in tx.input.iter().map(|input| input.previous_output) {
                if !spent.insert(outpoint) {
                    return Err(FundingError::SpentTwice.into());
                }
                change -= match made.get(&outpoint) {
                    Some(value) => *value,
                    None => worth(
                        &self
                            .coin(outpoint)?
                            .ok_or(FundingError::MissingInputs)?
                            .output,
                    ),
                };
            }
            let txid = tx.compute_txid();
            for (vout, output) in (0..).zip(&tx.output) {
                made.insert(OutPoint { txid, vout }, worth(output));
                change += worth(output);
            }
        }
        let change = i64::try_from(change).map_err(|_| FundingError::OutOfRange)?;
        Ok(SignedAmount::from_sat(change))
    }
}
