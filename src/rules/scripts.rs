//! Script checks, by Bitcoin Core's own interpreter.

use std::collections::HashSet;

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Transaction, Wtxid};
use bitcoinkernel::{PrecomputedTransactionData, ScriptPubkey, TxOut, VERIFY_ALL};
use parking_lot::RwLock;
use rayon::prelude::*;
use secureprune_bitcoin::Coin;

use super::TxError;

/// A transaction with more inputs than this has them checked on all cores.
const PARALLEL_INPUTS: usize = 8;
/// The cache holds between one and two generations of this many transactions.
const GENERATION: usize = 100_000;

/// Remembers the transactions whose scripts passed, so that a block skips what the mempool checked.
///
/// A wtxid commits to the witnesses and, through the outpoints, to the spent outputs; and the same
/// flags hold at every height. So one pass holds for ever.
#[derive(Default)]
pub struct ScriptCache {
    generations: RwLock<[HashSet<Wtxid>; 2]>,
}

impl ScriptCache {
    /// Checks every input of `tx`, which spends `spent`, and remembers a pass.
    pub fn verify(&self, tx: &Transaction, spent: &[Coin]) -> Result<(), TxError> {
        let wtxid = self.check(tx, spent)?;
        let mut generations = self.generations.write();
        if generations[0].len() >= GENERATION {
            generations[1] = std::mem::take(&mut generations[0]);
        }
        generations[0].insert(wtxid);
        Ok(())
    }

    /// Like [`Self::verify`], for a transaction in a block, which is unlikely to come again.
    pub fn verify_once(&self, tx: &Transaction, spent: &[Coin]) -> Result<(), TxError> {
        self.check(tx, spent).map(drop)
    }

    fn check(&self, tx: &Transaction, spent: &[Coin]) -> Result<Wtxid, TxError> {
        let bytes = serialize(tx);
        let wtxid = Wtxid::hash(&bytes);
        let known = self.generations.read().iter().any(|g| g.contains(&wtxid));
        if !known {
            interpret(&bytes, spent).map_err(|input| TxError::Script { input })?;
        }
        Ok(wtxid)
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
        bitcoinkernel::verify(
            script,
            Some(*value),
            &tx,
            input,
            Some(VERIFY_ALL),
            &precomputed,
        )
        .is_err()
    };
    let failed = if coins.len() > PARALLEL_INPUTS {
        (0..coins.len()).into_par_iter().find_first(fails)
    } else {
        (0..coins.len()).find(fails)
    };
    failed.map_or(Ok(()), Err)
}
