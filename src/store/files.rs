//! The flat files, and the journal that spares most commits a sync.
//!
//! A commit may refer to appended bytes only if they are safe. Either the files are synced first,
//! or a copy of the bytes goes into the commit itself, as a journal row that the next start replays.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bitcoin::block::Header;
use rocksdb::WriteBatch;

use super::records::{Append, Body, FileId, Location, key};
use crate::base::disk::{At, Durability, StoreError, remove_file};
use crate::base::failpoint;

/// Once this many bytes are not synced, the next commit syncs them and empties the journal.
const JOURNAL_BYTES: usize = 1 << 20;
/// The same for the number of files, since a short snapshot interval makes many small ones.
const JOURNAL_FILES: usize = 64;

pub struct Files {
    directory: PathBuf,
    durability: Durability,
    /// The length of each file, as far as it counts.
    lengths: HashMap<FileId, u64>,
    /// The files written since the last sync.
    unsynced: HashMap<FileId, File>,
    unsynced_bytes: usize,
    has_new_file: bool,
    /// Appends since the last commit; left out once the next commit is bound to sync.
    uncovered: Vec<Append>,
    /// The numbers of the journal's rows.
    journal: Range<u64>,
}

impl Files {
    pub fn open(directory: &Path, durability: Durability) -> Result<Self, StoreError> {
        let blocks = directory.join("blocks");
        fs::create_dir_all(&blocks).at(&blocks)?;
        Ok(Self {
            directory: directory.to_owned(),
            durability,
            lengths: HashMap::new(),
            unsynced: HashMap::new(),
            unsynced_bytes: 0,
            has_new_file: false,
            uncovered: Vec::new(),
            journal: 0..0,
        })
    }

    pub fn holds_data(&self) -> Result<bool, StoreError> {
        Ok(!self.on_disk()?.is_empty())
    }

    pub fn append(&mut self, file: FileId, bytes: Vec<u8>) -> Result<Location, StoreError> {
        failpoint::hit("append")?;
        // The undo data of a block that spends nothing needs no file.
        if bytes.is_empty() {
            return Ok(Location::of(0, &bytes));
        }
        let offset = self.lengths.get(&file).copied().unwrap_or(0);
        let location = Location::of(offset, &bytes);
        let append = Append {
            file,
            offset,
            bytes,
        };
        self.replay(&append)?;
        self.lengths.insert(file, location.end());
        if self.unsynced_bytes <= JOURNAL_BYTES {
            self.uncovered.push(append);
        }
        Ok(location)
    }

    /// Writes the bytes of an append at their place.
    pub fn replay(&mut self, append: &Append) -> Result<(), StoreError> {
        let path = || self.directory.join(append.file.path());
        let file = match self.unsynced.entry(append.file) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let mut options = File::options();
                options.write(true).create(true).truncate(false);
                entry.insert(options.open(path()).at(&path())?)
            }
        };
        if let Err(error) = file.write_all_at(&append.bytes, append.offset) {
            return Err(error).at(&path());
        }
        self.has_new_file |= append.offset == 0;
        self.unsynced_bytes += append.bytes.len();
        if self.unsynced.len() > JOURNAL_FILES {
            // Keeps the open files bounded however long the next commit takes to come.
            self.sync()?;
            self.unsynced_bytes = JOURNAL_BYTES + 1;
        }
        Ok(())
    }

    pub fn retract(&mut self, file: FileId, location: Location) -> Result<(), StoreError> {
        let is_last = self.lengths.get(&file) == Some(&location.end());
        let is_it = |a: &Append| a.file == file && a.offset == location.offset;
        if let Some(index) = self.uncovered.iter().position(is_it).filter(|_| is_last) {
            self.uncovered.remove(index);
            self.set_length(file, location.offset)?;
        }
        Ok(())
    }

    /// Makes every append so far safe for `batch` to refer to. With `must_sync`, or when the
    /// journal is full, that is by a sync, and `batch` then empties the journal.
    pub fn cover(&mut self, batch: &mut WriteBatch, must_sync: bool) -> Result<(), StoreError> {
        if must_sync || self.unsynced_bytes > JOURNAL_BYTES {
            self.sync()?;
            self.uncovered.clear();
            for row in &mut self.journal {
                batch.delete(key::journal(row));
            }
        }
        for append in self.uncovered.drain(..) {
            batch.put(key::journal(self.journal.end), append.encode());
            self.journal.end += 1;
        }
        Ok(())
    }

    pub fn sync(&mut self) -> Result<(), StoreError> {
        failpoint::hit("sync")?;
        for (id, file) in self.unsynced.drain() {
            if self.durability == Durability::Synced {
                file.sync_data().at(&self.directory.join(id.path()))?;
            }
        }
        if std::mem::take(&mut self.has_new_file) {
            self.durability.sync(&self.directory.join("blocks"))?;
            self.durability.sync(&self.directory)?;
        }
        self.unsynced_bytes = 0;
        Ok(())
    }

    /// Cuts away every byte that no commit refers to.
    pub fn trim<'a>(
        &mut self,
        header_bytes: u64,
        bodies: impl Iterator<Item = &'a Body>,
    ) -> Result<(), StoreError> {
        let mut needed = HashMap::from([(FileId::Headers, header_bytes)]);
        for (file, location) in bodies.flat_map(Body::records) {
            let end = needed.entry(file).or_default();
            *end = location.end().max(*end);
        }
        let mut files = self.on_disk()?;
        files.extend(needed.keys());
        for file in files {
            let path = self.directory.join(file.path());
            let length = needed.get(&file).copied().unwrap_or(0);
            if fs::metadata(&path).map_or(0, |metadata| metadata.len()) < length {
                let why = format!("it is missing, or shorter than {length} bytes");
                return Err(StoreError::damaged(path.display(), why));
            }
            self.set_length(file, length)?;
        }
        Ok(())
    }

    pub fn read_headers(&self) -> Result<Vec<Header>, StoreError> {
        if !self.lengths.contains_key(&FileId::Headers) {
            return Ok(Vec::new());
        }
        let path = self.directory.join(FileId::Headers.path());
        let bytes = fs::read(&path).at(&path)?;
        let headers = bytes
            .chunks(Header::SIZE)
            .map(bitcoin::consensus::deserialize);
        let headers: Result<_, _> = headers.collect();
        headers.map_err(|error| StoreError::damaged(path.display(), error))
    }

    pub fn delete_segment(&mut self, segment: u32) -> Result<(), StoreError> {
        self.set_length(FileId::Blocks(segment), 0)?;
        failpoint::hit("prune.deleting")?;
        self.set_length(FileId::Undo(segment), 0)
    }

    /// Cuts a file to `length`; an empty file is deleted.
    fn set_length(&mut self, file: FileId, length: u64) -> Result<(), StoreError> {
        let path = self.directory.join(file.path());
        if length > 0 {
            self.lengths.insert(file, length);
            let opened = File::options().write(true).open(&path);
            return opened.and_then(|file| file.set_len(length)).at(&path);
        }
        self.lengths.remove(&file);
        self.unsynced.remove(&file);
        remove_file(&path)
    }

    fn on_disk(&self) -> Result<HashSet<FileId>, StoreError> {
        let blocks = self.directory.join("blocks");
        let mut files = HashSet::new();
        for entry in fs::read_dir(&blocks).at(&blocks)? {
            files.extend(
                entry
                    .at(&blocks)?
                    .file_name()
                    .to_str()
                    .and_then(FileId::from_name),
            );
        }
        Ok(files)
    }
}

pub fn read(directory: &Path, file: FileId, location: Location) -> Result<Vec<u8>, StoreError> {
    let path = directory.join(file.path());
    let mut bytes = vec![0; location.length as usize];
    if !bytes.is_empty() {
        let file = File::open(&path).at(&path)?;
        file.read_exact_at(&mut bytes, location.offset).at(&path)?;
    }
    if Location::of(location.offset, &bytes) != location {
        let why = format!("the record at byte {} fails its checksum", location.offset);
        return Err(StoreError::damaged(path.display(), why));
    }
    Ok(bytes)
}
