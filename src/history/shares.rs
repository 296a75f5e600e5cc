//! The folder of shares: one file for each epoch.
//!
//! A file is only ever replaced, never deleted. The chain may come back to a share that it has left,
//! and a damaged one may hold pieces that no other node has.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use secureprune_bitcoin::history::{Epoch, Holding, Piece, Place, ShareId, Table};
use tracing::warn;

use crate::base::disk::{self, At, Durability, StoreError};
use crate::base::failpoint;
use crate::consensus::{BlockId, Height};

pub struct ShareStore {
    folder: PathBuf,
    durability: Durability,
    /// By the first height of the epoch.
    held: Mutex<BTreeMap<u32, Arc<Share>>>,
}

pub struct Share {
    table: Table,
    pub first: u32,
    /// The epoch's last block.
    pub last: BlockId,
    pub path: PathBuf,
    pub bytes: u64,
    /// The offsets of the pieces that have failed their checksums.
    damaged: Mutex<BTreeSet<u64>>,
    /// All its pieces have been read in this run.
    is_checked: AtomicBool,
}

/// A share that is being written. Dropping it deletes what there is.
pub struct Draft<'a> {
    store: &'a ShareStore,
    table: Table,
    file: File,
    path: PathBuf,
}

impl ShareStore {
    /// Reads only the tables. A file whose table is damaged counts as missing.
    pub fn open(folder: PathBuf, durability: Durability) -> Result<Self, StoreError> {
        let mut held = BTreeMap::new();
        for path in disk::list(&folder)? {
            match path.extension().and_then(|it| it.to_str()) {
                Some("new") => disk::remove_file(&path)?,
                Some("dat") => match Share::open(&path) {
                    Ok(share) => drop(held.insert(share.first, Arc::new(share))),
                    Err(cause) if cause.is_damage() => warn!("{cause}"),
                    Err(fault) => return Err(fault),
                },
                _ => {}
            }
        }
        Ok(Self {
            folder,
            durability,
            held: Mutex::new(held),
        })
    }

    /// Oldest first, whatever their chain.
    pub fn all(&self) -> Vec<Arc<Share>> {
        self.held.lock().values().cloned().collect()
    }

    pub fn of(&self, epoch: Epoch) -> Option<Arc<Share>> {
        self.held.lock().get(&epoch.first()).cloned()
    }

    /// One whose pieces have not all been read since the start.
    pub fn unchecked(&self) -> Option<Arc<Share>> {
        let held = self.held.lock();
        let mut unchecked = held.values().filter(|it| !it.is_checked.load(Relaxed));
        unchecked.next().cloned()
    }

    /// Begins `share` of the epoch whose last block is `last`. The caller writes one at a time.
    pub fn draft(&self, share: ShareId, last: BlockId) -> Result<Draft<'_>, StoreError> {
        if !self.folder.is_dir() {
            fs::create_dir_all(&self.folder).at(&self.folder)?;
            (self.folder.parent()).map_or(Ok(()), |parent| self.durability.sync(parent))?;
        }
        let path = self.folder.join("share.new");
        let mut draft = Draft {
            store: self,
            table: Table::new(share, last.hash),
            file: File::create(&path).at(&path)?,
            path,
        };
        draft.write(&Table::START).map(|()| draft)
    }
}

impl Draft<'_> {
    pub fn add(&mut self, piece: &Piece) -> Result<(), StoreError> {
        let bytes = self.table.add(piece);
        self.write(&bytes)?;
        failpoint::hit("share.writing")
    }

    /// Puts the share on the disk, in the place of any other of its epoch.
    pub fn publish(mut self) -> Result<Arc<Share>, StoreError> {
        self.write(&self.table.to_bytes())?;
        failpoint::hit("share.written")?;
        let Share { first, last, .. } = Share::open(&self.path)?;
        let path = (self.store.folder).join(format!("{first}-{}.dat", last.height));
        self.store.durability.publish(&self.path, &path)?;
        failpoint::hit("share.published")?;
        let share = Arc::new(Share::open(&path)?);
        self.store.held.lock().insert(first, Arc::clone(&share));
        Ok(share)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<(), StoreError> {
        self.file.write_all(bytes).at(&self.path)
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // Failing that, the next start deletes it.
        let _ = disk::remove_file(&self.path);
    }
}

impl Share {
    fn open(path: &Path) -> Result<Self, StoreError> {
        let damaged = |why: &dyn ToString| StoreError::damaged(path.display(), why.to_string());
        let file = File::open(path).at(path)?;
        let bytes = file.metadata().at(path)?.len();
        let read = |offset, size: u64| read_at(&file, offset, size.min(bytes) as usize).at(path);
        let end = read(
            bytes.saturating_sub(Table::MAX_SIZE as u64),
            Table::MAX_SIZE as u64,
        )?;
        let table = Table::from_end(&end).map_err(|why| damaged(&why))?;
        let (Some(first), Some(last)) = (table.places().first(), table.places().last()) else {
            return Err(damaged(&"it has no pieces"));
        };
        if read(0, Table::START.len() as u64)? != Table::START {
            return Err(damaged(&"it does not begin as a share of format 1 does"));
        }
        Ok(Self {
            first: *first.heights.start(),
            last: BlockId {
                hash: table.last_block(),
                height: Height::new(*last.heights.end()),
            },
            table,
            path: path.to_owned(),
            bytes,
            damaged: Mutex::default(),
            is_checked: AtomicBool::new(false),
        })
    }

    pub fn id(&self) -> ShareId {
        self.table.share()
    }

    /// Whether no damage has been found.
    pub fn is_whole(&self) -> bool {
        self.damaged.lock().is_empty()
    }

    /// What it holds, but for the pieces that are known to be damaged.
    pub fn holdings(&self) -> Vec<Holding> {
        let damaged = self.damaged.lock();
        let sound = (self.table.places().iter()).filter(|it| !damaged.contains(&it.offset));
        Holding::merge(sound.map(|place| Holding {
            first: *place.heights.start(),
            last: *place.heights.end(),
            share: Some(self.id()),
        }))
    }

    /// The piece of the stripe that has the block at `height`, unless it is damaged.
    pub fn piece(&self, height: Height) -> Option<Piece> {
        let mut places = self.table.places().iter();
        self.read(places.find(|place| place.heights.contains(&height.to_u32()))?)
    }

    /// Reads every piece, and so finds those that are damaged.
    pub fn check(&self) {
        (self.table.places().iter()).for_each(|place| drop(self.read(place)));
        self.is_checked.store(true, Relaxed);
    }

    fn read(&self, place: &Place) -> Option<Piece> {
        let bytes = File::open(&self.path).and_then(|it| read_at(&it, place.offset, place.size));
        let piece = bytes.ok().and_then(|bytes| place.open(&bytes));
        match piece {
            Some(_) => self.damaged.lock().remove(&place.offset),
            None => self.damaged.lock().insert(place.offset),
        };
        piece
    }
}

fn read_at(file: &File, offset: u64, size: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; size];
    file.read_exact_at(&mut bytes, offset).map(|()| bytes)
}
