//! The settings of the chain and its storage.

use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

/// The flags of the chain and its storage.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("mocktime=<seconds>", "Start with the clock held at this time"),
    ("prune=<n>", "0: keep every block; 1: prune on request; a size: prune by snapshot (default)"),
    ("snapshotinterval=<n>", "Blocks between snapshots (default: 1000)"),
    ("snapshotconfirmations=<n>", "Blocks that confirm a snapshot (default: 500)"),
    ("rejoin", "Join again by snapshot when blocks cannot reach the best chain (default: on)"),
    ("assumevalid=0", "When joining, check the scripts and primes of buried blocks too"),
    ("txindex", "Index the transactions of the blocks held; alone, it implies -prune=0"),
];

/// When blocks below the confirmed snapshot are deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prune {
    /// Never.
    Archive,
    /// On `pruneblockchain`.
    Manual,
    /// As soon as the snapshot is confirmed.
    Automatic,
}

/// As in Core, the hash zero turns it off, however many of its digits are written. Any other hash
/// leaves it on: the blocks to skip follow from k, and not from a hash.
pub(super) fn read_assume_valid(
    settings: &Settings,
    notes: &mut Vec<String>,
) -> Result<bool, ConfigError> {
    let Some(setting) = settings.get("assumevalid") else {
        return Ok(true);
    };
    let digits = setting.text().strip_prefix("0x").unwrap_or(setting.text());
    if digits.len() > 64 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return Err(setting.invalid("0 or a block hash in hex"));
    }
    let is_on = digits.contains(|digit| digit != '0');
    if is_on && digits != "1" {
        notes.push(
            "-assumevalid: the hash is not used; a join skips the scripts of the blocks that \
             -snapshotconfirmations bury"
                .into(),
        );
    }
    Ok(is_on)
}

pub(super) fn read_prune(
    settings: &Settings,
    txindex: bool,
    notes: &mut Vec<String>,
) -> Result<Prune, ConfigError> {
    let size = settings.read("prune", "0, 1 or a size in MiB", |text| {
        text.parse::<u64>().ok()
    })?;
    Ok(match size {
        None if txindex => {
            notes.push("-txindex without -prune: this node keeps every block".into());
            Prune::Archive
        }
        None => Prune::Automatic,
        Some(0) => Prune::Archive,
        Some(1) => Prune::Manual,
        Some(size) => {
            notes.push(format!(
                "-prune={size}: the size is not used; blocks below the confirmed snapshot are pruned"
            ));
            Prune::Automatic
        }
    })
}
