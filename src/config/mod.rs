//! The node's settings, from bitcoind's flags and `bitcoin.conf`.

mod address;
mod client;
mod error;
mod file;
mod flags;
mod network;
mod policy;
mod settings;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::num::NonZeroU32;
use std::path::PathBuf;

pub use address::subnet;
pub use client::ClientConfig;
pub use error::ConfigError;
pub use file::decode_text;
pub use network::{DEFAULT_PEER_PORT, HashedUser, Login, NetConfig, RpcConfig, Topic};
pub use policy::{MempoolConfig, WalletConfig};
use settings::Settings;
pub use settings::default_datadir;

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

/// How the process runs and what it reports.
#[derive(Clone, Debug)]
pub struct ProcessConfig {
    pub daemon: bool,
    pub pid_file: Option<PathBuf>,
    pub log_file: Option<PathBuf>,
    pub shrink_log: bool,
    pub print_to_console: bool,
    pub debug: bool,
    pub block_notify: Option<String>,
    pub startup_notify: Option<String>,
    pub shutdown_notify: Vec<String>,
    pub stop_at_height: Option<u32>,
}

impl ProcessConfig {
    fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let daemon_wait = settings.switch("daemonwait")?.unwrap_or(false);
        let daemon = daemon_wait || settings.switch("daemon")?.unwrap_or(false);
        let debug = settings
            .strings("debug")
            .last()
            .is_some_and(|c| c != "0" && c != "none");
        Ok(Self {
            daemon,
            pid_file: settings.file("pid", "bitcoind.pid"),
            log_file: settings.file("debuglogfile", "debug.log"),
            shrink_log: settings.switch("shrinkdebugfile")?.unwrap_or(!debug),
            print_to_console: settings.switch("printtoconsole")?.unwrap_or(!daemon),
            debug,
            block_notify: settings.string("blocknotify").map(Into::into),
            startup_notify: settings.string("startupnotify").map(Into::into),
            shutdown_notify: settings.strings("shutdownnotify"),
            stop_at_height: settings
                .number("stopatheight")?
                .filter(|&height| height != 0),
        })
    }
}

#[derive(Clone, Debug)]
pub struct Config {
    /// `<datadir>/regtest`, absolute. It need not exist yet.
    pub chain_dir: PathBuf,
    pub prune: Prune,
    /// Δs.
    pub snapshot_interval: NonZeroU32,
    /// k.
    pub snapshot_confirmations: NonZeroU32,
    pub rejoin: bool,
    /// A join may skip the buried blocks of its tail.
    pub assume_valid: bool,
    pub txindex: bool,
    /// Seconds since 1970.
    pub mock_time: Option<u64>,
    pub net: NetConfig,
    pub rpc: RpcConfig,
    pub zmq: Vec<(Topic, String)>,
    pub mempool: MempoolConfig,
    pub wallet: WalletConfig,
    pub process: ProcessConfig,
    /// What the log should say about the configuration.
    pub notes: Vec<String>,
}

/// The text that `-help` or `-version` asks for, if `args` has either.
pub fn requested_text(args: &[OsString]) -> Result<Option<String>, ConfigError> {
    let settings = Settings::from_args(args, &flags::known())?;
    let asks = |name| settings.string(name).is_some();
    Ok(if asks("version") {
        Some(format!(
            "securePrune version v{}\n",
            env!("CARGO_PKG_VERSION")
        ))
    } else {
        (asks("help") || flags::HELP_ALIASES.into_iter().any(asks)).then(flags::help)
    })
}

impl Config {
    /// Reads the flags in `args` and the configuration files that they lead to. Writes nothing.
    pub fn load(args: &[OsString]) -> Result<Self, ConfigError> {
        let mut settings = Settings::from_args(args, &flags::known())?;
        settings.read_files()?;
        if !selects_regtest(&settings)? {
            return Err(ConfigError::NoChain);
        }
        settings.check_sections()?;
        let mut notes = std::mem::take(&mut settings.notes);
        review_unused(&settings, &mut notes)?;

        let blocks = |name, default| {
            let count =
                settings.read(name, "a number of blocks, at least 1", |t| t.parse().ok())?;
            Ok::<_, ConfigError>(
                count
                    .or(NonZeroU32::new(default))
                    .expect("no default is zero"),
            )
        };
        let txindex = settings.switch("txindex")?.unwrap_or(false);
        Ok(Self {
            chain_dir: settings.chain_dir(),
            prune: read_prune(&settings, txindex, &mut notes)?,
            snapshot_interval: blocks("snapshotinterval", 1000)?,
            snapshot_confirmations: blocks("snapshotconfirmations", 500)?,
            rejoin: settings.switch("rejoin")?.unwrap_or(true),
            assume_valid: read_assume_valid(&settings, &mut notes)?,
            txindex,
            mock_time: settings.number("mocktime")?.filter(|&time| time != 0),
            net: NetConfig::read(&settings)?,
            rpc: RpcConfig::read(&settings, &mut notes)?,
            zmq: Topic::read(&settings)?,
            mempool: MempoolConfig::read(&settings)?,
            wallet: WalletConfig::read(&settings)?,
            process: ProcessConfig::read(&settings)?,
            notes,
        })
    }
}

/// Whether regtest is named. Naming any other chain is an error.
fn selects_regtest(settings: &Settings) -> Result<bool, ConfigError> {
    for name in flags::OTHER_CHAINS {
        if settings.switch(name)? == Some(true) {
            return Err(ConfigError::OtherChain(format!("-{name}")));
        }
    }
    match settings.string("chain") {
        Some("regtest") => Ok(true),
        Some(other) => Err(ConfigError::OtherChain(format!("-chain={other}"))),
        None => Ok(settings.switch("regtest")? == Some(true)),
    }
}

/// Refuses the options that must not be ignored, and notes those that are.
fn review_unused(settings: &Settings, notes: &mut Vec<String>) -> Result<(), ConfigError> {
    for &(name, reason) in flags::REFUSED {
        let harmless: &[&str] = match name {
            "walletbroadcast" => &["", "1"],
            "proxy" => &["", "0"],
            _ => &["0"],
        };
        if settings
            .get(name)
            .is_some_and(|setting| !harmless.contains(&setting.text()))
        {
            return Err(ConfigError::Unsupported { name, reason });
        }
    }
    let ignored = flags::ignored().filter(|name| settings.get(name).is_some());
    let ignored: Vec<_> = ignored.map(|name| format!("-{name}")).collect();
    if !ignored.is_empty() {
        notes.push(format!(
            "Ignoring options with no effect here: {}",
            ignored.join(" ")
        ));
    }
    // As in Core, a file may hold the options of other programs, such as bitcoin-cli.
    let known = flags::known();
    for unknown in settings.all().iter().filter(|s| !flags::exists(&s.name)) {
        let (name, origin) = (&unknown.name, &unknown.origin);
        let advice = settings::advice(name, &known);
        notes.push(format!(
            "Ignoring unknown configuration value {name} {origin}: {advice}"
        ));
    }
    Ok(())
}

/// As in Core, the hash zero turns it off, however many of its digits are written. Any other hash
/// leaves it on: the blocks to skip follow from k, and not from a hash.
fn read_assume_valid(settings: &Settings, notes: &mut Vec<String>) -> Result<bool, ConfigError> {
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

fn read_prune(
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
