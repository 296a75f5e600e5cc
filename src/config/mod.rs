//! The node's settings, from bitcoind's flags and `bitcoin.conf`.

mod address;
mod chain;
mod client;
mod environment;
mod error;
mod file;
mod flags;
mod indexes;
mod mempool;
mod network;
mod process;
mod rpc;
mod settings;
#[cfg(test)]
mod tests;
mod wallet;
mod zmq;

use std::ffi::{OsStr, OsString};
use std::num::NonZeroU32;
use std::path::PathBuf;

use bitcoin::Work;
use secureprune_bitcoin::form::Form;

pub use address::subnet;
pub use chain::{ChainCheck, CheckDepth, Prune, Reindex, RulesConfig, ShareChoice, StorageConfig};
pub use client::ClientConfig;
pub use environment::default_flags;
pub use error::ConfigError;
pub use file::decode_text;
pub use indexes::IndexConfig;
pub use mempool::MempoolConfig;
pub use network::{
    DEFAULT_PEER_PORT, Endpoint, NetConfig, Network, Permissions, Reach, Whitelist, is_routable,
};
pub use process::ProcessConfig;
pub use rpc::{HashedUser, Login, RpcConfig};
use settings::Settings;
pub use settings::default_datadir;
pub use wallet::WalletConfig;
pub use zmq::{Publication, Topic};

#[derive(Clone, Debug)]
pub struct Config {
    /// `<datadir>/regtest`, absolute. It need not exist yet.
    pub chain_dir: PathBuf,
    /// The form that is asked for. A data directory has its own.
    pub commitment: Option<Form>,
    pub commit_interval: u32,
    pub rules: RulesConfig,
    pub prune: Prune,
    pub history_share: Option<ShareChoice>,
    /// Δs.
    pub snapshot_interval: NonZeroU32,
    /// k.
    pub snapshot_confirmations: NonZeroU32,
    pub rejoin: bool,
    /// A join may skip the buried blocks of its tail.
    pub assume_valid: bool,
    pub indexes: IndexConfig,
    /// Seconds since 1970.
    pub mock_time: Option<u64>,
    /// In seconds. With an older tip, the node has not caught up.
    max_tip_age: u64,
    pub storage: StorageConfig,
    pub net: NetConfig,
    pub rpc: RpcConfig,
    pub zmq: Vec<Publication>,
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
    /// Whether a tip with this time stamp and chain work ends the initial sync, at the time `now`.
    pub fn is_current(&self, time: u32, work: Work, now: u64) -> bool {
        now.saturating_sub(time.into()) <= self.max_tip_age && work >= self.net.minimum_chain_work
    }

    /// Refuses the settings that a chain of this `form` cannot have.
    pub fn check_form(&self, form: Form) -> Result<(), ConfigError> {
        match (form, self.commit_interval) {
            (Form::Header, 0 | 2..) => Err(ConfigError::CommitInterval),
            _ => Ok(()),
        }
    }

    /// Reads the flags in `args`, those in `SECUREPRUNE_ARGS`, and the configuration files that they
    /// lead to. Writes nothing.
    pub fn load(args: &[OsString]) -> Result<Self, ConfigError> {
        Self::load_over(args, &default_flags())
    }

    /// [`Self::load`], with `defaults` as the value of `SECUREPRUNE_ARGS`.
    pub fn load_over(args: &[OsString], defaults: &OsStr) -> Result<Self, ConfigError> {
        let mut settings = Settings::from_args(args, &flags::known())?;
        settings.add_defaults(defaults)?;
        settings.read_files()?;
        if !selects_regtest(&settings)? {
            return Err(ConfigError::NoChain);
        }
        settings.check_sections()?;
        let mut notes = settings.notes.take();
        notes.extend(settings.describe_defaults());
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
        // A block file spans one interval, and Core keeps 288 blocks.
        let (interval, confirmations) = match settings.lenient_switch("fastprune") {
            Some(true) => (100, 288),
            _ => (1000, 500),
        };
        let indexes = IndexConfig::read(&settings)?;
        let prune = chain::read_prune(&settings, indexes.transactions, &mut notes)?;
        Ok(Self {
            chain_dir: settings.chain_dir(),
            prune,
            history_share: ShareChoice::read(&settings, prune, &mut notes)?,
            commitment: settings.read("commitment", "header or coinbase", |it| it.parse().ok())?,
            commit_interval: settings.number("commitinterval")?.unwrap_or(1),
            rules: RulesConfig::read(&settings)?,
            snapshot_interval: blocks("snapshotinterval", interval)?,
            snapshot_confirmations: blocks("snapshotconfirmations", confirmations)?,
            rejoin: settings.switch("rejoin")?.unwrap_or(true),
            assume_valid: chain::read_assume_valid(&settings, &mut notes)?,
            indexes,
            mock_time: settings.number("mocktime")?.filter(|&time| time != 0),
            max_tip_age: (settings.lenient(|it| it.number("maxtipage"))).unwrap_or(86_400),
            storage: StorageConfig::read(&settings),
            net: NetConfig::read(&settings)?,
            rpc: RpcConfig::read(&settings, &mut notes)?,
            zmq: Publication::read(&settings)?,
            mempool: MempoolConfig::read(&settings)?,
            wallet: WalletConfig::read(&settings)?,
            process: ProcessConfig::read(&settings)?,
            notes: [notes, settings.notes.take()].concat(),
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
        if let Some(setting) = settings.get(name)
            && setting.text() != "0"
        {
            let origin = setting.origin.clone();
            return Err(ConfigError::Unsupported {
                name,
                reason,
                origin,
            });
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
