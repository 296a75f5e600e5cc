//! What a start finds in the store, and how it puts the files in order.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use rocksdb::{DB, WriteBatch};

use super::records::{self, Append, Body, FileId, SetId, States, key};
use super::strays::{self, Stray};
use super::{Layout, Store, database};
use crate::base::disk::{self, At, Durability, StoreError};
use crate::base::failpoint;
use crate::consensus::Form;

/// What [`Store::open`] finds.
#[derive(Default)]
pub struct Contents {
    /// All that the file has, sound or not. Parents come before their children.
    pub headers: Vec<Header>,
    pub bodies: HashMap<BlockHash, Body>,
    /// The blocks that follow the last of `bodies` in each file, in the order of their arrival.
    pub strays: Vec<Stray>,
    pub failed: Vec<BlockHash>,
    pub skipped: Vec<BlockHash>,
    /// None in a new store.
    pub states: Option<States>,
}

/// What can still be read of a database that is about to be built again. Any part may be missing.
#[derive(Default)]
pub struct Salvage {
    pub states: Option<States>,
    pub bodies: HashMap<BlockHash, Body>,
    pub failed: Vec<BlockHash>,
}

impl Salvage {
    pub fn read(layout: &Layout, form: Form) -> Self {
        let Ok(db) = database::open_to_read(&layout.chainstate()) else {
            return Self::default();
        };
        Self {
            states: states(&db, form).ok().flatten(),
            bodies: bodies(&db).map_while(Result::ok).collect(),
            failed: marks(&db, key::FAILED).map_while(Result::ok).collect(),
        }
    }
}

fn states(db: &DB, form: Form) -> Result<Option<States>, StoreError> {
    let Some(value) = db.get([key::STATES])? else {
        return Ok(None);
    };
    States::decode(form, &value).map(Some).map_err(|error| {
        // A repair in the wrong form would throw every block away.
        let fits = |other: &Form| States::decode(*other, &value).is_ok();
        match Form::ALL.into_iter().find(fits) {
            Some(other) => StoreError::WrongForm(other.name()),
            None => error.into(),
        }
    })
}

fn bodies(db: &DB) -> impl Iterator<Item = Result<(BlockHash, Body), StoreError>> {
    database::rows(db, key::BODY).map(|row| {
        let (key, value) = row?;
        Ok((key::hash_of(&key)?, Body::decode(&value)?))
    })
}

fn marks(db: &DB, mark: u8) -> impl Iterator<Item = Result<BlockHash, StoreError>> {
    database::rows(db, mark).map(|row| Ok(key::hash_of(&row?.0)?))
}

/// Deletes the database. Its folder stays, since that may be a link or a mount point.
pub(super) fn delete_database(layout: &Layout, durability: Durability) -> Result<(), StoreError> {
    let folder = layout.chainstate();
    let entries = match fs::read_dir(&folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        Err(error) if error.kind() == io::ErrorKind::NotADirectory => {
            return disk::remove_file(&folder);
        }
        other => other.at(&folder)?,
    };
    let remove = |path: &Path| match path.is_dir() {
        true => fs::remove_dir_all(path).at(path),
        false => disk::remove_file(path),
    };
    // Without this file the rest counts for nothing, wherever a crash may come.
    remove(&folder.join(database::ROOT_FILE))?;
    durability.sync(&folder)?;
    failpoint::hit("repair.deleting")?;
    (entries.into_iter()).try_for_each(|entry| remove(&entry.at(&folder)?.path()))
}

impl Store {
    /// Replays the journal, and reads every row but the coins and the indexes.
    pub(super) fn recover(&self, form: Form) -> Result<Contents, StoreError> {
        self.replay_journal()?;
        let bodies: HashMap<_, _> = bodies(&self.db).collect::<Result<_, _>>()?;
        for row in database::rows(&self.db, key::HINTS) {
            records::decode_hints(&row?.1)?;
        }
        let states = states(&self.db, form)?;
        let in_use: Vec<SetId> = states.iter().flat_map(States::sets).collect();
        self.clear_other_sets(&in_use)?;
        Ok(Contents {
            headers: self.files.lock().read_headers()?,
            strays: self.strays(form, &records::ends(bodies.values()))?,
            bodies,
            failed: marks(&self.db, key::FAILED).collect::<Result<_, _>>()?,
            skipped: marks(&self.db, key::SKIPPED).collect::<Result<_, _>>()?,
            states,
        })
    }

    fn replay_journal(&self) -> Result<(), StoreError> {
        let mut files = self.files.lock();
        let mut batch = WriteBatch::default();
        for row in database::rows(&self.db, key::JOURNAL) {
            let (key, value) = row?;
            files.replay(&Append::decode(&value)?)?;
            batch.delete(key);
        }
        if !batch.is_empty() {
            files.sync()?;
            self.write(batch, true)?;
        }
        Ok(())
    }

    fn strays(&self, form: Form, ends: &HashMap<FileId, u64>) -> Result<Vec<Stray>, StoreError> {
        let mut found = Vec::new();
        for file in self.layout.block_files()? {
            let FileId::Blocks(segment) = file else {
                continue;
            };
            let (path, end) = (self.layout.path(file), ends.get(&file));
            let strays = strays::find(form, &path, segment, end.copied().unwrap_or(0))?;
            if !strays.is_empty() {
                // A commit is about to name them.
                self.durability.sync(&path)?;
                self.durability.sync(&self.layout.blocks)?;
            }
            found.extend(strays);
        }
        found.sort_by_key(|stray| stray.segment);
        Ok(found)
    }

    /// Leaves the header file with `headers` alone, of which `were_stored` says whether they are
    /// those that it was found with. It must be called before the first commit.
    pub fn settle_headers(&self, headers: &[Header], were_stored: bool) -> Result<(), StoreError> {
        let length = (headers.len() * Header::SIZE) as u64;
        let committed = match self.db.get([key::HEADER_BYTES])? {
            Some(value) => records::decode_length(&value)?,
            None => 0,
        };
        if !were_stored || length != committed {
            let path = self.layout.path(FileId::Headers);
            let new = path.with_extension("new");
            fs::write(&new, Vec::from_iter(headers.iter().flat_map(serialize))).at(&new)?;
            self.durability.publish(&new, &path)?;
            let mut batch = WriteBatch::default();
            batch.put([key::HEADER_BYTES], length.to_le_bytes());
            self.write(batch, true)?;
        }
        self.files.lock().trim(FileId::Headers, length).map(drop)
    }

    /// Cuts from the block and undo files all that follows the last of `bodies`. It must be called
    /// before the first append. Returns the length of each file that is too short for them.
    pub fn settle_blocks<'a>(
        &self,
        bodies: impl Iterator<Item = &'a Body>,
    ) -> Result<HashMap<FileId, u64>, StoreError> {
        let mut ends = records::ends(bodies);
        for file in self.layout.block_files()? {
            ends.entry(file).or_default();
        }
        let (mut files, mut short) = (self.files.lock(), HashMap::new());
        for (file, end) in ends {
            let length = files.trim(file, end)?;
            short.extend((length < end).then_some((file, length)));
        }
        Ok(short)
    }

    /// Copies the headers, the snapshots and the block files of `segments` into a new folder, which
    /// the node never reads. Returns that folder.
    pub fn set_aside(&self, segments: impl Iterator<Item = u32>) -> Result<PathBuf, StoreError> {
        let directory = &self.layout.directory;
        let mut folders = (1_u32..).map(|number| directory.join(format!("damaged-{number}")));
        let folder = folders.find(|it| !it.exists()).unwrap_or_default();
        fs::create_dir(&folder).at(&folder)?;
        let snapshots = fs::read_dir(self.layout.snapshots()).into_iter();
        let files = segments.map(FileId::Blocks).chain([FileId::Headers]);
        let paths = (files.map(|file| self.layout.path(file)))
            .chain(snapshots.flatten().flatten().map(|entry| entry.path()));
        for path in paths.filter(|path| path.is_file()) {
            let copy = folder.join(path.file_name().unwrap_or_default());
            fs::copy(&path, &copy).at(&copy)?;
            self.durability.sync(&copy)?;
        }
        self.durability.sync(&folder).map(|()| folder)
    }
}
