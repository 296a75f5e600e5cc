//! Files: writing them durably, measuring them, and what can go wrong with them.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

/// A failure of storage. It is never a peer's or a caller's fault.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("the coin database failed: {0}")]
    Database(String),
    #[error("{what} is damaged: {why}")]
    Damaged { what: String, why: String },
    /// A held block or its undo data is damaged. The node goes on, and a peer may yet mend it.
    #[error("{0}")]
    Unreadable(String),
    #[error("the chain has the {0} form, but the FORMAT file says otherwise. Correct that file")]
    WrongForm(&'static str),
    #[error("the node has stopped writing after an earlier fault")]
    Stopped,
    /// No fault: long work has given up, and left nothing half done.
    #[error("the node is shutting down")]
    Interrupted,
}

impl StoreError {
    pub fn damaged(what: impl ToString, why: impl ToString) -> Self {
        Self::Damaged {
            what: what.to_string(),
            why: why.to_string(),
        }
    }

    /// Whether stored bytes are wrong or gone. A full disk, say, or a lack of permission is no damage.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }
}

/// Names the file in an I/O error.
pub trait At<T> {
    fn at(self, path: &Path) -> Result<T, StoreError>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, StoreError> {
        self.map_err(|error| StoreError::Io {
            path: path.to_owned(),
            error,
        })
    }
}

/// Whether writes wait for the disk where the order of writes matters.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    Synced,
    /// For simulations, which no power cut interrupts.
    #[cfg(test)]
    Unsynced,
}

impl Durability {
    /// Waits until the file or directory at `path` is on the disk.
    pub fn sync(self, path: &Path) -> Result<(), StoreError> {
        if self == Self::Synced {
            File::open(path).and_then(|file| file.sync_all()).at(path)?;
        }
        Ok(())
    }

    /// Gives the finished file `from` the name `to`, so that `to` is never seen incomplete.
    pub fn publish(self, from: &Path, to: &Path) -> Result<(), StoreError> {
        self.sync(from)?;
        fs::rename(from, to).at(to)?;
        to.parent().map_or(Ok(()), |parent| self.sync(parent))
    }
}

/// The bytes of the file at `path`, or of all files below it. What vanishes meanwhile counts as empty.
pub fn disk_usage(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|e| disk_usage(&e.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |metadata| metadata.len()),
    }
}

/// The files and folders in `folder`, which need not exist.
pub fn list(folder: &Path) -> Result<Vec<PathBuf>, StoreError> {
    match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        other => (other.at(folder)?.map(|entry| Ok(entry.at(folder)?.path()))).collect(),
    }
}

/// Deletes a file, if it is there.
pub fn remove_file(path: &Path) -> Result<(), StoreError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other.at(path),
    }
}

/// The bytes that can still be written to the file system of `path`.
pub fn free_space(path: &Path) -> Result<u64, StoreError> {
    let stat = rustix::fs::statvfs(path).map_err(Into::into).at(path)?;
    Ok(stat.f_bavail.saturating_mul(stat.f_frsize))
}
