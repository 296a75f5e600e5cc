//! The running node: the core, and the threads, peers and wallets around it.

mod blocks;
mod clock;
mod core;
mod events;
mod install;
mod keeper;
mod lookahead;
mod shutdown;

use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

use anyhow::Context;
use parking_lot::Mutex;
use secureprune_bitcoin::retention::Retention;
use tracing::{info, warn};

pub use self::blocks::{Outlook, Submitted};
pub use self::clock::Clock;
pub use self::core::{Core, Settings};
pub use self::events::{Event, Events};
pub use self::install::{DumpError, InstallError, LoadError};
pub use self::keeper::SnapshotStatus;
use self::lookahead::Lookahead;
pub use self::shutdown::Shutdown;
use crate::config::Config;
use crate::net;
use crate::store::{DataDir, Durability};
use crate::wallet::Wallets;

const MEMPOOL_FILE: &str = "mempool.dat";

pub struct Node {
    pub config: Config,
    pub core: Arc<Core>,
    pub wallets: Wallets,
    pub net: net::Handle,
    keeper: Keeper,
    lookahead: Lookahead,
    /// Last, so that the lock outlives everything that writes.
    _datadir: DataDir,
}

impl Node {
    /// Opens the chain in the locked directory and starts the node. Call [`Self::close`] to end it.
    pub fn open(
        datadir: DataDir,
        config: Config,
        runtime: &tokio::runtime::Handle,
    ) -> anyhow::Result<Self> {
        let core = Arc::new(Core::open(datadir.path(), Settings::from_config(&config)?)?);
        core.clock.set_mock(config.mock_time.unwrap_or(0));
        if config.mempool.persist {
            let path = core.directory.join(MEMPOOL_FILE);
            if let Err(error) = core
                .mempool
                .lock()
                .load(&path, &core.chain, core.clock.now())
            {
                warn!("Not all of the saved mempool could be read: {error}");
            }
        }
        let state = core.chain.read().active().clone();
        let (tip, coins, first) = (state.tip(), state.coins(), state.first_held());
        info!(
            "Tip {} at height {}, {coins} coins, blocks held from height {first}",
            tip.hash, tip.height
        );

        // Wallets catch up before anything can be pruned.
        let wallets = Wallets::open(Arc::clone(&core), &core.directory, &config)?;
        let net = net::start(Arc::clone(&core), &config, runtime)?;
        let keeper = Keeper::start(&core).context("cannot start the snapshot thread")?;
        let lookahead = Lookahead::start(&core).context("cannot start the thread for primes")?;
        Ok(Self {
            config,
            core,
            wallets,
            net,
            keeper,
            lookahead,
            _datadir: datadir,
        })
    }

    /// Ends the node's threads and puts everything on the disk. The error is the fault, if one stopped it.
    pub fn close(&self) -> anyhow::Result<()> {
        let core = &self.core;
        core.shutdown.request();
        self.net.shutdown();
        self.keeper.stop();
        self.lookahead.stop();
        self.wallets.shutdown();
        core.events.clear();
        if self.config.mempool.persist
            && let Err(error) = core.mempool.lock().save(&core.directory.join(MEMPOOL_FILE))
        {
            warn!("The mempool could not be saved: {error}");
        }
        core.shutdown.wait().map_err(anyhow::Error::msg)?;
        Ok(core.chain.writer().close()?)
    }
}

impl Settings {
    pub fn from_config(config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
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

/// The thread that builds, proves and prunes, so that none of that holds up blocks or RPC.
struct Keeper {
    wake: SyncSender<()>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Keeper {
    fn start(core: &Arc<Core>) -> std::io::Result<Self> {
        // One pending call is enough, however many things have happened.
        let (wake, woken) = mpsc::sync_channel(1);
        let waker = wake.clone();
        core.events.subscribe(move |event| {
            if matches!(event, Event::StatesChanged | Event::SnapshotsChanged) {
                let _ = waker.try_send(());
            }
        });
        let core = Arc::clone(core);
        let thread = thread::Builder::new()
            .name("snapshots".into())
            .spawn(move || {
                // A step that did something wakes the thread again; a fault stops the node.
                while !core.shutdown.is_requested()
                    && core.tend_snapshots().is_ok()
                    && woken.recv().is_ok()
                {}
            })?;
        Ok(Self {
            wake,
            thread: Mutex::new(Some(thread)),
        })
    }

    /// Waits for the current step. The node must be stopping.
    fn stop(&self) {
        let _ = self.wake.try_send(());
        if let Some(thread) = self.thread.lock().take() {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}
