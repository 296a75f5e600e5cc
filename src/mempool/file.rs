//! The pool across restarts.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use super::accept::Origin;
use super::format::{decode, encode};
use super::{ChainView, Mempool, Reject};
use crate::base::disk::{At, Durability, StoreError};

impl Mempool {
    /// Replaces the file at `path`, atomically.
    pub fn save(&self, path: &Path) -> Result<(), StoreError> {
        let mut entries: Vec<_> = self.graph.iter().collect();
        entries.sort_unstable_by_key(|entry| entry.arrival);
        let bytes = encode(entries.into_iter().map(|entry| {
            let unbroadcast = self.unbroadcast().contains(&entry.txid);
            (entry.time, unbroadcast, &*entry.tx)
        }));
        let new = path.with_extension("new");
        fs::write(&new, bytes).at(&new)?;
        Durability::Synced.publish(&new, path)
    }

    /// Adds the transactions at `path` that are still acceptable, and says how many those are. A
    /// missing file is an empty one; a damaged one adds nothing.
    pub fn load(
        &mut self,
        path: &Path,
        chain: &impl ChainView,
        now: u64,
    ) -> Result<usize, StoreError> {
        let saved = match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
            // Reading a pipe or a device might never end.
            Ok(found) if !found.is_file() => Err("it is not a regular file".into()),
            _ => decode(&fs::read(path).at(path)?),
        };
        let saved = saved.map_err(|why| StoreError::damaged(path.display(), why))?;
        let before = self.len();
        for (time, unbroadcast, tx) in saved {
            let mut accepted = match self.check(tx.into(), chain, now, Origin::Alone) {
                Ok(accepted) => accepted,
                Err(Reject::Store(error)) => return Err(error),
                Err(_) => continue,
            };
            accepted.entry.time = time;
            accepted.entry.informs_estimates = false;
            let txid = accepted.entry.txid;
            self.commit(accepted.clone());
            self.journal.added(accepted.entry);
            if unbroadcast {
                self.graph.mark_unbroadcast(txid);
            }
        }
        self.limit(now);
        // Nobody listens yet.
        self.journal.take();
        Ok(self.len().saturating_sub(before))
    }
}
