//! Faults of the disk and of what is on it.

use std::io;
use std::path::{Path, PathBuf};

use super::records::BadRecord;

/// A failure of storage. It is never a peer's or a caller's fault.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("the coin database failed: {0}")]
    Database(String),
    #[error("{what} is damaged: {why}")]
    Damaged { what: String, why: String },
    #[error("the node has stopped writing after an earlier fault")]
    Stopped,
}

impl StoreError {
    pub fn damaged(what: impl ToString, why: impl ToString) -> Self {
        Self::Damaged {
            what: what.to_string(),
            why: why.to_string(),
        }
    }
}

impl From<BadRecord> for StoreError {
    fn from(BadRecord(kind): BadRecord) -> Self {
        Self::damaged(format_args!("a stored {kind}"), "it does not decode")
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
