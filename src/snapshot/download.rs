//! Snapshots on their way in. Each is a file in its final layout, with holes for missing chunks, so
//! a download resumes from whichever chunks match the manifest.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::snapshot::{ManifestHash, SnapshotError};

use super::SnapshotFile;
use crate::base::disk::{self, At, StoreError};
use crate::base::failpoint;
use crate::consensus::Form;

const ENDING: &str = "part";
/// Room needed for each byte of a snapshot: the file itself, and its coins in the database.
const ROOM_FACTOR: u64 = 3;

#[derive(Debug, thiserror::Error)]
pub enum DownloadError {
    #[error(transparent)]
    Invalid(#[from] SnapshotError),
    #[error("it needs {needed} bytes of disk space, and {free} are free")]
    NoRoom { needed: u64, free: u64 },
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub struct Download {
    pub file: SnapshotFile,
    pub path: PathBuf,
    have: Mutex<Vec<bool>>,
}

impl Download {
    /// The chunks that are not in yet.
    pub fn missing(&self) -> Vec<u32> {
        let have = self.have.lock();
        (0..)
            .zip(have.iter())
            .filter_map(|(index, have)| (!have).then_some(index))
            .collect()
    }

    /// Keeps a chunk. False if it is not the one that the manifest lists.
    pub fn put(&self, index: u32, bytes: &[u8]) -> Result<bool, StoreError> {
        if !self.file.is_chunk(index, bytes) {
            return Ok(false);
        }
        failpoint::hit("download.chunk")?;
        self.file.write_chunk(index, bytes)?;
        self.have.lock()[index as usize] = true;
        Ok(true)
    }

    /// Finds out from the file itself which chunks are in.
    pub fn rescan(&self) -> Result<(), StoreError> {
        let chunks =
            (0..self.file.chunk_count()).map(|index| Ok(self.file.chunk(index)?.is_some()));
        *self.have.lock() = chunks.collect::<Result<_, StoreError>>()?;
        Ok(())
    }
}

/// The downloads in one directory.
pub struct Downloads {
    directory: PathBuf,
    open: Mutex<BTreeMap<ManifestHash, Arc<Download>>>,
}

impl Downloads {
    /// Picks up the downloads of the last run.
    pub fn open(directory: &Path, form: Form) -> Result<Self, StoreError> {
        let downloads = Self {
            directory: directory.to_owned(),
            open: Mutex::default(),
        };
        for entry in fs::read_dir(directory).at(directory)? {
            let path = entry.at(directory)?.path();
            if path.extension().is_none_or(|ending| ending != ENDING) {
                continue;
            }
            match SnapshotFile::open(form, &path, true) {
                Ok((file, _)) if downloads.path(file.hash) == path => {
                    downloads.add(file).rescan()?
                }
                _ => disk::remove_file(&path)?,
            }
        }
        Ok(downloads)
    }

    /// Starts the download of `manifest`, or returns the one under way.
    pub fn start(&self, manifest: Manifest) -> Result<Arc<Download>, DownloadError> {
        manifest.check()?;
        let hash = manifest.hash();
        if let Some(download) = self.get(hash) {
            return Ok(download);
        }
        let (needed, free) = (
            manifest.file_size() * ROOM_FACTOR,
            disk::free_space(&self.directory)?,
        );
        if needed > free {
            return Err(DownloadError::NoRoom { needed, free });
        }
        Ok(self.add(SnapshotFile::create(&self.path(hash), manifest)?))
    }

    pub fn get(&self, hash: ManifestHash) -> Option<Arc<Download>> {
        self.open.lock().get(&hash).cloned()
    }

    pub fn list(&self) -> Vec<Arc<Download>> {
        self.open.lock().values().cloned().collect()
    }

    /// Forgets a download, and deletes its file unless that has been moved.
    pub fn discard(&self, hash: ManifestHash) -> Result<(), StoreError> {
        let removed = self.open.lock().remove(&hash);
        removed.map_or(Ok(()), |download| disk::remove_file(&download.path))
    }

    fn add(&self, file: SnapshotFile) -> Arc<Download> {
        let download = Arc::new(Download {
            path: self.path(file.hash),
            have: Mutex::new(vec![false; file.chunk_count() as usize]),
            file,
        });
        self.open
            .lock()
            .insert(download.file.hash, Arc::clone(&download));
        download
    }

    fn path(&self, hash: ManifestHash) -> PathBuf {
        self.directory.join(format!("{hash}.{ENDING}"))
    }
}
