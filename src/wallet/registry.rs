//! The wallets of one node: their directories, and which are loaded.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use tracing::{info, warn};

use super::backup::Backup;
use super::history::HistoryRecord;
use super::journal::Record;
use super::keys::{KeyRecord, Keys};
use super::startup::{self, StartupError};
use super::{BackupError, NewWallet, Search, Settings, Wallet, WalletError};
use crate::base::disk::{At, Durability, StoreError};
use crate::config::{Config, WalletConfig};
use crate::engine::Engine;

/// The directory of the wallet whose name is empty.
const UNNAMED: &str = ".unnamed";
/// The file of a Bitcoin Core wallet, whose directory is left alone.
const CORE_WALLET: &str = "wallet.dat";
const MAX_NAME_LENGTH: usize = 255;

pub struct Wallets {
    engine: Arc<Engine>,
    /// Where new wallets go.
    directory: PathBuf,
    /// The default place, if `-walletdir` names another. Wallets that are there already are found too.
    fallback: Option<PathBuf>,
    config: WalletConfig,
    settings: Arc<Settings>,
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
        let (settings, config) = (Arc::new(config.into()), &config.wallet);
        let default = directory.join("wallets");
        let directory = config.directory.clone().unwrap_or_else(|| default.clone());
        let wallets = Self {
            engine,
            fallback: (default != directory).then_some(default),
            directory,
            config: config.clone(),
            settings,
            loaded: RwLock::default(),
            changing: Mutex::default(),
        };
        if !config.disabled {
            wallets
                .load_at_start()
                .inspect_err(|_| wallets.shutdown())?;
        }
        Ok(wallets)
    }

    fn load_at_start(&self) -> Result<(), WalletError> {
        if let Some(fallback) = &self.fallback {
            for name in names_in(fallback)? {
                let (fallback, path) = (fallback.display(), self.path(&name));
                let path = path.as_deref().unwrap_or(Path::new("")).display();
                warn!(
                    "Wallet {name:?} is in {fallback}, outside -walletdir. That name opens {path}"
                );
            }
        }
        let search = if self.config.rescan {
            Search::All
        } else {
            Search::Unread
        };
        for name in self.config.load.iter().cloned().chain(self.marked()?) {
            match self.load_with(&name, search) {
                Ok(_) | Err(WalletError::AlreadyLoaded(_)) => {}
                Err(WalletError::Interrupted) => break,
                Err(error @ WalletError::NoFile(_)) => warn!("Skipping -wallet: {error}"),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// The wallets that `load_on_startup` has chosen.
    fn marked(&self) -> Result<Vec<String>, StoreError> {
        let file = self.config.settings_file.path.as_ref();
        let Some(file) = file.filter(|_| self.config.load_marked) else {
            return Ok(Vec::new());
        };
        let mut listed = startup::listed(file).unwrap_or_else(|fault| {
            warn!("Going on without the settings file: {fault}");
            Vec::new()
        });
        listed.retain(|name| self.path(name).inspect_err(|e| warn!("{e}")).is_ok());
        let mut names = self.stored()?;
        names.retain(|name| self.path(name).is_ok_and(|path| startup::is_marked(&path)));
        Ok([listed, names].concat())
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

    /// Waits until every wallet has taken in the chain and the mempool as they are now.
    pub fn catch_up(&self) {
        for wallet in self.all() {
            wallet.follow_or_warn();
        }
    }

    /// Lets the wallets resend without waiting for their timers, after the clock has jumped.
    pub fn resend_due(&self) {
        for wallet in self.all() {
            wallet.resend_if_due();
        }
    }

    /// A copy of the list, so that a busy wallet keeps none from being loaded.
    fn all(&self) -> Vec<Arc<Wallet>> {
        self.loaded.read().clone()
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
        let mut names = names_in(&self.directory)?;
        if let Some(fallback) = &self.fallback {
            names.extend(names_in(fallback)?);
        }
        Ok(Vec::from_iter(names))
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
    pub fn create(&self, name: &str, new: NewWallet<'_>) -> Result<(), WalletError> {
        let _changing = self.changing.lock();
        let path = self.make_directory(name)?;
        // Fresh keys have no past to search.
        let tip = self.engine.chain.read().tip().id();
        Keys::create(&path, new, self.engine.clock.now())?;
        self.start(name, &path, Search::Nothing(tip)).map(drop)
    }

    /// Makes a wallet from the backup in `file`, loads it, and returns any warnings.
    pub fn restore(&self, name: &str, file: &Path) -> Result<Vec<String>, WalletError> {
        let _changing = self.changing.lock();
        let backup = Backup::read(file)?;
        let path = self.make_directory(name).map_err(|error| match error {
            WalletError::Exists(path) => BackupError::Exists(path).into(),
            other => other,
        })?;
        let unpacked = backup.unpack(&path).map_err(WalletError::from);
        let loaded = unpacked.and_then(|()| self.start(name, &path, Search::Unread));
        if !matches!(loaded, Ok(_) | Err(WalletError::Interrupted)) {
            Backup::remove_from(&path);
        }
        loaded
    }

    /// The directory for a new wallet.
    fn make_directory(&self, name: &str) -> Result<PathBuf, WalletError> {
        let path = self.path(name)?;
        if holds_wallet(&path) || path.join(CORE_WALLET).exists() || self.get(Some(name)).is_ok() {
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
        Ok(path)
    }

    /// Loads a wallet, brings it to the tip, and returns any warnings.
    pub fn load(&self, name: &str) -> Result<Vec<String>, WalletError> {
        self.load_with(name, Search::Unread)
    }

    fn load_with(&self, name: &str, search: Search) -> Result<Vec<String>, WalletError> {
        let _changing = self.changing.lock();
        let path = self.path(name)?;
        if self.get(Some(name)).is_ok() {
            return Err(WalletError::AlreadyLoaded(name.into()));
        }
        if !holds_wallet(&path) {
            return Err(WalletError::NoFile(path));
        }
        self.start(name, &path, search)
    }

    fn start(&self, name: &str, path: &Path, search: Search) -> Result<Vec<String>, WalletError> {
        let (engine, settings) = (Arc::clone(&self.engine), Arc::clone(&self.settings));
        let (wallet, warnings) = Wallet::open(name, path, engine, settings, search)?;
        let wallet = Arc::new(wallet);
        // It hears of every new transaction by now, so one pass over the mempool misses none.
        wallet.sync_with_mempool()?;
        wallet
            .start()
            .inspect_err(|_| drop(wallet.close()))
            .at(path)?;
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
    pub fn set_load_on_startup(&self, name: &str, wanted: bool) -> Result<(), StartupError> {
        let _changing = self.changing.lock();
        // No wallet has a name that gives no path.
        self.path(name).map_or(Ok(()), |directory| {
            startup::choose(&self.config, name, &directory, wanted)
        })
    }

    /// A name is one directory inside the wallets' own, never a path.
    fn path(&self, name: &str) -> Result<PathBuf, WalletError> {
        let why = if name.contains('/') {
            "it is a path; wallets are named directories inside the wallet directory"
        } else if [".", "..", UNNAMED].contains(&name) {
            "it is reserved"
        } else if name.contains('\0') {
            "it has a zero byte"
        } else if name.len() > MAX_NAME_LENGTH {
            "it is longer than 255 bytes"
        } else {
            let name = if name.is_empty() { UNNAMED } else { name };
            let (own, old) = (self.directory.join(name), self.fallback.as_ref());
            let old = old.map(|directory| directory.join(name));
            let old = old.filter(|old| !holds_wallet(&own) && holds_wallet(old));
            return Ok(old.unwrap_or(own));
        };
        Err(WalletError::Name {
            name: name.chars().take(MAX_NAME_LENGTH).collect(),
            why,
        })
    }
}

/// A history alone counts, so that a wallet which has lost its keys is refused and not replaced.
pub(super) fn holds_wallet(directory: &Path) -> bool {
    let files = [KeyRecord::KIND, HistoryRecord::KIND];
    files.iter().any(|file| directory.join(file).exists())
}

fn names_in(directory: &Path) -> Result<BTreeSet<String>, StoreError> {
    let entries = match fs::read_dir(directory) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(BTreeSet::new());
        }
        other => other.at(directory)?,
    };
    let wallets = entries.flatten().filter(|e| holds_wallet(&e.path()));
    let names = wallets.filter_map(|entry| entry.file_name().into_string().ok());
    let names = names.map(|name| if name == UNNAMED { String::new() } else { name });
    Ok(names.collect())
}
