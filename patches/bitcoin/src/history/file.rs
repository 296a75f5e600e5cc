//! The file of one share of one epoch: its pieces, and after them the table that says where each lies.

use std::ops::RangeInclusive;

use bitcoin::BlockHash;
use sha2::{Digest, Sha256};

use super::{EPOCH_LENGTH, Piece, ShareId};
use crate::encoding::{DecodeError, Input, Output, at_most, read_all};
use crate::message::MAX_PAYLOAD_SIZE;

/// The table's size, and its checksum.
const FOOT_SIZE: usize = 4 + 8;

/// What a share's file holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Table {
    share: ShareId,
    last_block: BlockHash,
    places: Vec<Place>,
}

/// Where a piece lies in the file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// Those of its stripe's blocks.
    pub heights: RangeInclusive<u32>,
    /// From the start of the file.
    pub offset: u64,
    /// In bytes.
    pub size: usize,
    checksum: [u8; 8],
}

impl Place {
    /// The piece in `bytes`, if they are those that were written here.
    pub fn open(&self, bytes: &[u8]) -> Option<Piece> {
        (checksum(bytes) == self.checksum).then(|| Piece::from_bytes(bytes).ok())?
    }
}

impl Table {
    /// How the file begins: `spsh`, and the version of its format.
    pub const START: [u8; 6] = *b"spsh\x01\x00";
    /// The table lies within this many bytes of the file's end.
    pub const MAX_SIZE: usize = 4_096;

    /// An empty table, for a share of the epoch that ends in `last_block`.
    pub fn new(share: ShareId, last_block: BlockHash) -> Self {
        Self {
            share,
            last_block,
            places: Vec::new(),
        }
    }

    /// Which share it is.
    pub fn share(&self) -> ShareId {
        self.share
    }

    /// The epoch's last block, which fixes all the others.
    pub fn last_block(&self) -> BlockHash {
        self.last_block
    }

    /// One for each stripe, in order.
    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// Notes the next piece, and returns the bytes to write for it.
    pub fn add(&mut self, piece: &Piece) -> Vec<u8> {
        let bytes = piece.to_bytes();
        self.place(piece.heights(), bytes.len(), checksum(&bytes));
        bytes
    }

    /// The bytes that end the file.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.share.write(&mut out);
        out.put(&self.last_block);
        out.put_list(&self.places, |out, place| {
            let numbers = [*place.heights.start(), *place.heights.end()];
            out.extend(numbers.map(u32::to_le_bytes).as_flattened());
            out.extend((place.size as u32).to_le_bytes());
            out.extend(place.checksum);
        });
        let (size, checksum) = (out.len() as u32, checksum(&out));
        out.extend(size.to_le_bytes());
        out.extend(checksum);
        out
    }

    /// Reads the table from `end`, the last bytes of the file.
    ///
    /// # Errors
    /// If they do not end in a whole table.
    pub fn from_end(end: &[u8]) -> Result<Self, DecodeError> {
        let last = |bytes: &[u8], count| bytes.len().checked_sub(count);
        let (rest, mut foot) =
            end.split_at(last(end, FOOT_SIZE).ok_or(DecodeError::UnexpectedEnd)?);
        let start = last(rest, foot.stock::<u32>()? as usize);
        let bytes = &rest[start.ok_or(DecodeError::UnexpectedEnd)?..];
        if checksum(bytes) != foot {
            return Err(DecodeError::Malformed("the table fails its checksum"));
        }
        read_all(bytes, |input| {
            let mut table = Self::new(ShareId::read(input)?, input.stock()?);
            for _ in 0..input.count("the stripe count", EPOCH_LENGTH.get() as usize)? {
                let (first, last, size): (u32, u32, u32) =
                    (input.stock()?, input.stock()?, input.stock()?);
                let size = at_most("a piece's size", size.into(), MAX_PAYLOAD_SIZE as u64)?;
                let follows = |before: &Place| before.heights.end().checked_add(1) == Some(first);
                if !(1..=last).contains(&first) || !table.places.last().is_none_or(follows) {
                    return Err(DecodeError::Malformed("the stripes are out of order"));
                }
                table.place(first..=last, size as usize, input.array()?);
            }
            Ok(table)
        })
    }

    fn place(&mut self, heights: RangeInclusive<u32>, size: usize, checksum: [u8; 8]) {
        let end = self
            .places
            .last()
            .map(|last| last.offset + last.size as u64);
        self.places.push(Place {
            heights,
            offset: end.unwrap_or(Self::START.len() as u64),
            size,
            checksum,
        });
    }
}

fn checksum(bytes: &[u8]) -> [u8; 8] {
    let hash = Sha256::digest(bytes);
    std::array::from_fn(|place| hash[place])
}
