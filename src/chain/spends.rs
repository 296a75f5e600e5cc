//! Finding the coins that a run of blocks spends: the paper's Algorithm 1.

use std::collections::HashMap;

use bitcoin::{OutPoint, Transaction, Txid};
use secureprune_accumulator::Prime;
use secureprune_bitcoin::{Coin, HintedCoin, is_coin};

use crate::base::disk::StoreError;
use crate::consensus::{BlockError, Height, Params, TxError};

/// Reads the coin set before the first block.
pub trait Coins: Fn(OutPoint) -> Result<Option<HintedCoin>, StoreError> + Sync {}
impl<F: Fn(OutPoint) -> Result<Option<HintedCoin>, StoreError> + Sync> Coins for F {}

/// Where a spent coin's hint is.
#[derive(Clone, Copy)]
enum Hint {
    Stored(u16),
    /// The coin is made in this run, at this place among all that the run adds.
    Pending(usize),
}

/// What a block spends.
pub struct Spends {
    /// For each transaction, the coin of each input; none for the coinbase.
    pub inputs: Vec<Vec<Coin>>,
    /// S_d, as (transaction, input, hint).
    from_set: Vec<(usize, usize, Hint)>,
}

impl Spends {
    /// S_d. `added` are the primes of all the coins that the run has added.
    pub fn taken(&self, added: &[Prime]) -> Vec<HintedCoin> {
        let hinted = |&(tx, input, hint): &(usize, usize, Hint)| HintedCoin {
            coin: self.inputs[tx][input].clone(),
            hint: match hint {
                Hint::Stored(hint) => hint,
                Hint::Pending(place) => added[place].hint(),
            },
        };
        self.from_set.iter().map(hinted).collect()
    }
}

/// A coin set as a run of blocks changes it. Nothing is written.
pub struct RunningSet<'a, C> {
    before: &'a C,
    /// Coins that the run has added, with their places, or taken away.
    changes: HashMap<OutPoint, Option<(&'a Coin, usize)>>,
    added: usize,
    /// Any transaction may have been mined before, and not only a coinbase.
    may_repeat: bool,
}

impl<'a, C: Coins> RunningSet<'a, C> {
    pub fn new(params: &Params, before: &'a C) -> Self {
        Self {
            before,
            changes: HashMap::new(),
            added: 0,
            may_repeat: params.activation.allows_equal_coinbases(),
        }
    }

    /// Takes out what the next block spends. After a fault the set is of no further use.
    pub fn spend(
        &mut self,
        transactions: &[Transaction],
        txids: &[Txid],
        height: Height,
    ) -> Result<Result<Spends, BlockError>, StoreError> {
        // BIP30. To come again, another transaction needs its coins again, and so equal coinbases.
        let suspects = if self.may_repeat { txids.len() } else { 1 };
        for (tx, &txid) in transactions.iter().zip(txids).take(suspects) {
            if let Some(outpoint) = self.existing_output(tx, txid)? {
                return Ok(Err(TxError::DuplicateCoin(outpoint).in_block(txid)));
            }
        }
        let mut made: HashMap<OutPoint, Coin> = HashMap::new();
        let mut spends = Spends {
            inputs: Vec::with_capacity(transactions.len()),
            from_set: Vec::new(),
        };
        for (position, (tx, &txid)) in transactions.iter().zip(txids).enumerate() {
            let is_coinbase = position == 0;
            let mut inputs = Vec::with_capacity(tx.input.len());
            for input in tx.input.iter().filter(|_| !is_coinbase) {
                let outpoint = input.previous_output;
                if let Some(coin) = made.remove(&outpoint) {
                    inputs.push(coin);
                } else if let Some((coin, hint)) = self.get(outpoint)? {
                    self.changes.insert(outpoint, None);
                    spends.from_set.push((position, inputs.len(), hint));
                    inputs.push(coin);
                } else {
                    let repeated = self.existing_output(tx, txid)?;
                    let fault =
                        repeated.map_or(TxError::MissingInput(outpoint), TxError::DuplicateCoin);
                    return Ok(Err(fault.in_block(txid)));
                }
            }
            spends.inputs.push(inputs);

            for (output, vout) in tx.output.iter().zip(0..) {
                let outpoint = OutPoint { txid, vout };
                if is_coin(&output.script_pubkey) {
                    let output = output.clone();
                    made.insert(
                        outpoint,
                        Coin {
                            outpoint,
                            height: height.to_u32(),
                            is_coinbase,
                            output,
                        },
                    );
                }
            }
        }
        Ok(Ok(spends))
    }

    /// Puts in the S_a of the block last given to [`Self::spend`].
    pub fn add(&mut self, coins: &'a [Coin]) {
        for coin in coins {
            self.changes.insert(coin.outpoint, Some((coin, self.added)));
            self.added += 1;
        }
    }

    /// BIP30: an output of `tx` that is a coin already.
    fn existing_output(
        &self,
        tx: &Transaction,
        txid: Txid,
    ) -> Result<Option<OutPoint>, StoreError> {
        for vout in 0..tx.output.len() as u32 {
            let outpoint = OutPoint { txid, vout };
            if self.get(outpoint)?.is_some() {
                return Ok(Some(outpoint));
            }
        }
        Ok(None)
    }

    fn get(&self, outpoint: OutPoint) -> Result<Option<(Coin, Hint)>, StoreError> {
        Ok(match self.changes.get(&outpoint) {
            Some(change) => change.map(|(coin, place)| (coin.clone(), Hint::Pending(place))),
            None => (self.before)(outpoint)?.map(|found| (found.coin, Hint::Stored(found.hint))),
        })
    }
}
