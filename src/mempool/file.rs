//! The pool across restarts.
//!
//! ```text
//! file  = "spmp" ‖ u16 1 ‖ entries, parents first ‖ SHA-256 of all before
//! entry = u64 time ‖ u8 unbroadcast ‖ transaction
//! ```

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use bitcoin::Transaction;
use bitcoin::consensus::{Decodable, serialize};
use sha2::{Digest, Sha256};

use super::accept::Origin;
use super::{ChainView, Mempool, Reject};
use crate::store::{At, Durability, StoreError};

const MAGIC: &[u8; 4] = b"spmp";
const VERSION: u16 = 1;

type Saved = (u64, bool, Transaction);

impl Mempool {
    /// Replaces the file at `path`, atomically.
    pub fn save(&self, path: &Path) -> Result<(), StoreError> {
        let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        let mut entries: Vec<_> = self.graph.iter().collect();
        entries.sort_unstable_by_key(|entry| entry.arrival);
        for entry in entries {
            let unbroadcast = self.unbroadcast().contains(&entry.txid);
            bytes.extend(serialize(&(entry.time, unbroadcast, &*entry.tx)));
        }
        bytes.extend(Sha256::digest(&bytes));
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
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(0),
            other => other.at(path)?,
        };
        let saved = decode(&bytes).map_err(|why| StoreError::damaged(path.display(), why))?;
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
            self.commit(accepted);
            if unbroadcast {
                self.graph.mark_unbroadcast(txid);
            }
        }
        self.limit(now);
        Ok(self.len().saturating_sub(before))
    }
}

fn decode(bytes: &[u8]) -> Result<Vec<Saved>, String> {
    let rest = bytes
        .strip_prefix(MAGIC)
        .and_then(<[u8]>::split_first_chunk);
    let (version, rest) = rest.ok_or("it is not a securePrune mempool file")?;
    let version = u16::from_le_bytes(*version);
    if version != VERSION {
        return Err(format!(
            "it has format {version}, and this securePrune reads {VERSION}"
        ));
    }
    let (mut entries, checksum) = rest.split_last_chunk::<32>().ok_or("it is cut short")?;
    if Sha256::digest(&bytes[..bytes.len() - checksum.len()])[..] != checksum[..] {
        return Err("its checksum does not match".into());
    }
    let mut saved = Vec::new();
    while !entries.is_empty() {
        saved.push(Saved::consensus_decode(&mut entries).map_err(|error| error.to_string())?);
    }
    Ok(saved)
}
