//! The folder of pruned blocks that have been fetched again: one file for each.
//!
//! They are no part of the chain, and can be fetched once more. So nothing waits for the disk, and a
//! file that fails its checksum is simply dropped.

use std::collections::BTreeMap;
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bitcoin::BlockHash;
use parking_lot::Mutex;
use sha2::{Digest, Sha256};
use tracing::warn;

use crate::base::disk::{self, At, StoreError};
use crate::base::failpoint;
use crate::consensus::{BlockId, Height};

/// The format's name and version. The SHA-256 of the block follows, and then the block.
const START: &[u8] = b"sprb\x01\x00";

/// How long a restored block stays.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stay {
    /// While a rescan or a share needs it.
    Brief,
    /// Until the node next prunes. The user has asked for it.
    Asked,
}

/// While it lives, the restored blocks at its heights stay.
pub struct Pin {
    _heights: Arc<RangeInclusive<u32>>,
}

pub struct RestoredBlocks {
    folder: PathBuf,
    /// Files are made and deleted only under this lock.
    held: Mutex<BTreeMap<(Height, BlockHash), Stay>>,
    pins: Mutex<Vec<Weak<RangeInclusive<u32>>>>,
}

impl RestoredBlocks {
    pub fn open(folder: PathBuf) -> Result<Self, StoreError> {
        let paths = disk::list(&folder)?;
        Ok(Self {
            held: Mutex::new(paths.iter().filter_map(|path| parse_name(path)).collect()),
            folder,
            pins: Mutex::default(),
        })
    }

    /// Lowest first.
    pub fn all(&self) -> Vec<BlockId> {
        let held = self.held.lock();
        Vec::from_iter(held.keys().map(|&(height, hash)| BlockId { hash, height }))
    }

    /// `None` if the block is not here.
    pub fn stay(&self, block: BlockId) -> Option<Stay> {
        self.held.lock().get(&(block.height, block.hash)).copied()
    }

    pub fn pin(&self, heights: RangeInclusive<u32>) -> Pin {
        let (heights, mut pins) = (Arc::new(heights), self.pins.lock());
        pins.retain(|pin| pin.strong_count() > 0);
        pins.push(Arc::downgrade(&heights));
        Pin { _heights: heights }
    }

    /// `bytes` have been checked against the block's header.
    pub fn add(&self, block: BlockId, bytes: &[u8], stay: Stay) -> Result<(), StoreError> {
        let (key, mut held) = ((block.height, block.hash), self.held.lock());
        let before = held.get(&key).copied();
        if before < Some(stay) {
            let path = self.path(key, stay);
            fs::create_dir_all(&self.folder).at(&self.folder)?;
            fs::write(&path, [START, &Sha256::digest(bytes), bytes].concat()).at(&path)?;
            failpoint::hit("restore.block")?;
            held.insert(key, stay);
            before.map_or(Ok(()), |old| disk::remove_file(&self.path(key, old)))?;
        }
        Ok(())
    }

    pub fn read(&self, block: BlockId) -> Result<Option<Vec<u8>>, StoreError> {
        let (key, mut held) = ((block.height, block.hash), self.held.lock());
        let Some(path) = held.get(&key).map(|stay| self.path(key, *stay)) else {
            return Ok(None);
        };
        let file = fs::read(&path).unwrap_or_default();
        match (file.strip_prefix(START)).and_then(|rest| rest.split_at_checked(32)) {
            Some((sum, bytes)) if *Sha256::digest(bytes) == *sum => Ok(Some(bytes.to_vec())),
            _ => {
                warn!("{} is damaged, and is deleted", path.display());
                held.remove(&key);
                disk::remove_file(&path).map(|()| None)
            }
        }
    }

    /// Deletes the blocks that `is_spare` picks, unless they are pinned.
    pub fn sweep(&self, is_spare: impl Fn(Height, Stay) -> bool) -> Result<(), StoreError> {
        let mut held = self.held.lock();
        let pins = Vec::from_iter(self.pins.lock().iter().filter_map(Weak::upgrade));
        let is_pinned = |height: Height| pins.iter().any(|pin| pin.contains(&height.to_u32()));
        let spare =
            (held.iter()).filter(|(key, stay)| is_spare(key.0, **stay) && !is_pinned(key.0));
        for (key, stay) in Vec::from_iter(spare.map(|(key, stay)| (*key, *stay))) {
            held.remove(&key);
            disk::remove_file(&self.path(key, stay))?;
        }
        Ok(())
    }

    fn path(&self, (height, hash): (Height, BlockHash), stay: Stay) -> PathBuf {
        let ending = match stay {
            Stay::Brief => "tmp",
            Stay::Asked => "dat",
        };
        self.folder.join(format!("{height}-{hash}.{ending}"))
    }
}

fn parse_name(path: &Path) -> Option<((Height, BlockHash), Stay)> {
    let stay = match path.extension()?.to_str()? {
        "tmp" => Stay::Brief,
        "dat" => Stay::Asked,
        _ => return None,
    };
    let (height, hash) = path.file_stem()?.to_str()?.split_once('-')?;
    let key = (Height::new(height.parse().ok()?), hash.parse().ok()?);
    Some((key, stay))
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    fn block(height: u32) -> BlockId {
        BlockId {
            hash: BlockHash::all_zeros(),
            height: Height::new(height),
        }
    }

    #[test]
    fn format_1_is_pinned_and_a_damaged_file_is_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let open = || RestoredBlocks::open(folder.path().into()).unwrap();
        open().add(block(7), b"abc", Stay::Asked).unwrap();
        let path = folder.path().join(format!("7-{}.dat", "0".repeat(64)));
        let sum = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        let bytes = fs::read(&path).unwrap();
        assert_eq!(hex::encode(&bytes), format!("737072620100{sum}616263"));
        assert_eq!(open().read(block(7)).unwrap().unwrap(), b"abc");

        fs::write(&path, &bytes[..bytes.len() - 1]).unwrap();
        assert_eq!(open().read(block(7)).unwrap(), None);
        assert_eq!(open().all(), []);
    }

    #[test]
    fn a_sweep_spares_what_is_pinned() {
        let folder = tempfile::tempdir().unwrap();
        let blocks = RestoredBlocks::open(folder.path().into()).unwrap();
        (1..=3).for_each(|height| blocks.add(block(height), b"", Stay::Brief).unwrap());
        blocks.add(block(3), b"", Stay::Asked).unwrap();
        let (pin, is_brief) = (blocks.pin(2..=2), |_, stay| stay == Stay::Brief);
        blocks.sweep(is_brief).unwrap();
        assert_eq!(blocks.all(), [block(2), block(3)]);
        drop(pin);
        blocks.sweep(is_brief).unwrap();
        assert_eq!(disk::list(folder.path()).unwrap().len(), 1);
    }
}
