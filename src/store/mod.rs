//! Storage: the only code that knows RocksDB and the block files.
//!
//! Headers, blocks and undo data are appended to flat files, where deleting frees the space at
//! once. RocksDB holds the coins and says which bytes of those files count. One [`Update`] changes
//! both together; `docs/architecture.md` has the argument for power loss.

mod backlog;
mod coin_stats;
mod coins;
mod database;
mod datadir;
mod digest;
mod files;
mod filters;
mod layout;
mod lookup;
pub mod records;
mod recover;
mod strays;
#[cfg(test)]
mod tests;
mod update;
mod upgrade;

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering};

use bitcoin::BlockHash;
use parking_lot::Mutex;
use rocksdb::{DB, ErrorKind, WriteBatch, WriteOptions};

pub use coin_stats::{BlockFlow, CoinStats, CoinStatsFile, SetTotals};
pub use coins::{Frozen, LoadedSet, SetLoader};
pub use datadir::DataDir;
pub use digest::CoinDigest;
use files::Files;
pub use filters::{FilterEntry, FilterFile, FilterRecord};
pub use layout::Layout;
pub use lookup::{LookupKey, LookupUpdate};
use records::{Body, FileId, Location, key};
pub use recover::{Contents, Salvage};
pub use strays::Stray;

use crate::base::disk::{Durability, StoreError};
use crate::base::failpoint;
use crate::consensus::{Form, Hints};
pub use update::Update;

/// The chain's data in one directory.
pub struct Store {
    layout: Layout,
    durability: Durability,
    db: DB,
    files: Mutex<Files>,
    /// Bytes written to RocksDB since it was last compacted.
    churn: AtomicU64,
    reclaiming: Mutex<()>,
    _blocks_lock: File,
}

impl Store {
    /// Opens the store, or makes it. The caller then settles its headers and its blocks.
    pub fn open(
        layout: Layout,
        form: Form,
        durability: Durability,
    ) -> Result<(Self, Contents), StoreError> {
        let lock = layout.claim_blocks(durability)?;
        if !layout.chainstate().join(database::ROOT_FILE).is_file() {
            if !layout.block_files()?.is_empty() || layout.path(FileId::Headers).exists() {
                return Err(StoreError::damaged("the coin database", "it is missing"));
            }
            recover::delete_database(&layout, durability)?;
        }
        Self::open_claimed(layout, lock, form, durability)
    }

    /// [`Self::open`], with an empty database in place of the one that is there.
    pub fn open_anew(
        layout: Layout,
        form: Form,
        durability: Durability,
    ) -> Result<(Self, Contents), StoreError> {
        let lock = layout.claim_blocks(durability)?;
        recover::delete_database(&layout, durability)?;
        Self::open_claimed(layout, lock, form, durability)
    }

    fn open_claimed(
        layout: Layout,
        lock: File,
        form: Form,
        durability: Durability,
    ) -> Result<(Self, Contents), StoreError> {
        let store = Self {
            db: database::open(&layout.chainstate())?,
            files: Mutex::new(Files::new(layout.clone(), durability)),
            layout,
            durability,
            churn: AtomicU64::new(0),
            reclaiming: Mutex::default(),
            _blocks_lock: lock,
        };
        let contents = store.recover(form)?;
        Ok((store, contents))
    }

    /// Appends a record to a block or undo file. It counts once an update refers to it.
    pub fn append(&self, file: FileId, bytes: Vec<u8>) -> Result<Location, StoreError> {
        self.files.lock().append(file, bytes)
    }

    /// Takes back a record that nothing refers to, where no commit or other record has followed it.
    pub fn retract(&self, file: FileId, location: Location) -> Result<(), StoreError> {
        self.files.lock().retract(file, location)
    }

    /// Reads a record and checks it against its checksum.
    pub fn read(&self, file: FileId, location: Location) -> Result<Vec<u8>, StoreError> {
        files::read(&self.layout.path(file), location)
    }

    /// Writes a record over its damaged copy. False if `bytes` fail its checksum.
    pub fn write_back(
        &self,
        file: FileId,
        location: Location,
        bytes: &[u8],
    ) -> Result<bool, StoreError> {
        if Location::of(location.offset, bytes) != location {
            return Ok(false);
        }
        let mut files = self.files.lock();
        files
            .write_back(file, location.offset, bytes)
            .map(|()| true)
    }

    /// Makes `update` ready to commit. This is the part that may wait for the disk.
    pub fn prepare(&self, mut update: Update) -> Result<Prepared, StoreError> {
        let mut files = self.files.lock();
        if !update.headers.is_empty() {
            let location = files.append(FileId::Headers, std::mem::take(&mut update.headers))?;
            update
                .batch
                .put([key::HEADER_BYTES], location.end().to_le_bytes());
        }
        files.cover(&mut update.batch, update.durable)?;
        Ok(Prepared(update))
    }

    /// Applies an update, all of it or none.
    pub fn commit(&self, Prepared(update): Prepared) -> Result<(), StoreError> {
        failpoint::hit("commit.before")?;
        // However large a cleared set was, its space is worth reclaiming.
        let churn = match update.clears_a_set {
            true => u64::from(u32::MAX),
            false => update.batch.size_in_bytes() as u64,
        };
        self.churn.fetch_add(churn, Ordering::Relaxed);
        self.write(update.batch, update.durable)?;
        failpoint::hit("commit.after")
    }

    fn write(&self, batch: WriteBatch, durable: bool) -> Result<(), StoreError> {
        let mut options = WriteOptions::default();
        options.set_sync(durable && self.durability == Durability::Synced);
        Ok(self.db.write_opt(batch, &options)?)
    }

    /// Deletes a segment's files, after a durable update has dropped the last of its blocks.
    pub fn delete_segment(&self, segment: u32) -> Result<(), StoreError> {
        self.files.lock().delete_segment(segment)
    }

    /// Gives back the space of blocks that a durable update has dropped. `kept` are all the others.
    pub fn free<'a>(
        &self,
        dropped: &[Body],
        kept: impl Iterator<Item = &'a Body>,
    ) -> Result<(), StoreError> {
        let (ends, mut files) = (records::ends(kept), self.files.lock());
        for (file, location) in dropped.iter().flat_map(Body::records) {
            let end = ends.get(&file).copied().unwrap_or(0);
            match location.end() <= end {
                true => files.punch(file, location),
                false => files.trim(file, end).map(drop)?,
            }
        }
        Ok(())
    }

    /// Whether `at_least` bytes have piled up, and enough to pay for rewriting the rest.
    pub fn is_worth_reclaiming(&self, at_least: u64) -> Result<bool, StoreError> {
        let tables = self.db.property_int_value("rocksdb.live-sst-files-size")?;
        Ok(self.churn.load(Ordering::Relaxed) >= (tables.unwrap_or(0) / 2).max(at_least))
    }

    /// Gives back the space of spent coins and of RocksDB's log, if that is worth it.
    pub fn reclaim(&self, at_least: u64) -> Result<(), StoreError> {
        if self.is_worth_reclaiming(at_least)? {
            self.churn.store(0, Ordering::Relaxed);
            let _reclaiming = self.reclaiming.lock();
            self.flush()?;
            self.db.compact_range::<&[u8], &[u8]>(None, None);
        }
        Ok(())
    }

    /// For a node that is stopping: ends a [`Self::reclaim`] that is under way. Later commits stay in
    /// RocksDB's log until the next start.
    pub fn stop_reclaiming(&self) {
        if self.reclaiming.is_locked() {
            self.db.cancel_all_background_work(false);
        }
    }

    fn flush(&self) -> Result<(), StoreError> {
        match self.db.flush() {
            Err(error) if error.kind() == ErrorKind::ShutdownInProgress => Ok(()),
            other => Ok(other?),
        }
    }

    /// Empties RocksDB's log and ends its background work. Reads go on working.
    pub fn close(&self) -> Result<(), StoreError> {
        self.flush()?;
        self.db.cancel_all_background_work(true);
        Ok(())
    }

    /// The hints that are stored for a block, if any.
    pub fn hints(&self, block: BlockHash) -> Result<Hints, StoreError> {
        let value = self.db.get_pinned(key::of(key::HINTS, block))?;
        Ok(records::decode_hints(value.as_deref().unwrap_or_default())?)
    }
}

/// An update whose records in the flat files are safe.
pub struct Prepared(Update);
