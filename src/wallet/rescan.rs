//! Searching the coin set and old blocks.
//!
//! The blocks to be read are first noted as gaps in the history, and each is struck off when it has
//! been read. So what a stop or a damaged block leaves undone is stated, stored, and done later.

use std::time::Instant;

use bitcoin::bip158::BlockFilter;
use bitcoin::{OutPoint, Script, Txid};
use rand::seq::SliceRandom;
use secureprune_bitcoin::Coin;
use tracing::{debug, info, warn};

use super::keys::Keys;
use super::ledger::{Place, Sighting};
use super::{Gap, Import, State, Wallet, WalletError, follow};
use crate::base::disk::StoreError;
use crate::base::failpoint;
use crate::chain::CoinsView;
use crate::chain::indexes::{BlockFilters, IndexedBlock};
use crate::consensus::Height;

/// How far a block's time may be behind the clock of whoever made the keys.
const TIME_WINDOW: u64 = 2 * 3600;
/// The history is written after this many blocks.
const BATCH: usize = 64;
/// How many coins are looked at between two checks for a stop.
const COINS_PER_CHECK: usize = 1024;
/// With more scripts than this, matching a block's filter costs more than reading a full block.
const MAX_FILTERED_SCRIPTS: usize = 20_000;

/// The most ticks between two tries of a block that cannot be read.
const LONGEST_PAUSE: u32 = 64;

/// Spaces out the tries, since one may set off a search for lost undo data.
#[derive(Default)]
pub(super) struct Backoff {
    pause: u32,
    waited: u32,
}

impl Wallet {
    /// Adds a descriptor. [`Self::search`] then finds its coins and history.
    pub fn import(&self, state: &mut State, import: Import) -> Result<(), WalletError> {
        let (timestamp, earlier) = (import.timestamp, state.gaps.clone());
        let _scanning = import.descriptor.is_ranged().then(|| state.begin_scan());
        let records = state.keys.records_for(import)?;
        state.gaps.add(state.blocks_since(timestamp));
        // Keys from elsewhere may have been used in any block, whatever their timestamp.
        let last_pruned = self.engine.chain.read().active().first_held() - 1;
        state.gaps.add(Gap::new(Height::GENESIS, last_pruned));
        if state.furthest.take().is_some() || state.gaps != earlier {
            state.save_if_possible();
        }
        let is_stopping = || self.engine.shutdown.is_requested();
        state.keys.write(records, &is_stopping)
    }

    /// Looks for the wallet's coins afresh, and reads `blocks` and those of every gap.
    pub fn search(&self, state: &mut State, blocks: Option<Gap>) -> Result<(), WalletError> {
        let chain = &self.engine.chain;
        let _unpruned = follow::lock_pruning(chain);
        if let Some(blocks) = blocks {
            state.gaps.add(blocks);
            state.save_if_possible();
        }
        state.jump_to(&self.view_at_tip(state))?;
        state.scan_mempool(&self.engine.mempool);
        Ok(())
    }

    /// Keeps the private keys at hand for `seconds`.
    pub fn unlock(
        &self,
        state: &mut State,
        passphrase: &str,
        seconds: u32,
    ) -> Result<(), WalletError> {
        let now = self.engine.clock.now();
        self.widening(state, |keys| keys.unlock(passphrase, seconds, now))
    }

    /// Watches at least `count` unused scripts of each active descriptor.
    pub fn refill(&self, state: &mut State, count: u32) -> Result<(), WalletError> {
        self.widening(state, |keys| keys.refill(count))
    }

    /// Makes a `change` to the keys, and looks for the coins of any scripts that it adds.
    fn widening(
        &self,
        state: &mut State,
        change: impl FnOnce(&mut Keys) -> Result<(), WalletError>,
    ) -> Result<(), WalletError> {
        let watched = state.keys.watched();
        change(&mut state.keys)?;
        if state.keys.watched() > watched {
            self.search(state, None)?;
        }
        Ok(())
    }

    /// Goes back to the gaps if a block of theirs can be read now, as after its repair.
    pub(super) fn retry_gaps(
        &self,
        state: &mut State,
        backoff: &mut Backoff,
    ) -> Result<(), StoreError> {
        if self.scan.is_aborted() {
            return Ok(());
        }
        if backoff.waited < backoff.pause {
            backoff.waited += 1;
            return Ok(());
        }
        let chain = &self.engine.chain;
        let gaps = state.gaps_from(chain.read().active().base().height + 1);
        let heights = Vec::from_iter(gaps.into_iter().flat_map(Gap::heights));
        // One at random, so that a block which stays damaged holds up no other.
        let place = (heights.choose(&mut rand::thread_rng())).and_then(|at| state.place_at(*at));
        let block = place.map(|place| place.id());
        let Some(block) = block.filter(|block| !chain.damaged_blocks().contains(block)) else {
            return Ok(());
        };
        let Ok(Some(_)) = IndexedBlock::read::<State>(chain, block) else {
            (backoff.pause, backoff.waited) = ((2 * backoff.pause).clamp(1, LONGEST_PAUSE), 0);
            return Ok(());
        };
        *backoff = Backoff::default();
        info!(
            "Wallet {:?} reads the blocks that it had to skip",
            self.name
        );
        let _unpruned = follow::lock_pruning(chain);
        state.jump_to(&self.view_at_tip(state)).map(drop)
    }

    /// The coins at the wallet's own tip if they can be had, since the chain may have moved on.
    fn view_at_tip(&self, state: &State) -> CoinsView<'_> {
        let chain = &self.engine.chain;
        let view = chain.view_at(state.tip.hash).ok().flatten();
        view.unwrap_or_else(|| chain.view())
    }
}

impl State {
    /// The blocks in which keys that were made at `timestamp` can have been used.
    pub fn blocks_since(&self, timestamp: u64) -> Gap {
        let headers = &self.engine.chain.read().headers;
        let blocks = headers.get(self.tip.hash).into_iter();
        let blocks = blocks.flat_map(|tip| headers.ancestors(tip));
        let recent = blocks.filter(|b| u64::from(b.header.time) + TIME_WINDOW >= timestamp);
        let first = recent.last().map_or(Height::MAX, |block| block.height);
        Gap::new(first, self.tip.height)
    }

    /// Passes over the coin set, and again for as long as a find makes the wallet watch more scripts.
    pub(super) fn scan_coins(&mut self, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let (mut watched, mut ours) = (0, Vec::new());
        while self.keys.watched() > watched {
            watched = self.keys.watched();
            ours.clear();
            for (count, found) in view.coins().enumerate() {
                let coin = found?.coin;
                let is_ours = self.keys.notice(&coin.output.script_pubkey);
                if is_ours || count % COINS_PER_CHECK == 0 {
                    self.engine.shutdown.check_running()?;
                }
                ours.extend(is_ours.then_some(coin));
            }
        }
        self.ledger.replace_coins(ours);
        Ok(())
    }

    /// Reads what it can of the gaps, and lists the rest from the coins. The wallet is at `view`.
    pub(super) fn fill_gaps(&mut self, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let times = self.chain_times();
        loop {
            let watched = self.keys.watched();
            let first_held = self.engine.chain.read().active().first_held();
            let (pruned, held): (Vec<_>, Vec<_>) =
                (self.unexplained().into_iter()).partition(|coin| Height::of(coin) < first_held);
            self.explain(&pruned, &times);
            // A coin that the history lacks shows that the keys were in use by then.
            if let Some(oldest) = held.first() {
                (self.gaps).add(Gap::new(Height::of(oldest), self.tip.height));
            }
            self.read_gaps(&times)?;
            self.explain(&self.unexplained(), &times);
            if self.keys.watched() == watched {
                break;
            }
            self.scan_coins(view)?;
        }
        self.confirm_by_coins(view)?;
        self.save_if_possible();
        Ok(())
    }

    fn read_gaps(&mut self, times: &[u32]) -> Result<(), StoreError> {
        let engine = self.engine.clone();
        let places = self.held_in_gaps();
        let (mut faults, started) = (0, Instant::now());
        // No filter shows that a block spends another's input of a waiting transaction.
        let filters = engine.indexes.filters.as_ref().filter(|_| {
            self.keys.watched() <= MAX_FILTERED_SCRIPTS && self.ledger.unconfirmed().is_empty()
        });
        if let Some(first) = places.first() {
            let way = match filters {
                Some(_) => "fast variant using block filters",
                None => "slow variant inspecting all blocks",
            };
            let (name, block) = (&self.name, first.block);
            info!("Wallet {name:?}: Rescan started from block {block}... ({way})");
        }
        for (count, place) in places.iter().enumerate() {
            if self.scan.is_aborted() {
                info!(
                    "Wallet {:?}: Rescan aborted at block {}",
                    self.name, place.height
                );
                return Ok(());
            }
            self.scan.report(count as f64 / places.len() as f64);
            failpoint::hit("wallet.rescanning")?;
            self.engine.shutdown.check_running()?;
            if filters.is_some_and(|filters| self.is_ruled_out(filters, place)) {
                self.gaps.remove(Gap::at(place.height));
                continue;
            }
            match IndexedBlock::read::<Self>(&engine.chain, place.id()) {
                Ok(Some(block)) => self.read_old_block(&block, times),
                Ok(None) => {}
                Err(fault) => {
                    if faults == 0 {
                        let (name, height) = (&self.name, place.height);
                        warn!("Wallet {name:?} skips block {height} for now: {fault}");
                    }
                    faults += 1;
                }
            }
            if (count + 1) % BATCH == 0 {
                self.save_if_possible();
            }
        }
        if places.len() > BATCH {
            let (name, read, took) = (&self.name, places.len() - faults, started.elapsed());
            info!("Wallet {name:?} read {read} blocks in {took:.1?}");
        }
        Ok(())
    }

    /// Whether the filter of the block at `place` shows that it has none of the wallet's scripts.
    fn is_ruled_out(&self, filters: &BlockFilters, place: &Place) -> bool {
        // Asking for a filter that is not stored would wait for its index.
        let stored = filters.stored(place.block);
        let filter = stored.and_then(|_| filters.filter(&self.engine.chain, place.id()).ok());
        let scripts = || self.keys.scripts();
        let Some(filter) = filter.filter(|_| !scripts().any(Script::is_op_return)) else {
            return false;
        };
        let (filter, Place { block, height, .. }) = (BlockFilter::new(&filter), place);
        let is_match = filter.match_any(block, scripts().map(Script::as_bytes));
        if let Ok(true) = is_match {
            debug!("Fast rescan: inspect block {height} [{block}] (filter matched)");
        }
        matches!(is_match, Ok(false))
    }

    fn read_old_block(&mut self, block: &IndexedBlock, times: &[u32]) {
        let mut spent = block.spent.clone();
        spent.retain(|coin| self.keys.owns(&coin.output.script_pubkey));
        self.explain(&spent, times);
        let when = self.sighting(block.id.height, times);
        self.ledger.record_block(&mut self.keys, block, when);
        self.gaps.remove(Gap::at(block.id.height));
    }

    /// The blocks of the gaps that the node has, oldest first.
    fn held_in_gaps(&self) -> Vec<Place> {
        let index = self.engine.chain.read();
        let Some(tip) = index.headers.get(self.tip.hash) else {
            return Vec::new();
        };
        let mut places = Vec::new();
        for gap in self.gaps_from(Height::GENESIS).into_iter().rev() {
            let last = index.headers.ancestor(tip, gap.last).into_iter();
            let blocks = last.flat_map(|last| index.headers.ancestors(last));
            let blocks = blocks.take_while(|block| block.height >= gap.first);
            places.extend(blocks.filter(|b| index.has_body(b.hash)).map(Place::of));
        }
        places.reverse();
        places
    }

    /// The wallet's coins whose payment is not in the history, oldest first.
    fn unexplained(&self) -> Vec<Coin> {
        let coins = self.ledger.coins().values();
        let mut coins = Vec::from_iter(coins.filter(|c| !self.ledger.explains(c)).cloned());
        coins.sort_by_key(Height::of);
        coins
    }

    /// Lists the payments that made `coins`, where the history lacks them.
    fn explain(&mut self, coins: &[Coin], times: &[u32]) {
        let base = self.engine.chain.read().active().base().height;
        for coin in coins {
            let height = Height::of(coin);
            if !self.ledger.explains(coin)
                && let Some(place) = self.place_at(height)
            {
                let basis = self.place_at(height.max(base)).unwrap_or(place);
                (self.ledger).explain(coin, place, basis, self.sighting(height, times));
                self.gaps.add(Gap::at(height));
            }
        }
    }

    /// Finds the transactions that were confirmed in a gap, by any output that is unspent.
    fn confirm_by_coins(&mut self, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let waiting = self.ledger.unconfirmed().into_iter();
        let waiting: Vec<(Txid, usize)> =
            (waiting.map(|(txid, known)| (txid, known.tx.output.len()))).collect();
        for (txid, outputs) in waiting {
            self.engine.shutdown.check_running()?;
            let mut coins = (0..outputs as u32).map(|vout| view.coin(OutPoint { txid, vout }));
            let found = coins.find_map(Result::transpose).transpose()?;
            if let Some(place) = found.and_then(|found| self.place_at(Height::of(&found.coin))) {
                self.ledger.confirm(txid, place);
            }
        }
        Ok(())
    }

    /// The block at `height` on the way to the wallet's tip.
    pub(super) fn place_at(&self, height: Height) -> Option<Place> {
        let headers = &self.engine.chain.read().headers;
        (headers.ancestor(headers.get(self.tip.hash)?, height)).map(Place::of)
    }

    /// For each height, the latest time stamp up to it.
    pub(super) fn chain_times(&self) -> Vec<u32> {
        let headers = &self.engine.chain.read().headers;
        let blocks = headers.get(self.tip.hash).into_iter();
        let stamps = blocks.flat_map(|tip| headers.ancestors(tip).map(|b| b.header.time));
        let oldest_first = Vec::from_iter(stamps).into_iter().rev();
        let latest = oldest_first.scan(0, |latest, time| {
            *latest = time.max(*latest);
            Some(*latest)
        });
        latest.collect()
    }

    pub(super) fn sighting(&self, height: Height, times: &[u32]) -> Sighting {
        Sighting {
            now: self.engine.clock.now(),
            chain_time: times.get(height.to_u32() as usize).copied(),
        }
    }
}
