//! The rows of the indexes that lead from a key to a held block.
//!
//! They are written without the chain's writer. That is safe, because they name only blocks that an
//! earlier batch has committed, and a crash keeps a prefix of the batches.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering;

use bitcoin::consensus::serialize;
use bitcoin::{BlockHash, OutPoint, Txid};
use rocksdb::WriteBatch;

use super::records::{self, Pointer, key};
use super::{Store, database};
use crate::base::disk::StoreError;

/// What one index is keyed by, and where in the database it lies.
pub trait LookupKey: Copy + Eq + Send {
    /// The first byte of its rows' keys.
    const ROWS: u8;
    /// The key of its last block.
    const TIP: u8;

    fn row(self) -> Vec<u8>;
}

impl LookupKey for Txid {
    const ROWS: u8 = key::TRANSACTION;
    const TIP: u8 = key::INDEXED_TIP;

    fn row(self) -> Vec<u8> {
        key::of(Self::ROWS, self).into()
    }
}

impl LookupKey for OutPoint {
    const ROWS: u8 = key::SPENDER;
    const TIP: u8 = key::SPENDERS_TIP;

    fn row(self) -> Vec<u8> {
        [vec![Self::ROWS], serialize(&self)].concat()
    }
}

/// Changes for [`Store::update_lookup`].
#[derive(Default)]
pub struct LookupUpdate(WriteBatch);

impl LookupUpdate {
    /// Adds all the `keys` of one transaction.
    pub fn add(&mut self, keys: &[impl LookupKey], block: BlockHash) {
        if let Some(rows) = NonZeroU32::new(keys.len() as u32) {
            let value = Pointer { block, rows }.encode();
            keys.iter().for_each(|key| self.0.put(key.row(), &value));
        }
    }

    pub fn remove(&mut self, key: impl LookupKey) {
        self.0.delete(key.row());
    }
}

impl Store {
    /// The block that an index names for `key`.
    pub fn look_up(&self, key: impl LookupKey) -> Result<Option<BlockHash>, StoreError> {
        let pointer = self.db.get_pinned(key.row())?.map(|v| Pointer::decode(&v));
        Ok(pointer.transpose()?.map(|pointer| pointer.block))
    }

    /// The last block in the index, if there is an index.
    pub fn lookup_tip<K: LookupKey>(&self) -> Result<Option<BlockHash>, StoreError> {
        let value = self.db.get_pinned([K::TIP])?;
        Ok(value.map(|v| records::decode_hash(&v)).transpose()?)
    }

    /// Writes the rows together with the index's new `tip`.
    pub fn update_lookup<K: LookupKey>(
        &self,
        LookupUpdate(mut batch): LookupUpdate,
        tip: BlockHash,
    ) -> Result<(), StoreError> {
        batch.put([K::TIP], tip);
        self.write_rows(batch)
    }

    /// How many transactions the rows add up to, of the blocks that `count`. Any lost row lowers it.
    pub fn count_lookup<K: LookupKey>(
        &self,
        count: impl Fn(BlockHash) -> bool,
    ) -> Result<u64, StoreError> {
        let mut found = HashMap::<NonZeroU32, u64>::new();
        for row in database::rows(&self.db, K::ROWS) {
            let Pointer { block, rows } = Pointer::decode(&row?.1)?;
            *found.entry(rows).or_default() += u64::from(count(block));
        }
        let transactions = |(each, all): (NonZeroU32, u64)| all / u64::from(each.get());
        Ok(found.into_iter().map(transactions).sum())
    }

    /// Deletes the rows of the blocks that are not `held`.
    pub fn retain_lookup<K: LookupKey>(
        &self,
        held: impl Fn(BlockHash) -> bool,
    ) -> Result<(), StoreError> {
        self.write_rows(self.deletions(K::ROWS, held)?)
    }

    pub fn delete_lookup<K: LookupKey>(&self) -> Result<(), StoreError> {
        let mut batch = self.deletions(K::ROWS, |_| false)?;
        batch.delete([K::TIP]);
        self.write_rows(batch)
    }

    fn deletions(
        &self,
        prefix: u8,
        held: impl Fn(BlockHash) -> bool,
    ) -> Result<WriteBatch, StoreError> {
        let mut batch = WriteBatch::default();
        for row in database::rows(&self.db, prefix) {
            let (key, value) = row?;
            if !held(Pointer::decode(&value)?.block) {
                batch.delete(key);
            }
        }
        Ok(batch)
    }

    fn write_rows(&self, batch: WriteBatch) -> Result<(), StoreError> {
        (self.churn).fetch_add(batch.size_in_bytes() as u64, Ordering::Relaxed);
        self.write(batch, false)
    }
}
