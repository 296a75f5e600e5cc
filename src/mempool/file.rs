//! The pool across restarts.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use super::accept::Origin;
use super::format::{Contents, Saved, decode, encode};
use super::{ChainView, Entry, Mempool, Reject};
use crate::base::disk::{At, Durability, StoreError};

/// The pool's file in the data directory.
pub const FILE_NAME: &str = "mempool.dat";

/// Replaces the file at `path`, atomically.
pub fn write_file(path: &Path, contents: &Contents) -> Result<(), StoreError> {
    // Two writers would share the unfinished file.
    static WRITING: Mutex<()> = Mutex::new(());
    let _writing = WRITING.lock();
    let mut new = PathBuf::from(path);
    new.as_mut_os_string().push(".new");
    fs::write(&new, encode(contents)).at(&new)?;
    Durability::Synced.publish(&new, path)
}

/// Reads a file of this node's or of Bitcoin Core's.
pub fn read_file(path: &Path) -> Result<Contents, StoreError> {
    // Reading a pipe or a device might never end.
    let contents = match fs::metadata(path).at(path)?.is_file() {
        true => decode(&fs::read(path).at(path)?),
        false => Err("it is not a regular file".into()),
    };
    contents.map_err(|why| StoreError::damaged(path.display(), why))
}

impl Mempool {
    /// What [`write_file`] needs, which does not borrow the pool.
    pub fn contents(&self) -> Contents {
        let mut entries: Vec<_> = self.graph.iter().collect();
        entries.sort_unstable_by_key(|entry| entry.arrival);
        let save = |entry: &Entry| Saved {
            time: entry.time,
            unbroadcast: self.unbroadcast().contains(&entry.txid),
            tx: Arc::clone(&entry.tx),
        };
        Contents {
            deltas: self.deltas().collect(),
            transactions: entries.into_iter().map(save).collect(),
        }
    }

    pub fn save(&self, path: &Path) -> Result<(), StoreError> {
        write_file(path, &self.contents())
    }

    /// Adds the deltas at `path` and the transactions that are still acceptable, and says how many
    /// those are. A missing file is an empty one; a damaged one adds nothing.
    pub fn load(
        &mut self,
        path: &Path,
        chain: &impl ChainView,
        now: u64,
    ) -> Result<usize, StoreError> {
        let contents = match read_file(path) {
            Err(StoreError::Io { error, .. }) if error.kind() == ErrorKind::NotFound => {
                return Ok(0);
            }
            other => other?,
        };
        for (txid, delta) in contents.deltas {
            self.prioritise(txid, delta);
        }
        let before = self.len();
        for saved in contents.transactions {
            if let Err(Reject::Store(error)) = self.restore(&saved, chain, now) {
                return Err(error);
            }
        }
        self.limit(now);
        // Nobody listens yet.
        self.journal.take();
        Ok(self.len().saturating_sub(before))
    }

    /// Checks a saved transaction as a new one, and adds it with its age. The caller must then
    /// [`Self::limit`].
    pub fn restore(
        &mut self,
        saved: &Saved,
        chain: &impl ChainView,
        now: u64,
    ) -> Result<(), Reject> {
        if saved.time < now.saturating_sub(self.policy.expiry) {
            return Err(Reject::policy("expired"));
        }
        let mut accepted = self.check(Arc::clone(&saved.tx), chain, now, Origin::Alone)?;
        accepted.entry.time = saved.time;
        accepted.entry.informs_estimates = false;
        self.commit(accepted.clone());
        if saved.unbroadcast {
            self.mark_unbroadcast(accepted.entry.txid);
        }
        self.journal.added(accepted.entry);
        Ok(())
    }
}
