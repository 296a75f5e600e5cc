//! The `history` file: a wallet's transactions, and how far it has followed the chain.
//!
//! It holds no keys and no coins, so it is written without waiting for the disk. What a crash loses
//! is read again from the blocks.

use std::fs;
use std::path::Path;

use bitcoin::{BlockHash, OutPoint};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

use super::State;
use super::gaps::{Gap, Gaps};
use super::journal::{Journal, Record};
use super::keys::Keys;
use super::ledger::{Receipt, WalletTx};
use crate::base::disk::{At, StoreError};
use crate::base::failpoint;
use crate::consensus::{BlockId, Height};

/// How many outdated records are tolerated, beyond one for each transaction.
const SLACK: usize = 256;

/// A line of the file. A later one overrides an earlier one about the same thing.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum HistoryRecord {
    Transaction(Box<WalletTx>),
    Progress(Progress),
    /// The coins that stay locked across restarts.
    Locks(Vec<OutPoint>),
}

/// What holds once the lines before it have been read. The members after `next` may be absent, and a
/// reader that does not know them passes over them.
#[derive(Serialize, Deserialize)]
pub(super) struct Progress {
    /// The last block that is taken into account.
    block: BlockHash,
    height: Height,
    /// Each keychain's first unused index.
    next: Vec<u32>,
    /// How many records the `keys` file had.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keys: Option<usize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    furthest: Option<(BlockHash, Height)>,
    #[serde(default, skip_serializing_if = "Gaps::is_empty")]
    gaps: Gaps,
    /// The receipts that have changed. Unlike the rest, they add to those of earlier lines.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    receipts: Vec<Receipt>,
}

impl Record for HistoryRecord {
    const KIND: &str = "history";
}

/// Reads the file, and checks `keys` against it. A missing file is an empty one, and a damaged one
/// is written anew from the lines that are whole.
pub(super) fn open(
    directory: &Path,
    keys: &Keys,
    warnings: &mut Vec<String>,
) -> Result<(Journal<HistoryRecord>, Vec<HistoryRecord>), StoreError> {
    let path = directory.join(HistoryRecord::KIND);
    if !path.try_exists().at(&path)? {
        return Ok((Journal::create(directory, &[])?, Vec::new()));
    }
    let damage = match Journal::open(directory) {
        Ok((journal, contents)) => match contents.damage {
            None => {
                warnings.extend(check_keys(keys, &contents.records)?);
                return Ok((journal, contents.records));
            }
            Some(damage) => damage,
        },
        Err(damage @ StoreError::Damaged { .. }) => damage,
        Err(fault) => return Err(fault),
    };
    let mut records = Journal::salvage(directory)?;
    warnings.extend(check_keys(keys, &records)?);
    // The lost lines may be about any block.
    for record in &mut records {
        if let HistoryRecord::Progress(progress) = record {
            progress
                .gaps
                .add(Gap::new(Height::GENESIS, progress.height));
            progress.furthest = None;
        }
    }
    let copy = path.with_extension("damaged");
    fs::copy(&path, &copy).at(&copy)?;
    warnings.push(format!(
        "{damage}. A copy is kept as {}. Its whole lines are used, and the blocks held are read again.",
        copy.display()
    ));
    Ok((Journal::create(directory, &records)?, records))
}

/// Keys reach the disk before the history counts them, so a file with fewer has lost its end. It
/// is good enough if it is whole and has every descriptor, as an older copy may be.
fn check_keys(keys: &Keys, records: &[HistoryRecord]) -> Result<Option<String>, StoreError> {
    let last = records.iter().rev().find_map(|record| match record {
        HistoryRecord::Progress(progress) => Some(progress),
        _ => None,
    });
    let (descriptors, lines) = last.map_or((0, 0), |p| (p.next.len(), p.keys.unwrap_or(0)));
    let (journal, found) = (keys.journal(), keys.keychains().len());
    let (path, held) = (journal.path(), journal.records());
    if found < descriptors {
        let why = format!("it has {found} of the {descriptors} descriptors that the history knows");
        return Err(StoreError::damaged(path.display(), why));
    }
    if held >= lines {
        return Ok(None);
    }
    let why = format!("it has {held} of the {lines} records that the history knows");
    if journal.is_torn() {
        return Err(StoreError::damaged(path.display(), why));
    }
    Ok(Some(format!(
        "{} is cut short or an older copy: {why}. The latest labels and imports are lost.",
        path.display()
    )))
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
            HistoryRecord::Progress(progress) => {
                (self.tip.hash, self.tip.height) = (progress.block, progress.height);
                self.furthest = (progress.furthest).map(|(hash, height)| BlockId { hash, height });
                self.gaps = progress.gaps;
                for (keychain, next) in progress.next.into_iter().enumerate() {
                    self.keys.advance(keychain, next);
                }
                for receipt in progress.receipts {
                    self.ledger.restore_receipt(receipt);
                }
            }
        }
    }

    /// Writes what has changed, and tells of it. If the write fails, the wallet goes on from memory
    /// and the changes stay due.
    pub(super) fn save_if_possible(&mut self) {
        let (outcome, name) = (self.save(), &self.name);
        match (&outcome, self.is_unsaved) {
            (Err(fault), false) => warn!("Wallet {name:?} cannot write its history: {fault}"),
            (Ok(()), true) => info!("Wallet {name:?} has written its history again"),
            _ => {}
        }
        self.is_unsaved = outcome.is_err();
        self.tell_news();
    }

    /// Writes what has changed, waits for the disk, and tells of it.
    pub(super) fn save_durably(&mut self) -> Result<(), StoreError> {
        self.save()?;
        self.history.sync()?;
        self.tell_news();
        Ok(())
    }

    fn save(&mut self) -> Result<(), StoreError> {
        failpoint::hit("wallet.saving")?;
        let record = |known: &WalletTx| HistoryRecord::Transaction(Box::new(known.clone()));
        let transactions = self.ledger.transactions();
        if self.has_removed || self.history.records() > 2 * transactions.len() + SLACK {
            let mut all: Vec<&WalletTx> = transactions.values().collect();
            all.sort_unstable_by_key(|known| known.order);
            let last = [self.stored_locks(), self.progress(self.ledger.receipts())];
            let all = all.into_iter().map(record).chain(last);
            self.history = Journal::create(self.history.directory(), &Vec::from_iter(all))?;
            self.has_removed = false;
        } else {
            let progress = self.progress(self.ledger.changed_receipts());
            let changed = self.ledger.changed().map(record).chain([progress]);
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

    fn progress<'a>(&self, receipts: impl Iterator<Item = &'a Receipt>) -> HistoryRecord {
        let keychains = self.keys.keychains().iter();
        HistoryRecord::Progress(Progress {
            block: self.tip.hash,
            height: self.tip.height,
            next: keychains.map(|keychain| keychain.next).collect(),
            keys: Some(self.keys.journal().records()),
            furthest: self.furthest.map(|block| (block.hash, block.height)),
            gaps: self.gaps.clone(),
            receipts: receipts.cloned().collect(),
        })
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
