//! The flat files, and the journal that spares most commits a sync.
//!
//! A commit may refer to appended bytes only if they are safe. Either the files are synced first,
//! or a copy of the bytes goes into the commit itself, as a journal row that the next start replays.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bitcoin::block::Header;
use rocksdb::WriteBatch;
use rustix::io::Errno;

use super::Layout;
use super::records::{Append, FileId, Location, key};
use crate::base::disk::{At, Durability, StoreError, remove_file};
use crate::base::failpoint;

/// Once this many bytes are not synced, the next commit syncs them and empties the journal.
const JOURNAL_BYTES: usize = 1 << 20;
/// The same for the number of files, since a short snapshot interval makes many small ones.
const JOURNAL_FILES: usize = 16;

pub struct Files {
    layout: Layout,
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
    pub fn new(layout: Layout, durability: Durability) -> Self {
        Self {
            layout,
            durability,
            lengths: HashMap::new(),
            unsynced: HashMap::new(),
            unsynced_bytes: 0,
            has_new_file: false,
            uncovered: Vec::new(),
            journal: 0..0,
        }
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
        let path = || self.layout.path(append.file);
        let file = match self.unsynced.entry(append.file) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(open_to_write(&path())?),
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
                file.sync_data().at(&self.layout.path(id))?;
            }
        }
        if std::mem::take(&mut self.has_new_file) {
            self.durability.sync(&self.layout.blocks)?;
            self.durability.sync(&self.layout.block_index())?;
            self.durability.sync(&self.layout.directory)?;
        }
        self.unsynced_bytes = 0;
        Ok(())
    }

    /// Writes bytes that were appended once, and waits for the disk.
    pub fn write_back(&mut self, id: FileId, offset: u64, bytes: &[u8]) -> Result<(), StoreError> {
        let path = self.layout.path(id);
        (path.parent().map_or(Ok(()), fs::create_dir_all)).at(&path)?;
        let file = open_to_write(&path)?;
        file.write_all_at(bytes, offset).at(&path)?;
        self.durability.sync(&path)?;
        // The one that is open may have been deleted.
        if let Some(open) = self.unsynced.get_mut(&id) {
            *open = file;
        }
        Ok(())
    }

    /// Makes `length` bytes of a file count, and cuts away any more. Returns how many it had.
    pub fn trim(&mut self, file: FileId, length: u64) -> Result<u64, StoreError> {
        let path = self.layout.path(file);
        let found = match fs::metadata(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => 0,
            other => other.at(&path)?.len(),
        };
        if found > length || length == 0 {
            self.set_length(file, length)?;
        } else {
            self.lengths.insert(file, length);
        }
        Ok(found)
    }

    /// Frees the disk under a record in the middle of a file. Where the system cannot, the space comes
    /// back when the file is pruned.
    pub fn punch(&self, file: FileId, location: Location) {
        #[cfg(target_os = "linux")]
        if let Ok(file) = File::options().write(true).open(self.layout.path(file)) {
            use rustix::fs::{FallocateFlags, fallocate};
            let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            let _ = fallocate(file, hole, location.offset, location.length.into());
        }
        #[cfg(not(target_os = "linux"))]
        let _ = (file, location);
    }

    /// Every 80 bytes of the header file.
    pub fn read_headers(&self) -> Result<Vec<Header>, StoreError> {
        let path = self.layout.path(FileId::Headers);
        let bytes = match fs::read(&path) {
            Err(error) if is_damage(&error) => Vec::new(),
            other => other.at(&path)?,
        };
        let records = bytes.chunks_exact(Header::SIZE);
        Ok(records.flat_map(bitcoin::consensus::deserialize).collect())
    }

    pub fn delete_segment(&mut self, segment: u32) -> Result<(), StoreError> {
        self.set_length(FileId::Blocks(segment), 0)?;
        failpoint::hit("prune.deleting")?;
        self.set_length(FileId::Undo(segment), 0)
    }

    /// Cuts a file to `length`; an empty file is deleted.
    fn set_length(&mut self, file: FileId, length: u64) -> Result<(), StoreError> {
        let path = self.layout.path(file);
        if length > 0 {
            self.lengths.insert(file, length);
            let opened = File::options().write(true).open(&path);
            return opened.and_then(|file| file.set_len(length)).at(&path);
        }
        self.lengths.remove(&file);
        self.unsynced.remove(&file);
        remove_file(&path)
    }
}

fn open_to_write(path: &Path) -> Result<File, StoreError> {
    let mut options = File::options();
    options.write(true).create(true).truncate(false);
    options.open(path).at(path)
}

/// Whether a read failed because the bytes are gone.
fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof)
        || Errno::from_io_error(error) == Some(Errno::IO)
}

pub fn read(path: &Path, location: Location) -> Result<Vec<u8>, StoreError> {
    let mut bytes = vec![0; location.length as usize];
    if !bytes.is_empty() {
        match File::open(path).and_then(|file| file.read_exact_at(&mut bytes, location.offset)) {
            Err(error) if is_damage(&error) => {
                let why = format!("the record at byte {} is gone: {error}", location.offset);
                return Err(StoreError::damaged(path.display(), why));
            }
            other => other.at(path)?,
        }
    }
    if Location::of(location.offset, &bytes) != location {
        let why = format!("the record at byte {} fails its checksum", location.offset);
        return Err(StoreError::damaged(path.display(), why));
    }
    Ok(bytes)
}
