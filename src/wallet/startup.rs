//! Which wallets are loaded at start-up: those with a mark in their directory, and those in the
//! `wallet` list of the settings file. A new choice goes into that file if `-settings` names one.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use serde_json::{Map, Value};

use crate::base::disk::{self, At, Durability, StoreError};
use crate::config::WalletConfig;

/// An empty file in a wallet's directory.
const MARK: &str = "load_on_startup";
const LIST: &str = "wallet";

#[derive(Debug, thiserror::Error)]
pub enum StartupError {
    #[error("-nosettings is set")]
    Disabled,
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(super) fn is_marked(directory: &Path) -> bool {
    directory.join(MARK).exists()
}

/// The names in the settings file at `path`.
pub(super) fn listed(path: &Path) -> Result<Vec<String>, StoreError> {
    Ok(names(&read(path)?))
}

/// Sets whether the wallet `name` in `directory` is loaded.
pub(super) fn choose(
    config: &WalletConfig,
    name: &str,
    directory: &Path,
    wanted: bool,
) -> Result<(), StartupError> {
    let file = &config.settings_file;
    let path = file.path.as_deref().ok_or(StartupError::Disabled)?;
    let mark = directory.join(MARK);
    if !wanted {
        disk::remove_file(&mark)?;
    } else if file.is_default {
        fs::write(&mark, []).at(&mark)?;
    }
    Durability::Synced.sync(directory)?;
    if !(wanted && file.is_default) {
        set_listed(path, name, wanted)?;
    }
    Ok(())
}

/// The file's other members stay as they are.
fn set_listed(path: &Path, name: &str, wanted: bool) -> Result<(), StoreError> {
    let mut settings = read(path)?;
    let mut names = names(&settings);
    if names.iter().any(|listed| listed == name) == wanted {
        return Ok(());
    }
    names.retain(|listed| listed != name);
    names.extend(wanted.then(|| name.into()));
    settings.insert(LIST.into(), names.into());
    let mut new = path.as_os_str().to_owned();
    new.push(".tmp");
    fs::write(&new, format!("{:#}\n", Value::Object(settings))).at(new.as_ref())?;
    Durability::Synced.publish(new.as_ref(), path)
}

fn read(path: &Path) -> Result<Map<String, Value>, StoreError> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Map::new()),
        bytes => serde_json::from_slice(&bytes.at(path)?)
            .map_err(|why| StoreError::damaged(path.display(), why)),
    }
}

fn names(settings: &Map<String, Value>) -> Vec<String> {
    let list = settings.get(LIST).and_then(Value::as_array).into_iter();
    let names = list.flatten().filter_map(Value::as_str);
    names.map(Into::into).collect()
}
