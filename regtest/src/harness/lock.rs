//! Waiting for a file lock.

use std::fs::{File, TryLockError};
use std::path::Path;

use super::{Error, Result, wait_until};

/// Locks `file`, which is open on `path`. Unlike [`File::lock`], this has a deadline and yields to
/// an interrupt.
pub(crate) fn lock(file: &File, path: &Path) -> Result<()> {
    let what = format!("another program to let go of {}", path.display());
    wait_until(&what, || match file.try_lock() {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(cause)) => Err(Error::file("lock", path)(cause)),
    })
}
