//! Replacement by fee, and the limits on version 3 transactions (BIP431) that keep it cheap.

use std::collections::{BTreeSet, HashSet};

use bitcoin::Txid;
use bitcoin::transaction::Version;

use super::accept::Origin;
use super::cluster::{Chunk, improves, linearise};
use super::{Entry, Mempool, Reject, Totals, format_money};

const MAX_CONFLICTING_CLUSTERS: usize = 100;
const VERSION_3: Version = Version(3);
const VERSION_3_MAX_VSIZE: u64 = 10_000;
const VERSION_3_CHILD_MAX_VSIZE: u64 = 1_000;
pub(super) const VERSION_3_VIOLATION: &str = "TRUC-violation";

/// The entries that a new transaction must outbid.
pub(super) struct Conflicts {
    direct: BTreeSet<Txid>,
    /// One of them spends no coin that the newcomer does, but is its version 3 parent's only child.
    has_sibling: bool,
}

impl Conflicts {
    pub fn new(spenders: impl Iterator<Item = Txid>) -> Self {
        Self {
            direct: spenders.collect(),
            has_sibling: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.direct.is_empty()
    }
}

impl Mempool {
    /// Checks that `entry` outbids its conflicts and fits its cluster; returns what it replaces.
    pub(super) fn check_replacement(
        &self,
        entry: &Entry,
        conflicts: &Conflicts,
    ) -> Result<HashSet<Txid>, Reject> {
        if conflicts.is_empty() {
            return self
                .check_cluster(entry, &HashSet::new())
                .map(|_| HashSet::new());
        }
        let txid = entry.txid;
        let clusters = self.graph.clusters_of(&conflicts.direct).len();
        if clusters > MAX_CONFLICTING_CLUSTERS {
            let details = format!(
                "rejecting replacement {txid}; too many conflicting clusters \
                 ({clusters} > {MAX_CONFLICTING_CLUSTERS})"
            );
            return Err(Reject::detailed("too many potential replacements", details));
        }
        let replaced = self
            .graph
            .with_descendants(conflicts.direct.iter().copied());
        self.check_pays_for(entry, &replaced).map_err(|fault| {
            let reason = if conflicts.has_sibling {
                "insufficient fee (including sibling eviction)"
            } else {
                "insufficient fee"
            };
            Reject::detailed(reason, format!("rejecting replacement {txid}, {fault}"))
        })?;

        let cluster = self.check_cluster(entry, &replaced)?;
        if !self.improves_mining(entry, cluster, &replaced) {
            let details = "insufficient feerate: does not improve feerate diagram";
            return Err(Reject::detailed("replacement-failed", details.into()));
        }
        let ancestors = self.graph.with_ancestors(entry.parents.iter().copied());
        if let Some(spent) = conflicts.direct.iter().find(|c| ancestors.contains(*c)) {
            let details = format!("{txid} spends conflicting transaction {spent}");
            return Err(Reject::detailed("bad-txns-spends-conflicting-tx", details));
        }
        Ok(replaced)
    }

    /// A replacement pays the fees that it displaces, and for its own relay on top.
    fn check_pays_for(&self, entry: &Entry, replaced: &HashSet<Txid>) -> Result<(), String> {
        let displaced = self.graph.entries_of(replaced).map(|old| old.fee).sum();
        let relay = self.policy.incremental_fee.fee(entry.vsize());
        let (fault, paid, due) = match entry.fee.checked_sub(displaced) {
            None => ("less fees than conflicting txs", entry.fee, displaced),
            Some(added) if added < relay => ("not enough additional fees to relay", added, relay),
            Some(_) => return Ok(()),
        };
        Err(format!(
            "{fault}; {} < {}",
            format_money(paid),
            format_money(due)
        ))
    }

    /// Compares the clusters that the replacement touches, before and after. `cluster` is the rest
    /// of the one that `entry` would be in.
    fn improves_mining(
        &self,
        entry: &Entry,
        cluster: HashSet<Txid>,
        replaced: &HashSet<Txid>,
    ) -> bool {
        let touched = self
            .graph
            .clusters_of(replaced.iter().chain(&entry.parents));
        let old: Vec<&Chunk> = touched.into_iter().flatten().collect();

        let mut new = linearise(self.graph.entries_of(&cluster).chain([entry]).collect());
        let mut placed = cluster;
        for txid in old.iter().flat_map(|chunk| &chunk.members) {
            if !placed.contains(txid) {
                let rest = self.graph.linked([*txid], replaced);
                new.extend(linearise(self.graph.entries_of(&rest).collect()));
                placed.extend(rest);
            }
        }
        let new: Vec<Totals> = new.iter().map(|chunk| chunk.totals).collect();
        improves(new, old.iter().map(|chunk| chunk.totals).collect())
    }

    /// Unconfirmed version 3 transactions stand alone or as one parent with one small child. A
    /// second child competes with the first, which is then added to `conflicts`.
    pub(super) fn check_version_3(
        &self,
        entry: &Entry,
        conflicts: &mut Conflicts,
        origin: Origin,
    ) -> Result<(), Reject> {
        let violation = |details| Err(Reject::detailed(VERSION_3_VIOLATION, details));
        let is_v3 = |entry: &Entry| entry.tx.version == VERSION_3;
        let name = |entry: &Entry| format!("tx {} (wtxid={})", entry.txid, entry.wtxid);
        let kind = |entry: &Entry| {
            if is_v3(entry) {
                "version=3"
            } else {
                "non-version=3"
            }
        };

        let parents: Vec<&Entry> = self.graph.entries_of(&entry.parents).collect();
        if let Some(parent) = parents.iter().find(|parent| is_v3(parent) != is_v3(entry)) {
            let [child, parent] = [entry, parent].map(|e| format!("{} {}", kind(e), name(e)));
            return violation(format!("{child} cannot spend from {parent}"));
        }
        if !is_v3(entry) {
            return Ok(());
        }
        let vsize = entry.vsize();
        let too_big = |role: &str, limit: u64| {
            let name = name(entry);
            violation(format!(
                "{role} {name} is too big: {vsize} > {limit} virtual bytes"
            ))
        };
        if vsize > VERSION_3_MAX_VSIZE {
            return too_big("version=3", VERSION_3_MAX_VSIZE);
        }
        let parent = match parents[..] {
            [] => return Ok(()),
            [parent] if parent.parents.is_empty() => parent,
            _ => return violation(format!("{} would have too many ancestors", name(entry))),
        };
        if vsize > VERSION_3_CHILD_MAX_VSIZE {
            return too_big("version=3 child", VERSION_3_CHILD_MAX_VSIZE);
        }
        let siblings: Vec<Txid> = self.graph.children(&parent.txid).collect();
        if siblings.is_empty() || siblings.iter().any(|s| conflicts.direct.contains(s)) {
            return Ok(());
        }
        if origin != Origin::Alone || self.graph.with_descendants([parent.txid]).len() > 2 {
            return violation(format!(
                "{} would exceed descendant count limit",
                name(parent)
            ));
        }
        conflicts.direct.extend(siblings);
        conflicts.has_sibling = true;
        Ok(())
    }
}
