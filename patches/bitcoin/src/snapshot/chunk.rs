//! The one encoding of a run of coins.

use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, Txid};

use super::{ChunkError, MAX_CHUNK_SIZE};
use crate::coin::{CoinRef, HintedCoin, is_coin};
use crate::compact;
use crate::encoding::Input;

/// A chunk ends with the transaction whose coins bring it to this many bytes.
pub const CHUNK_TARGET_SIZE: usize = 262_144;

/// Cuts a stream of coins into chunks.
///
/// Coins must ascend by txid bytes (wire order), then by output index.
#[derive(Debug, Default)]
pub struct ChunkEncoder {
    chunk: Vec<u8>,
    group: Option<Group>,
    /// The open group's coins. They wait here because their count goes first.
    outputs: Vec<u8>,
    coins: u64,
}

/// The transaction whose coins are arriving.
#[derive(Debug)]
struct Group {
    last: OutPoint,
    origin: (u32, bool),
    count: u64,
}

impl ChunkEncoder {
    /// An encoder with no coins yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the next coin (a `&HintedCoin` or a [`CoinRef`]). Returns the chunk before it, if that
    /// is now complete.
    ///
    /// # Errors
    /// If the coin is out of order or disagrees with its transaction's other coins, or a chunk
    /// outgrows the limit.
    pub fn push<'a>(
        &mut self,
        coin: impl Into<CoinRef<'a>>,
    ) -> Result<Option<Vec<u8>>, ChunkError> {
        let coin = coin.into();
        let (outpoint, origin) = (coin.outpoint, (coin.height, coin.is_coinbase));
        let mut finished = None;
        match &mut self.group {
            Some(group) if sort_key(outpoint) <= sort_key(group.last) => {
                return Err(ChunkError::CoinOrder(outpoint));
            }
            Some(group) if group.last.txid == outpoint.txid => {
                if group.origin != origin {
                    return Err(ChunkError::MixedGroup(outpoint));
                }
                group.last = outpoint;
                group.count += 1;
            }
            _ => {
                self.close_group()?;
                if self.chunk.len() >= CHUNK_TARGET_SIZE {
                    finished = Some(std::mem::take(&mut self.chunk));
                }
                self.chunk.extend_from_slice(outpoint.txid.as_byte_array());
                compact::write_origin(&mut self.chunk, &coin);
                self.group = Some(Group {
                    last: outpoint,
                    origin,
                    count: 1,
                });
            }
        }
        compact::write_varint(&mut self.outputs, outpoint.vout.into());
        compact::write_output(&mut self.outputs, &coin);
        self.coins += 1;
        Ok(finished)
    }

    /// The number of coins pushed.
    pub fn coins(&self) -> u64 {
        self.coins
    }

    /// Returns the last chunk, or `None` if there were no coins.
    ///
    /// # Errors
    /// If that chunk outgrows the limit.
    pub fn finish(mut self) -> Result<Option<Vec<u8>>, ChunkError> {
        self.close_group()?;
        Ok(Some(self.chunk).filter(|chunk| !chunk.is_empty()))
    }

    fn close_group(&mut self) -> Result<(), ChunkError> {
        if let Some(group) = self.group.take() {
            compact::write_varint(&mut self.chunk, group.count);
            self.chunk.append(&mut self.outputs);
        }
        if self.chunk.len() > MAX_CHUNK_SIZE {
            return Err(ChunkError::TooLarge(self.chunk.len() as u64));
        }
        Ok(())
    }
}

fn sort_key(outpoint: OutPoint) -> ([u8; 32], u32) {
    (outpoint.txid.to_byte_array(), outpoint.vout)
}

/// The coins of a chunk, in order.
///
/// # Errors
/// As [`visit_chunk`].
pub fn decode_chunk(bytes: &[u8]) -> Result<Vec<HintedCoin>, ChunkError> {
    let mut coins = Vec::new();
    visit_chunk(bytes, |coin| coins.push(coin.into()))?;
    Ok(coins)
}

/// Lends each coin of a chunk to `visit`, in order, allocating nothing.
///
/// # Errors
/// If the chunk breaks a rule that needs no manifest. Earlier coins have been visited by then.
pub fn visit_chunk(bytes: &[u8], mut visit: impl FnMut(CoinRef<'_>)) -> Result<(), ChunkError> {
    let visit = |coin: CoinRef<'_>| {
        visit(coin);
        Ok(())
    };
    walk(bytes, visit).map(drop)
}

/// The first and last txids of a chunk, as they sort.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    pub first: [u8; 32],
    pub last: [u8; 32],
}

pub(super) fn walk(
    bytes: &[u8],
    mut visit: impl FnMut(CoinRef<'_>) -> Result<(), ChunkError>,
) -> Result<Span, ChunkError> {
    let mut input = bytes;
    let mut span: Option<Span> = None;
    while !input.is_empty() {
        if bytes.len() - input.len() >= CHUNK_TARGET_SIZE {
            return Err(ChunkError::EndsLate);
        }
        let last = input.array()?;
        let txid = Txid::from_byte_array(last);
        if span.is_some_and(|span| last <= span.last) {
            return Err(ChunkError::GroupOrder(txid));
        }
        span.get_or_insert(Span { first: last, last }).last = last;
        walk_group(&mut input, txid, &mut visit)?;
    }
    span.ok_or(ChunkError::Empty)
}

#[inline]
fn walk_group(
    input: &mut &[u8],
    txid: Txid,
    visit: &mut impl FnMut(CoinRef<'_>) -> Result<(), ChunkError>,
) -> Result<(), ChunkError> {
    let origin = compact::read_origin(input)?;
    let count = compact::read_varint(input)?;
    if count == 0 {
        return Err(ChunkError::EmptyGroup(txid));
    }
    let mut buffer = [0; _];
    let mut previous = None;
    for _ in 0..count {
        let outpoint = OutPoint {
            txid,
            vout: compact::read_u32(input, "an output index")?,
        };
        if previous.replace(outpoint.vout) >= Some(outpoint.vout) {
            return Err(ChunkError::CoinOrder(outpoint));
        }
        let coin = compact::read_output(input, outpoint, origin, &mut buffer)?;
        if !is_coin(coin.script) {
            return Err(ChunkError::Unspendable(outpoint));
        }
        visit(coin)?;
    }
    Ok(())
}
