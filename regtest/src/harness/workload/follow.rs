//! How a workload learns of its coins.

use std::collections::HashSet;

use bitcoin::{Amount, Block, BlockHash, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use serde::Deserialize;
use serde_json::json;

use super::purse::{Coin, Purse};
use super::{SMALLEST_COIN, Workload};
use crate::harness::{Result, Rpc};

/// Bitcoin Core's code for a transaction that it does not have.
const NOT_FOUND: i64 = -5;

/// The answer of `scantxoutset`.
#[derive(Deserialize)]
struct Scan {
    height: u32,
    unspents: Vec<Unspent>,
}

#[derive(Deserialize)]
struct Unspent {
    txid: Txid,
    vout: u32,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptBuf,
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    amount: Amount,
    coinbase: bool,
    height: u32,
}

impl Workload {
    /// Takes note of the chain's next block.
    pub fn observe(&mut self, block: &Block) {
        self.height += 1;
        let mut mined = HashSet::new();
        let mut spent = HashSet::new();
        for transaction in &block.txdata {
            let txid = transaction.compute_txid();
            if transaction.is_coinbase() {
                for coin in self.own_coins(transaction, txid) {
                    self.purse.add_reward(self.height, coin);
                }
                continue;
            }
            if !self.pending.contains(&txid) {
                self.receive(transaction, txid);
                spent.extend(transaction.input.iter().map(|input| input.previous_output));
            }
            self.pending.remove(&txid);
            mined.insert(txid);
        }
        self.purse.remove(&spent);
        self.purse.confirm(&mined);
        self.purse.mature(self.height);
    }

    /// Observes the node's blocks above [`Workload::height`], which it must not have pruned.
    pub fn sync(&mut self, rpc: &Rpc) -> Result<()> {
        for height in self.height + 1..=rpc.height()? {
            self.observe(&rpc.block(rpc.block_hash(height)?)?);
        }
        Ok(())
    }

    /// Mines from the node's mempool to [`Workload::address`], and observes each block before it
    /// can be pruned.
    pub fn mine(&mut self, rpc: &Rpc, blocks: u32) -> Result<Vec<BlockHash>> {
        self.sync(rpc)?;
        let mut hashes = Vec::new();
        for _ in 0..blocks {
            for hash in rpc.mine_to(1, &self.address())? {
                self.observe(&rpc.block(hash)?);
                hashes.push(hash);
            }
        }
        Ok(hashes)
    }

    /// Forgets its coins, and finds them again in the node's coin set and mempool.
    ///
    /// This is the way on after a reorg, a lost payment, or blocks that were pruned unseen.
    pub fn rescan(&mut self, rpc: &Rpc) -> Result<()> {
        let wanted: Vec<_> = self
            .addresses()
            .iter()
            .map(|a| format!("addr({a})"))
            .collect();
        let (mut scan, waiting) = loop {
            let tip = rpc.tip()?;
            let scan: Scan = rpc.call_as("scantxoutset", json!(["start", wanted]))?;
            let waiting = mempool_transactions(rpc)?;
            if rpc.tip()? == tip {
                break (scan, waiting);
            }
        };
        self.purse = Purse::default();
        self.pending.clear();
        self.height = scan.height;
        scan.unspents.retain(|found| found.amount >= SMALLEST_COIN);
        scan.unspents
            .sort_by_key(|found| (found.height, found.txid, found.vout));
        for found in scan.unspents {
            let coin = Coin {
                outpoint: OutPoint {
                    txid: found.txid,
                    vout: found.vout,
                },
                output: TxOut {
                    value: found.amount,
                    script_pubkey: found.script_pubkey,
                },
            };
            if found.coinbase {
                self.purse.add_reward(found.height, coin);
            } else {
                self.purse.add_confirmed(coin);
            }
        }
        self.purse.mature(self.height);
        for transaction in &waiting {
            self.receive(transaction, transaction.compute_txid());
        }
        let inputs = waiting.iter().flat_map(|transaction| &transaction.input);
        self.purse
            .remove(&inputs.map(|input| input.previous_output).collect());
        Ok(())
    }

    /// Books the outputs of a transaction that is in no block yet.
    pub(super) fn receive(&mut self, transaction: &Transaction, txid: Txid) {
        self.pending.insert(txid);
        for coin in self.own_coins(transaction, txid) {
            self.purse.add_unconfirmed(coin);
        }
    }

    fn own_coins(&self, transaction: &Transaction, txid: Txid) -> Vec<Coin> {
        (0..)
            .zip(&transaction.output)
            .filter(|(_, out)| out.value >= SMALLEST_COIN && self.keys.owns(&out.script_pubkey))
            .map(|(vout, out)| Coin {
                outpoint: OutPoint { txid, vout },
                output: out.clone(),
            })
            .collect()
    }
}

fn mempool_transactions(rpc: &Rpc) -> Result<Vec<Transaction>> {
    let mut txids = rpc.mempool()?;
    txids.sort_unstable();
    txids
        .into_iter()
        .map(|txid| rpc.call_decoded("getrawtransaction", json!([txid])))
        .filter(|found| !matches!(found, Err(error) if error.code() == Some(NOT_FOUND)))
        .collect()
}
