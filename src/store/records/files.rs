//! The records that point into the flat files.

use std::collections::HashMap;

use sha2::{Digest, Sha256};

use super::{BadRecord, Take, decode};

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
