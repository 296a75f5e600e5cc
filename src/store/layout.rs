//! Where the store's files lie. With `-blocksdir`, the blocks are outside the data directory.
//!
//! As in Bitcoin Core, `blocks/`, `chainstate/` and `indexes/` hold the whole chain between them.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use tracing::info;

use super::records::FileId;
use crate::base::disk::{self, At, Durability, StoreError};

/// Holds the path of the blocks' folder, where that is not the usual one.
const POINTER_FILE: &str = "blocks.path";

#[derive(Debug, Clone)]
pub struct Layout {
    /// `<datadir>/regtest`.
    pub directory: PathBuf,
    pub blocks: PathBuf,
}

impl Layout {
    /// `blocks` is the folder that `-blocksdir` leads to, if it is given.
    pub fn new(directory: &Path, blocks: Option<&Path>) -> Self {
        Self {
            directory: directory.to_owned(),
            blocks: blocks.map_or_else(|| directory.join("blocks"), Path::to_owned),
        }
    }

    pub fn chainstate(&self) -> PathBuf {
        self.directory.join("chainstate")
    }

    /// The folder of the headers. Like the snapshots, they stay here whatever `-blocksdir` says.
    pub(super) fn block_index(&self) -> PathBuf {
        self.directory.join("blocks/index")
    }

    pub fn snapshots(&self) -> PathBuf {
        self.directory.join("blocks/snapshots")
    }

    pub fn shares(&self) -> PathBuf {
        self.directory.join("blocks/shares")
    }

    /// The folder of pruned blocks that have been fetched again.
    pub fn restored(&self) -> PathBuf {
        self.directory.join("blocks/restored")
    }

    pub fn indexes(&self) -> PathBuf {
        self.directory.join("indexes")
    }

    pub fn prover(&self) -> PathBuf {
        self.indexes().join("prover")
    }

    /// The bytes of the chain's files: blocks, undo data, headers, coins, snapshots, shares and prover
    /// table.
    pub fn size_on_disk(&self) -> u64 {
        let files = self.block_files().unwrap_or_default();
        let files = files.into_iter().chain([FileId::Headers]);
        (files.map(|file| self.path(file)))
            .chain([self.chainstate(), self.snapshots(), self.prover()])
            .chain([self.shares(), self.restored()])
            .map(|part| disk::disk_usage(&part))
            .sum()
    }

    pub(super) fn path(&self, file: FileId) -> PathBuf {
        match file {
            FileId::Headers => self.block_index().join(file.name()),
            FileId::Blocks(_) | FileId::Undo(_) => self.blocks.join(file.name()),
        }
    }

    /// The block and undo files that are there.
    pub(super) fn block_files(&self) -> Result<Vec<FileId>, StoreError> {
        files_in(&self.blocks)
    }

    /// Makes the blocks' folder ready, and returns the lock that keeps other nodes out of it.
    ///
    /// Blocks in the usual folder move to another that is named. Any other change of folder is the
    /// user's to make: the old one may be that of a node which this one was copied from.
    pub(super) fn claim_blocks(&self, durability: Durability) -> Result<File, StoreError> {
        let usual = self.directory.join("blocks");
        let pointer = self.directory.join(POINTER_FILE);
        let last = match fs::read(&pointer) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            other => Some(PathBuf::from(OsString::from_vec(other.at(&pointer)?))),
        };
        if let Some(last) = &last
            && self.block_files()?.is_empty()
            && files_in(last).is_ok_and(|files| !files.is_empty())
        {
            let why = format!(
                "the blocks of this node are in {}. Start with the -blocksdir that leads there, or \
                 move them here",
                last.display()
            );
            return Err(io::Error::other(why)).at(&self.blocks);
        }

        for folder in [&self.blocks, &self.block_index()] {
            fs::create_dir_all(folder).at(folder)?;
        }
        let lock = File::open(&self.blocks).at(&self.blocks)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            let why = "Cannot obtain a lock on it. Another node probably keeps its blocks there";
            return Err(io::Error::other(why)).at(&self.blocks);
        }
        if fs::canonicalize(&usual).ok() == Some(fs::canonicalize(&self.blocks).at(&self.blocks)?) {
            return disk::remove_file(&pointer).map(|()| lock);
        }
        if last.as_ref() != Some(&self.blocks) {
            if !self.block_files()?.is_empty() && !files_in(&usual)?.is_empty() {
                let why = format!("it holds blocks, and so does {}", usual.display());
                return Err(io::Error::other(why)).at(&self.blocks);
            }
            let new = pointer.with_extension("new");
            fs::write(&new, self.blocks.as_os_str().as_encoded_bytes()).at(&new)?;
            durability.publish(&new, &pointer)?;
        }
        self.move_blocks(&usual, durability).map(|()| lock)
    }

    /// A crash leaves each file whole in one folder at least, and the next start goes on.
    fn move_blocks(&self, from: &Path, durability: Durability) -> Result<(), StoreError> {
        let files = files_in(from)?;
        if !files.is_empty() {
            info!("Moving the blocks to {}", self.blocks.display());
        }
        for file in files {
            let (old, new) = (from.join(file.name()), self.blocks.join("moving"));
            fs::copy(&old, &new).at(&new)?;
            durability.publish(&new, &self.path(file))?;
            disk::remove_file(&old)?;
            durability.sync(from)?;
        }
        Ok(())
    }
}

fn files_in(folder: &Path) -> Result<Vec<FileId>, StoreError> {
    let file = |path: PathBuf| FileId::from_name(path.file_name()?.to_str()?);
    Ok(disk::list(folder)?.into_iter().filter_map(file).collect())
}
