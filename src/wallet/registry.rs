//! The wallets of one node: their directories, and which are loaded.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tracing::{info, warn};

use super::journal::Record;
use super::keys::{KeyRecord, Keys};
use super::{Settings, Wallet, WalletError};
use crate::base::disk::{At, Durability, StoreError};
use crate::config::Config;
use crate::consensus::BlockId;
use crate::engine::Engine;

/// The directory of the wallet whose name is empty. No other name starts with a dot.
const UNNAMED: &str = ".unnamed";
/// An empty file in the directory of each wallet that is loaded at start-up.
const STARTUP_MARK: &str = "load_on_startup";
const MAX_NAME_LENGTH: usize = 255;

/// What a new wallet starts with.
#[derive(Debug, Clone, Copy)]
pub struct NewWallet {
    /// It never holds private keys.
    pub watch_only: bool,
    /// It starts without descriptors.
    pub blank: bool,
}

pub struct Wallets {
    engine: Arc<Engine>,
    directory: PathBuf,
    settings: Settings,
    loaded: RwLock<Vec<Arc<Wallet>>>,
    /// Held while a wallet is made, loaded or unloaded.
    changing: Mutex<()>,
}

impl Wallets {
    /// Loads the wallets that `-wallet` names or that are marked for start-up. `directory` is
    /// `<datadir>/regtest`.
    pub fn open(
        engine: Arc<Engine>,
        directory: &Path,
        config: &Config,
    ) -> Result<Self, WalletError> {
        let config = &config.wallet;
        let wallets = Self {
            engine,
            directory: directory.join("wallets"),
            settings: config.into(),
            loaded: RwLock::default(),
            changing: Mutex::default(),
        };
        if config.disabled {
            return Ok(wallets);
        }
        let is_marked = |name: &String| {
            wallets
                .path(name)
                .is_ok_and(|p| p.join(STARTUP_MARK).exists())
        };
        let marked = wallets.stored()?.into_iter().filter(is_marked);
        for name in config.load.iter().cloned().chain(marked) {
            match wallets.load(&name) {
                Ok(_) | Err(WalletError::AlreadyLoaded(_)) => {}
                Err(error @ WalletError::NoFile(_)) => warn!("Skipping -wallet: {error}"),
                Err(error) => return Err(error),
            }
        }
        Ok(wallets)
    }

    /// Closes every wallet.
    pub fn shutdown(&self) {
        let _changing = self.changing.lock();
        let loaded = std::mem::take(&mut *self.loaded.write());
        for wallet in loaded {
            if let Err(error) = wallet.close() {
                warn!("Wallet {:?} was not closed cleanly: {error}", wallet.name());
            }
        }
    }

    /// The names of the loaded wallets, in the order of loading.
    pub fn names(&self) -> Vec<String> {
        self.loaded
            .read()
            .iter()
            .map(|wallet| wallet.name().to_owned())
            .collect()
    }

    /// The names of all wallets on the disk.
    pub fn stored(&self) -> Result<Vec<String>, StoreError> {
        let entries = match fs::read_dir(&self.directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            other => other.at(&self.directory)?,
        };
        let wallets = entries
            .flatten()
            .filter(|entry| holds_wallet(&entry.path()));
        let names = wallets.filter_map(|entry| entry.file_name().into_string().ok());
        let mut names: Vec<_> = names
            .map(|name| if name == UNNAMED { String::new() } else { name })
            .collect();
        names.sort();
        Ok(names)
    }

    /// The wallet called `name`; without a name, the only one that is loaded.
    pub fn get(&self, name: Option<&str>) -> Result<Arc<Wallet>, WalletError> {
        match (name, &self.loaded.read()[..]) {
            (Some(name), all) => all
                .iter()
                .find(|w| w.name() == name)
                .cloned()
                .ok_or(WalletError::NotLoaded),
            (None, [only]) => Ok(Arc::clone(only)),
            (None, []) => Err(WalletError::NoneLoaded),
            (None, _) => Err(WalletError::NotSpecified),
        }
    }

    /// Makes a wallet and loads it.
    pub fn create(&self, name: &str, new: NewWallet) -> Result<(), WalletError> {
        let _changing = self.changing.lock();
        let path = self.path(name)?;
        if holds_wallet(&path) || self.get(Some(name)).is_ok() {
            return Err(WalletError::Exists(path));
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&path)
            .at(&path)?;
        for parent in path.ancestors().skip(1).take(2) {
            Durability::Synced.sync(parent)?;
        }
        // Fresh keys have no past to search.
        let tip = self.engine.chain.read().tip().id();
        Keys::create(&path, new.watch_only, new.blank, self.engine.clock.now())?;
        self.start(name, &path, Some(tip)).map(drop)
    }

    /// Loads a wallet, brings it to the tip, and returns any warnings.
    pub fn load(&self, name: &str) -> Result<Vec<String>, WalletError> {
        let _changing = self.changing.lock();
        let path = self.path(name)?;
        if self.get(Some(name)).is_ok() {
            return Err(WalletError::AlreadyLoaded(name.into()));
        }
        if !holds_wallet(&path) {
            return Err(WalletError::NoFile(path));
        }
        self.start(name, &path, None)
    }

    fn start(
        &self,
        name: &str,
        path: &Path,
        born_at: Option<BlockId>,
    ) -> Result<Vec<String>, WalletError> {
        let (wallet, warnings) =
            Wallet::open(name, path, Arc::clone(&self.engine), self.settings, born_at)?;
        let wallet = Arc::new(wallet);
        // It hears of every new transaction by now, so one pass over the mempool misses none.
        wallet.sync_with_mempool()?;
        wallet.start().at(path)?;
        self.loaded.write().push(wallet);
        info!("Loaded wallet {name:?}");
        warnings
            .iter()
            .for_each(|warning| warn!("Wallet {name:?}: {warning}"));
        Ok(warnings)
    }

    pub fn unload(&self, name: &str) -> Result<(), WalletError> {
        let _changing = self.changing.lock();
        let wallet = self.get(Some(name))?;
        self.loaded.write().retain(|wallet| wallet.name() != name);
        Ok(wallet.close()?)
    }

    /// Sets whether the node loads a wallet when it starts.
    pub fn set_load_on_startup(&self, name: &str, wanted: bool) -> Result<(), WalletError> {
        let directory = self.path(name)?;
        let mark = directory.join(STARTUP_MARK);
        match (wanted, mark.exists()) {
            (true, false) => fs::write(&mark, []).at(&mark)?,
            (false, true) => fs::remove_file(&mark).at(&mark)?,
            _ => return Ok(()),
        }
        Ok(Durability::Synced.sync(&directory)?)
    }

    /// A name is one directory inside the wallets' own, never a path.
    fn path(&self, name: &str) -> Result<PathBuf, WalletError> {
        let why = if name.contains(['/', '\\']) {
            "it is a path; wallets are named directories inside the data directory's wallets/"
        } else if name.starts_with('.') {
            "it starts with a dot"
        } else if name.contains(char::is_control) {
            "it has a control character"
        } else if name.len() > MAX_NAME_LENGTH {
            "it is longer than 255 bytes"
        } else {
            return Ok(self
                .directory
                .join(if name.is_empty() { UNNAMED } else { name }));
        };
        Err(WalletError::Name {
            name: name.chars().take(MAX_NAME_LENGTH).collect(),
            why,
        })
    }
}

fn holds_wallet(directory: &Path) -> bool {
    directory.join(KeyRecord::KIND).exists()
}
