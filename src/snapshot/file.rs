//! An open snapshot file, read and written chunk by chunk.

use std::fs::File;
use std::io::{self, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use secureprune_accumulator::Element;
use secureprune_bitcoin::CoinRef;
use secureprune_bitcoin::form::{FileHead, Manifest};
use secureprune_bitcoin::snapshot::{FileError, Folded, ManifestHash, SnapshotError, Verifier};

use crate::base::disk::{At, StoreError};
use crate::base::pools::in_background;
use crate::consensus::{Anchor, BlockId, Form, Height};

/// Chunks are checked this many at a time, on all cores.
const BATCH: usize = 8;

/// Why a pass over a snapshot failed.
#[derive(Debug, thiserror::Error)]
pub enum CheckError {
    #[error(transparent)]
    Invalid(#[from] SnapshotError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl CheckError {
    /// Whether the file lacks a chunk that its manifest lists. That says nothing about the manifest.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Invalid(error)
            if error.is_wrong_chunk() || matches!(error, SnapshotError::MissingChunk(_)))
    }
}

pub struct SnapshotFile {
    pub manifest: Manifest,
    pub hash: ManifestHash,
    /// The height is the manifest's claim.
    pub block: BlockId,
    offsets: Vec<u64>,
    /// Stays good when the file is renamed.
    file: File,
    /// Its name when it was opened, for errors.
    path: PathBuf,
}

impl SnapshotFile {
    /// Starts a file with no chunks, and the generator in place of the proof.
    pub fn create(path: &Path, manifest: Manifest) -> Result<Self, StoreError> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(true);
        let file = options.open(path).at(path)?;
        let head = FileHead {
            manifest,
            proof: Element::GENERATOR,
        };
        file.write_all_at(&head.to_bytes(), 0).at(path)?;
        Ok(Self::new(path, file, head.manifest))
    }

    /// Opens a file and returns it with the proof in it. Neither is verified.
    pub fn open(form: Form, path: &Path, is_writable: bool) -> Result<(Self, Element), FileError> {
        let file = File::options().read(true).write(is_writable).open(path)?;
        let FileHead { manifest, proof } = form.read_snapshot_head(BufReader::new(&file))?;
        manifest.check()?;
        Ok((Self::new(path, file, manifest), proof))
    }

    fn new(path: &Path, file: File, manifest: Manifest) -> Self {
        Self {
            hash: manifest.hash(),
            block: BlockId {
                hash: manifest.header.block_hash(),
                height: Height::new(manifest.height),
            },
            offsets: manifest.chunk_offsets().collect(),
            manifest,
            file,
            path: path.to_owned(),
        }
    }

    /// A second handle on the same file.
    pub fn try_clone(&self) -> Result<Self, StoreError> {
        let file = self.file.try_clone().at(&self.path)?;
        Ok(Self::new(&self.path, file, self.manifest.clone()))
    }

    pub fn anchor(&self) -> Anchor {
        self.manifest.header.clone()
    }

    pub fn chunk_count(&self) -> u32 {
        self.offsets.len() as u32
    }

    /// Whether the file ends where its last chunk does.
    pub fn check_length(&self) -> Result<(), FileError> {
        match self.file.metadata()?.len().cmp(&self.manifest.file_size()) {
            std::cmp::Ordering::Less => Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
            std::cmp::Ordering::Equal => Ok(()),
            std::cmp::Ordering::Greater => Err(FileError::TrailingBytes),
        }
    }

    /// The bytes at the place of chunk `index`, whatever they are. None past the end of the file.
    fn read(&self, index: u32) -> Result<Option<Vec<u8>>, StoreError> {
        let Some(listed) = self.manifest.chunks.get(index as usize) else {
            return Ok(None);
        };
        let mut bytes = vec![0; listed.length as usize];
        match self
            .file
            .read_exact_at(&mut bytes, self.offsets[index as usize])
        {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            other => other.at(&self.path).map(|()| Some(bytes)),
        }
    }

    /// Chunk `index`, if the file has the bytes that the manifest lists.
    pub fn chunk(&self, index: u32) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self
            .read(index)?
            .filter(|bytes| self.is_chunk(index, bytes)))
    }

    pub fn is_chunk(&self, index: u32, bytes: &[u8]) -> bool {
        let listed = self.manifest.chunks.get(index as usize);
        listed.is_some_and(|listed| listed.matches(bytes))
    }

    /// Writes bytes for which [`Self::is_chunk`] holds.
    pub(super) fn write_chunk(&self, index: u32, bytes: &[u8]) -> Result<(), StoreError> {
        self.file
            .write_all_at(bytes, self.offsets[index as usize])
            .at(&self.path)
    }

    pub fn write_proof(&self, proof: &Element) -> Result<(), StoreError> {
        self.file
            .write_all_at(proof.as_bytes(), self.manifest.proof_offset())
            .at(&self.path)
    }

    /// Applies every rule but the proof. Each coin goes through `pick`, on any core; `take` then gets
    /// the results for each chunk, in order. They are not to be trusted until a proof passes.
    pub fn fold<T: Send>(
        &self,
        pick: impl Fn(CoinRef<'_>) -> T + Sync,
        mut take: impl FnMut(Vec<T>) -> Result<(), StoreError>,
    ) -> Result<Folded, CheckError> {
        let mut verifier = Verifier::new(self.manifest.clone())?;
        let indexes: Vec<u32> = (0..self.chunk_count()).collect();
        for batch in indexes.chunks(BATCH) {
            let check = |&index: &u32| -> Result<_, CheckError> {
                let bytes = self
                    .read(index)?
                    .ok_or(SnapshotError::MissingChunk(index))?;
                let mut picked = Vec::new();
                let checked =
                    verifier.check_chunk(index, &bytes, |coin| picked.push(pick(coin)))?;
                Ok((checked, picked))
            };
            for result in in_background(|| batch.par_iter().map(check).collect::<Vec<_>>()) {
                let (checked, picked) = result?;
                verifier.add(checked)?;
                take(picked)?;
            }
        }
        Ok(verifier.finish()?)
    }

    /// [`Self::fold`] for a caller who has no use for the coins.
    pub fn check(&self) -> Result<Folded, CheckError> {
        self.fold(|_| (), |_| Ok(()))
    }
}
