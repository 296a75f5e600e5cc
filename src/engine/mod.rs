//! The node without its threads and sockets. Every method blocks, so a simulation can run it too.

#[cfg(test)]
mod backlog_tests;
#[cfg(test)]
mod block_tests;
mod blocks;
pub mod coinproof;
mod events;
mod history;
#[cfg(test)]
mod index_tests;
mod indexes;
mod install;
mod marks;
pub mod miner;
pub mod packages;
mod repair;
mod snapshots;
#[cfg(test)]
mod soft_fork_tests;
mod soft_forks;
#[cfg(test)]
pub mod testing;
mod transactions;
mod verify;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use secureprune_bitcoin::retention::Retention;
use tracing::{info, warn};

pub use self::blocks::{ExpectedBlocks, Submitted};
pub use self::events::{Event, Events};
use self::indexes::Indexes;
pub use self::install::{DumpError, InstallError, LoadError};
pub use self::snapshots::SnapshotStatus;
use crate::base::disk::{Durability, StoreError};
use crate::base::lock_order::{Rank, RankedMutex};
use crate::base::{Clock, Shutdown};
use crate::chain::{self, Chain, SetProver};
use crate::config::{ChainCheck, Config, IndexConfig, Prune, Reindex, RulesConfig, ShareChoice};
use crate::consensus::deployments::UnknownForks;
use crate::consensus::{Form, Height, Params};
use crate::history::History;
use crate::mempool::{Mempool, Policy};
use crate::snapshot::{Downloads, SnapshotStore};
use crate::store::{Layout, Salvage};

#[derive(Clone)]
pub struct Settings {
    pub params: Params,
    pub retention: Retention,
    pub prune: Prune,
    pub history_share: Option<ShareChoice>,
    /// In the coinbase form, our blocks commit at the multiples of this and at snapshot heights. With 0,
    /// none does.
    pub commit_interval: u32,
    /// A join may skip the buried blocks of its tail.
    pub assume_valid: bool,
    pub indexes: IndexConfig,
    pub mempool: Policy,
    pub durability: Durability,
    /// The folder of the block files, if it is not the usual one.
    pub blocks_dir: Option<PathBuf>,
    pub reindex: Reindex,
    /// What a start checks, besides the coins' digest.
    pub start_check: ChainCheck,
}

impl Settings {
    pub fn from_config(config: &Config, form: Form) -> anyhow::Result<Self> {
        Ok(Self {
            params: chain_params(form, config.rules),
            retention: Retention::new(
                config.snapshot_interval.get(),
                config.snapshot_confirmations.get(),
            )?,
            prune: config.prune,
            history_share: config.history_share,
            commit_interval: config.commit_interval,
            assume_valid: config.assume_valid,
            indexes: config.indexes,
            mempool: (&config.mempool).into(),
            durability: Durability::Synced,
            blocks_dir: config.storage.blocks_dir.clone(),
            reindex: config.storage.reindex,
            start_check: config.storage.start_check,
        })
    }

    /// The number at whose multiples pruning stops, so that it deletes whole files.
    fn blocks_in_a_file(&self) -> u32 {
        let (interval, epoch) = (self.retention.interval(), self.params.epoch_length.get());
        match self.history_share.is_none() || interval.is_multiple_of(epoch) {
            true => interval,
            false => epoch,
        }
    }

    /// Refuses to run an archive node on data whose blocks start at `first_held`.
    fn check_pruned(&self, first_held: Height) -> Result<(), OpenError> {
        match self.prune == Prune::Archive && first_held > Height::GENESIS {
            true => Err(OpenError::AlreadyPruned(first_held)),
            false => Ok(()),
        }
    }
}

/// Regtest's parameters, as `rules` change them.
fn chain_params(form: Form, rules: RulesConfig) -> Params {
    let mut params = Params::regtest_in(form);
    let forks = &mut params.activation;
    for (height, asked) in [
        (&mut forks.bip34, rules.bip34),
        (&mut forks.bip66, rules.dersig),
        (&mut forks.bip65, rules.cltv),
        (&mut forks.csv, rules.csv),
        (&mut forks.segwit, rules.segwit),
    ] {
        *height = asked.map_or(*height, Height::new);
    }
    params
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "-prune=0 asks for every block, but this data directory has none below height {0}. \
         Start without it, or sync an archive node into a new -datadir."
    )]
    AlreadyPruned(Height),
    #[error(
        "Witness data for blocks after height {0} requires validation. Please restart with \
         -reindex..\nPlease restart with -reindex or -reindex-chainstate to recover."
    )]
    WitnessesUnchecked(Height),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// `docs/architecture.md` lists its locks, in the order in which they are taken.
///
/// A method that changes the chain and meets a fault of the disk also stops the node.
pub struct Engine {
    pub settings: Settings,
    pub directory: PathBuf,
    pub chain: Chain,
    /// The active state never changes while this is locked.
    pub mempool: RankedMutex<Mempool>,
    pub indexes: Indexes,
    pub snapshots: Arc<SnapshotStore>,
    pub downloads: Downloads,
    pub history: History,
    pub prover: SetProver,
    pub clock: Arc<Clock>,
    pub events: Arc<Events>,
    pub shutdown: Shutdown,
    /// Held while a block is mined, so that callers do not race each other.
    pub mining: Mutex<()>,
    /// Held while a snapshot is installed.
    installing: Mutex<()>,
    /// Held while a step of snapshot work runs.
    snapshot_work: Mutex<()>,
    /// What the log last said of a snapshot that lacks its commitment.
    logged_missing: Mutex<Option<String>>,
    unknown_forks: Mutex<UnknownForks>,
    /// The tip of the last invalid chain that was found far ahead.
    invalid_lead: Mutex<Option<bitcoin::BlockHash>>,
    /// The height that the chain had before a repair which could not get back to it.
    repair_goal: Option<Height>,
}

impl Engine {
    /// Opens the data in `directory`, checks and repairs it, and finishes what the last run left half
    /// done.
    pub fn open(directory: &Path, settings: Settings) -> Result<Self, OpenError> {
        let layout = Layout::new(directory, settings.blocks_dir.as_deref());
        let mut engine = Self::open_or_repair(&layout, &settings)?;
        engine.check_segwit_start()?;
        engine.advance_from_own_snapshots()?;
        engine.indexes = Indexes::open(
            &engine.chain,
            settings.indexes,
            directory,
            settings.durability,
        )?;
        engine.warnings().iter().for_each(|text| warn!("{text}"));
        Ok(engine)
    }

    /// Opens and checks the data, and moves no state. See [`Chain::open`] for `salvage`.
    fn open_as_found(
        layout: &Layout,
        settings: &Settings,
        salvage: Option<&Salvage>,
    ) -> Result<Self, OpenError> {
        let (form, durability) = (settings.params.form, settings.durability);
        let (clock, events) = (Arc::<Clock>::default(), Arc::<Events>::default());
        let folder = layout.snapshots();
        let snapshots = Arc::new(SnapshotStore::open(&folder, form, durability)?);
        let options = chain::Options {
            layout: layout.clone(),
            params: settings.params.clone(),
            interval: settings.blocks_in_a_file(),
            durability,
            clock: Arc::clone(&clock),
            surroundings: Box::new(repair::Aid {
                snapshots: Arc::clone(&snapshots),
                events: Arc::clone(&events),
            }),
        };
        let (chain, unchecked) = Chain::open(options, salvage)?;
        settings.check_pruned(chain.read().live().first_held())?;
        let engine = Self {
            directory: layout.directory.clone(),
            chain,
            indexes: Indexes::default(),
            mempool: RankedMutex::new(Rank::Mempool, Mempool::new(settings.mempool.clone())),
            snapshots,
            downloads: Downloads::open(&folder, form)?,
            history: History::open(layout, settings.history_share, durability)?,
            prover: SetProver::open(&layout.prover()),
            clock,
            events,
            shutdown: Shutdown::default(),
            mining: Mutex::default(),
            installing: Mutex::default(),
            snapshot_work: Mutex::default(),
            logged_missing: Mutex::default(),
            unknown_forks: Mutex::default(),
            invalid_lead: Mutex::default(),
            repair_goal: None,
            settings: settings.clone(),
        };
        for view in (unchecked.iter()).filter_map(|slot| engine.chain.view_in(*slot)) {
            info!("Checking the coins against the accumulator, since they have no digest yet");
            engine.check_coins(&view)?;
        }
        if !unchecked.is_empty() {
            engine.chain.writer().save_digests()?;
        }
        if settings.prune == Prune::Archive {
            engine.chain.writer().drop_staged()?;
        }
        engine.verify(settings.start_check)?;
        Indexes::check(&engine.chain, settings.indexes)?;
        Ok(engine)
    }

    /// See [`Layout::size_on_disk`].
    pub fn size_on_disk(&self) -> u64 {
        Layout::new(&self.directory, self.settings.blocks_dir.as_deref()).size_on_disk()
    }
}
