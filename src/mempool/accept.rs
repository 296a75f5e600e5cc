//! The checks on a new transaction, in Core's order, so that it gets the same reason.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Transaction, Txid};
use secureprune_bitcoin::Coin;

use super::replace::Conflicts;
use super::{
    ChainView, Entry, FeeRate, MAX_CLUSTER_COUNT, MAX_CLUSTER_VSIZE, Mempool, Reject, Totals,
    standard,
};
use crate::consensus::{MAX_BLOCK_SIGOPS_COST, locks, sigops, transaction};

/// Shorter transactions could pass for inner nodes of a merkle tree.
const MIN_BASE_SIZE: usize = 65;
const MAX_SIGOPS_COST: u64 = MAX_BLOCK_SIGOPS_COST / 5;
pub(super) const TOO_LARGE_CLUSTER: &str = "too-large-cluster";

/// What the caller asks for. The default suits a transaction from a peer.
#[derive(Debug, Clone, Copy, Default)]
pub struct AcceptOptions {
    /// Refuse it if it pays more than this. `None` and zero set no limit.
    pub max_fee_rate: Option<FeeRate>,
    /// It was submitted here, so it counts as unbroadcast until a peer fetches it.
    pub local: bool,
}

/// A transaction that passed.
#[derive(Debug, Clone)]
pub struct Accepted {
    pub entry: Entry,
    /// What it pushes out of the pool.
    pub replaced: Vec<Txid>,
}

/// Where a transaction comes from, which decides the checks that it skips.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Alone,
    /// It may replace nothing.
    Package,
    /// It was in a block or in the pool before, so the fee floors and version 3 limits are waived.
    Reorg,
}

impl Mempool {
    /// Runs every check of [`Self::accept`] but the scripts, and returns the coins to run those against.
    pub fn precheck(
        &self,
        tx: Arc<Transaction>,
        chain: &impl ChainView,
        now: u64,
    ) -> Result<Vec<Coin>, Reject> {
        Ok(self.check_but_scripts(tx, chain, now, Origin::Alone)?.1)
    }

    /// Checks `tx` and adds it, replacing what it outbids.
    pub fn accept(
        &mut self,
        tx: impl Into<Arc<Transaction>>,
        chain: &impl ChainView,
        now: u64,
        options: AcceptOptions,
    ) -> Result<Accepted, Reject> {
        let accepted = self.check(tx.into(), chain, now, Origin::Alone)?;
        check_max_fee(&accepted.entry, options.max_fee_rate)?;
        self.commit(accepted.clone());
        if options.local {
            self.graph.mark_unbroadcast(accepted.entry.txid);
        }
        self.limit(now);
        if !self.contains(&accepted.entry.txid) {
            return Err(Reject::policy("mempool full"));
        }
        Ok(accepted)
    }

    /// Adds `tx` after a reorg if it is still valid, with the age of its `previous` entry.
    pub(super) fn readmit(
        &mut self,
        tx: Arc<Transaction>,
        chain: &impl ChainView,
        now: u64,
        previous: Option<&Entry>,
    ) -> Option<Txid> {
        let mut accepted = self.check(tx, chain, now, Origin::Reorg).ok()?;
        let entry = &mut accepted.entry;
        entry.informs_estimates = false;
        if let Some(previous) = previous {
            (entry.time, entry.height) = (previous.time, previous.height);
        }
        let txid = entry.txid;
        self.commit(accepted);
        Some(txid)
    }

    pub(super) fn commit(&mut self, accepted: Accepted) {
        self.graph.remove(&accepted.replaced);
        self.graph.insert(accepted.entry);
    }

    /// Runs every check and changes nothing.
    pub(super) fn check(
        &self,
        tx: Arc<Transaction>,
        chain: &impl ChainView,
        now: u64,
        origin: Origin,
    ) -> Result<Accepted, Reject> {
        let (accepted, spent) = self.check_but_scripts(tx, chain, now, origin)?;
        chain.check_standard_scripts(&accepted.entry.tx, &spent)?;
        Ok(accepted)
    }

    /// Also returns the coins that the scripts are still to be run against.
    pub(super) fn check_but_scripts(
        &self,
        tx: Arc<Transaction>,
        chain: &impl ChainView,
        now: u64,
        origin: Origin,
    ) -> Result<(Accepted, Vec<Coin>), Reject> {
        self.check_without_coins(&tx, chain)?;
        let (txid, wtxid) = (tx.compute_txid(), tx.compute_wtxid());
        if let Some(known) = self.get(&txid) {
            let same_witness = known.wtxid == wtxid;
            return Err(Reject::InMempool { same_witness });
        }
        let outpoints = || tx.input.iter().map(|input| &input.previous_output);
        let mut conflicts = Conflicts::new(outpoints().filter_map(|spent| self.spender(spent)));
        if origin == Origin::Package && !conflicts.is_empty() {
            return Err(Reject::policy("bip125-replacement-disallowed"));
        }

        let spent = self.spent_coins(&tx, txid, chain)?;
        let fee = self.check_with_coins(&tx, &spent, chain)?;
        let parents = outpoints().map(|spent| spent.txid);
        let parents: BTreeSet<Txid> = parents.filter(|parent| self.contains(parent)).collect();
        let entry = Entry {
            txid,
            wtxid,
            fee,
            weight: tx.weight().to_wu(),
            sigops: sigops::cost(&tx, &spent),
            time: now,
            height: chain.height(),
            informs_estimates: parents.is_empty(),
            arrival: self.sequence(),
            parents,
            tx,
        };
        if entry.sigops > MAX_SIGOPS_COST {
            let cost = entry.sigops.to_string();
            return Err(Reject::detailed("bad-txns-too-many-sigops", cost));
        }
        if origin != Origin::Reorg {
            self.check_fee(&entry, now)?;
            self.check_version_3(&entry, &mut conflicts, origin)?;
        }

        let replaced = self.check_replacement(&entry, &conflicts)?;
        if origin != Origin::Reorg && self.policy.require_standard {
            let parents = self.graph.entries_of(&entry.parents);
            standard::check_dust_spent(&entry, parents, &self.policy)?;
        }
        let replaced = replaced.into_iter().collect();
        Ok((Accepted { entry, replaced }, spent))
    }

    fn check_without_coins(&self, tx: &Transaction, chain: &impl ChainView) -> Result<(), Reject> {
        transaction::check(tx)?;
        if tx.is_coinbase() {
            return Err(Reject::Coinbase);
        }
        if self.policy.require_standard {
            standard::check(tx, &self.policy).map_err(Reject::policy)?;
        }
        if tx.base_size() < MIN_BASE_SIZE {
            return Err(Reject::policy("tx-size-small"));
        }
        let tip = chain.height();
        if !locks::is_final(tx, tip + 1, chain.median_time_past(tip)) {
            return Err(Reject::policy("non-final"));
        }
        Ok(())
    }

    /// One coin for each input. Those from the pool count as made in the next block.
    fn spent_coins(
        &self,
        tx: &Transaction,
        txid: Txid,
        chain: &impl ChainView,
    ) -> Result<Vec<Coin>, Reject> {
        let height = chain.height() + 1;
        let (mut coins, mut missing) = (Vec::with_capacity(tx.input.len()), Vec::new());
        for outpoint in tx.input.iter().map(|input| input.previous_output) {
            if let Some(coin) = self.coin(&outpoint) {
                coins.push(Coin {
                    height: height.to_u32(),
                    ..coin
                });
            } else if let Some(coin) = chain.coin(&outpoint)? {
                coins.push(coin);
            } else {
                missing.push(outpoint);
            }
        }
        if missing.is_empty() {
            return Ok(coins);
        }
        for (vout, _) in (0..).zip(&tx.output) {
            if chain.coin(&OutPoint { txid, vout })?.is_some() {
                return Err(Reject::Confirmed);
            }
        }
        Err(Reject::MissingInputs(missing))
    }

    /// Returns the fee.
    fn check_with_coins(
        &self,
        tx: &Transaction,
        spent: &[Coin],
        chain: &impl ChainView,
    ) -> Result<Amount, Reject> {
        let height = chain.height() + 1;
        if !locks::sequence_locks_met(tx, spent, height, |h| chain.median_time_past(h)) {
            return Err(Reject::policy("non-BIP68-final"));
        }
        let fee = transaction::check_inputs(tx, spent, height)?;
        if self.policy.require_standard {
            standard::check_inputs(tx, spent, fee, &self.policy)?;
        }
        Ok(fee)
    }

    fn check_fee(&self, entry: &Entry, now: u64) -> Result<(), Reject> {
        for (reason, rate) in [
            ("mempool min fee not met", self.eviction_floor(now)),
            ("min relay fee not met", self.policy.min_relay_fee),
        ] {
            let (paid, due) = (entry.fee.to_sat(), rate.fee(entry.vsize()).to_sat());
            if paid < due {
                return Err(Reject::detailed(reason, format!("{paid} < {due}")));
            }
        }
        Ok(())
    }

    /// The others in the cluster that `entry` would be in once `replaced` is gone.
    pub(super) fn check_cluster(
        &self,
        entry: &Entry,
        replaced: &HashSet<Txid>,
    ) -> Result<HashSet<Txid>, Reject> {
        let others = self.graph.linked(entry.parents.iter().copied(), replaced);
        let entries = self.graph.entries_of(&others).chain([entry]);
        let totals: Totals = entries.map(Entry::totals).sum();
        if others.len() >= MAX_CLUSTER_COUNT || totals.weight > MAX_CLUSTER_VSIZE * 4 {
            return Err(Reject::policy(TOO_LARGE_CLUSTER));
        }
        Ok(others)
    }
}

pub(super) fn check_max_fee(entry: &Entry, limit: Option<FeeRate>) -> Result<(), Reject> {
    match limit.filter(|limit| *limit != FeeRate::ZERO) {
        Some(limit) if entry.fee > limit.fee(entry.vsize()) => Err(Reject::FeeTooHigh),
        _ => Ok(()),
    }
}
