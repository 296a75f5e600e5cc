//! Signed payments from a seed, with no wallet on any node.

mod follow;
mod keys;
mod purse;

use std::collections::HashSet;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::{Version, predict_weight};
use bitcoin::{Address, Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;
use secureprune_bitcoin::subsidy;

use self::keys::{Keys, input_weight};
use self::purse::{Coin, Purse, ripe_at};
use crate::harness::{Error, Result};

/// No output is smaller. It clears the dust limit, and pays for its own spending.
const SMALLEST_COIN: Amount = Amount::from_sat(1_000);
/// Keeps a fan-out well inside the size that mempools take.
const FAN_OUT_WIDTH: usize = 1_000;
/// Likewise for the inputs of one payment.
const MAX_INPUTS: usize = 1_000;

/// A purse of P2WPKH and taproot coins that pays itself, at 1 sat/vB.
///
/// Mine to [`Workload::address`], show it each block, and it signs payments once the first reward
/// is mature. The same seed and calls give the same transactions. It counts a payment as made from
/// the moment it returns it, so clone it to make one that conflicts or will be thrown away.
///
/// Anyone who knows the seed has the keys: they are for regtest only.
#[derive(Clone)]
pub struct Workload {
    keys: Keys,
    rng: ChaCha8Rng,
    purse: Purse,
    /// Payments that the purse reflects already, and that no block has shown yet.
    pending: HashSet<Txid>,
    height: u32,
}

/// A payment and the coins that it spends.
type Unsigned = (Transaction, Vec<TxOut>);

impl Workload {
    /// A workload with no coins, at height 0.
    pub fn new(seed: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let keys = Keys::new(rng.r#gen());
        Self {
            keys,
            rng,
            purse: Purse::default(),
            pending: HashSet::new(),
            height: 0,
        }
    }

    /// The P2WPKH address to mine to.
    pub fn address(&self) -> Address {
        self.keys.addresses[0].clone()
    }

    /// Every address that the workload pays to.
    pub fn addresses(&self) -> &[Address] {
        &self.keys.addresses
    }

    /// Ranged private descriptors, without checksums. Indexes 0 to 15 cover all the addresses.
    pub fn descriptors(&self) -> Vec<String> {
        self.keys.descriptors().into()
    }

    /// The height of the last block seen.
    pub fn height(&self) -> u32 {
        self.height
    }

    /// The value of the spendable coins, unconfirmed ones included.
    pub fn balance(&self) -> Amount {
        self.purse.balance()
    }

    /// The spendable coins, confirmed ones first.
    pub fn coins(&self) -> impl Iterator<Item = (OutPoint, &TxOut)> {
        self.purse
            .spendable()
            .map(|coin| (coin.outpoint, &coin.output))
    }

    /// How many more blocks, all paying this workload, make `needed` spendable.
    pub(crate) fn blocks_until(&self, needed: Amount) -> Result<u32> {
        let to_come = (self.height + 1..)
            .map(|height| (ripe_at(height), subsidy(height)))
            .take_while(|(_, reward)| *reward >= SMALLEST_COIN);
        let mut available = self.balance();
        for (tip, reward) in [(self.height, Amount::ZERO)]
            .into_iter()
            .chain(self.purse.ripening())
            .chain(to_come)
        {
            available += reward;
            if available >= needed {
                return Ok(tip - self.height);
            }
        }
        Err(Error::FaucetDry { needed, available })
    }

    /// A payment to itself with exactly these numbers of inputs and outputs.
    ///
    /// It spends confirmed coins at random, and unconfirmed ones when those run out.
    pub fn payment(&mut self, inputs: usize, outputs: usize) -> Result<Transaction> {
        let unsigned = self.shuffle(inputs, outputs)?;
        Ok(self.sign(unsigned))
    }

    /// `count` such payments, parents first, signed in parallel.
    ///
    /// Those made before an error are lost with it: [`Workload::rescan`] gets their coins back.
    pub fn payments(
        &mut self,
        count: usize,
        inputs: usize,
        outputs: usize,
    ) -> Result<Vec<Transaction>> {
        let unsigned: Vec<_> = (0..count)
            .map(|_| self.shuffle(inputs, outputs))
            .collect::<Result<_>>()?;
        Ok(unsigned
            .into_par_iter()
            .map(|unsigned| self.sign(unsigned))
            .collect())
    }

    /// Splits the largest coin into `coins` coins of like value, parents first.
    ///
    /// Each transaction makes at most 1,000 of them in 43 kvB, so a block holds about 20.
    pub fn fan_out(&mut self, coins: usize) -> Result<Vec<Transaction>> {
        let branches = coins.div_ceil(FAN_OUT_WIDTH);
        let largest = self.purse.by_value().into_iter().take(1).collect();
        let root = self.split(largest, if branches > 1 { branches } else { coins })?;
        let txid = root.0.compute_txid();
        let mut transactions = vec![self.sign(root)];
        if branches > 1 {
            for (vout, branch) in (0..).zip(0..branches) {
                let width = coins / branches + usize::from(branch < coins % branches);
                transactions.push(self.spend(OutPoint { txid, vout }, width)?);
            }
        }
        Ok(transactions)
    }

    /// Spends this very coin to `outputs` new ones.
    pub fn spend(&mut self, coin: OutPoint, outputs: usize) -> Result<Transaction> {
        let place = self.coins().position(|(outpoint, _)| outpoint == coin);
        let place = place.ok_or_else(|| Error::Invalid(format!("{coin} is no spendable coin")))?;
        let unsigned = self.split(vec![place], outputs)?;
        Ok(self.sign(unsigned))
    }

    /// Pays `amount` to `script` in output 0, from the largest coins, and keeps the change.
    pub fn pay(&mut self, script: ScriptBuf, amount: Amount) -> Result<Transaction> {
        let change = self.own_output();
        let mut outputs = vec![
            TxOut {
                value: amount,
                script_pubkey: script,
            },
            change,
        ];
        let mut places = Vec::new();
        for place in self.purse.by_value().into_iter().take(MAX_INPUTS) {
            places.push(place);
            let left = self.value(&places).checked_sub(amount);
            let Some(left) = left.and_then(|left| left.checked_sub(self.fee(&places, &outputs)))
            else {
                continue;
            };
            outputs[1].value = left;
            outputs.truncate(if left < SMALLEST_COIN { 1 } else { 2 });
            let unsigned = self.commit(places, outputs);
            return Ok(self.sign(unsigned));
        }
        let needed = amount
            .checked_add(self.fee(&places, &outputs))
            .unwrap_or(Amount::MAX);
        Err(Error::Funds {
            needed,
            available: self.value(&places),
        })
    }

    fn shuffle(&mut self, inputs: usize, outputs: usize) -> Result<Unsigned> {
        let held = self.purse.len();
        if inputs > held {
            let wanted = format!("a payment of {inputs} inputs");
            return Err(Error::Invalid(format!(
                "{wanted} needs more than {held} spendable coins"
            )));
        }
        let places = self.purse.pick(inputs, &mut self.rng);
        self.split(places, outputs).or_else(|_| {
            let largest = self.purse.by_value().into_iter().take(inputs).collect();
            self.split(largest, outputs)
        })
    }

    /// Shares the coins at `places` evenly among `count` new ones.
    fn split(&mut self, places: Vec<usize>, count: usize) -> Result<Unsigned> {
        if count == 0 {
            return Err(Error::Invalid("a payment needs an output".into()));
        }
        let mut outputs: Vec<_> = (0..count).map(|_| self.own_output()).collect();
        let (available, fee) = (self.value(&places), self.fee(&places, &outputs));
        let shares = count as u64;
        let needed = fee + SMALLEST_COIN * shares;
        if available < needed {
            return Err(Error::Funds { needed, available });
        }
        for output in &mut outputs {
            output.value = (available - fee) / shares;
        }
        outputs[0].value += (available - fee) % shares;
        Ok(self.commit(places, outputs))
    }

    fn own_output(&mut self) -> TxOut {
        let address = &self.keys.addresses[self.rng.gen_range(0..self.keys.addresses.len())];
        TxOut {
            value: Amount::ZERO,
            script_pubkey: address.script_pubkey(),
        }
    }

    fn value(&self, places: &[usize]) -> Amount {
        places
            .iter()
            .map(|&place| self.purse.get(place).output.value)
            .sum()
    }

    fn fee(&self, places: &[usize], outputs: &[TxOut]) -> Amount {
        let inputs = places
            .iter()
            .map(|&place| input_weight(&self.purse.get(place).output));
        let weight = predict_weight(
            inputs,
            outputs.iter().map(|output| output.script_pubkey.len()),
        );
        Amount::from_sat(weight.to_vbytes_ceil())
    }

    /// Makes the payment, and books it. A txid does not cover signatures, so they can follow.
    fn commit(&mut self, places: Vec<usize>, output: Vec<TxOut>) -> Unsigned {
        let spend = |coin: Coin| {
            let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
            (
                TxIn {
                    previous_output: coin.outpoint,
                    sequence,
                    ..TxIn::default()
                },
                coin.output,
            )
        };
        let (input, spent) = self.purse.take(places).into_iter().map(spend).unzip();
        let transaction = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input,
            output,
        };
        self.receive(&transaction, transaction.compute_txid());
        (transaction, spent)
    }

    fn sign(&self, (mut transaction, spent): Unsigned) -> Transaction {
        self.keys.sign(&mut transaction, &spent);
        transaction
    }
}

#[cfg(test)]
mod tests;
