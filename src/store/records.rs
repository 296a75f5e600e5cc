//! The bytes of data format 1: RocksDB's keys and values, and the undo records. No I/O.

use std::collections::HashMap;
use std::num::NonZeroU32;

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, OutPoint};
use secureprune_bitcoin::coinbase::Side;
use secureprune_bitcoin::{HintedCoin, compact};
use sha2::{Digest, Sha256};

use crate::base::disk::StoreError;
use crate::consensus::{Anchor, BlockId, Form, Height, Hints};

/// Stored bytes that are not a record of the kind named.
#[derive(Debug, PartialEq, Eq)]
pub struct BadRecord(pub &'static str);

impl From<BadRecord> for StoreError {
    fn from(BadRecord(kind): BadRecord) -> Self {
        Self::damaged(format_args!("a stored {kind}"), "it does not decode")
    }
}

pub mod key {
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

/// A flat file. A segment is named after the lowest height that it may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum FileId {
    Headers,
    Blocks(u32),
    Undo(u32),
}

impl FileId {
    pub fn name(self) -> String {
        match self {
            Self::Headers => "headers.dat".into(),
            Self::Blocks(segment) => format!("blk{segment:08}.dat"),
            Self::Undo(segment) => format!("rev{segment:08}.dat"),
        }
    }

    /// The block or undo file called `name`.
    pub fn from_name(name: &str) -> Option<Self> {
        let segment = name.get(3..)?.strip_suffix(".dat")?.parse().ok()?;
        let files = [Self::Blocks(segment), Self::Undo(segment)];
        files.into_iter().find(|file| file.name() == name)
    }
}

/// Where a record lies in its file, and the first four bytes of its SHA-256.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Location {
    pub offset: u64,
    pub length: u32,
    checksum: [u8; 4],
}

impl Location {
    pub fn of(offset: u64, bytes: &[u8]) -> Self {
        let digest = Sha256::digest(bytes);
        Self {
            offset,
            length: bytes.len() as u32,
            checksum: [digest[0], digest[1], digest[2], digest[3]],
        }
    }

    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.length.into())
    }

    fn write(self, out: &mut Vec<u8>) {
        out.extend(self.offset.to_le_bytes());
        out.extend(self.length.to_le_bytes());
        out.extend(self.checksum);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Some(Self {
            offset: input.u64()?,
            length: input.u32()?,
            checksum: input.array()?,
        })
    }
}

/// A held block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Body {
    pub segment: u32,
    pub transactions: u32,
    /// It has no commitment. Stored as the top bit of `transactions`.
    pub is_plain: bool,
    pub block: Location,
    /// There once the block has been validated.
    pub undo: Option<Location>,
}

impl Body {
    /// Its records in the flat files.
    pub fn records(&self) -> impl Iterator<Item = (FileId, Location)> {
        let undo = self.undo.map(|undo| (FileId::Undo(self.segment), undo));
        [(FileId::Blocks(self.segment), self.block)]
            .into_iter()
            .chain(undo)
    }

    pub fn encode(&self) -> Vec<u8> {
        let transactions = self.transactions | u32::from(self.is_plain) << 31;
        let mut out = [self.segment.to_le_bytes(), transactions.to_le_bytes()].concat();
        self.records()
            .for_each(|(_, location)| location.write(&mut out));
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadRecord> {
        decode("block entry", bytes, |input| {
            let (segment, transactions) = (input.u32()?, input.u32()?);
            Some(Self {
                segment,
                transactions: transactions & u32::MAX >> 1,
                is_plain: transactions >> 31 == 1,
                block: Location::read(input)?,
                undo: input.optional(Location::read)?,
            })
        })
    }
}

/// Where the last record of `bodies` ends in each file.
pub fn ends<'a>(bodies: impl Iterator<Item = &'a Body>) -> HashMap<FileId, u64> {
    let mut ends = HashMap::new();
    for (file, location) in bodies.flat_map(Body::records) {
        let end = ends.entry(file).or_default();
        *end = location.end().max(*end);
    }
    ends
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

/// A row of the journal: bytes that a flat file may have lost in a power cut.
#[derive(Debug, PartialEq, Eq)]
pub struct Append {
    pub file: FileId,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

impl Append {
    pub fn encode(&self) -> Vec<u8> {
        let (kind, segment) = match self.file {
            FileId::Headers => (0, 0),
            FileId::Blocks(segment) => (1, segment),
            FileId::Undo(segment) => (2, segment),
        };
        [
            &[kind][..],
            &segment.to_le_bytes(),
            &self.offset.to_le_bytes(),
            &self.bytes,
        ]
        .concat()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadRecord> {
        decode("journal row", bytes, |input| {
            let file = match (input.array()?, input.u32()?) {
                ([0], 0) => FileId::Headers,
                ([1], segment) => FileId::Blocks(segment),
                ([2], segment) => FileId::Undo(segment),
                _ => return None,
            };
            let offset = input.u64()?;
            let bytes = std::mem::take(input).to_vec();
            Some(Self {
                file,
                offset,
                bytes,
            })
        })
    }
}

/// A chain state. An anchor is None at height 0, and only there.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StateRecord {
    pub set: SetId,
    /// For a staged state: RPC may show it.
    pub shown: bool,
    pub coins: u64,
    pub first_held: Height,
    pub base_height: Height,
    pub base: Option<Anchor>,
    /// The last committing block.
    pub anchor_height: Height,
    pub anchor: Option<Anchor>,
    /// The tip, if plain blocks follow that one.
    pub plain_tip: Option<BlockId>,
}

impl StateRecord {
    pub const GENESIS: Self = Self {
        set: SetId(0),
        shown: false,
        coins: 0,
        first_held: Height::GENESIS,
        base_height: Height::GENESIS,
        base: None,
        anchor_height: Height::GENESIS,
        anchor: None,
        plain_tip: None,
    };

    pub fn tip_height(&self) -> Height {
        self.plain_tip.map_or(self.anchor_height, |tip| tip.height)
    }

    /// None at genesis.
    pub fn tip_hash(&self) -> Option<BlockHash> {
        let anchored = || self.anchor.as_ref().map(Anchor::block_hash);
        self.plain_tip.map(|tip| tip.hash).or_else(anchored)
    }

    fn write(&self, out: &mut Vec<u8>) {
        let flags = u8::from(self.shown) | u8::from(self.plain_tip.is_some()) << 1;
        out.extend([self.set.0, flags]);
        out.extend(self.coins.to_le_bytes());
        out.extend(self.first_held.to_u32().to_le_bytes());
        for (height, anchor) in [
            (self.base_height, &self.base),
            (self.anchor_height, &self.anchor),
        ] {
            out.extend(height.to_u32().to_le_bytes());
            out.extend(anchor.iter().flat_map(Anchor::to_bytes));
        }
        if let Some(BlockId { hash, height }) = self.plain_tip {
            out.extend(height.to_u32().to_le_bytes());
            out.extend(hash.as_byte_array());
        }
    }

    fn read(form: Form, input: &mut &[u8]) -> Option<Self> {
        let [set, flags @ 0..4] = input.array()? else {
            return None;
        };
        let (coins, first_held) = (input.u64()?, Height::new(input.u32()?));
        let mut block = || match Height::new(input.u32()?) {
            Height::GENESIS => Some((Height::GENESIS, None)),
            height => Some((height, Some(form.read_anchor(input).ok()?))),
        };
        let ((base_height, base), (anchor_height, anchor)) = (block()?, block()?);
        let plain_tip = match (flags >> 1, form) {
            (0, _) => None,
            (_, Form::Header) => return None,
            (_, Form::Coinbase) => Some(BlockId {
                height: Some(Height::new(input.u32()?)).filter(|it| *it > anchor_height)?,
                hash: BlockHash::from_byte_array(input.array()?),
            }),
        };
        (base_height <= anchor_height).then_some(Self {
            set: *SetId::ALL.get(usize::from(set))?,
            shown: flags & 1 == 1,
            coins,
            first_held,
            base_height,
            base,
            anchor_height,
            anchor,
            plain_tip,
        })
    }
}

/// Both states in one row, so that they swap in one step.
#[derive(Debug, PartialEq, Eq)]
pub struct States {
    pub live: StateRecord,
    pub staged: Option<StateRecord>,
}

impl States {
    fn records(&self) -> impl Iterator<Item = &StateRecord> {
        [&self.live].into_iter().chain(&self.staged)
    }

    /// Of each base and tip other than genesis.
    pub fn blocks(&self) -> impl Iterator<Item = BlockHash> {
        let ends = |it: &StateRecord| [it.base.as_ref().map(Anchor::block_hash), it.tip_hash()];
        self.records().flat_map(ends).flatten()
    }

    pub fn sets(&self) -> impl Iterator<Item = SetId> {
        self.records().map(|record| record.set)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.records().for_each(|record| record.write(&mut out));
        out
    }

    pub fn decode(form: Form, bytes: &[u8]) -> Result<Self, BadRecord> {
        decode("chain state", bytes, |input| {
            Some(Self {
                live: StateRecord::read(form, input)?,
                staged: input.optional(|input| StateRecord::read(form, input))?,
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
