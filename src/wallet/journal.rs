//! A file of records that grows at its end, and that only its owner can read.
//!
//! ```text
//! file = "secureprune " ‖ kind ‖ " " ‖ version ‖ "\n" ‖ lines
//! line = first 4 bytes of the SHA-256 of the record, in hex ‖ " " ‖ record as JSON ‖ "\n"
//! ```

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::marker::PhantomData;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::base::disk::{At, Durability, StoreError};

/// What one kind of journal holds.
pub trait Record: Serialize + DeserializeOwned {
    /// The file's name, which its first line repeats.
    const KIND: &str;
    /// The latest format that can be read.
    const VERSION: u32 = 1;

    /// The first format that has this record. A file has the earliest that has all of its records.
    fn version(&self) -> u32 {
        1
    }
}

pub struct Journal<R> {
    path: PathBuf,
    file: File,
    version: u32,
    /// Where the last whole record ends.
    end: u64,
    /// Whether a line feed is due before the next record.
    unterminated: bool,
    records: usize,
    record: PhantomData<R>,
}

/// What a journal held when it was opened.
pub struct Contents<R> {
    pub records: Vec<R>,
    /// Why reading stopped early. A last line that a crash cut short is no damage.
    pub damage: Option<StoreError>,
}

impl<R: Record> Journal<R> {
    /// Makes or replaces the journal in `directory`, atomically and durably.
    pub fn create(directory: &Path, records: &[R]) -> Result<Self, StoreError> {
        let journal = Self::put(directory, records)?;
        Durability::Synced.sync(directory)?;
        Ok(journal)
    }

    /// After an error the earlier file is still in its place. Otherwise the new one is, but a power
    /// cut may undo that until the directory is synced.
    pub fn put(directory: &Path, records: &[R]) -> Result<Self, StoreError> {
        let path = directory.join(R::KIND);
        let new = path.with_extension("new");
        let version = records.iter().map(R::version).max().unwrap_or(1);
        let text = format!("secureprune {} {version}\n{}", R::KIND, encode(records));
        let mut options = File::options();
        options.write(true).create(true).truncate(true).mode(0o600);
        let mut file = options.open(&new).at(&new)?;
        file.write_all(text.as_bytes()).at(&new)?;
        file.sync_all().at(&new)?;
        let journal = Self {
            path,
            file,
            version,
            end: text.len() as u64,
            unterminated: false,
            records: records.len(),
            record: PhantomData,
        };
        // The name is then never that of an unlocked file.
        journal.lock();
        fs::rename(&new, &journal.path).at(&journal.path)?;
        Ok(journal)
    }

    /// Overwrites a file that has been replaced, unless it still has another name.
    pub fn erase(self) -> Result<(), StoreError> {
        let file = self.file.metadata().at(&self.path)?;
        if file.nlink() == 0 {
            let zeros = vec![0; file.len() as usize];
            self.file.write_all_at(&zeros, 0).at(&self.path)?;
            self.sync()?;
        }
        Ok(())
    }

    /// Reads the journal in `directory`, and changes nothing in it.
    pub fn open(directory: &Path) -> Result<(Self, Contents<R>), StoreError> {
        let path = directory.join(R::KIND);
        let damaged = |why: String| StoreError::damaged(path.display(), why);
        let bytes = fs::read(&path).at(&path)?;
        let mut lines = bytes.split_inclusive(|byte| *byte == b'\n');
        let header = lines.next().unwrap_or_default();
        let version = check_header::<R>(header).map_err(damaged)?;

        let mut contents = Contents {
            records: Vec::new(),
            damage: None,
        };
        let mut end = header.len();
        for (number, line) in (2..).zip(lines) {
            match decode(line) {
                Ok(record) => contents.records.push(record),
                Err(_) if !line.ends_with(b"\n") => break,
                Err(why) => {
                    contents.damage = Some(damaged(format!("line {number}: {why}")));
                    break;
                }
            }
            end += line.len();
        }
        let file = File::options().write(true).open(&path).at(&path)?;
        let records = contents.records.len();
        Ok((
            Self {
                path,
                file,
                version,
                end: end as u64,
                unterminated: !bytes[..end].ends_with(b"\n"),
                records,
                record: PhantomData,
            },
            contents,
        ))
    }

    /// Every record that can still be read from the damaged journal in `directory`. One of another
    /// format is refused.
    pub fn salvage(directory: &Path) -> Result<Vec<R>, StoreError> {
        let path = directory.join(R::KIND);
        let bytes = fs::read(&path).at(&path)?;
        let lines = || bytes.split(|byte| *byte == b'\n');
        let header = lines().next().unwrap_or_default();
        if version(header, R::KIND).is_some_and(|version| version > R::VERSION) {
            check_header::<R>(header).map_err(|why| StoreError::damaged(path.display(), why))?;
        }
        Ok(lines().filter_map(|line| decode(line).ok()).collect())
    }

    /// Keeps other processes from locking the file while this value lives. False if one has done so.
    pub fn lock(&self) -> bool {
        // A file system that has no locks must not keep a wallet from loading.
        !matches!(self.file.try_lock(), Err(TryLockError::WouldBlock))
    }

    /// Whether the file goes on after the last whole record.
    pub fn is_torn(&self) -> bool {
        self.file.metadata().is_ok_and(|file| file.len() > self.end)
    }

    /// How many records the file holds, outdated ones included.
    pub fn records(&self) -> usize {
        self.records
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn directory(&self) -> &Path {
        self.path
            .parent()
            .expect("the path was joined to a directory")
    }

    /// Whether the file's format has all of `records`.
    pub fn admits(&self, records: &[R]) -> bool {
        records
            .iter()
            .all(|record| record.version() <= self.version)
    }

    /// Adds `records`. They survive the process, and after [`Self::sync`] the machine.
    pub fn append(&mut self, records: &[R]) -> Result<(), StoreError> {
        let lines = if self.unterminated { "\n" } else { "" }.to_owned() + &encode(records);
        // Drops what a crash or a failed write left after the last whole record.
        self.file.set_len(self.end).at(&self.path)?;
        self.file
            .write_all_at(lines.as_bytes(), self.end)
            .at(&self.path)?;
        self.end += lines.len() as u64;
        self.unterminated = false;
        self.records += records.len();
        Ok(())
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.file.sync_data().at(&self.path)
    }
}

impl<R> Drop for Journal<R> {
    fn drop(&mut self) {
        // Closing would not be enough while a command that is being started shares the file.
        let _ = self.file.unlock();
    }
}

fn version(header: &[u8], kind: &str) -> Option<u32> {
    let header = String::from_utf8_lossy(header);
    let version = header
        .trim_start_matches('\u{feff}')
        .strip_prefix(&format!("secureprune {kind} "))?;
    version.trim_end().parse().ok()
}

fn check_header<R: Record>(line: &[u8]) -> Result<u32, String> {
    let (kind, latest) = (R::KIND, R::VERSION);
    match version(line, kind) {
        Some(found) if (1..=latest).contains(&found) => Ok(found),
        Some(found) => Err(format!(
            "it has format {found}, and this securePrune reads up to {latest}"
        )),
        None => Err(format!("it is not a securePrune wallet's {kind} file")),
    }
}

fn checksum(json: &[u8]) -> String {
    hex::encode(&Sha256::digest(json)[..4])
}

fn encode<R: Record>(records: &[R]) -> String {
    let mut lines = String::new();
    for record in records {
        let json = serde_json::to_string(record).expect("no record has a map with compound keys");
        lines.extend([&checksum(json.as_bytes()), " ", &json, "\n"]);
    }
    lines
}

fn decode<R: Record>(line: &[u8]) -> Result<R, String> {
    match line.trim_ascii_end().split_at_checked(9) {
        Some((head, json)) if head[..8] == *checksum(json).as_bytes() => {
            serde_json::from_slice(json).map_err(|error| error.to_string())
        }
        _ => Err("its checksum does not match".into()),
    }
}
