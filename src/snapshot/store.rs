//! The snapshots that the node holds.
//!
//! A file is named `<height>-<block hash>.dat` only once its proof has passed and it is on the disk.
//! Until then it ends in `.unproved`, and a restart deletes it.

use std::collections::{HashSet, VecDeque};
use std::fs;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bitcoin::BlockHash;
use parking_lot::Mutex;
use secureprune_accumulator::Element;
use secureprune_bitcoin::snapshot::{Folded, ManifestHash};
use tracing::warn;

use super::SnapshotFile;
use crate::base::disk::{self, At, Durability, StoreError};
use crate::base::failpoint;
use crate::consensus::{BlockId, Form, Height};

const PROVED: &str = "dat";
const UNPROVED: &str = "unproved";
/// How many of our own snapshot blocks are remembered.
const MINED: usize = 64;

/// A snapshot that has passed every check, except perhaps that of its proof.
pub struct Snapshot {
    file: SnapshotFile,
    folded: Folded,
    proof: OnceLock<Element>,
}

impl Snapshot {
    /// A proof that has passed. Once there is one, the file is on the disk.
    pub fn proof(&self) -> Option<Element> {
        self.proof.get().copied()
    }

    pub fn accepts(&self, proof: &Element) -> bool {
        self.folded.verify(proof).is_ok()
    }
}

impl Deref for Snapshot {
    type Target = SnapshotFile;

    fn deref(&self) -> &SnapshotFile {
        &self.file
    }
}

pub struct SnapshotStore {
    directory: PathBuf,
    form: Form,
    durability: Durability,
    contents: Mutex<Contents>,
    /// Held while a file is renamed or deleted, so that readers of the contents wait for no disk.
    moving: Mutex<()>,
}

#[derive(Default)]
struct Contents {
    /// Ascending by height; one for each block.
    held: Vec<Arc<Snapshot>>,
    leased: HashSet<ManifestHash>,
    /// The first block that a peer which cannot take a snapshot has yet to fetch.
    awaited: Option<Height>,
    mined: VecDeque<BlockHash>,
}

impl SnapshotStore {
    /// Verifies the snapshots in `directory`, and deletes those that are damaged or unfinished.
    pub fn open(directory: &Path, form: Form, durability: Durability) -> Result<Self, StoreError> {
        fs::create_dir_all(directory).at(directory)?;
        let store = Self {
            directory: directory.to_owned(),
            form,
            durability,
            contents: Mutex::default(),
            moving: Mutex::default(),
        };
        for entry in fs::read_dir(directory).at(directory)? {
            let path = entry.at(directory)?.path();
            match path.extension().and_then(|extension| extension.to_str()) {
                Some(PROVED) if is_our_name(&path) => match store.load(&path) {
                    Ok(snapshot) => store.put(snapshot),
                    Err(error) => {
                        warn!("Deleting the damaged snapshot {}: {error}", path.display());
                        disk::remove_file(&path)?;
                    }
                },
                Some(UNPROVED) => disk::remove_file(&path)?,
                _ => {}
            }
        }
        Ok(store)
    }

    fn load(&self, path: &Path) -> Result<Snapshot, Box<dyn std::error::Error>> {
        let (file, proof) = SnapshotFile::open(self.form, path, false)?;
        if self.path(file.block, PROVED) != path {
            return Err("it holds the snapshot of another block".into());
        }
        file.check_length()?;
        let folded = file.check()?;
        folded.verify(&proof)?;
        Ok(Snapshot {
            file,
            folded,
            proof: proof.into(),
        })
    }

    /// Ascending by height.
    pub fn held(&self) -> Vec<Arc<Snapshot>> {
        self.contents.lock().held.clone()
    }

    pub fn get(&self, hash: ManifestHash) -> Option<Arc<Snapshot>> {
        self.contents
            .lock()
            .held
            .iter()
            .find(|held| held.hash == hash)
            .cloned()
    }

    pub fn of(&self, block: BlockId) -> Option<Arc<Snapshot>> {
        let contents = self.contents.lock();
        contents.held.iter().find(|it| it.block == block).cloned()
    }

    /// Where to build the snapshot of `block`, and a scratch file for that.
    pub fn building_paths(&self, block: BlockId) -> (PathBuf, PathBuf) {
        (
            self.path(block, UNPROVED),
            self.directory.join("chunks").with_extension(UNPROVED),
        )
    }

    /// Takes in a file that was built at [`Self::building_paths`] and has passed its checks.
    pub fn add_unproved(&self, file: SnapshotFile, folded: Folded) -> Result<(), StoreError> {
        let _moving = self.moving.lock();
        if self
            .contents
            .lock()
            .held
            .iter()
            .any(|held| held.block == file.block)
        {
            return disk::remove_file(&self.path(file.block, UNPROVED));
        }
        self.put(Snapshot {
            file,
            folded,
            proof: OnceLock::new(),
        });
        Ok(())
    }

    /// Takes in the file at `from`, for which `proof` has passed.
    pub fn add_proved(
        &self,
        from: &Path,
        file: SnapshotFile,
        folded: Folded,
        proof: Element,
    ) -> Result<(), StoreError> {
        let _moving = self.moving.lock();
        file.write_proof(&proof)?;
        self.durability
            .publish(from, &self.path(file.block, PROVED))?;
        disk::remove_file(&self.path(file.block, UNPROVED))?;
        self.put(Snapshot {
            file,
            folded,
            proof: proof.into(),
        });
        Ok(())
    }

    /// Stores a proof that `snapshot` accepts, and waits until the file is on the disk.
    pub fn set_proof(&self, snapshot: &Arc<Snapshot>, proof: Element) -> Result<(), StoreError> {
        let _moving = self.moving.lock();
        if snapshot.proof().is_none() && self.holds(snapshot) {
            snapshot.write_proof(&proof)?;
            failpoint::hit("snapshot.proved")?;
            let [from, to] = [UNPROVED, PROVED].map(|ending| self.path(snapshot.block, ending));
            self.durability.publish(&from, &to)?;
            failpoint::hit("snapshot.published")?;
            snapshot.proof.get_or_init(|| proof);
        }
        Ok(())
    }

    /// Whether the file under the proved snapshot's name still has every byte that was verified.
    pub fn is_intact(&self, snapshot: &Snapshot) -> bool {
        SnapshotFile::open(self.form, &self.path(snapshot.block, PROVED), false).is_ok_and(
            |(file, proof)| {
                (file.hash, Some(proof)) == (snapshot.hash, snapshot.proof())
                    && file.check_length().is_ok()
                    && (0..file.chunk_count()).all(|index| matches!(file.chunk(index), Ok(Some(_))))
            },
        )
    }

    pub fn delete(&self, snapshot: &Arc<Snapshot>) -> Result<(), StoreError> {
        let _moving = self.moving.lock();
        if !self.holds(snapshot) {
            return Ok(());
        }
        self.contents
            .lock()
            .held
            .retain(|held| !Arc::ptr_eq(held, snapshot));
        let ending = if snapshot.proof().is_some() {
            PROVED
        } else {
            UNPROVED
        };
        disk::remove_file(&self.path(snapshot.block, ending))
    }

    /// Replaces the set of leases, and says whether one has ended.
    pub fn set_leased(&self, leased: HashSet<ManifestHash>) -> bool {
        let mut contents = self.contents.lock();
        let has_ended = !contents.leased.is_subset(&leased);
        contents.leased = leased;
        has_ended
    }

    /// [`Height::MAX`] if no peer needs a block kept.
    pub fn awaited(&self) -> Height {
        self.contents.lock().awaited.unwrap_or(Height::MAX)
    }

    /// Says whether it has risen.
    pub fn set_awaited(&self, height: Height) -> bool {
        let before = self.contents.lock().awaited.replace(height);
        before.is_some_and(|before| height > before)
    }

    pub fn is_leased(&self, snapshot: &Snapshot) -> bool {
        self.contents.lock().leased.contains(&snapshot.hash)
    }

    /// Notes that this node mined the block, and so is to release its snapshot.
    pub fn note_mined(&self, hash: BlockHash) {
        let mined = &mut self.contents.lock().mined;
        mined.truncate(MINED - 1);
        mined.push_front(hash);
    }

    pub fn is_ours(&self, snapshot: &Snapshot) -> bool {
        self.contents.lock().mined.contains(&snapshot.block.hash)
    }

    fn holds(&self, snapshot: &Arc<Snapshot>) -> bool {
        self.contents
            .lock()
            .held
            .iter()
            .any(|held| Arc::ptr_eq(held, snapshot))
    }

    fn put(&self, snapshot: Snapshot) {
        let held = &mut self.contents.lock().held;
        held.retain(|other| other.block != snapshot.block);
        let place = held.partition_point(|other| other.block.height < snapshot.block.height);
        held.insert(place, Arc::new(snapshot));
    }

    fn path(&self, block: BlockId, ending: &str) -> PathBuf {
        self.directory
            .join(format!("{}-{}.{ending}", block.height, block.hash))
    }
}

/// A user's own file, such as a dump, is left alone.
fn is_our_name(path: &Path) -> bool {
    let stem = path.file_stem().and_then(|stem| stem.to_str());
    stem.and_then(|stem| stem.split_once('-'))
        .is_some_and(|(height, hash)| {
            height.parse::<u32>().is_ok() && hash.parse::<BlockHash>().is_ok()
        })
}
