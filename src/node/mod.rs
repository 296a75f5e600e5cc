//! The running node: the engine, and the threads, peers and wallets around it.

mod index_workers;
mod lookahead;
mod snapshot_worker;

use std::sync::Arc;

use anyhow::Context;
use tracing::{info, warn};

use self::index_workers::IndexWorkers;
use self::lookahead::Lookahead;
use self::snapshot_worker::SnapshotWorker;
use crate::config::Config;
use crate::engine::{Engine, Settings};
use crate::net;
use crate::store::DataDir;
use crate::wallet::Wallets;

pub struct Node {
    pub config: Config,
    pub engine: Arc<Engine>,
    pub wallets: Wallets,
    pub net: net::Handle,
    snapshot_worker: SnapshotWorker,
    index_workers: IndexWorkers,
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
        let engine = Arc::new(Engine::open(
            datadir.path(),
            Settings::from_config(&config, datadir.form)?,
        )?);
        engine.clock.set_mock(config.mock_time.unwrap_or(0));
        if config.mempool.persist {
            let path = engine.directory.join(crate::mempool::FILE_NAME);
            if let Err(error) = engine
                .mempool
                .lock()
                .load(&path, &engine.chain, engine.clock.now())
            {
                warn!("Not all of the saved mempool could be read: {error}");
            }
        }
        let state = engine.chain.read().active().clone();
        let (tip, coins, first) = (state.tip(), state.coins(), state.first_held());
        info!(
            "Tip {} at height {}, {coins} coins, blocks held from height {first}",
            tip.hash, tip.height
        );

        // Wallets catch up before anything can be pruned.
        let wallets = Wallets::open(Arc::clone(&engine), &engine.directory, &config)?;
        let net = net::start(Arc::clone(&engine), &config, runtime)?;
        let snapshot_worker =
            SnapshotWorker::start(&engine).context("cannot start the snapshot thread")?;
        let index_workers =
            IndexWorkers::start(&engine).context("cannot start the threads for the indexes")?;
        let lookahead = Lookahead::start(&engine).context("cannot start the thread for primes")?;
        if config.storage.stop_after_import {
            info!("Stopping after block import");
            engine.shutdown.request();
        }
        Ok(Self {
            config,
            engine,
            wallets,
            net,
            snapshot_worker,
            index_workers,
            lookahead,
            _datadir: datadir,
        })
    }

    /// Ends the node's threads and puts everything on the disk. The error is the fault, if one stopped it.
    pub fn close(&self) -> anyhow::Result<()> {
        let engine = &self.engine;
        engine.shutdown.request();
        self.net.shutdown();
        engine.chain.stop_reclaiming();
        self.snapshot_worker.stop();
        self.index_workers.stop(engine);
        self.lookahead.stop();
        self.wallets.shutdown();
        engine.events.clear();
        if self.config.mempool.persist
            && let Err(error) = engine
                .mempool
                .lock()
                .save(&engine.directory.join(crate::mempool::FILE_NAME))
        {
            warn!("The mempool could not be saved: {error}");
        }
        engine.shutdown.wait().map_err(anyhow::Error::msg)?;
        Ok(engine.chain.writer().close()?)
    }
}
