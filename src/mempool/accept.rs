//! The checks on a new transaction, in Core's order, so that it gets the same reason.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bitcoin::{Amount, OutPoint, Transaction, Txid};
use secureprune_bitcoin::Coin;

use super::error::{BELOW_FLOOR, BELOW_RELAY_FEE};
use super::replace::Conflicts;
use super::{ChainView, Entry, FeeRate, Mempool, Reject, Totals, standard};
use crate::consensus::{MAX_BLOCK_SIGOPS_COST, locks, sigops, transaction};

/// Shorter transactions could pass for inner nodes of a merkle tree.
const MIN_BASE_SIZE: usize = 65;
const MAX_SIGOPS_COST: u64 = MAX_BLOCK_SIGOPS_COST / 5;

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
    /// One of several that are only tried. It pays for itself, and may replace nothing.
    Trial,
    /// One of a package whose fees count together. It cannot evict a version 3 sibling.
    Package,
    /// It was in a block or in the pool before, so the fee floors and version 3 limits are waived.
    Reorg,
}

/// A transaction that has passed the checks that look at it alone.
pub(super) struct Candidate {
    pub entry: Entry,
    /// The coins that its scripts are still to be run against.
    pub spent: Vec<Coin>,
    pub conflicts: Conflicts,
}

impl Mempool {
    /// Runs every check of [`Self::accept`] but the scripts, and returns the coins to run those against.
    pub fn precheck(
        &self,
        tx: Arc<Transaction>,
        chain: &impl ChainView,
        now: u64,
    ) -> Result<Vec<Coin>, Reject> {
        Ok(self
            .check_but_scripts(tx, chain, now, Origin::Alone, None)?
            .1)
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
            return Err(Reject::evicted());
        }
        // As in Core, what it has evicted is told first.
        self.journal.added(accepted.entry.clone());
        Ok(accepted)
    }

    /// Adds `tx` after a reorg if it is still valid, with the age of its `previous` entry.
    pub(super) fn readmit(
        &mut self,
        tx: Arc<Transaction>,
        chain: &impl ChainView,
        now: u64,
        previous: Option<&Entry>,
    ) -> Option<Entry> {
        let mut accepted = self.check(tx, chain, now, Origin::Reorg).ok()?;
        let entry = &mut accepted.entry;
        entry.informs_estimates = false;
        entry.sequence = previous.map_or(0, |previous| previous.sequence);
        if let Some(previous) = previous {
            (entry.time, entry.height) = (previous.time, previous.height);
        }
        self.commit(accepted.clone());
        Some(accepted.entry)
    }

    /// The caller adds the entry to the journal, if it is news.
    pub(super) fn commit(&mut self, accepted: Accepted) {
        self.discard(&accepted.replaced);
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
        let (accepted, spent) = self.check_but_scripts(tx, chain, now, origin, None)?;
        chain.check_standard_scripts(&accepted.entry.tx, &spent)?;
        Ok(accepted)
    }

    /// Also returns the coins that the scripts are still to be run against. `ceiling` is the limit
    /// that `submitpackage` puts on the fee rate.
    pub(super) fn check_but_scripts(
        &self,
        tx: Arc<Transaction>,
        chain: &impl ChainView,
        now: u64,
        origin: Origin,
        ceiling: Option<FeeRate>,
    ) -> Result<(Accepted, Vec<Coin>), Reject> {
        let candidate = self.screen(tx, &[], chain, now, origin)?;
        let entry = candidate.entry;
        let replaced = self.check_replacement(&entry, &candidate.conflicts)?;
        check_ceiling(&entry, ceiling)?;
        if origin != Origin::Reorg {
            self.check_dust_spent(&entry, &[])?;
        }
        let replaced = replaced.into_iter().collect();
        Ok((Accepted { entry, replaced }, candidate.spent))
    }

    /// Core's `PreChecks`. `tx` may spend from `earlier`, the part of its package that precedes it.
    pub(super) fn screen(
        &self,
        tx: Arc<Transaction>,
        earlier: &[Candidate],
        chain: &impl ChainView,
        now: u64,
        origin: Origin,
    ) -> Result<Candidate, Reject> {
        self.check_without_coins(&tx, chain)?;
        let (txid, wtxid) = (tx.compute_txid(), tx.compute_wtxid());
        if let Some(known) = self.get(&txid) {
            let same_witness = known.wtxid == wtxid;
            return Err(Reject::InMempool { same_witness });
        }
        let mut conflicts = self.conflicts(&tx, origin)?;

        let spent = self.spent_coins(&tx, txid, earlier, chain)?;
        let fee = self.check_with_coins(&tx, &spent, chain)?;
        let parents: BTreeSet<Txid> = (tx.input.iter())
            .map(|input| input.previous_output.txid)
            .filter(|parent| self.unconfirmed(parent, earlier).is_some())
            .collect();
        let (weight, sigops) = (tx.weight().to_wu(), sigops::cost(&tx, &spent));
        let entry = Entry {
            txid,
            wtxid,
            fee,
            weight,
            sigops,
            time: now,
            height: chain.height(),
            sequence: self.sequence(),
            delta: self.delta(&txid),
            charged_weight: weight.max(sigops * self.policy.bytes_per_sigop),
            informs_estimates: parents.is_empty(),
            arrival: self.graph.next_arrival() + earlier.len() as u64,
            parents,
            tx,
        };
        if self.policy.require_standard {
            standard::check_dust_is_free(&entry, &self.policy)?;
        }
        if sigops > MAX_SIGOPS_COST {
            let cost = sigops.to_string();
            return Err(Reject::detailed("bad-txns-too-many-sigops", cost));
        }
        if matches!(origin, Origin::Alone | Origin::Trial) {
            self.check_fee(entry.totals(), now)?;
        }
        if origin != Origin::Reorg {
            self.check_version_3(&entry, &mut conflicts, origin)?;
        }
        Ok(Candidate {
            entry,
            spent,
            conflicts,
        })
    }

    /// The entry of `txid`, from the pool or from `package`.
    fn unconfirmed<'a>(&'a self, txid: &Txid, package: &'a [Candidate]) -> Option<&'a Entry> {
        let mut entries = package.iter().map(|candidate| &candidate.entry);
        self.get(txid)
            .or_else(|| entries.find(|entry| entry.txid == *txid))
    }

    pub(super) fn check_dust_spent(
        &self,
        child: &Entry,
        package: &[Candidate],
    ) -> Result<(), Reject> {
        if !self.policy.require_standard {
            return Ok(());
        }
        let parents = (child.parents.iter()).filter_map(|parent| self.unconfirmed(parent, package));
        standard::check_dust_spent(child, parents, &self.policy)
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

    /// One coin for each input. Those from the pool or from `earlier` count as made in the next block.
    fn spent_coins(
        &self,
        tx: &Transaction,
        txid: Txid,
        earlier: &[Candidate],
        chain: &impl ChainView,
    ) -> Result<Vec<Coin>, Reject> {
        let height = chain.height() + 1;
        let (mut coins, mut missing) = (Vec::with_capacity(tx.input.len()), Vec::new());
        for outpoint in tx.input.iter().map(|input| input.previous_output) {
            let parent = self.unconfirmed(&outpoint.txid, earlier);
            if let Some(coin) = parent.and_then(|parent| parent.coin(outpoint.vout)) {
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
            standard::check_inputs(tx, spent)?;
        }
        Ok(fee)
    }

    /// The fee floors, for one transaction or for a package.
    pub(super) fn check_fee(&self, totals: Totals, now: u64) -> Result<(), Reject> {
        for (reason, rate) in [
            (BELOW_FLOOR, self.eviction_floor(now)),
            (BELOW_RELAY_FEE, self.policy.min_relay_fee),
        ] {
            let due = rate.fee(totals.vsize);
            if !totals.covers(due) {
                let (paid, due) = (totals.modified, due.to_sat());
                return Err(Reject::detailed(reason, format!("{paid} < {due}")));
            }
        }
        Ok(())
    }

    /// The clusters that `new`, parents first, would be in once `replaced` is gone.
    pub(super) fn check_clusters<'a>(
        &'a self,
        new: &[&'a Entry],
        replaced: &HashSet<Txid>,
    ) -> Result<Vec<Vec<&'a Entry>>, Reject> {
        let mut clusters: Vec<HashSet<Txid>> = Vec::new();
        for entry in new {
            let mut members = self.graph.linked(entry.parents.iter().copied(), replaced);
            let is_linked = |other: &mut HashSet<Txid>| {
                !other.is_disjoint(&members) || entry.parents.iter().any(|p| other.contains(p))
            };
            let merged: Vec<Txid> = clusters.extract_if(.., is_linked).flatten().collect();
            members.extend(merged);
            members.insert(entry.txid);
            clusters.push(members);
        }
        let check = |members: &HashSet<Txid>| {
            let newcomers = new.iter().copied().filter(|e| members.contains(&e.txid));
            let entries: Vec<_> = self.graph.entries_of(members).chain(newcomers).collect();
            let Totals { count, weight, .. } = entries.iter().map(|entry| entry.totals()).sum();
            if count > self.policy.cluster_count || weight > self.policy.cluster_vsize * 4 {
                return Err(Reject::policy("too-large-cluster"));
            }
            Ok(entries)
        };
        clusters.iter().map(check).collect()
    }
}

/// Unlike [`check_max_fee`], this compares rates exactly, and counts the delta.
pub(super) fn check_ceiling(entry: &Entry, ceiling: Option<FeeRate>) -> Result<(), Reject> {
    let most = |rate: FeeRate| i128::from(rate.per_kvb().to_sat()) * i128::from(entry.vsize());
    match ceiling.filter(|ceiling| *ceiling != FeeRate::ZERO) {
        Some(ceiling) if entry.totals().modified * 1000 > most(ceiling) => {
            Err(Reject::policy("max feerate exceeded"))
        }
        _ => Ok(()),
    }
}

pub(super) fn check_max_fee(entry: &Entry, limit: Option<FeeRate>) -> Result<(), Reject> {
    match limit.filter(|limit| *limit != FeeRate::ZERO) {
        Some(limit) if entry.fee > limit.fee(entry.vsize()) => Err(Reject::FeeTooHigh),
        _ => Ok(()),
    }
}
