//! The light client's folder, which several processes may use at once.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::base::disk::{At, Durability, StoreError};

#[derive(Clone)]
pub struct Directory(PathBuf);

impl Directory {
    /// Opens `<datadir>/light`, and makes it if it is not there.
    pub fn open(datadir: &Path) -> Result<Self, StoreError> {
        let path = datadir.join("light");
        fs::create_dir_all(&path).at(&path)?;
        Ok(Self(path))
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Keeps other writers out until the result is dropped. Nobody holds it while waiting for a peer.
    pub fn lock(&self) -> Result<File, StoreError> {
        let path = self.file(".lock");
        let file = File::options()
            .append(true)
            .create(true)
            .open(&path)
            .at(&path)?;
        file.lock().at(&path)?;
        Ok(file)
    }

    /// A file's bytes, if it exists.
    pub fn read(&self, name: &str) -> Result<Option<Vec<u8>>, StoreError> {
        let path = self.file(name);
        let is_missing = |error: &io::Error| error.kind() == ErrorKind::NotFound;
        match fs::read(&path) {
            Err(error) if is_missing(&error) => Ok(None),
            other => other.map(Some).at(&path),
        }
    }

    /// Replaces a file, so that a crash leaves the old bytes or the new. The caller holds the lock.
    pub fn replace(&self, name: &str, bytes: &[u8]) -> Result<(), StoreError> {
        let (path, draft) = (self.file(name), self.file(name).with_extension("new"));
        fs::write(&draft, bytes).at(&draft)?;
        Durability::Synced.publish(&draft, &path)
    }
}
