//! The Reed-Solomon code, and the Merkle tree over all its shards.

use reed_solomon_simd::engine::DefaultEngine;
use reed_solomon_simd::rate::{LowRateDecoder, LowRateEncoder, RateDecoder, RateEncoder};
use sha2::{Digest, Sha256};

use crate::encoding::{DecodeError, Input};

/// The library codes this many bytes of each shard apart from the others.
const COLUMN: usize = 64;
/// About the bytes that it is given to work in, which keeps them in the processor's cache. Each call
/// to decode has a large fixed cost too.
const ENCODING_ROOM: usize = 512 << 10;
const DECODING_ROOM: usize = 8 << 20;

pub(super) type Hash = [u8; 32];

/// The code in which any K shares suffice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Code(u16);

/// One of the shares of a code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShareId {
    code: Code,
    index: u16,
}

impl Code {
    /// The code with K = `needed`, which must be from 2 to 1,024.
    pub fn new(needed: u16) -> Option<Self> {
        (2..=1024).contains(&needed).then_some(Self(needed))
    }

    /// K.
    pub fn needed(self) -> usize {
        self.0.into()
    }

    /// How many different shares there are. Making one costs as much as making them all.
    pub fn shares(self) -> u16 {
        (self.points() - self.needed().next_power_of_two()) as u16
    }

    /// The share with this `index`, which must be less than [`Self::shares`].
    pub fn share(self, index: u16) -> Option<ShareId> {
        (index < self.shares()).then_some(ShareId { code: self, index })
    }

    /// The leaves of the tree: a power of two.
    fn points(self) -> usize {
        (32 * self.needed().next_power_of_two()).max(512)
    }

    /// The hashes in a branch.
    pub(super) fn depth(self) -> usize {
        self.points().ilog2() as usize
    }

    /// The bytes in each shard of `length` bytes of data.
    pub(super) fn shard_size(self, length: usize) -> usize {
        length.div_ceil(self.needed()).next_multiple_of(COLUMN)
    }

    /// The bytes of each shard to work on at once.
    fn width(self, room: usize) -> usize {
        (room / self.points()).max(COLUMN)
    }

    /// The `length` bytes that gave `shards`, if those are K, differ in their index and have the
    /// right size.
    pub(super) fn decode(self, shards: &[(u16, &[u8])], length: usize) -> Option<Vec<u8>> {
        let (needed, size) = (self.needed(), self.shard_size(length));
        // A shard does not depend on how many follow it.
        let count = usize::from(shards.iter().map(|(index, _)| *index).max()?) + 1;
        let (width, engine) = (self.width(DECODING_ROOM), DefaultEngine::new());
        let mut decoder = LowRateDecoder::new(needed, count, COLUMN, engine, None).ok()?;
        let mut data = vec![0; needed * size];
        for start in (0..size).step_by(width) {
            let columns = start..size.min(start + width);
            decoder.reset(needed, count, columns.len()).ok()?;
            for (index, shard) in shards {
                let slice = shard.get(columns.clone())?;
                (decoder.add_recovery_shard((*index).into(), slice)).ok()?;
            }
            for (row, slice) in decoder.decode().ok()?.restored_original_iter() {
                data[row * size..][columns.clone()].copy_from_slice(slice);
            }
        }
        data.truncate(length);
        Some(data)
    }
}

impl ShareId {
    /// The code that it belongs to.
    pub fn code(self) -> Code {
        self.code
    }

    /// Which of that code's shares it is.
    pub fn index(self) -> u16 {
        self.index
    }

    /// This share's shard of `data`, and the branch from it to the top of the tree over all shards.
    pub(super) fn encode(self, data: &[u8]) -> (Vec<u8>, Vec<Hash>) {
        const SUPPORTED: &str = "the library takes every code, and any multiple of a column";
        let (code, own) = (self.code, usize::from(self.index));
        let (needed, count) = (code.needed(), usize::from(code.shares()));
        let (size, width) = (code.shard_size(data.len()), code.width(ENCODING_ROOM));
        let mut encoder = LowRateEncoder::new(needed, count, COLUMN, DefaultEngine::new(), None)
            .expect(SUPPORTED);
        let (mut leaves, mut shard) = (vec![Sha256::new(); count], Vec::with_capacity(size));
        let mut slice = Vec::with_capacity(width);
        for start in (0..size).step_by(width) {
            let width = width.min(size - start);
            encoder.reset(needed, count, width).expect(SUPPORTED);
            for row in 0..needed {
                let rest = data.get(row * size + start..).unwrap_or_default();
                slice.clear();
                slice.extend(&rest[..width.min(rest.len())]);
                slice.resize(width, 0);
                encoder.add_original_shard(&slice).expect(SUPPORTED);
            }
            let coded = encoder.encode().expect(SUPPORTED);
            (leaves.iter_mut().zip(coded.recovery_iter())).for_each(|(leaf, it)| leaf.update(it));
            shard.extend(coded.recovery(own).expect("the index is one of the code's"));
        }

        let mut level = Vec::from_iter(leaves.into_iter().map(|leaf| leaf.finalize().into()));
        level.resize(code.points(), Hash::default());
        let branch = (0..code.depth()).map(|height| {
            let sibling = level[(own >> height) ^ 1];
            level = Vec::from_iter(level.chunks(2).map(|pair| parent(&pair[0], &pair[1])));
            sibling
        });
        (shard, branch.collect())
    }

    /// The top of the tree in which `branch` leads up from this share's `shard`.
    pub(super) fn top(self, shard: &[u8], branch: &[Hash]) -> Hash {
        let climb = |node, (height, sibling)| match (self.index >> height) & 1 {
            0 => parent(&node, sibling),
            _ => parent(sibling, &node),
        };
        (branch.iter().enumerate()).fold(Sha256::digest(shard).into(), climb)
    }

    pub(super) fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        Self::from_fields(input.stock()?, input.stock()?)
    }

    pub(super) fn from_fields(needed: u16, index: u16) -> Result<Self, DecodeError> {
        let code = Code::new(needed).ok_or(DecodeError::Malformed("K is not from 2 to 1,024"))?;
        (code.share(index)).ok_or(DecodeError::Malformed("the code has no such share"))
    }

    pub(super) fn write(self, out: &mut Vec<u8>) {
        out.extend(self.code.0.to_le_bytes());
        out.extend(self.index.to_le_bytes());
    }
}

fn parent(left: &Hash, right: &Hash) -> Hash {
    let hasher = Sha256::new_with_prefix(left).chain_update(right);
    hasher.finalize().into()
}
