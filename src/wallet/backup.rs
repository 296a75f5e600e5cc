//! Both files of a wallet in one.
//!
//! ```text
//! backup = "secureprune backup 1 " ‖ length of keys ‖ " " ‖ length of history ‖ "\n" ‖ keys ‖ history
//! ```

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::history::HistoryRecord;
use super::journal::Record;
use super::keys::KeyRecord;
use super::registry::holds_wallet;
use super::{BackupError, Wallet, WalletError};
use crate::base::disk::{At, Durability, StoreError};

const HEADER: &str = "secureprune backup 1 ";
const MAX_HEADER_LENGTH: u64 = 80;
const FILES: [&str; 2] = [KeyRecord::KIND, HistoryRecord::KIND];

/// The bytes of each of [`FILES`].
pub(super) struct Backup([Vec<u8>; 2]);

impl Wallet {
    /// Writes a backup to the file `destination`, or into it if it is a directory.
    pub fn back_up(&self, destination: &Path) -> Result<(), WalletError> {
        let mut path = std::path::absolute(destination).unwrap_or_else(|_| destination.into());
        if path.is_dir() {
            path.push(format!("{}.backup", self.name));
        }
        // A link is followed, as a copy would follow it.
        let path = path.canonicalize().unwrap_or(path);
        if path.parent().is_some_and(holds_wallet) || path.exists() && !path.is_file() {
            return Err(BackupError::Destination(path).into());
        }
        let mut state = self.lock()?;
        let mut write = || {
            state.save_durably()?;
            let files = FILES.map(|name| state.history.directory().join(name));
            let [keys, history] = files.map(|file| fs::read(&file).at(&file));
            let (keys, history) = (keys?, history?);
            let header = format!("{HEADER}{} {}\n", keys.len(), history.len());
            write_whole(&path, &[header.into_bytes(), keys, history].concat())
        };
        Ok(write().map_err(BackupError::Failed)?)
    }
}

impl Backup {
    pub fn read(path: &Path) -> Result<Self, WalletError> {
        if !path.is_file() {
            return Err(BackupError::Missing.into());
        }
        let mut file = BufReader::new(File::open(path).at(path)?);
        let mut header = Vec::new();
        let mut start = file.by_ref().take(MAX_HEADER_LENGTH);
        start.read_until(b'\n', &mut header).at(path)?;
        let unreadable = || BackupError::Unreadable(path.into());
        let mut files = [Vec::new(), Vec::new()];
        for (bytes, length) in files
            .iter_mut()
            .zip(lengths(&header).ok_or_else(unreadable)?)
        {
            if file.by_ref().take(length).read_to_end(bytes).at(path)? as u64 != length {
                return Err(unreadable().into());
            }
        }
        Ok(Self(files))
    }

    /// The keys come first, since they are a wallet even without their history.
    pub fn unpack(&self, directory: &Path) -> Result<(), StoreError> {
        let mut files = FILES.iter().zip(&self.0);
        files.try_for_each(|(name, bytes)| write_whole(&directory.join(name), bytes))
    }

    /// Undoes [`Self::unpack`] as far as it can.
    pub fn remove_from(directory: &Path) {
        for name in FILES {
            let _ = fs::remove_file(directory.join(name));
        }
        let _ = fs::remove_dir(directory);
    }
}

fn lengths(header: &[u8]) -> Option<[u64; 2]> {
    let lengths = str::from_utf8(header).ok()?.strip_prefix(HEADER)?;
    let (keys, history) = lengths.strip_suffix('\n')?.split_once(' ')?;
    Some([keys.parse().ok()?, history.parse().ok()?])
}

/// Makes or replaces a file that only its owner can read. It is never seen incomplete.
fn write_whole(path: &Path, bytes: &[u8]) -> Result<(), StoreError> {
    let new: PathBuf = path.with_file_name(format!(".{:016x}.new", rand::random::<u64>()));
    let mut options = File::options();
    options.write(true).create_new(true).mode(0o600);
    let written = options.open(&new).at(path)?.write_all(bytes).at(path);
    (written.and_then(|()| Durability::Synced.publish(&new, path)))
        .inspect_err(|_| drop(fs::remove_file(&new)))
}
