//! The `history` file: a wallet's transactions, and how far it has followed the chain.
//!
//! It holds no keys and no coins, so it is written without waiting for the disk. What a crash loses
//! is read again from the blocks.

use std::fs;
use std::path::Path;

use bitcoin::{BlockHash, OutPoint};
use serde::{Deserialize, Serialize};

use super::State;
use super::journal::{Journal, Record};
use super::ledger::WalletTx;
use crate::base::disk::{At, StoreError};
use crate::consensus::{BlockId, Height};

/// How many outdated records are tolerated, beyond one for each transaction.
const SLACK: usize = 256;

/// A line of the file. A later one overrides an earlier one about the same thing.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum HistoryRecord {
    Transaction(Box<WalletTx>),
    /// The last block that is taken into account, and each keychain's first unused index.
    Progress {
        block: BlockHash,
        height: Height,
        next: Vec<u32>,
    },
    /// The coins that stay locked across restarts.
    Locks(Vec<OutPoint>),
}

impl Record for HistoryRecord {
    const KIND: &str = "history";
}

/// Reads the file up to any damage, which becomes a warning. A missing file is an empty one.
pub(super) fn open(
    directory: &Path,
    warnings: &mut Vec<String>,
) -> Result<(Journal<HistoryRecord>, Vec<HistoryRecord>), StoreError> {
    let path = directory.join(HistoryRecord::KIND);
    if !path.try_exists().at(&path)? {
        return Ok((Journal::create(directory, &[])?, Vec::new()));
    }
    let (journal, contents) = Journal::open(directory)?;
    if let Some(damage) = contents.damage {
        let copy = path.with_extension("damaged");
        fs::copy(&path, &copy).at(&copy)?;
        warnings.push(format!(
            "{damage}. A copy is kept as {}, and what follows is read again from the blocks held.",
            copy.display()
        ));
    }
    Ok((journal, contents.records))
}

impl State {
    pub(super) fn restore(&mut self, record: HistoryRecord) {
        match record {
            HistoryRecord::Transaction(known) => {
                self.ledger.restore(known.tx.compute_txid(), *known)
            }
            HistoryRecord::Locks(coins) => {
                self.locks = coins.into_iter().map(|c| (c, true)).collect()
            }
            HistoryRecord::Progress {
                block,
                height,
                next,
            } => {
                self.tip = BlockId {
                    hash: block,
                    height,
                };
                for (keychain, next) in next.into_iter().enumerate() {
                    self.keys.advance(keychain, next);
                }
            }
        }
    }

    /// Writes what has changed since the last call.
    pub(super) fn save(&mut self) -> Result<(), StoreError> {
        let record = |known: &WalletTx| HistoryRecord::Transaction(Box::new(known.clone()));
        let transactions = self.ledger.transactions();
        if self.history.records() > 2 * transactions.len() + SLACK {
            let mut all: Vec<&WalletTx> = transactions.values().collect();
            all.sort_unstable_by_key(|known| known.order);
            let all = all
                .into_iter()
                .map(record)
                .chain([self.stored_locks(), self.progress()]);
            self.history = Journal::create(self.history.directory(), &Vec::from_iter(all))?;
        } else {
            let changed = self.ledger.changed().map(record).chain([self.progress()]);
            self.history.append(&Vec::from_iter(changed))?;
        }
        self.ledger.mark_saved();
        Ok(())
    }

    pub(super) fn save_locks(&mut self) -> Result<(), StoreError> {
        self.history.append(&[self.stored_locks()])?;
        self.history.sync()
    }

    fn stored_locks(&self) -> HistoryRecord {
        let lasting = self.locks.iter().filter(|(_, lasting)| **lasting);
        HistoryRecord::Locks(lasting.map(|(coin, _)| *coin).collect())
    }

    fn progress(&self) -> HistoryRecord {
        HistoryRecord::Progress {
            block: self.tip.hash,
            height: self.tip.height,
            next: self
                .keys
                .keychains()
                .iter()
                .map(|keychain| keychain.next)
                .collect(),
        }
    }
}

/// A transaction as the hex of its consensus encoding.
pub(super) mod hex_transaction {
    use std::sync::Arc;

    use bitcoin::Transaction;
    use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(tx: &Transaction, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&serialize_hex(tx))
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(from: D) -> Result<Arc<Transaction>, D::Error> {
        let tx = deserialize_hex(&String::deserialize(from)?);
        tx.map(Arc::new).map_err(D::Error::custom)
    }
}
