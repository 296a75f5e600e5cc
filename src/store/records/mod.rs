//! The bytes of data format 1: RocksDB's keys and values, and the undo records. No I/O.

mod files;
pub mod key;
mod state;

use std::num::NonZeroU32;

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, OutPoint};
use secureprune_bitcoin::coinbase::Side;
use secureprune_bitcoin::{HintedCoin, compact};

pub use files::{Append, Body, FileId, Location, ends};
pub use state::{StateRecord, States};

use crate::base::disk::StoreError;
use crate::consensus::{Height, Hints};

/// Stored bytes that are not a record of the kind named.
#[derive(Debug, PartialEq, Eq)]
pub struct BadRecord(pub &'static str);

impl From<BadRecord> for StoreError {
    fn from(BadRecord(kind): BadRecord) -> Self {
        Self::damaged(format_args!("a stored {kind}"), "it does not decode")
    }
}

/// One of three places for a coin set: the live one, the staged one, and one being loaded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SetId(u8);

impl SetId {
    pub const ALL: [Self; 3] = [Self(0), Self(1), Self(2)];
}

/// Names a backlog: that of `set`, whose last committing block is at `since`.
#[derive(Debug, Clone, Copy)]
pub struct BacklogId {
    pub set: SetId,
    pub since: Height,
}

/// What an index holds under a key: the block of the transaction that has that key.
#[derive(Debug, PartialEq, Eq)]
pub struct Pointer {
    pub block: BlockHash,
    /// How many rows the transaction has, by which a lost one is noticed. It is left out if it is 1.
    pub rows: NonZeroU32,
}

impl Pointer {
    pub fn encode(&self) -> Vec<u8> {
        let rows = (self.rows.get() > 1).then(|| self.rows.get().to_le_bytes());
        let block = self.block.to_byte_array();
        block
            .into_iter()
            .chain(rows.into_iter().flatten())
            .collect()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadRecord> {
        decode("index row", bytes, |input| {
            Some(Self {
                block: BlockHash::from_byte_array(input.array()?),
                rows: match input.optional(Take::u32)? {
                    Some(rows) => NonZeroU32::new(rows).filter(|_| rows > 1)?,
                    None => NonZeroU32::MIN,
                },
            })
        })
    }
}

pub fn encode_coin(coin: &HintedCoin) -> Vec<u8> {
    encode_undo(std::slice::from_ref(coin))
}

pub fn decode_coin(outpoint: OutPoint, bytes: &[u8]) -> Result<HintedCoin, BadRecord> {
    decode("coin", bytes, |input| {
        compact::read_coin(input, outpoint).ok()
    })
}

/// The coins that a block spent. Their outpoints are left out, since the block has them.
pub fn encode_undo(spent: &[HintedCoin]) -> Vec<u8> {
    let mut out = Vec::with_capacity(48 * spent.len());
    spent
        .iter()
        .for_each(|coin| compact::write_coin(&mut out, coin));
    out
}

pub fn decode_undo(outpoints: &[OutPoint], bytes: &[u8]) -> Result<Vec<HintedCoin>, BadRecord> {
    decode("undo record", bytes, |input| {
        outpoints
            .iter()
            .map(|outpoint| compact::read_coin(input, *outpoint).ok())
            .collect()
    })
}

pub fn encode_hints(hints: &Hints) -> Vec<u8> {
    hints
        .as_raw()
        .iter()
        .flat_map(|hint| hint.to_le_bytes())
        .collect()
}

pub fn decode_hints(bytes: &[u8]) -> Result<Hints, BadRecord> {
    decode("list of hints", bytes, |input| {
        let hints = std::iter::from_fn(|| input.array().map(u16::from_le_bytes));
        Some(Hints::from_raw(hints.collect()))
    })
}

pub fn encode_side(side: Side) -> [u8; 1] {
    [(side == Side::Added).into()]
}

pub fn decode_side(bytes: &[u8]) -> Result<Side, BadRecord> {
    match bytes {
        [0] => Ok(Side::Spent),
        [1] => Ok(Side::Added),
        _ => Err(BadRecord("backlog entry")),
    }
}

pub fn decode_hash(bytes: &[u8]) -> Result<BlockHash, BadRecord> {
    decode("hash", bytes, |input| {
        input.array().map(BlockHash::from_byte_array)
    })
}

pub fn decode_length(bytes: &[u8]) -> Result<u64, BadRecord> {
    decode("length", bytes, |input| input.u64())
}

/// Runs `read`, which must use up `bytes`.
fn decode<T>(
    kind: &'static str,
    mut bytes: &[u8],
    read: impl FnOnce(&mut &[u8]) -> Option<T>,
) -> Result<T, BadRecord> {
    read(&mut bytes)
        .filter(|_| bytes.is_empty())
        .ok_or(BadRecord(kind))
}

/// Takes values off the front of a record; integers are little-endian.
trait Take {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]>;

    /// A last field, which the record may end without.
    fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>>;

    fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }
}

impl Take for &[u8] {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (first, rest) = self.split_first_chunk()?;
        *self = rest;
        Some(*first)
    }

    fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<Option<T>> {
        if self.is_empty() {
            Some(None)
        } else {
            read(self).map(Some)
        }
    }
}
