//! Descriptor wallets that need no history.
//!
//! A wallet's coins are those in the node's coin set that pay one of its scripts, so it can be
//! restored on any node. `miniscript` reads descriptors and builds inputs, rust-bitcoin signs, and
//! BDK selects coins. BDK's own `Wallet` is not used: it knows a coin only through the transaction
//! that made it, which a pruned node does not have.
//!
//! A wallet is an index: it follows the chain on a thread of its own, so no block waits for it.
//! Locks are taken in this order: a wallet's `next_resend`, its state, the mempool, the chain.

mod backlog;
mod backup;
mod balance;
mod broadcast;
mod error;
mod fees;
mod follow;
mod fund;
mod gaps;
mod groupings;
mod history;
mod journal;
mod keys;
mod ledger;
mod notify;
mod overview;
mod pruned;
mod registry;
mod rescan;
mod restore;
mod select;
mod settings;
mod sign;
pub mod spend;
mod startup;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bitcoin::{OutPoint, Txid};
use parking_lot::{MappedMutexGuard, Mutex};
use tracing::{debug, warn};

pub use balance::{Unspent, is_immature};
pub use error::{BackupError, EncryptionError, ImportError, WalletError};
pub use fees::*;
pub use fund::*;
pub use gaps::Gap;
pub use keys::{Import, Keychain, NewWallet, Owner, address_of};
pub use ledger::{Place, Receipt, WalletTx};
pub use registry::Wallets;
pub use settings::{AddressType, Settings};
pub use spend::error::FundingError;
pub use spend::{Options, Remarks};

use crate::base::BackgroundThread;
use crate::base::disk::StoreError;
use crate::chain::indexes::Follower;
use crate::consensus::BlockId;
use crate::engine::Engine;
use crate::mempool::FeeRate;
use balance::Pending;
use broadcast::Round;
use gaps::Gaps;
use history::HistoryRecord;
use journal::Journal;
use keys::Keys;
use ledger::Ledger;
use overview::Scan;
use rescan::Backoff;

/// How often a wallet looks at the node's clock, and at the blocks that it could not read.
const TICK: Duration = Duration::from_millis(500);

/// A loaded wallet.
pub struct Wallet {
    name: String,
    engine: Arc<Engine>,
    settings: Arc<Settings>,
    state: Follower<State>,
    scan: Scan,
    /// By the node's clock. It is held while the wallet resends.
    next_resend: Mutex<u64>,
    thread: BackgroundThread,
    timer: BackgroundThread,
    /// The timer ends when this is dropped.
    timer_lease: Mutex<Option<mpsc::Sender<()>>>,
}

/// What is to be searched when a wallet is opened.
#[derive(Clone, Copy)]
enum Search {
    /// Its keys were made just now, at this block.
    Nothing(BlockId),
    /// The coin set, and the blocks that it has not read.
    Unread,
    /// The coin set, and every held block.
    All,
}

/// All that a wallet knows.
pub struct State {
    pub keys: Keys,
    pub ledger: Ledger,
    /// The rate from `settxfee`.
    pub pay_fee: Option<FeeRate>,
    tip: BlockId,
    /// The highest block that it has seen, while the chain is behind that.
    furthest: Option<BlockId>,
    /// When it last heard of a new block, by the node's clock.
    last_block_time: u64,
    gaps: Gaps,
    pending: Pending,
    /// The coins that are not to be chosen, and whether each stays so after a restart.
    locks: BTreeMap<OutPoint, bool>,
    history: Journal<HistoryRecord>,
    /// The last write of the history failed.
    is_unsaved: bool,
    /// The file has a transaction that the ledger no longer has.
    has_removed: bool,
    /// Its unconfirmed transactions are to be offered to the mempool again.
    must_resend: bool,
    name: String,
    engine: Arc<Engine>,
    settings: Arc<Settings>,
    scan: Scan,
}

impl Wallet {
    /// Reads a wallet's files and brings it to the tip. Also returns any warnings.
    fn open(
        name: &str,
        directory: &Path,
        engine: Arc<Engine>,
        settings: Arc<Settings>,
        search: Search,
    ) -> Result<(Self, Vec<String>), WalletError> {
        let chain = &engine.chain;
        let _unpruned = follow::lock_pruning(chain);
        let mut warnings = Vec::new();
        let is_stopping = || engine.shutdown.is_requested();
        let keys = Keys::open(directory, settings.keypool, &is_stopping)?;
        let (history, records) = history::open(directory, &keys, &mut warnings)?;
        let mut state = State {
            keys,
            ledger: Ledger::default(),
            pay_fee: settings.pay_fee,
            tip: chain.read().headers.genesis().id(),
            furthest: None,
            last_block_time: 0,
            gaps: Gaps::default(),
            pending: Pending::default(),
            locks: BTreeMap::new(),
            history,
            is_unsaved: false,
            has_removed: false,
            must_resend: false,
            name: name.to_owned(),
            engine: Arc::clone(&engine),
            settings: Arc::clone(&settings),
            scan: Scan::default(),
        };
        records.into_iter().for_each(|record| state.restore(record));
        if let Search::All = search {
            let active = chain.read().active().clone();
            (state.gaps).add(Gap::new(active.base().height + 1, active.tip().height));
            state.save_if_possible();
        }
        match search {
            Search::Nothing(tip) => state.tip = tip,
            Search::Unread | Search::All => warnings.extend(state.jump_to(&chain.view())?),
        }
        let wallet = Self {
            name: name.to_owned(),
            scan: state.scan.clone(),
            state: Follower::new(chain, state),
            next_resend: Mutex::new(broadcast::next_resend(engine.clock.now())),
            engine: Arc::clone(&engine),
            settings,
            thread: BackgroundThread::default(),
            timer: BackgroundThread::default(),
            timer_lease: Mutex::default(),
        };
        Ok((wallet, warnings))
    }

    /// Learns what the mempool holds for the wallet, and offers it the wallet's waiting transactions.
    fn sync_with_mempool(&self) -> Result<(), WalletError> {
        self.lock()?.scan_mempool(&self.engine.mempool);
        self.resend(Round::All)
    }

    /// Starts the wallet's threads, which run until [`Self::close`].
    fn start(self: &Arc<Self>) -> std::io::Result<()> {
        let wallet = Arc::clone(self);
        self.thread.start("wallet", move || {
            while wallet.state.wait() {
                wallet.follow_or_warn();
            }
        })?;
        let (wallet, (lease, ended)) = (Arc::clone(self), mpsc::channel());
        *self.timer_lease.lock() = Some(lease);
        self.timer.start("wallet-timer", move || {
            let mut backoff = Backoff::default();
            while ended.recv_timeout(TICK) == Err(mpsc::RecvTimeoutError::Timeout) {
                if let Err(error) = wallet.tick(&mut backoff) {
                    debug!("Wallet {:?} will try again: {error}", wallet.name);
                }
            }
        })
    }

    fn follow(&self) -> Result<(), WalletError> {
        let state = self.state.current(&self.engine.chain)?;
        if state.is_some_and(|mut state| std::mem::take(&mut state.must_resend)) {
            self.sync_with_mempool()?;
        }
        Ok(())
    }

    fn follow_or_warn(&self) {
        match self.follow() {
            Ok(())
            | Err(
                WalletError::NotLoaded
                | WalletError::Interrupted
                | WalletError::Store(StoreError::Stopped),
            ) => {}
            // The timer, or the next call, tries again.
            Err(error) => warn!("Wallet {:?} could not follow the chain: {error}", self.name),
        }
    }

    /// Does what is due, and what a fault has put off.
    fn tick(&self, backoff: &mut Backoff) -> Result<(), WalletError> {
        self.follow()?;
        self.resend_if_due();
        if let Some(mut state) = self.state.current(&self.engine.chain)? {
            state.keys.lock_if_due();
            if state.is_unsaved {
                state.save_if_possible();
            }
            self.retry_gaps(&mut state, backoff)?;
        }
        Ok(())
    }

    /// Takes in what is left, since those blocks may be pruned before the wallet is loaded again.
    fn close(&self) -> Result<(), StoreError> {
        self.timer_lease.lock().take();
        match self.state.current(&self.engine.chain) {
            Ok(_) | Err(StoreError::Interrupted) => {}
            Err(error) => warn!("Wallet {:?} closes behind the chain: {error}", self.name),
        }
        let state = self.state.close();
        self.thread.join();
        self.timer.join();
        state.map_or(Ok(()), |mut state| {
            state.keys.lock();
            state.save_durably()
        })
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
        state.pending = Pending::of(&state, &mempool, chain)?;
        drop(mempool);
        state.keys.lock_if_due();
        let spent = state
            .locks
            .keys()
            .copied()
            .filter(|coin| state.is_spent(coin));
        let spent: Vec<OutPoint> = spent.collect();
        if let Err(fault) = state.unlock_coins(&spent) {
            // The next load finds them spent again.
            debug!("Wallet {:?} keeps outdated locks: {fault}", self.name);
        }
        Ok(state)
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

    /// Notes that the payment `new` was made to replace `old`.
    pub fn mark_replaced(&mut self, old: Txid, new: Txid) {
        (self.ledger).update(old, |known| known.replaced_by = Some(new));
        (self.ledger).update(new, |known| known.replaces = Some(old));
        self.save_if_possible();
    }

    /// Gives up on a transaction that is in neither a block nor the mempool, and on its descendants,
    /// so that their inputs can be spent again.
    pub fn abandon(&mut self, txid: Txid) -> Result<(), WalletError> {
        let known = self
            .ledger
            .get(&txid)
            .ok_or_else(|| match self.ledger.receipt(&txid) {
                Some(_) => WalletError::NotAbandonable,
                None => WalletError::UnknownTransaction,
            })?;
        if self.confirmations(known) != 0
            || self.pending_status(&txid).is_some_and(|s| s.in_mempool)
        {
            return Err(WalletError::NotAbandonable);
        }
        self.ledger.abandon(vec![txid]);
        Ok(self.save_durably()?)
    }
}
