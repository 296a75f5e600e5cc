//! Descriptor wallets that need no history.
//!
//! A wallet's coins are those in the node's coin set that pay one of its scripts, so it can be
//! restored on any node. `miniscript` reads descriptors and builds inputs, rust-bitcoin signs, and
//! BDK selects coins. BDK's own `Wallet` is not used: it knows a coin only through the transaction
//! that made it, which a pruned node does not have.
//!
//! A wallet is an index: it follows the chain on a thread of its own, so no block waits for it.
//! Locks are taken in this order: a wallet's `spending`, its state, the mempool, the chain.

mod balance;
mod error;
mod follow;
mod fund;
mod history;
mod journal;
mod keys;
mod ledger;
mod registry;
mod settings;
mod sign;
mod signed;
mod spend;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use bitcoin::{OutPoint, Transaction, Txid};
use parking_lot::{MappedMutexGuard, Mutex};
use tracing::{debug, warn};

pub use balance::{Unspent, is_immature};
pub use error::{FundingError, ImportError, WalletError};
pub use follow::{Gap, Since};
pub use fund::{Funded, WEIGHTS};
pub use keys::{Import, Keychain, Owner, address_of};
pub use ledger::WalletTx;
pub use registry::{NewWallet, Wallets};
pub use settings::{AddressType, Settings};
pub use sign::blank_psbt;
pub use signed::check_signed;
pub use spend::{Fee, Options, Remarks};

use crate::base::BackgroundThread;
use crate::base::disk::StoreError;
use crate::chain::indexes::Follower;
use crate::consensus::{BlockId, Height};
use crate::engine::Engine;
use crate::mempool::{AcceptOptions, FeeRate, Reject};
use balance::Pending;
use history::HistoryRecord;
use journal::Journal;
use keys::Keys;
use ledger::Ledger;

/// A loaded wallet.
pub struct Wallet {
    name: String,
    engine: Arc<Engine>,
    settings: Settings,
    /// Held from choosing coins until the wallet knows that they are spent.
    spending: Mutex<()>,
    state: Follower<State>,
    thread: BackgroundThread,
}

/// All that a wallet knows.
pub struct State {
    pub keys: Keys,
    pub ledger: Ledger,
    /// The rate from `settxfee`.
    pub pay_fee: Option<FeeRate>,
    tip: BlockId,
    pending: Pending,
    /// The coins that are not to be chosen, and whether each stays so after a restart.
    locks: BTreeMap<OutPoint, bool>,
    history: Journal<HistoryRecord>,
    name: String,
    /// Its unconfirmed transactions are to be offered to the mempool again.
    must_resend: bool,
}

impl Wallet {
    /// Reads a wallet's files and finds its coins, unless its keys were `born_at` a block just now.
    fn open(
        name: &str,
        directory: &Path,
        engine: Arc<Engine>,
        settings: Settings,
        born_at: Option<BlockId>,
    ) -> Result<(Self, Vec<String>), WalletError> {
        let _unpruned = follow::lock_pruning(&engine.chain);
        let mut warnings = Vec::new();
        let keys = Keys::open(directory)?;
        let (history, records) = history::open(directory, &mut warnings)?;
        let mut state = State {
            keys,
            ledger: Ledger::default(),
            pay_fee: None,
            tip: born_at.unwrap_or_else(|| engine.chain.read().headers.genesis().id()),
            pending: Pending::default(),
            locks: BTreeMap::new(),
            history,
            name: name.to_owned(),
            must_resend: false,
        };
        records.into_iter().for_each(|record| state.restore(record));
        if born_at.is_none() {
            let gap = state.rescan(
                &engine.chain,
                &engine.chain.view(),
                Since::Height(Height::MAX),
            )?;
            warnings.extend(gap.map(|gap| gap.to_string()));
        }
        let wallet = Self {
            name: name.to_owned(),
            state: Follower::new(&engine.chain, state),
            engine,
            settings,
            spending: Mutex::default(),
            thread: BackgroundThread::default(),
        };
        Ok((wallet, warnings))
    }

    /// Learns what the mempool holds for the wallet, and offers it the wallet's waiting transactions.
    fn sync_with_mempool(&self) -> Result<(), WalletError> {
        let mut state = self.lock()?;
        state.scan_mempool(&self.engine.mempool)?;
        let is_waiting = |txid: &Txid| {
            state
                .pending_status(txid)
                .is_some_and(|s| s.alive && !s.in_mempool)
        };
        let waiting = state
            .ledger
            .unconfirmed()
            .into_iter()
            .filter(|(txid, _)| is_waiting(txid));
        let waiting: Vec<Transaction> = waiting.map(|(_, known)| (*known.tx).clone()).collect();
        drop(state);
        for tx in waiting {
            if let Err(reject) = self.broadcast(tx) {
                debug!(
                    "Wallet {:?} has a transaction that the mempool refuses: {reject}",
                    self.name
                );
            }
        }
        Ok(())
    }

    /// Starts the wallet's thread, which runs until [`Self::close`].
    fn start(self: &Arc<Self>) -> std::io::Result<()> {
        let wallet = Arc::clone(self);
        let follow = move || {
            while wallet.state.wait() {
                match wallet.follow() {
                    Ok(())
                    | Err(WalletError::NotLoaded | WalletError::Store(StoreError::Stopped)) => {}
                    // The next block, or the next call, tries again.
                    Err(error) => warn!(
                        "Wallet {:?} could not follow the chain: {error}",
                        wallet.name
                    ),
                }
            }
        };
        self.thread.start("wallet", follow)
    }

    fn follow(&self) -> Result<(), WalletError> {
        let state = self.state.current(&self.engine.chain)?;
        if state.is_some_and(|mut state| std::mem::take(&mut state.must_resend)) {
            self.sync_with_mempool()?;
        }
        Ok(())
    }

    /// Takes in what is left, since those blocks may be pruned before the wallet is loaded again.
    fn close(&self) -> Result<(), StoreError> {
        if let Err(error) = self.state.current(&self.engine.chain) {
            warn!("Wallet {:?} closes behind the chain: {error}", self.name);
        }
        let state = self.state.close();
        self.thread.join();
        let Some(mut state) = state else {
            return Ok(());
        };
        state.save()?;
        state.history.sync()
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The wallet as of the chain and the mempool now. It first waits for the wallet to catch up, as
    /// Core's `BlockUntilSyncedToCurrentChain` does. Only this wallet waits while the guard lives.
    pub fn lock(&self) -> Result<MappedMutexGuard<'_, State>, WalletError> {
        let Engine { chain, mempool, .. } = &*self.engine;
        let current = self.state.current_with(chain, || mempool.lock())?;
        let (mut state, mempool) = current.ok_or(WalletError::NotLoaded)?;
        state.pending = Pending::of(&state.ledger, &mempool, chain)?;
        drop(mempool);
        let spent = state
            .locks
            .keys()
            .copied()
            .filter(|coin| state.is_spent(coin));
        let spent: Vec<OutPoint> = spent.collect();
        state.unlock_coins(&spent)?;
        Ok(state)
    }

    /// Hands `tx` to the node.
    fn broadcast(&self, tx: Transaction) -> Result<Txid, Reject> {
        let options = AcceptOptions {
            local: true,
            ..AcceptOptions::default()
        };
        self.engine
            .accept_transaction(tx, options)
            .map(|accepted| accepted.entry.txid)
    }

    /// Looks for the wallet's coins and history afresh.
    pub fn search(&self, state: &mut State, since: Since) -> Result<Option<Gap>, StoreError> {
        let chain = &self.engine.chain;
        let _unpruned = follow::lock_pruning(chain);
        let gap = state.rescan(chain, &chain.view(), since)?;
        state.scan_mempool(&self.engine.mempool)?;
        Ok(gap)
    }
}

impl State {
    /// The last block that is taken into account.
    pub fn tip(&self) -> BlockId {
        self.tip
    }

    pub fn locks(&self) -> &BTreeMap<OutPoint, bool> {
        &self.locks
    }

    /// Keeps `coins` from being chosen: until the wallet is unloaded, or for good if `lasting`.
    pub fn lock_coins(&mut self, coins: &[OutPoint], lasting: bool) -> Result<(), StoreError> {
        self.locks.extend(coins.iter().map(|coin| (*coin, lasting)));
        if lasting { self.save_locks() } else { Ok(()) }
    }

    pub fn unlock_coins(&mut self, coins: &[OutPoint]) -> Result<(), StoreError> {
        let lasting = coins
            .iter()
            .filter(|coin| self.locks.remove(coin) == Some(true));
        if lasting.count() > 0 {
            self.save_locks()
        } else {
            Ok(())
        }
    }

    /// Gives up on a transaction that is in neither a block nor the mempool, and on its descendants,
    /// so that their inputs can be spent again.
    pub fn abandon(&mut self, txid: Txid) -> Result<(), WalletError> {
        let known = self
            .ledger
            .get(&txid)
            .ok_or(WalletError::UnknownTransaction)?;
        if self.confirmations(known) != 0
            || self.pending_status(&txid).is_some_and(|s| s.in_mempool)
        {
            return Err(WalletError::NotAbandonable);
        }
        self.ledger.update_with_descendants(vec![txid], |known| {
            !std::mem::replace(&mut known.abandoned, true)
        });
        Ok(self.save()?)
    }
}
