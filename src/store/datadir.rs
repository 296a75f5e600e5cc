//! The data directory as a whole: its format version, its commitment form and its lock.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use super::{Layout, upgrade};
use crate::base::disk::{At, Durability, StoreError};
use crate::consensus::Form;

/// The version of everything under `docs/architecture.md`, "Data directory".
const VERSION: u32 = 2;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "secureprune data directory ";
/// Follows the version in the coinbase form.
const COINBASE_SUFFIX: &str = " coinbase";

/// Why a data directory cannot be used. It has been left as it was.
#[derive(Debug, thiserror::Error)]
pub enum DataDirError {
    #[error(
        "Cannot obtain a lock on directory {}. securePrune is probably already running.",
        .0.display()
    )]
    InUse(PathBuf),
    #[error(
        "{} has data format {found}, from a later securePrune; this one reads format {VERSION}. \
         Upgrade, or choose another -datadir.",
        path.display()
    )]
    LaterFormat { path: PathBuf, found: u32 },
    #[error(
        "{} belongs to another program: it holds {entry:?} and no securePrune {FORMAT_FILE} file. \
         Choose another -datadir; `secureprune import` copies a Bitcoin Core chain.",
        path.display()
    )]
    Foreign { path: PathBuf, entry: String },
    #[error(
        "{} is missing or damaged: it does not name a securePrune data format. If no later \
         securePrune has used this directory, write this line in it, with \"{COINBASE_SUFFIX}\" at \
         its end if the chain has -commitment=coinbase: {FORMAT_PREFIX}{VERSION}",
        .0.display()
    )]
    UnknownFormat(PathBuf),
    #[error(
        "{} holds a chain with -commitment={found}, and the two forms have different blocks. Start \
         without -commitment={asked}, or choose another -datadir.",
        path.display()
    )]
    OtherForm {
        path: PathBuf,
        found: Form,
        asked: Form,
    },
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A data directory that is ours, locked until this value is dropped.
pub struct DataDir {
    path: PathBuf,
    pub form: Form,
    _lock: File,
}

impl DataDir {
    /// The form to open `path` in: its own, or for a new one that which is `asked`. Writes nothing.
    pub fn form_of(path: &Path, asked: Option<Form>) -> Result<Form, DataDirError> {
        match (stored_form(path)?, asked) {
            (Some(found), Some(asked)) if found != asked => Err(DataDirError::OtherForm {
                path: path.to_owned(),
                found,
                asked,
            }),
            (found, _) => Ok(found.or(asked).unwrap_or_default()),
        }
    }

    /// Checks and locks `path`, which is `<datadir>/regtest`, and makes it if it is not there.
    pub fn lock(path: &Path, form: Form) -> Result<Self, DataDirError> {
        Self::form_of(path, Some(form))?;
        fs::create_dir_all(path).at(path)?;
        let lock_path = path.join(".lock");
        let lock = File::options().append(true).create(true).open(&lock_path);
        let lock = lock.at(&lock_path)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(DataDirError::InUse(path.to_owned())),
            Err(TryLockError::Error(error)) => Err(error).at(&lock_path)?,
        }
        // Another node may have come and gone meanwhile.
        Self::form_of(path, Some(form))?;
        let layout = Layout::new(path, None);
        // First of all, so that an earlier securePrune refuses a directory whose files have moved.
        write_format(path, form)?;
        write_format(&layout.block_index(), form)?;
        upgrade::move_old_files(&layout)?;
        // A link that leads nowhere is the wallets' to report.
        let _ = fs::create_dir(path.join("wallets"));
        Ok(Self {
            path: path.to_owned(),
            form,
            _lock: lock,
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// Makes `folder` and the format file in it, unless that is as it should be.
fn write_format(folder: &Path, form: Form) -> Result<(), StoreError> {
    let suffix = match form {
        Form::Header => "",
        Form::Coinbase => COINBASE_SUFFIX,
    };
    let (file, line) = (
        folder.join(FORMAT_FILE),
        format!("{FORMAT_PREFIX}{VERSION}{suffix}\n"),
    );
    if fs::read(&file).is_ok_and(|text| text == line.as_bytes()) {
        return Ok(());
    }
    fs::create_dir_all(folder).at(folder)?;
    let new = file.with_extension("new");
    fs::write(&new, line).at(&new)?;
    Durability::Synced.publish(&new, &file)?;
    folder
        .parent()
        .map_or(Ok(()), |parent| Durability::Synced.sync(parent))
}

/// The form of `path`, if it is in our format. None if it is free to be taken.
fn stored_form(path: &Path) -> Result<Option<Form>, DataDirError> {
    let (file, index) = (
        path.join(FORMAT_FILE),
        Layout::new(path, None).block_index(),
    );
    // A copy of the chain's folders alone has only the second.
    let copy = index.join(FORMAT_FILE);
    let source = if !file.exists() && copy.exists() {
        &copy
    } else {
        &file
    };
    let text = match fs::read(source) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return match [path, &index]
                .iter()
                .any(|it| it.join("headers.dat").exists())
            {
                true => Err(DataDirError::UnknownFormat(file)),
                false => check_unused(path).map(|()| None),
            };
        }
        other => other.at(source)?,
    };
    let text = String::from_utf8_lossy(&text);
    let (line, form) = match text.trim().strip_suffix(COINBASE_SUFFIX) {
        Some(line) => (line, Form::Coinbase),
        None => (text.trim(), Form::Header),
    };
    match line.strip_prefix(FORMAT_PREFIX).map(str::parse) {
        Some(Ok(1..=VERSION)) => Ok(Some(form)),
        Some(Ok(found)) if found > VERSION => Err(DataDirError::LaterFormat {
            path: path.to_owned(),
            found,
        }),
        _ => Err(DataDirError::UnknownFormat(file)),
    }
}

fn check_unused(path: &Path) -> Result<(), DataDirError> {
    let foreign = |path: &Path, entry: &str| DataDirError::Foreign {
        path: path.to_owned(),
        entry: entry.to_owned(),
    };
    // Bitcoin Core keeps its main chain one level up.
    if let Some(parent) = path.parent().filter(|p| p.join("chainstate").is_dir()) {
        return Err(foreign(parent, "chainstate"));
    }
    let entries = match fs::read_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        other => other.at(path)?,
    };
    for entry in entries {
        let entry = entry.at(path)?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let harmless = matches!(&*name, ".lock" | "FORMAT.new" | "lost+found")
            || [".conf", ".log"].iter().any(|end| name.ends_with(end))
            || fs::read_dir(entry.path()).is_ok_and(|mut inner| inner.next().is_none());
        if !harmless {
            return Err(foreign(path, &name));
        }
    }
    Ok(())
}
