//! RocksDB's keys. The first byte names the kind of row.

use std::ops::Range;

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, OutPoint, Txid};
use secureprune_accumulator::Prime;

use super::{BacklogId, BadRecord, SetId, Take, decode};

/// The last block in the spender index.
pub const SPENDERS_TIP: u8 = b'I';
/// Then a txid and a little-endian output index. The value is a [`super::Pointer`] to its spend.
pub const SPENDER: u8 = b'O';
/// Then the hash of a block that a join has connected without its scripts and its search.
pub const SKIPPED: u8 = b'a';
/// Then a block hash. The value is a [`super::Body`].
pub const BODY: u8 = b'b';
/// Then a set, a txid and a big-endian output index, so that coins sort as in a snapshot.
const COIN: u8 = b'c';
/// Then a set. The value is the hash of its tip, and the digest of its coins. A set need not have
/// this row.
const DIGEST: u8 = b'd';
/// How much of the header file counts.
pub const HEADER_BYTES: u8 = b'h';
/// The last block in the transaction index.
pub const INDEXED_TIP: u8 = b'i';
/// Then a big-endian number. The value is an [`super::Append`].
pub const JOURNAL: u8 = b'j';
/// Then the hash of a held block. The value is the hints of its S_a: a peer's word until the block
/// is validated. A block need not have this row.
pub const HINTS: u8 = b'p';
/// The value is the [`super::States`].
pub const STATES: u8 = b's';
/// Then a txid. The value is a [`super::Pointer`].
pub const TRANSACTION: u8 = b't';
/// Then a set, the big-endian height of its last committing block, and a prime. The value is a
/// [`super::Side`]. With the height, a scan never meets the deleted rows of earlier backlogs.
const BACKLOG: u8 = b'w';
/// Then the hash of a block that is marked invalid.
pub const FAILED: u8 = b'x';

pub fn of(prefix: u8, hash: impl Hash<Bytes = [u8; 32]>) -> [u8; 33] {
    let mut key = [prefix; 33];
    key[1..].copy_from_slice(hash.as_byte_array());
    key
}

pub fn hash_of(key: &[u8]) -> Result<BlockHash, BadRecord> {
    super::decode_hash(key.get(1..).unwrap_or_default())
}

pub fn coin(set: SetId, outpoint: OutPoint) -> [u8; 38] {
    let mut key = [COIN; 38];
    key[1] = set.0;
    key[2..34].copy_from_slice(outpoint.txid.as_byte_array());
    key[34..].copy_from_slice(&outpoint.vout.to_be_bytes());
    key
}

pub fn digest(set: SetId) -> [u8; 2] {
    [DIGEST, set.0]
}

pub fn coins(set: SetId) -> Range<Vec<u8>> {
    vec![COIN, set.0]..vec![COIN, set.0 + 1]
}

pub fn outpoint_of(key: &[u8]) -> Result<OutPoint, BadRecord> {
    decode("coin key", key, |input| {
        input.array::<2>()?;
        Some(OutPoint {
            txid: Txid::from_byte_array(input.array()?),
            vout: u32::from_be_bytes(input.array()?),
        })
    })
}

pub fn backlog(id: BacklogId, prime: Prime) -> Vec<u8> {
    [&backlog_of(id).start[..], prime.as_bytes()].concat()
}

pub fn backlog_of(BacklogId { set, since }: BacklogId) -> Range<Vec<u8>> {
    let start = |height: u32| [&[BACKLOG, set.0][..], &height.to_be_bytes()].concat();
    start(since.to_u32())..start(since.to_u32().saturating_add(1))
}

/// The backlog of `set`, at whatever height.
pub fn backlogs(set: SetId) -> Range<Vec<u8>> {
    vec![BACKLOG, set.0]..vec![BACKLOG, set.0 + 1]
}

pub fn prime_of(key: &[u8]) -> Result<Prime, BadRecord> {
    decode("backlog key", key, |input| {
        input.array::<6>()?;
        let bytes @ [.., high, low] = input.array::<32>()?;
        Some(Prime::from_hint(&bytes, u16::from_be_bytes([high, low])))
    })
}

pub fn journal(row: u64) -> Vec<u8> {
    [&[JOURNAL][..], &row.to_be_bytes()].concat()
}
