//! Script checks, by Bitcoin Core's own interpreter.

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use bitcoinkernel::{PrecomputedTransactionData, ScriptPubkey, TxOut, VERIFY_ALL};
use rayon::prelude::*;
use secureprune_bitcoin::Coin;
use sha2::{Digest, Sha256};

use super::TxError;
use super::recent::Recent;

/// A transaction with more inputs than this has them checked on all cores.
const PARALLEL_INPUTS: usize = 8;
/// The script rules. They are the same at every height.
const FLAGS: u32 = VERIFY_ALL;

/// Remembers the transactions whose scripts passed, so that a block skips what the mempool checked.
#[derive(Default)]
pub struct ScriptCache {
    passes: Recent<()>,
}

/// A hash of all that the interpreter is given.
///
/// A wtxid would not do. An outpoint fixes its output only in a true coin set, and a provisional
/// snapshot can put any output there.
type Key = [u8; 32];

fn key(flags: u32, transaction: &[u8], spent: &[Coin]) -> Key {
    let mut hasher = Sha256::new_with_prefix(flags.to_le_bytes());
    hasher.update(transaction.len().to_le_bytes());
    hasher.update(transaction);
    for coin in spent {
        hasher.update(serialize(&coin.output));
    }
    hasher.finalize().into()
}

impl ScriptCache {
    /// Checks every input of `tx`, which spends `spent`, and remembers a pass.
    pub fn verify(&self, tx: &Transaction, spent: &[Coin]) -> Result<(), TxError> {
        self.passes.insert(self.check(tx, spent)?, ());
        Ok(())
    }

    /// Like [`Self::verify`], for a transaction in a block, which is unlikely to come again.
    pub fn verify_once(&self, tx: &Transaction, spent: &[Coin]) -> Result<(), TxError> {
        self.check(tx, spent).map(drop)
    }

    fn check(&self, tx: &Transaction, spent: &[Coin]) -> Result<Key, TxError> {
        let bytes = serialize(tx);
        let key = key(FLAGS, &bytes, spent);
        if self.passes.get(&key).is_none() {
            interpret(&bytes, spent).map_err(|input| TxError::Script { input })?;
        }
        Ok(key)
    }
}

/// Runs the scripts of the serialised transaction; the error is the first input that fails.
fn interpret(bytes: &[u8], spent: &[Coin]) -> Result<(), usize> {
    let tx = bitcoinkernel::Transaction::new(bytes).map_err(|_| 0usize)?;
    let mut coins = Vec::with_capacity(spent.len());
    for (input, coin) in spent.iter().enumerate() {
        let script = ScriptPubkey::new(coin.output.script_pubkey.as_bytes()).map_err(|_| input)?;
        coins.push((script, coin.output.value.to_sat().cast_signed()));
    }
    let outputs: Vec<TxOut> = coins.iter().map(|(s, v)| TxOut::new(s, *v)).collect();
    let precomputed = PrecomputedTransactionData::new(&tx, &outputs).map_err(|_| 0usize)?;

    let fails = |&input: &usize| {
        let (script, value) = &coins[input];
        bitcoinkernel::verify(script, Some(*value), &tx, input, Some(FLAGS), &precomputed).is_err()
    };
    let failed = if coins.len() > PARALLEL_INPUTS {
        (0..coins.len()).into_par_iter().find_first(fails)
    } else {
        (0..coins.len()).find(fails)
    };
    failed.map_or(Ok(()), Err)
}
