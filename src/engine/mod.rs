//! The node without its threads and sockets. Every method blocks, so a simulation can run it too.

#[cfg(test)]
mod block_tests;
mod blocks;
pub mod coinproof;
mod events;
#[cfg(test)]
mod index_tests;
mod install;
pub mod miner;
pub mod packages;
mod snapshots;
#[cfg(test)]
pub mod testing;
mod transactions;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{MappedMutexGuard, Mutex};
use secureprune_bitcoin::retention::Retention;

pub use self::blocks::{ExpectedBlocks, Submitted};
pub use self::events::{Event, Events};
pub use self::install::{DumpError, InstallError, LoadError};
pub use self::snapshots::SnapshotStatus;
use crate::base::disk::{self, Durability, StoreError};
use crate::base::{Clock, Shutdown};
use crate::chain::indexes::{Follower, TxIndex};
use crate::chain::{Chain, SetProver};
use crate::config::{Config, Prune};
use crate::consensus::{Height, Params};
use crate::mempool::{Mempool, Policy};
use crate::snapshot::{Downloads, SnapshotStore};

pub struct Settings {
    pub params: Params,
    pub retention: Retention,
    pub prune: Prune,
    /// A join may skip the buried blocks of its tail.
    pub assume_valid: bool,
    pub txindex: bool,
    pub mempool: Policy,
    pub durability: Durability,
}

impl Settings {
    pub fn from_config(config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            params: Params::regtest(),
            retention: Retention::new(
                config.snapshot_interval.get(),
                config.snapshot_confirmations.get(),
            )?,
            prune: config.prune,
            assume_valid: config.assume_valid,
            txindex: config.txindex,
            mempool: (&config.mempool).into(),
            durability: Durability::Synced,
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(
        "-prune=0 asks for every block, but this data directory has none below height {0}. \
         Start without it, or sync an archive node into a new -datadir."
    )]
    AlreadyPruned(Height),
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
    pub mempool: Mutex<Mempool>,
    /// With `-txindex`. The node gives it a thread; without one, it catches up when it is read.
    pub txindex: Option<Follower<TxIndex>>,
    pub snapshots: SnapshotStore,
    pub downloads: Downloads,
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
}

impl Engine {
    /// Opens the data in `directory`, and finishes what the last run left half done.
    pub fn open(directory: &Path, settings: Settings) -> Result<Self, OpenError> {
        let durability = settings.durability;
        let clock = Arc::<Clock>::default();
        let chain = Chain::open(
            directory,
            settings.params.clone(),
            settings.retention.interval(),
            durability,
            Arc::clone(&clock),
        )?;
        if settings.prune == Prune::Archive {
            let first_held = chain.read().live().first_held();
            if first_held > Height::GENESIS {
                return Err(OpenError::AlreadyPruned(first_held));
            }
            chain.writer().drop_staged()?;
        }
        let txindex = match settings.txindex {
            true => Some(Follower::new(&chain, TxIndex::open(&chain)?)),
            false => TxIndex::delete(&chain).map(|()| None)?,
        };
        let snapshots = directory.join("snapshots");
        let engine = Self {
            directory: directory.to_owned(),
            chain,
            txindex,
            mempool: Mutex::new(Mempool::new(settings.mempool.clone())),
            snapshots: SnapshotStore::open(&snapshots, settings.params.form, durability)?,
            downloads: Downloads::open(&snapshots, settings.params.form)?,
            prover: SetProver::open(&directory.join("prover")),
            clock,
            events: Arc::default(),
            shutdown: Shutdown::default(),
            mining: Mutex::default(),
            installing: Mutex::default(),
            snapshot_work: Mutex::default(),
            settings,
        };
        engine.advance()?;
        Ok(engine)
    }

    /// The transaction index, once it has caught up. `None` without `-txindex`.
    pub fn txindex(&self) -> Result<Option<MappedMutexGuard<'_, TxIndex>>, StoreError> {
        let current = |txindex| Follower::current(txindex, &self.chain)?.ok_or(StoreError::Stopped);
        self.txindex.as_ref().map(current).transpose()
    }

    /// The bytes of the chain's files: blocks, undo data, headers, coins, snapshots and prover table.
    pub fn size_on_disk(&self) -> u64 {
        let parts = ["blocks", "headers.dat", "chainstate", "snapshots", "prover"];
        parts
            .iter()
            .map(|part| disk::disk_usage(&self.directory.join(part)))
            .sum()
    }
}
