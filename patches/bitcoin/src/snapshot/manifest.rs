//! The list of a snapshot's chunks.

use std::fmt;

use bitcoin::hex::DisplayHex;
use secureprune_accumulator::poe::Tag;
use secureprune_accumulator::{Element, Product, Prover};
use sha2::{Digest, Sha256};

use super::file::PREAMBLE_SIZE;
use super::{CHUNK_TARGET_SIZE, ChunkError, SnapshotError};
use crate::encoding::{DecodeError, Input, at_most, read_all};
use crate::form::Anchor;
use crate::header::{Header, has_valid_work};

/// The most chunks in a snapshot.
pub const MAX_CHUNKS: usize = 100_000;
/// The most bytes in a chunk.
pub const MAX_CHUNK_SIZE: usize = 4_000_000;

/// Bytes between the anchor and the chunk list; the last four hold its length.
pub(super) const FIXED_SIZE: usize = 4 + 8 + 4;
/// Bytes in an entry of the chunk list.
pub(super) const ENTRY_SIZE: usize = 4 + 32;

/// The SHA-256 of a manifest, by which peers name a snapshot. It is shown in wire order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ManifestHash(pub [u8; 32]);

impl fmt::Display for ManifestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0.as_hex(), f)
    }
}

impl fmt::Debug for ManifestHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What a manifest says of one chunk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ChunkInfo {
    /// Its size in bytes.
    pub length: u32,
    /// Its SHA-256.
    pub hash: [u8; 32],
}

impl ChunkInfo {
    /// The entry for `chunk`.
    pub fn of(chunk: &[u8]) -> Self {
        // Saturating keeps an absurd length over the limit.
        let length = chunk.len().try_into().unwrap_or(u32::MAX);
        Self {
            length,
            hash: Sha256::digest(chunk).into(),
        }
    }

    /// Whether `chunk` is the one listed.
    pub fn matches(&self, chunk: &[u8]) -> bool {
        chunk.len() == self.length as usize && Self::of(chunk) == *self
    }
}

/// Names a snapshot's block and commits to every byte of its coins.
///
/// As it stands it is of the header form. [`form::Manifest`](crate::form::Manifest) is of either.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Manifest<A = Header> {
    /// The header, or the anchor, of the block after which the coins were taken.
    pub header: A,
    /// That block's height. It is a claim until a header chain confirms it.
    pub height: u32,
    /// The number of coins.
    pub coins: u64,
    /// The chunks, in order.
    pub chunks: Vec<ChunkInfo>,
}

impl<A: Clone + Into<Anchor>> Manifest<A> {
    pub(super) fn anchor(&self) -> Anchor {
        self.header.clone().into()
    }

    /// The manifest hash. It does not cover the proof.
    pub fn hash(&self) -> ManifestHash {
        ManifestHash(Sha256::digest(self.to_bytes()).into())
    }

    /// Makes the snapshot's proof: that the generator, raised to the primes of all its `coins`,
    /// is the header's accumulator.
    pub fn prove(&self, prover: &Prover, coins: &Product) -> Element {
        prover.prove_set(
            coins,
            &self.anchor().accumulator(),
            Tag::Snapshot,
            &self.hash().0,
        )
    }

    /// [`Manifest::prove`], which gives up once `stop` returns true: when a peer's proof has come, say.
    pub fn prove_unless(
        &self,
        prover: &Prover,
        coins: &Product,
        stop: impl Fn() -> bool + Sync,
    ) -> Option<Element> {
        let (result, digest) = (&self.anchor().accumulator(), &self.hash().0);
        prover.prove_set_unless(coins, result, Tag::Snapshot, digest, stop)
    }

    /// The bytes of all chunks together.
    pub fn total_bytes(&self) -> u64 {
        self.chunks
            .iter()
            .map(|chunk| u64::from(chunk.length))
            .sum()
    }

    /// Where the proof's 256 bytes lie in the snapshot's file.
    pub fn proof_offset(&self) -> u64 {
        let anchor = self.anchor().to_bytes().len();
        (PREAMBLE_SIZE + anchor + FIXED_SIZE + ENTRY_SIZE * self.chunks.len()) as u64
    }

    /// The bytes before the first chunk in the snapshot's file.
    pub fn head_size(&self) -> u64 {
        self.proof_offset() + Element::SIZE as u64
    }

    /// The size of the snapshot's file.
    pub fn file_size(&self) -> u64 {
        self.head_size() + self.total_bytes()
    }

    /// Where each chunk starts in the snapshot's file.
    pub fn chunk_offsets(&self) -> impl Iterator<Item = u64> {
        self.chunks.iter().scan(self.head_size(), |next, chunk| {
            let offset = *next;
            *next += u64::from(chunk.length);
            Some(offset)
        })
    }

    /// Applies every rule that needs no chunk.
    ///
    /// # Errors
    /// If the header's work, the height, or the number or sizes of the chunks cannot be right.
    pub fn check(&self) -> Result<(), SnapshotError> {
        if !has_valid_work(&self.anchor().pow_header()) {
            return Err(SnapshotError::ProofOfWork);
        }
        if self.height == 0 {
            return Err(SnapshotError::Genesis);
        }
        if self.chunks.len() > MAX_CHUNKS {
            return Err(SnapshotError::TooManyChunks(self.chunks.len() as u64));
        }
        for (index, chunk) in (0..).zip(&self.chunks) {
            let is_last = index as usize + 1 == self.chunks.len();
            let reason = match chunk.length as usize {
                0 => ChunkError::Empty,
                length if length > MAX_CHUNK_SIZE => ChunkError::TooLarge(length as u64),
                length if length < CHUNK_TARGET_SIZE && !is_last => ChunkError::EndsEarly,
                _ => continue,
            };
            return Err(SnapshotError::Chunk { index, reason });
        }
        Ok(())
    }

    /// The wire bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = self.anchor().to_bytes();
        out.reserve(FIXED_SIZE + ENTRY_SIZE * self.chunks.len());
        out.extend(self.height.to_le_bytes());
        out.extend(self.coins.to_le_bytes());
        out.extend((self.chunks.len() as u32).to_le_bytes());
        for chunk in &self.chunks {
            out.extend(chunk.length.to_le_bytes());
            out.extend(chunk.hash);
        }
        out
    }

    /// Reads what follows the anchor.
    pub(super) fn read_after(header: A, input: &mut &[u8]) -> Result<Self, DecodeError> {
        let (height, coins) = (input.stock()?, input.stock()?);
        let chunks = (0..read_chunk_count(input)?)
            .map(|_| {
                Ok(ChunkInfo {
                    length: input.stock()?,
                    hash: input.array()?,
                })
            })
            .collect::<Result<_, DecodeError>>()?;
        Ok(Self {
            header,
            height,
            coins,
            chunks,
        })
    }
}

impl Manifest {
    /// Decodes exactly `bytes`. See also [`Manifest::check`].
    ///
    /// # Errors
    /// If they are not a manifest, or list more than [`MAX_CHUNKS`] chunks.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        read_all(bytes, |input| Self::read_after(input.decode()?, input))
    }
}

pub(super) fn read_chunk_count(input: &mut &[u8]) -> Result<usize, DecodeError> {
    let count = input.stock::<u32>()?.into();
    Ok(at_most("the number of chunks", count, MAX_CHUNKS as u64)? as usize)
}
