//! The file of block filters. It lies outside the database, because a repair builds that again and
//! the filter of a pruned block cannot be made again.
//!
//! ```text
//! file   = "secureprune filters 1\n" ‖ records
//! record = "spBF" ‖ block hash ‖ parent's hash ‖ u32 length ‖ filter ‖ checksum
//! ```
//!
//! The checksum is the first four bytes of the SHA-256 of the rest of the record. A block's hash fixes
//! its filter, so no record ever changes or goes, and the file needs no tip. The filter headers are
//! not stored: each is worked out as soon as its parent's is known.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, FilterHash, FilterHeader};
use parking_lot::RwLock;
use sha2::{Digest, Sha256};

use crate::base::disk::{At, Durability, StoreError};
use crate::base::failpoint;

const NAME: &str = "filters.dat";
const FIRST_WORDS: &str = "secureprune filters ";
const VERSION: u32 = 1;
/// It starts each record, so that reading can go on after damage.
const MARK: &[u8; 4] = b"spBF";
/// The bytes of a record before its filter.
const HEAD: usize = 72;
const CHECKSUM: usize = 4;
/// A block has room for about 111,000 scripts, and each takes less than three bytes of its filter.
const MAX_FILTER: usize = 1 << 20;

/// A block's BIP158 basic filter.
pub struct FilterRecord {
    pub block: BlockHash,
    pub parent: BlockHash,
    pub filter: Vec<u8>,
}

impl FilterRecord {
    fn encode(&self) -> Vec<u8> {
        let length = (self.filter.len() as u32).to_le_bytes();
        let (block, parent) = (&self.block[..], &self.parent[..]);
        let mut bytes = [MARK, block, parent, &length, &self.filter].concat();
        bytes.extend(&Sha256::digest(&bytes)[..CHECKSUM]);
        bytes
    }

    fn size(&self) -> u64 {
        (HEAD + self.filter.len() + CHECKSUM) as u64
    }

    /// The record that starts here, if a sound one does. If not, `input` is where it was.
    fn read(input: &mut BufReader<&File>) -> io::Result<Option<Self>> {
        let mut bytes = Vec::new();
        input.take(HEAD as u64).read_to_end(&mut bytes)?;
        let length = bytes.get(HEAD - 4..).and_then(<[u8]>::first_chunk);
        if let Some(length) = length.map(|length| u32::from_le_bytes(*length) as usize)
            && bytes.starts_with(MARK)
            && length <= MAX_FILTER
        {
            (input.take((length + CHECKSUM) as u64)).read_to_end(&mut bytes)?;
            let hash = |at: usize| BlockHash::from_slice(&bytes[at..at + 32]).ok();
            let filter = bytes.get(HEAD..HEAD + length).map(Vec::from);
            if let (Some(block), Some(parent), Some(filter)) = (hash(4), hash(36), filter) {
                let record = Self {
                    block,
                    parent,
                    filter,
                };
                if record.encode() == bytes {
                    return Ok(Some(record));
                }
            }
        }
        input.seek_relative(-(bytes.len() as i64)).map(|()| None)
    }
}

/// What is kept in memory of each filter.
#[derive(Clone, Copy)]
pub struct FilterEntry {
    pub hash: FilterHash,
    /// Known only if the file has the filter of every ancestor too.
    pub header: Option<FilterHeader>,
    offset: u64,
    length: u32,
}

#[derive(Default)]
struct Catalogue {
    entries: HashMap<BlockHash, FilterEntry>,
    /// The blocks with no filter header, by their parents.
    waiting: HashMap<BlockHash, Vec<BlockHash>>,
    /// Where the last sound record ends.
    end: u64,
}

impl Catalogue {
    /// Lists the record that starts at `offset`.
    fn add(&mut self, record: &FilterRecord, offset: u64) {
        self.end = offset + record.size();
        self.entries.entry(record.block).or_insert(FilterEntry {
            hash: FilterHash::hash(&record.filter),
            header: None,
            offset: offset + HEAD as u64,
            length: record.filter.len() as u32,
        });
        let previous = match record.parent == BlockHash::all_zeros() {
            true => Some(FilterHeader::all_zeros()),
            false => self.entries.get(&record.parent).and_then(|it| it.header),
        };
        let Some(previous) = previous else {
            return (self.waiting.entry(record.parent).or_default()).push(record.block);
        };
        let mut ready = vec![(record.block, previous)];
        while let Some((block, previous)) = ready.pop() {
            if let Some(entry) = self.entries.get_mut(&block) {
                let header = *entry.header.insert(entry.hash.filter_header(&previous));
                let children = self.waiting.remove(&block).unwrap_or_default();
                ready.extend(children.into_iter().map(|child| (child, header)));
            }
        }
    }
}

/// Its lock is taken last.
pub struct FilterFile {
    path: PathBuf,
    file: File,
    durability: Durability,
    catalogue: RwLock<Catalogue>,
}

impl FilterFile {
    /// Opens or makes the file in `directory`, and says whether it had damage, which is then gone. A
    /// last record that a crash cut short is no damage.
    pub fn open(directory: &Path, durability: Durability) -> Result<(Self, bool), StoreError> {
        let path = directory.join(NAME);
        let open = || {
            std::fs::create_dir_all(directory)?;
            let mut options = File::options();
            let file = options.read(true).write(true).create(true).open(&path)?;
            let (mut catalogue, mut is_sound) = (Catalogue::default(), true);
            catalogue.end = first_line().len() as u64;
            is_sound &= scan(&file, |record, offset| {
                is_sound &= offset == catalogue.end;
                catalogue.add(record, offset);
                Ok(())
            })?;
            Ok((file, catalogue, is_sound))
        };
        let (mut file, mut catalogue, is_sound) = open().at(&path)?;
        let was_damaged = !is_sound && file.metadata().at(&path)?.len() > 0;
        if !is_sound {
            let new = path.with_extension("new");
            copy_sound_records(&file, &new).at(&new)?;
            durability.publish(&new, &path)?;
            (file, catalogue, _) = open().at(&path)?;
        }
        file.set_len(catalogue.end).at(&path)?;
        let opened = Self {
            path,
            file,
            durability,
            catalogue: RwLock::new(catalogue),
        };
        Ok((opened, was_damaged))
    }

    pub fn entry(&self, block: BlockHash) -> Option<FilterEntry> {
        self.catalogue.read().entries.get(&block).copied()
    }

    /// The filter itself, checked against its hash.
    pub fn read(&self, entry: &FilterEntry) -> Result<Vec<u8>, StoreError> {
        let mut filter = vec![0; entry.length as usize];
        match self.file.read_exact_at(&mut filter, entry.offset) {
            Ok(()) if FilterHash::hash(&filter) == entry.hash => Ok(filter),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error).at(&self.path),
            _ => Err(StoreError::Unreadable(format!(
                "{NAME} is damaged at byte {}; the next start mends what it can",
                entry.offset
            ))),
        }
    }

    /// The record survives the process, and after [`Self::sync`] the machine.
    pub fn append(&self, record: &FilterRecord) -> Result<(), StoreError> {
        failpoint::hit("filters.append")?;
        let mut catalogue = self.catalogue.write();
        let offset = catalogue.end;
        (self.file.write_all_at(&record.encode(), offset)).at(&self.path)?;
        catalogue.add(record, offset);
        Ok(())
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        match self.durability == Durability::Synced {
            true => self.file.sync_data().at(&self.path),
            false => Ok(()),
        }
    }
}

fn first_line() -> String {
    format!("{FIRST_WORDS}{VERSION}\n")
}

/// Gives `take` each sound record and its offset. Says whether the first line is right.
fn scan(
    file: &File,
    mut take: impl FnMut(&FilterRecord, u64) -> io::Result<()>,
) -> io::Result<bool> {
    let (mut input, mut start) = (BufReader::new(file), Vec::new());
    input.rewind()?;
    input.by_ref().take(32).read_to_end(&mut start)?;
    let text = String::from_utf8_lossy(&start);
    let version = (text.strip_prefix(FIRST_WORDS)).and_then(|rest| rest.split_once('\n'));
    if let Some(Ok(later)) = version.map(|(version, _)| version.parse::<u32>())
        && later > VERSION
    {
        return Err(io::Error::other(format!(
            "it has format {later}, and this securePrune reads {VERSION}. Upgrade, or start \
             without -blockfilterindex"
        )));
    }
    let (mut offset, length) = (input.seek(SeekFrom::Start(0))?, file.metadata()?.len());
    while offset < length {
        if let Some(record) = FilterRecord::read(&mut input)? {
            take(&record, offset)?;
            offset += record.size();
        } else {
            input.seek_relative(1)?;
            offset += 1;
        }
    }
    Ok(text.starts_with(&first_line()))
}

fn copy_sound_records(from: &File, to: &Path) -> io::Result<()> {
    let mut out = BufWriter::new(File::create(to)?);
    out.write_all(first_line().as_bytes())?;
    scan(from, |record, _| out.write_all(&record.encode()))?;
    out.flush()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn hash(number: u8) -> BlockHash {
        BlockHash::from_byte_array([number; 32])
    }

    /// Block 1 has no parent, as genesis has none.
    fn record(number: u8) -> FilterRecord {
        FilterRecord {
            block: hash(number),
            parent: hash(number - 1),
            filter: vec![number; 3],
        }
    }

    fn open(directory: &Path) -> (FilterFile, bool) {
        FilterFile::open(directory, Durability::Unsynced).unwrap()
    }

    fn write(directory: &Path, numbers: &[u8]) -> Vec<u8> {
        let (file, was_damaged) = open(directory);
        assert!(!was_damaged);
        (numbers.iter()).for_each(|number| file.append(&record(*number)).unwrap());
        fs::read(directory.join(NAME)).unwrap()
    }

    /// For blocks 1 to 3: `h` with a header, `f` with only a filter, `-` with neither.
    fn held(file: &FilterFile) -> String {
        let letter = |number| match file.entry(hash(number)) {
            None => '-',
            Some(entry) => {
                assert_eq!(file.read(&entry).unwrap(), record(number).filter);
                entry.header.map_or('f', |_| 'h')
            }
        };
        (1..=3).map(letter).collect()
    }

    #[test]
    fn format_1_has_these_bytes() {
        let directory = tempfile::tempdir().unwrap();
        let bytes = write(directory.path(), &[2]);
        let record = bytes.strip_prefix(b"secureprune filters 1\n").unwrap();
        let (block, parent) = ("02".repeat(32), "01".repeat(32));
        let expected = format!("73704246{block}{parent}03000000020202ea9c4dea");
        assert_eq!(hex::encode(record), expected);
    }

    #[test]
    fn headers_follow_once_the_missing_filter_comes() {
        let (early, late) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        write(early.path(), &[1, 2, 3]);
        write(late.path(), &[3, 1]);
        let file = open(late.path()).0;
        assert_eq!(held(&file), "h-f");
        file.append(&record(2)).unwrap();
        assert_eq!(held(&file), "hhh");
        let header = |file: FilterFile| file.entry(hash(3)).unwrap().header;
        assert_eq!(header(file), header(open(early.path()).0));
    }

    #[test]
    fn a_wrong_byte_costs_at_most_its_record_and_a_cut_only_what_follows() {
        let directory = tempfile::tempdir().unwrap();
        let (path, sound) = (directory.path(), write(directory.path(), &[1, 2, 3]));
        let (line, size) = (first_line().len(), record(1).size() as usize);
        for at in 0..sound.len() {
            let place = at.checked_sub(line).map_or(0, |at| 1 + at / size);
            let mut spoiled = sound.clone();
            spoiled[at] ^= 0x80;
            fs::write(path.join(NAME), spoiled).unwrap();
            for is_first_start in [true, false] {
                let (file, was_damaged) = open(path);
                assert_eq!(held(&file), ["hhh", "-ff", "h-f", "hh-"][place]);
                assert_eq!(was_damaged, is_first_start && place < 3);
            }

            fs::write(path.join(NAME), &sound[..at]).unwrap();
            assert_eq!(held(&open(path).0), ["---", "---", "h--", "hh-"][place]);
            assert_eq!(write(path, &[1, 2, 3][place.saturating_sub(1)..]), sound);
        }
    }

    #[test]
    fn a_later_format_is_refused_untouched() {
        let directory = tempfile::tempdir().unwrap();
        let (path, later) = (directory.path().join(NAME), "secureprune filters 2\nabc");
        fs::write(&path, later).unwrap();
        let opened = FilterFile::open(directory.path(), Durability::Unsynced);
        assert!(opened.is_err_and(|error| error.to_string().contains("it has format 2")));
        assert_eq!(fs::read_to_string(path).unwrap(), later);
    }
}
