//! The rows of the transaction index.
//!
//! They are written without the chain's writer. That is safe, because they name only blocks that an
//! earlier batch has committed, and a crash keeps a prefix of the batches.

use std::sync::atomic::Ordering;

use bitcoin::{BlockHash, Txid};
use rocksdb::WriteBatch;

use super::records::{self, key};
use super::{Store, database};
use crate::base::disk::StoreError;

/// New rows for [`Store::update_txindex`].
#[derive(Default)]
pub struct TxIndexUpdate(WriteBatch);

impl TxIndexUpdate {
    pub fn add(&mut self, txid: Txid, block: BlockHash) {
        self.0.put(key::of(key::TRANSACTION, txid), block);
    }
}

impl Store {
    /// The block that the index names for `txid`.
    pub fn indexed_block(&self, txid: Txid) -> Result<Option<BlockHash>, StoreError> {
        self.stored_hash(&key::of(key::TRANSACTION, txid))
    }

    /// The last block in the index, if there is an index.
    pub fn indexed_tip(&self) -> Result<Option<BlockHash>, StoreError> {
        self.stored_hash(&[key::INDEXED_TIP])
    }

    /// Writes the rows together with the index's new `tip`.
    pub fn update_txindex(
        &self,
        TxIndexUpdate(mut batch): TxIndexUpdate,
        tip: BlockHash,
    ) -> Result<(), StoreError> {
        batch.put([key::INDEXED_TIP], tip);
        self.write_rows(batch)
    }

    /// How many rows name a block that `counts`.
    pub fn count_indexed(&self, counts: impl Fn(BlockHash) -> bool) -> Result<u64, StoreError> {
        database::rows(&self.db, key::TRANSACTION).try_fold(0, |count, row| {
            Ok(count + u64::from(counts(records::decode_hash(&row?.1)?)))
        })
    }

    /// Deletes the rows of the blocks that are not `held`.
    pub fn retain_indexed(&self, held: impl Fn(BlockHash) -> bool) -> Result<(), StoreError> {
        self.write_rows(self.deletions(held)?)
    }

    pub fn delete_txindex(&self) -> Result<(), StoreError> {
        let mut batch = self.deletions(|_| false)?;
        batch.delete([key::INDEXED_TIP]);
        self.write_rows(batch)
    }

    fn deletions(&self, held: impl Fn(BlockHash) -> bool) -> Result<WriteBatch, StoreError> {
        let mut batch = WriteBatch::default();
        for row in database::rows(&self.db, key::TRANSACTION) {
            let (key, value) = row?;
            if !held(records::decode_hash(&value)?) {
                batch.delete(key);
            }
        }
        Ok(batch)
    }

    fn write_rows(&self, batch: WriteBatch) -> Result<(), StoreError> {
        (self.churn).fetch_add(batch.size_in_bytes() as u64, Ordering::Relaxed);
        self.write(batch, false)
    }

    fn stored_hash(&self, key: &[u8]) -> Result<Option<BlockHash>, StoreError> {
        let value = self.db.get_pinned(key)?;
        Ok(value.map(|v| records::decode_hash(&v)).transpose()?)
    }
}
