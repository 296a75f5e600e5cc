//! Unconfirmed transactions, under Bitcoin Core's relay policy.
//!
//! The pool has no lock, thread or clock of its own. Transactions that are linked by spends form a
//! cluster of at most 64, kept in mining order as chunks of falling fee rate. Mining takes the best
//! chunks, eviction drops the worst, and no change costs more than the clusters that it touches.

mod accept;
mod cluster;
mod error;
mod estimate;
mod file;
mod format;
mod graph;
mod journal;
mod package;
mod partition;
mod policy;
mod priority;
mod replace;
mod standard;
#[cfg(test)]
mod tests;
mod version_3;

use std::cell::Cell;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Transaction, Txid, Wtxid};
use secureprune_bitcoin::Coin;
use tracing::debug;

pub use accept::{AcceptOptions, Accepted};
pub use cluster::{Chunk, Totals};
pub use error::Reject;
pub use estimate::{Band, Estimate, HORIZONS, Horizon, RawEstimate};
pub use file::{FILE_NAME, read_file, write_file};
pub use format::{Contents, Saved};
pub use graph::{Entry, Relatives};
pub use journal::Change;
pub use package::{PackageFault, PackageVerdict, check_shape, is_child_with_parents};
pub use policy::{FeeRate, MAX_CLUSTER_COUNT, Policy};

use crate::base::disk::StoreError;
use crate::consensus::{MAX_BLOCK_SIGOPS_COST, ScriptFailure};
use estimate::Estimator;
use graph::Graph;
use journal::Journal;
use policy::FeeFloor;

use crate::consensus::Height;

/// The height of a coin whose transaction is still in the pool, as in Core.
pub const UNCONFIRMED_HEIGHT: u32 = 0x7fff_ffff;
/// At most this many bytes of disconnected blocks' transactions come back, as in Bitcoin Core.
pub const RETURNED_BYTES: usize = 20_000_000;
/// The signature operations that a selection leaves to the coinbase.
const COINBASE_SIGOPS: u64 = 400;

/// What the pool needs from the active chain, which must not change during a call.
pub trait ChainView {
    /// The confirmed, unspent coin at `outpoint`.
    fn coin(&self, outpoint: &OutPoint) -> Result<Option<Coin>, StoreError>;
    /// The height of the tip.
    fn height(&self) -> Height;
    /// The median time past of the block at `height`, which is at most the tip's.
    fn median_time_past(&self, height: Height) -> u32;
    /// Checks the scripts of `tx` for the next block, under the policy flags too. That is quick only
    /// if they have passed before, so whoever locks the pool sees to that first.
    fn check_standard_scripts(
        &self,
        tx: &Transaction,
        spent: &[Coin],
    ) -> Result<(), Box<ScriptFailure>>;
}

/// The pool. Times are seconds since 1970.
pub struct Mempool {
    policy: Policy,
    graph: Graph,
    /// The operator's changes to fees, for transactions that are here or may yet come. None is zero.
    deltas: BTreeMap<Txid, i64>,
    /// How often one of those has changed an entry.
    reprioritised: u64,
    journal: Journal,
    floor: FeeFloor,
    estimator: Estimator,
    last_selection: Cell<Option<(usize, u64)>>,
}

impl Mempool {
    pub fn new(policy: Policy) -> Self {
        Self {
            policy,
            graph: Graph::default(),
            deltas: BTreeMap::new(),
            reprioritised: 0,
            journal: Journal::default(),
            floor: FeeFloor::default(),
            estimator: Estimator::default(),
            last_selection: Cell::default(),
        }
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn len(&self) -> usize {
        self.graph.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, txid: &Txid) -> Option<&Entry> {
        self.graph.get(txid)
    }

    pub fn get_by_wtxid(&self, wtxid: &Wtxid) -> Option<&Entry> {
        self.graph.get_by_wtxid(wtxid)
    }

    pub fn contains(&self, txid: &Txid) -> bool {
        self.get(txid).is_some()
    }

    /// Every entry in mining order, so parents come before their children.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        let chunks = self.graph.chunks().into_iter();
        chunks.flat_map(|(_, chunk)| self.graph.entries_of(&chunk.members))
    }

    /// Every entry, in no order, which is quicker.
    pub fn unordered(&self) -> impl Iterator<Item = &Entry> {
        self.graph.iter()
    }

    /// How `txid` is linked to the rest of the pool.
    pub fn relatives(&self, txid: &Txid) -> Option<Relatives> {
        self.graph.relatives(txid)
    }

    /// The entry of `txid` and those of its ancestors, in no order.
    pub fn ancestors(&self, txid: Txid) -> Vec<&Entry> {
        self.graph
            .entries_of(&self.graph.with_ancestors([txid]))
            .collect()
    }

    /// The entry of `txid` and those of its descendants, in no order.
    pub fn descendants(&self, txid: Txid) -> Vec<&Entry> {
        self.graph
            .entries_of(&self.graph.with_descendants([txid]))
            .collect()
    }

    /// `txid` and everything that is linked to it, in mining order.
    pub fn chunks_around(&self, txid: &Txid) -> &[Chunk] {
        self.graph.clusters_of([txid]).pop().unwrap_or_default()
    }

    /// The sums over those.
    pub fn cluster(&self, txid: &Txid) -> Totals {
        let chunks = self.chunks_around(txid).iter();
        chunks.map(|chunk| chunk.totals).sum()
    }

    /// What a miner would have taken before the first chunk, and after each.
    pub fn diagram(&self) -> Vec<Totals> {
        let chunks = self.graph.chunks().into_iter();
        cluster::diagram(chunks.map(|(_, chunk)| chunk.totals).collect())
    }

    /// The transaction in the pool that spends `outpoint`.
    pub fn spender(&self, outpoint: &OutPoint) -> Option<Txid> {
        self.graph.spender(outpoint)
    }

    /// An output of a transaction in the pool, at [`UNCONFIRMED_HEIGHT`], even if another spends it.
    pub fn coin(&self, outpoint: &OutPoint) -> Option<Coin> {
        self.get(&outpoint.txid)?.coin(outpoint.vout)
    }

    /// The fees and sizes of all entries together.
    pub fn totals(&self) -> Totals {
        self.graph.totals()
    }

    /// Roughly the bytes of memory in use, which [`Policy::max_usage`] caps.
    pub fn usage(&self) -> u64 {
        self.graph.usage()
    }

    /// A counter that grows by one whenever a transaction comes or goes.
    pub fn sequence(&self) -> u64 {
        self.journal.sequence()
    }

    /// A counter that grows whenever [`Self::select`] may have another answer.
    pub fn revision(&self) -> u64 {
        self.sequence() + self.reprioritised
    }

    /// What has changed since the last call, in order. Whoever changes the pool calls this before
    /// unlocking it.
    pub fn take_changes(&mut self) -> Vec<Change> {
        self.journal.take()
    }

    /// The least that a new transaction must pay now: the relay fee, or more after evictions.
    pub fn min_fee_rate(&self, now: u64) -> FeeRate {
        self.eviction_floor(now).max(self.policy.min_relay_fee)
    }

    /// The transactions that were submitted here and that no peer has fetched yet.
    pub fn unbroadcast(&self) -> &HashSet<Txid> {
        self.graph.unbroadcast()
    }

    /// Notes that a peer has fetched `txid`.
    pub fn mark_broadcast(&mut self, txid: &Txid) {
        self.graph.mark_broadcast(txid);
    }

    /// Has `txid` offered to the peers until one fetches it, if it is here.
    pub fn mark_unbroadcast(&mut self, txid: Txid) {
        self.graph.mark_unbroadcast(txid);
    }

    /// The fee rate that has been enough to confirm within `target` blocks.
    pub fn estimate_fee(&self, target: u32, conservative: bool, now: u64) -> Estimate {
        let mut estimate = self
            .estimator
            .estimate(target, conservative, self.graph.iter());
        estimate.rate = estimate.rate.map(|rate| rate.max(self.min_fee_rate(now)));
        estimate
    }

    /// The least fee rate at which the share `threshold` has confirmed within `target` blocks.
    pub fn estimate_raw_fee(&self, target: u32, threshold: f64, horizon: &Horizon) -> RawEstimate {
        (self.estimator).estimate_raw(target, threshold, horizon, self.graph.iter())
    }

    /// The best-paying transactions for the next block, in a valid order. `max_weight` is the room
    /// left beside the header and the coinbase.
    pub fn select(&self, max_weight: u64) -> Vec<Entry> {
        let mut selected = Vec::new();
        let (mut weight, mut sigops) = (0, COINBASE_SIGOPS);
        // Later chunks of a cluster may spend from one that did not fit.
        let mut closed = HashSet::new();
        for (cluster, chunk) in self.graph.chunks() {
            let vsize = chunk.totals.weight.div_ceil(4);
            if !chunk.totals.covers(self.policy.block_min_fee.fee(vsize)) {
                break;
            }
            let entries = || self.graph.entries_of(&chunk.members);
            let new_sigops = sigops + entries().map(|entry| entry.sigops).sum::<u64>();
            if weight + chunk.totals.weight > max_weight || new_sigops >= MAX_BLOCK_SIGOPS_COST {
                closed.insert(cluster);
            } else if !closed.contains(&cluster) {
                weight += entries().map(|entry| entry.weight).sum::<u64>();
                sigops = new_sigops;
                selected.extend(entries().cloned());
            }
        }
        self.last_selection.set(Some((selected.len(), weight)));
        selected
    }

    /// The count and the weight of the transactions that [`Self::select`] last gave.
    pub fn last_selection(&self) -> Option<(usize, u64)> {
        self.last_selection.get()
    }

    /// Drops what the block at `height` confirms, and what conflicts with it.
    pub fn block_connected(
        &mut self,
        transactions: &[Transaction],
        txids: &[Txid],
        height: Height,
    ) {
        self.floor.block_connected();
        self.estimator
            .block_connected(height, self.graph.entries_of(txids));
        self.forget_deltas(txids);
        if self.is_empty() {
            return;
        }
        let were_here: Vec<bool> = txids.iter().map(|txid| self.contains(txid)).collect();
        self.graph.remove(txids);
        for (tx, was_here) in transactions.iter().zip(were_here) {
            if was_here {
                self.journal.mined();
            } else {
                let spenders = (tx.input.iter()).filter_map(|it| self.spender(&it.previous_output));
                let conflicts: Vec<Txid> = spenders.collect();
                self.forget_deltas(&conflicts);
                self.discard(&self.graph.with_descendants(conflicts));
            }
        }
    }

    /// Takes back the transactions of disconnected blocks, oldest first, and checks every entry
    /// against the new chain.
    pub fn reorganised(
        &mut self,
        disconnected: impl IntoIterator<Item = Transaction>,
        chain: &impl ChainView,
        now: u64,
    ) {
        let previous: Vec<Entry> = self.entries().cloned().collect();
        let unbroadcast = self.unbroadcast().clone();
        self.graph.clear();

        let mut bytes = 0;
        for tx in disconnected {
            bytes += tx.total_size();
            if bytes > RETURNED_BYTES {
                break;
            }
            if let Some(entry) = self.readmit(Arc::new(tx), chain, now, None) {
                self.journal.added(entry);
            }
        }
        for entry in &previous {
            let kept = self.readmit(Arc::clone(&entry.tx), chain, now, Some(entry));
            if kept.is_none() {
                self.journal.removed(entry.txid);
            } else if unbroadcast.contains(&entry.txid) {
                self.graph.mark_unbroadcast(entry.txid);
            }
        }
        self.limit(now);
    }

    /// Forgets the fee rates seen so far, as when the coins that paid them may have been false.
    pub fn forget_fee_history(&mut self) {
        (self.floor, self.estimator) = Default::default();
    }

    /// Removes entries that no block has taken. The journal has parents before their children.
    fn discard<'a>(&mut self, txids: impl IntoIterator<Item = &'a Txid>) {
        let entries = self.graph.entries_of(txids);
        let entries = entries.inspect(|entry| self.estimator.left(entry));
        let mut doomed: Vec<_> = entries.map(|entry| (entry.arrival, entry.txid)).collect();
        doomed.sort_unstable();
        self.graph.remove(doomed.iter().map(|(_, txid)| txid));
        for (_, txid) in doomed {
            self.journal.removed(txid);
        }
    }

    fn eviction_floor(&self, now: u64) -> FeeRate {
        self.floor.at(now, self.usage(), &self.policy)
    }

    /// Drops what has expired, then the worst chunks until the pool fits its cap. Returns them all.
    pub fn limit(&mut self, now: u64) -> HashSet<Txid> {
        let expired = self
            .graph
            .older_than(now.saturating_sub(self.policy.expiry));
        let mut dropped = self.graph.with_descendants(expired);
        self.discard(&dropped);

        let mut evictions = 0;
        while self.usage() > self.policy.max_usage
            && let Some(worst) = self.graph.worst_chunk().cloned()
        {
            let evicted = worst.totals.modified_rate();
            let floor = (evicted + self.policy.incremental_fee).max(self.eviction_floor(now));
            self.floor.raise(floor, now);
            self.discard(&worst.members);
            evictions += worst.members.len();
            dropped.extend(worst.members);
        }
        if evictions > 0 {
            let floor = self.eviction_floor(now);
            debug!("Removed {evictions} txn, rolling minimum fee bumped to {floor}");
        }
        dropped
    }
}

/// An amount as Core's messages print it: in bitcoins, with at least two decimals.
pub fn format_money(amount: Amount) -> String {
    format_satoshis(amount.to_sat().into())
}

fn format_satoshis(satoshis: i128) -> String {
    let (sign, size) = (if satoshis < 0 { "-" } else { "" }, satoshis.unsigned_abs());
    let (whole, part) = (size / 100_000_000, size % 100_000_000);
    let decimals = format!("{part:08}");
    format!("{sign}{whole}.{:0<2}", decimals.trim_end_matches('0'))
}
