//! The light client's header tree, and the file that keeps it.
//!
//! The file is a preamble and then each header that has been on the best chain, parents first. It
//! only grows, and writes are not synced: whatever a crash spoils is cut off and fetched again.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, bail};
use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, serialize};

use super::directory::Directory;
use crate::consensus::{BlockId, HeaderRefusal, HeaderTree, Params};

/// The headers of both forms follow the same rules.
pub(super) static PARAMS: LazyLock<Arc<Params>> = LazyLock::new(|| Params::regtest().into());

const FILE: &str = "headers.dat";
const SIGNATURE: &[u8; 4] = b"splh";
const VERSION: u16 = 1;
const PREAMBLE_SIZE: u64 = 6;

/// The most headers in memory, on all branches. Work is free on regtest, so only this stops a flood.
const MAX_HEADERS: usize = 2_000_000;

/// Why a peer's headers were not all taken.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("it sent a header that cannot be used: {0}")]
    Header(#[from] HeaderRefusal),
    #[error("its headers do not form a chain")]
    Unlinked,
    #[error("its headers go past the limit of {MAX_HEADERS}")]
    Flood,
}

pub struct Headers {
    pub tree: HeaderTree,
    directory: Directory,
    /// The bytes of the file that are in the tree.
    read: u64,
}

impl Headers {
    pub fn open(directory: &Directory) -> anyhow::Result<Self> {
        let mut headers = Self {
            tree: HeaderTree::new(Arc::clone(&PARAMS)),
            directory: directory.clone(),
            read: 0,
        };
        headers.save()?;
        Ok(headers)
    }

    /// Adds a run of headers, the clock reading `now`, and returns the last.
    pub fn add(&mut self, headers: &[Header], now: u64) -> Result<Option<BlockId>, Refusal> {
        let mut last: Option<BlockId> = None;
        for header in headers {
            if last.is_some_and(|last| last.hash != header.prev_blockhash) {
                return Err(Refusal::Unlinked);
            }
            if self.tree.count() >= MAX_HEADERS {
                self.tree.forget(&[]);
                return Err(Refusal::Flood);
            }
            last = Some(self.tree.insert(*header, now)?.id());
        }
        Ok(last)
    }

    /// Takes in what other processes have stored, then stores what the best chain adds to it.
    pub fn save(&mut self) -> anyhow::Result<()> {
        let _lock = self.directory.lock()?;
        let path = self.directory.file(FILE);
        if !path.exists() {
            self.directory
                .replace(FILE, &[&SIGNATURE[..], &VERSION.to_le_bytes()].concat())?;
        }
        self.exchange(&path)
            .with_context(|| format!("cannot use {}", path.display()))
    }

    fn exchange(&mut self, path: &Path) -> anyhow::Result<()> {
        let mut file = File::options().read(true).write(true).open(path)?;
        if self.read == 0 || file.metadata()?.len() < self.read {
            check_preamble(&file)?;
            (self.tree, self.read) = (HeaderTree::new(Arc::clone(&PARAMS)), PREAMBLE_SIZE);
        }
        let mut unread = Vec::new();
        file.seek(SeekFrom::Start(self.read))?;
        file.read_to_end(&mut unread)?;
        for record in unread.chunks(Header::SIZE) {
            if self.load(record).is_none() {
                eprintln!(
                    "{} is damaged from byte {}; that part is dropped",
                    path.display(),
                    self.read
                );
                file.set_len(self.read)?;
                break;
            }
            self.read += Header::SIZE as u64;
        }

        let new = self.tree.pin(self.tree.best().hash);
        let bytes: Vec<u8> = new.iter().flat_map(serialize).collect();
        file.write_all_at(&bytes, self.read)?;
        self.read += bytes.len() as u64;
        Ok(())
    }

    fn load(&mut self, record: &[u8]) -> Option<()> {
        // A stored header passed the clock's test when it came.
        let hash = self
            .tree
            .insert(deserialize(record).ok()?, u64::MAX)
            .ok()?
            .hash;
        self.tree.pin(hash);
        Some(())
    }
}

fn check_preamble(file: &File) -> anyhow::Result<()> {
    let mut preamble = Vec::new();
    file.take(PREAMBLE_SIZE).read_to_end(&mut preamble)?;
    let Some(&[low, high]) = preamble.strip_prefix(SIGNATURE) else {
        bail!("it is not a light client's header file");
    };
    match u16::from_le_bytes([low, high]) {
        VERSION => Ok(()),
        version => bail!("it has format {version}, and this release reads format {VERSION}"),
    }
}
