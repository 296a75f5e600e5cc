//! Storage: the only code that knows RocksDB and the block files.
//!
//! Headers, blocks and undo data are appended to flat files, where deleting frees the space at
//! once. RocksDB holds the coins and says which bytes of those files count. One [`Update`] changes
//! both together; `docs/architecture.md` has the argument for power loss.

mod coins;
mod database;
mod datadir;
mod files;
pub mod records;
#[cfg(test)]
mod tests;
mod txindex;
mod update;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use bitcoin::BlockHash;
use bitcoin::block::Header;
use parking_lot::Mutex;
use rocksdb::{DB, WriteBatch, WriteOptions};

pub use coins::{Frozen, SetLoader};
pub use datadir::DataDir;
use files::Files;
use records::{Append, Body, FileId, Location, SetId, States, key};

use crate::base::disk::{Durability, StoreError};
use crate::base::failpoint;
use crate::consensus::{Form, Hints};
pub use txindex::TxIndexUpdate;
pub use update::Update;

/// The chain's data in one directory.
pub struct Store {
    directory: PathBuf,
    durability: Durability,
    db: DB,
    files: Mutex<Files>,
    /// Bytes written to RocksDB since it was last compacted.
    churn: AtomicU64,
}

/// What [`Store::open`] finds.
#[derive(Default)]
pub struct Contents {
    /// Parents come before their children.
    pub headers: Vec<Header>,
    pub bodies: HashMap<BlockHash, Body>,
    pub failed: Vec<BlockHash>,
    pub skipped: Vec<BlockHash>,
    /// None in a new store.
    pub states: Option<States>,
}

impl Store {
    /// Opens the store in `directory`, or makes it, and clears away what a crash left.
    pub fn open(
        directory: &Path,
        form: Form,
        durability: Durability,
    ) -> Result<(Self, Contents), StoreError> {
        let files = Files::open(directory, durability)?;
        let chainstate = directory.join("chainstate");
        if !chainstate.join("CURRENT").exists() && files.holds_data()? {
            return Err(StoreError::damaged(
                "the data directory",
                "it has blocks, but its chainstate is missing",
            ));
        }
        let store = Self {
            directory: directory.to_owned(),
            durability,
            db: database::open(&chainstate)?,
            files: Mutex::new(files),
            churn: AtomicU64::new(0),
        };
        let contents = store.recover(form)?;
        Ok((store, contents))
    }

    fn recover(&self, form: Form) -> Result<Contents, StoreError> {
        let mut contents = Contents::default();
        for row in database::rows(&self.db, key::BODY) {
            let (key, value) = row?;
            contents
                .bodies
                .insert(key::hash_of(&key)?, Body::decode(&value)?);
        }
        let marks = [
            (key::FAILED, &mut contents.failed),
            (key::SKIPPED, &mut contents.skipped),
        ];
        for (mark, blocks) in marks {
            for row in database::rows(&self.db, mark) {
                blocks.push(key::hash_of(&row?.0)?);
            }
        }
        if let Some(value) = self.db.get([key::STATES])? {
            contents.states = Some(States::decode(form, &value)?);
        }
        let header_bytes = match self.db.get([key::HEADER_BYTES])? {
            Some(value) => records::decode_length(&value)?,
            None => 0,
        };

        let mut files = self.files.lock();
        let mut batch = WriteBatch::default();
        for row in database::rows(&self.db, key::JOURNAL) {
            let (key, value) = row?;
            files.replay(&Append::decode(&value)?)?;
            batch.delete(key);
        }
        if !batch.is_empty() {
            files.sync()?;
            self.write(batch, true)?;
        }
        files.trim(header_bytes, contents.bodies.values())?;
        contents.headers = files.read_headers()?;
        drop(files);

        let in_use: Vec<SetId> = contents.states.iter().flat_map(States::sets).collect();
        self.clear_other_sets(&in_use)?;
        Ok(contents)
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
        files::read(&self.directory, file, location)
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

    /// Gives back the space of spent coins and of RocksDB's log, if `at_least` bytes have piled up,
    /// and enough to pay for rewriting the rest.
    pub fn reclaim(&self, at_least: u64) -> Result<(), StoreError> {
        let tables = self.db.property_int_value("rocksdb.live-sst-files-size")?;
        let worthwhile = (tables.unwrap_or(0) / 2).max(at_least);
        if self.churn.load(Ordering::Relaxed) >= worthwhile {
            self.churn.store(0, Ordering::Relaxed);
            self.db.flush()?;
            self.db.compact_range::<&[u8], &[u8]>(None, None);
        }
        Ok(())
    }

    /// Empties RocksDB's log and ends its background work. Reads go on working.
    pub fn close(&self) -> Result<(), StoreError> {
        self.db.flush()?;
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
