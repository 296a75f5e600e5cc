//! The file of `-coinstatsindex`. Like the block filters, it lies outside the database, because the
//! record of a pruned block cannot be made again.
//!
//! ```text
//! file   = "secureprune coinstats 1\n" ‖ records
//! record = block hash ‖ coins ‖ script bytes ‖ value ‖ has flow (0 or 1)
//!          ‖ spent ‖ coinbase ‖ others ‖ burnt ‖ MuHash product (384 bytes) ‖ checksum
//! ```
//!
//! Numbers are little-endian, and all but the product are u64. The checksum is the first four bytes of
//! the SHA-256 of the rest of the record. A block's hash fixes its record, so the file needs no tip.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use parking_lot::RwLock;
use secureprune_bitcoin::Coin;
use sha2::{Digest, Sha256};

use crate::base::disk::{At, Durability, StoreError};
use crate::base::failpoint;
use crate::formats::muhash::{self, MuHash};

const NAME: &str = "coinstats.dat";
const FIRST_WORDS: &str = "secureprune coinstats ";
const FIRST_LINE: &[u8] = b"secureprune coinstats 1\n";
const NUMBERS: usize = 8;
const CHECKSUM: usize = 4;
const RECORD: usize = 32 + 8 * NUMBERS + muhash::BYTES + CHECKSUM;

/// The sums over a coin set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SetTotals {
    pub coins: u64,
    pub script_bytes: u64,
    /// In satoshis.
    pub value: u64,
}

impl SetTotals {
    #[must_use]
    pub fn after(self, added: &[Coin], removed: &[Coin]) -> Self {
        let step = |total: u64, of: fn(&Coin) -> u64| {
            let raised = added.iter().map(of).fold(total, u64::saturating_add);
            removed.iter().map(of).fold(raised, u64::saturating_sub)
        };
        Self {
            coins: step(self.coins, |_| 1),
            script_bytes: step(self.script_bytes, |it| it.output.script_pubkey.len() as u64),
            value: step(self.value, |it| it.output.value.to_sat()),
        }
    }
}

/// The satoshis that a block moves. Outputs that it both makes and spends count on both sides.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockFlow {
    pub spent: u64,
    /// To the coinbase's spendable outputs.
    pub coinbase: u64,
    /// To those of the other transactions.
    pub others: u64,
    /// To outputs that cannot be spent.
    pub burnt: u64,
}

/// The coin set after one block.
#[derive(Clone, Default)]
pub struct CoinStats {
    pub totals: SetTotals,
    pub hash: MuHash,
    /// `None` if the rest was read from the coins, and the block itself was not held.
    pub flow: Option<BlockFlow>,
}

impl CoinStats {
    fn encode(&self, block: BlockHash) -> Vec<u8> {
        let (totals, flow) = (self.totals, self.flow.unwrap_or_default());
        let numbers: [u64; NUMBERS] = [
            totals.coins,
            totals.script_bytes,
            totals.value,
            self.flow.is_some().into(),
            flow.spent,
            flow.coinbase,
            flow.others,
            flow.burnt,
        ];
        let numbers = numbers.map(u64::to_le_bytes);
        let mut bytes = [&block[..], numbers.as_flattened(), &self.hash.to_bytes()].concat();
        bytes.extend(&Sha256::digest(&bytes)[..CHECKSUM]);
        bytes
    }

    fn decode(record: &[u8; RECORD]) -> Option<(BlockHash, Self)> {
        let (body, checksum) = record.split_last_chunk::<CHECKSUM>()?;
        let (block, rest) = body.split_first_chunk()?;
        let (numbers, product) = rest.split_last_chunk()?;
        let numbers: [_; NUMBERS] = numbers.as_chunks().0.try_into().ok()?;
        let [coins, script_bytes, value, has_flow, flow @ ..] = numbers.map(u64::from_le_bytes);
        let [spent, coinbase, others, burnt] = flow;
        let stats = Self {
            totals: SetTotals {
                coins,
                script_bytes,
                value,
            },
            hash: MuHash::from_bytes(product),
            flow: (has_flow == 1).then_some(BlockFlow {
                spent,
                coinbase,
                others,
                burnt,
            }),
        };
        (Sha256::digest(body).starts_with(checksum))
            .then(|| (BlockHash::from_byte_array(*block), stats))
    }
}

struct Catalogue {
    /// Where each block's last sound record starts, and whether that has its flow.
    records: HashMap<BlockHash, (u64, bool)>,
    end: u64,
}

impl Catalogue {
    /// Passes over damaged records. New ones take the place of any that come after the last sound one.
    fn read(file: &File) -> io::Result<Self> {
        let (mut input, mut start) = (BufReader::new(file), Vec::new());
        let mut offset = FIRST_LINE.len() as u64;
        input.by_ref().take(offset).read_to_end(&mut start)?;
        if let Some([b'2'..=b'9', ..] | [b'1', b'0'..=b'9']) =
            start.strip_prefix(FIRST_WORDS.as_bytes())
        {
            let why = "it has a later format than this securePrune reads. Upgrade, or start \
                       without -coinstatsindex";
            return Err(io::Error::other(why));
        }
        if start != FIRST_LINE {
            file.write_all_at(FIRST_LINE, 0)?;
        }
        let mut catalogue = Self {
            records: HashMap::new(),
            end: offset,
        };
        let (mut record, length) = ([0; RECORD], file.metadata()?.len());
        while offset + RECORD as u64 <= length {
            input.read_exact(&mut record)?;
            if let Some((block, stats)) = CoinStats::decode(&record) {
                catalogue.add(block, &stats, offset);
            }
            offset += RECORD as u64;
        }
        Ok(catalogue)
    }

    fn add(&mut self, block: BlockHash, stats: &CoinStats, offset: u64) {
        self.records.insert(block, (offset, stats.flow.is_some()));
        self.end = offset + RECORD as u64;
    }
}

/// Its lock is taken last.
pub struct CoinStatsFile {
    path: PathBuf,
    file: File,
    durability: Durability,
    catalogue: RwLock<Catalogue>,
}

impl CoinStatsFile {
    /// Opens or makes the file in `directory`.
    pub fn open(directory: &Path, durability: Durability) -> Result<Self, StoreError> {
        std::fs::create_dir_all(directory).at(directory)?;
        let (path, mut options) = (directory.join(NAME), File::options());
        let file = (options.read(true).write(true).create(true).open(&path)).at(&path)?;
        durability.sync(directory)?;
        Ok(Self {
            catalogue: RwLock::new(Catalogue::read(&file).at(&path)?),
            path,
            file,
            durability,
        })
    }

    /// Whether the block has a record, and if so whether that has its flow. It reads no disk.
    pub fn has_flow(&self, block: BlockHash) -> Option<bool> {
        (self.catalogue.read().records.get(&block)).map(|(_, has_flow)| *has_flow)
    }

    /// A record that is found damaged is forgotten, so that it can be made again.
    pub fn read(&self, block: BlockHash) -> Result<Option<CoinStats>, StoreError> {
        let Some(&(offset, _)) = self.catalogue.read().records.get(&block) else {
            return Ok(None);
        };
        let mut record = [0; RECORD];
        let stats = match self.file.read_exact_at(&mut record, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => None,
            other => other.at(&self.path).map(|()| CoinStats::decode(&record))?,
        };
        let stats = stats.filter(|(own, _)| *own == block);
        if stats.is_none() {
            self.catalogue.write().records.remove(&block);
        }
        Ok(stats.map(|(_, stats)| stats))
    }

    /// The record survives the process, and after [`Self::sync`] the machine.
    pub fn append(&self, block: BlockHash, stats: &CoinStats) -> Result<(), StoreError> {
        failpoint::hit("coinstats.append")?;
        let mut catalogue = self.catalogue.write();
        let offset = catalogue.end;
        (self.file.write_all_at(&stats.encode(block), offset)).at(&self.path)?;
        catalogue.add(block, stats, offset);
        Ok(())
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.durability.sync(&self.path)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn hash(number: u8) -> BlockHash {
        BlockHash::from_byte_array([number; 32])
    }

    fn stats() -> CoinStats {
        CoinStats {
            totals: SetTotals {
                coins: 2,
                script_bytes: 3,
                value: 4,
            },
            hash: MuHash::default(),
            flow: Some(BlockFlow {
                spent: 5,
                coinbase: 6,
                others: 7,
                burnt: 8,
            }),
        }
    }

    fn open(directory: &Path) -> CoinStatsFile {
        CoinStatsFile::open(directory, Durability::Unsynced).unwrap()
    }

    fn write(directory: &Path, numbers: &[u8]) -> Vec<u8> {
        let file = open(directory);
        (numbers.iter()).for_each(|it| file.append(hash(*it), &stats()).unwrap());
        fs::read(directory.join(NAME)).unwrap()
    }

    fn held(file: &CoinStatsFile) -> Vec<u8> {
        let is_held = |number: &u8| {
            let found = file.read(hash(*number)).unwrap();
            found.is_some_and(|it| (it.totals, it.flow) == (stats().totals, stats().flow))
        };
        (1..=3).filter(is_held).collect()
    }

    #[test]
    fn format_1_has_these_bytes() {
        let directory = tempfile::tempdir().unwrap();
        let bytes = write(directory.path(), &[9]);
        let record = bytes.strip_prefix(b"secureprune coinstats 1\n").unwrap();
        let numbers = [2, 3, 4, 1, 5, 6, 7, 8].map(|it| format!("0{it}00000000000000"));
        let (block, zeros) = ("09".repeat(32), "00".repeat(383));
        let expected = format!("{block}{}01{zeros}c422f5a8", numbers.concat());
        assert_eq!(hex::encode(record), expected);
    }

    #[test]
    fn a_wrong_byte_costs_at_most_its_record_and_a_cut_only_what_follows() {
        let directory = tempfile::tempdir().unwrap();
        let (path, sound) = (directory.path(), write(directory.path(), &[1, 2, 3]));
        for at in (0..sound.len()).step_by(7) {
            let place = (at.checked_sub(FIRST_LINE.len())).map_or(0, |at| 1 + at / RECORD);
            let others: Vec<u8> = (1..=3).filter(|it| usize::from(*it) != place).collect();
            let (running, mut spoiled) = (open(path), sound.clone());
            spoiled[at] ^= 0x80;
            fs::write(path.join(NAME), spoiled).unwrap();
            assert_eq!(held(&running), others);
            assert_eq!(held(&open(path)), others);

            fs::write(path.join(NAME), &sound[..at]).unwrap();
            let (kept, lost) = [1, 2, 3].split_at(place.saturating_sub(1));
            assert_eq!(held(&open(path)), kept);
            assert_eq!(write(path, lost), sound);
        }
    }

    #[test]
    fn a_later_format_is_refused_untouched() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(NAME);
        for later in ["secureprune coinstats 2\na", "secureprune coinstats 10\n"] {
            fs::write(&path, later).unwrap();
            let opened = CoinStatsFile::open(directory.path(), Durability::Unsynced);
            assert!(opened.is_err_and(|error| error.to_string().contains("a later format")));
            assert_eq!(fs::read_to_string(&path).unwrap(), later);
        }
    }
}
