//! The table on disk.
//!
//! ```text
//! file   = "sptb" ‖ u16 version ‖ u16 stride in bits ‖ records
//! record = entry j, as an element ‖ the first 8 bytes of tagged("table", u64 j ‖ entry)
//! ```
//!
//! Records are only ever appended, and each has a checksum that covers its place. So a crash or a
//! bad sector costs the entries from there on, and nothing needs to be synced.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use crate::group::Element;
use crate::hash::tagged_hash;

const MAGIC: &[u8; 4] = b"sptb";
const VERSION: u16 = 1;
const HEADER_SIZE: usize = 8;
const CHECKSUM_SIZE: usize = 8;
const RECORD_SIZE: usize = Element::SIZE + CHECKSUM_SIZE;

/// The file is only a cache: any trouble with it is logged, and costs time but never a result.
pub(super) struct TableFile {
    path: PathBuf,
    header: Vec<u8>,
    /// How many good records the file starts with.
    stored: usize,
    /// Whether the last write failed. A full disk is reported once, not for each entry.
    failing: bool,
}

fn offset(index: usize) -> u64 {
    HEADER_SIZE as u64 + index as u64 * RECORD_SIZE as u64
}

fn checksum(index: usize, entry: &[u8; Element::SIZE]) -> [u8; CHECKSUM_SIZE] {
    let hash = tagged_hash("table", &[&(index as u64).to_le_bytes(), entry]);
    std::array::from_fn(|i| hash[i])
}

impl TableFile {
    pub(super) fn new(path: PathBuf, stride: u16) -> TableFile {
        let header = [&MAGIC[..], &VERSION.to_le_bytes(), &stride.to_le_bytes()].concat();
        TableFile {
            path,
            header,
            stored: 0,
            failing: false,
        }
    }

    /// Hands over the entries before the first that is damaged or missing.
    pub(super) fn load(&mut self, accept: impl FnMut(Element)) {
        match self.read(accept) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => tracing::warn!(
                "rebuilding the prover's table {} from entry {}: {error}",
                self.path.display(),
                self.stored
            ),
            _ => {}
        }
    }

    fn read(&mut self, mut accept: impl FnMut(Element)) -> io::Result<()> {
        let file = File::open(&self.path)?;
        let length = file.metadata()?.len();
        let mut reader = BufReader::new(file);
        let mut header = [0; HEADER_SIZE];
        reader.read_exact(&mut header)?;
        if self.header != header {
            return Err(io::Error::other("it is not a table of this version"));
        }
        while offset(self.stored) < length {
            let (mut entry, mut sum) = ([0; Element::SIZE], [0; CHECKSUM_SIZE]);
            reader.read_exact(&mut entry)?;
            reader.read_exact(&mut sum)?;
            if sum != checksum(self.stored, &entry) {
                return Err(io::Error::other("the checksum does not match"));
            }
            accept(Element::from_bytes(&entry).map_err(io::Error::other)?);
            self.stored += 1;
        }
        Ok(())
    }

    /// Brings the file up to `count` entries. `entry` gives the ones that it lacks.
    pub(super) fn store(&mut self, count: usize, entry: impl Fn(usize) -> Element) {
        let outcome = self.write(count, entry);
        if let Err(error) = &outcome
            && !self.failing
        {
            tracing::warn!(
                "cannot save the prover's table {}: {error}",
                self.path.display()
            );
        }
        self.failing = outcome.is_err();
    }

    fn write(&mut self, count: usize, entry: impl Fn(usize) -> Element) -> io::Result<()> {
        if let Some(folder) = self.path.parent() {
            fs::create_dir_all(folder)?;
        }
        let mut file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(false)
            .open(&self.path)?;
        if file.metadata()?.len() < offset(self.stored) {
            self.stored = 0;
        }
        let start = if self.stored == 0 {
            0
        } else {
            offset(self.stored)
        };
        file.set_len(start)?;
        file.seek(SeekFrom::Start(start))?;
        if self.stored == 0 {
            file.write_all(&self.header)?;
        }
        while self.stored < count {
            let entry = entry(self.stored);
            file.write_all(
                &[
                    &entry.as_bytes()[..],
                    &checksum(self.stored, entry.as_bytes()),
                ]
                .concat(),
            )?;
            self.stored += 1;
        }
        Ok(())
    }
}
