//! Replacement by fee, by one transaction or by a parent with its child.

use std::collections::{BTreeSet, HashSet};

use bitcoin::{Transaction, Txid};

use super::accept::{Candidate, Origin};
use super::cluster::{Chunk, improves, linearise};
use super::error::{NO_IMPROVEMENT, OUTBID, OUTBID_BY_SIBLING};
use super::version_3::is_version_3;
use super::{Entry, Mempool, Reject, Totals, format_satoshis};

const MAX_CONFLICTING_CLUSTERS: usize = 100;

/// The entries that a new transaction must outbid.
pub(super) struct Conflicts {
    pub direct: BTreeSet<Txid>,
    /// One of them spends no coin that the newcomer does, but is its version 3 parent's only child.
    pub has_sibling: bool,
}

impl Mempool {
    /// Whether the transaction, or an ancestor in the pool, signals as BIP125 says.
    pub fn signals_replacement(&self, txid: Txid) -> bool {
        let family = self.ancestors(txid);
        family.iter().any(|member| member.tx.is_explicitly_rbf())
    }

    /// The entries that spend what `tx` does, if it may try to replace them.
    pub(super) fn conflicts(&self, tx: &Transaction, origin: Origin) -> Result<Conflicts, Reject> {
        let spenders = (tx.input.iter()).filter_map(|input| self.spender(&input.previous_output));
        let direct: BTreeSet<Txid> = spenders.collect();
        if origin == Origin::Trial && !direct.is_empty() {
            return Err(Reject::policy("bip125-replacement-disallowed"));
        }
        let is_replaceable = |old: &Entry| {
            self.policy.allow_replacement
                && (self.policy.full_rbf || is_version_3(old) || self.signals_replacement(old.txid))
        };
        if !self.graph.entries_of(&direct).all(is_replaceable) {
            return Err(Reject::policy("txn-mempool-conflict"));
        }
        Ok(Conflicts {
            direct,
            has_sibling: false,
        })
    }

    /// Checks that `entry` outbids its conflicts and fits its cluster; returns what it replaces.
    pub(super) fn check_replacement(
        &self,
        entry: &Entry,
        conflicts: &Conflicts,
    ) -> Result<HashSet<Txid>, Reject> {
        if conflicts.direct.is_empty() {
            let nothing = HashSet::new();
            return self.check_clusters(&[entry], &nothing).map(|_| nothing);
        }
        let txid = entry.txid;
        let (too_many, outbid) = match conflicts.has_sibling {
            true => (
                "too many potential replacements (including sibling eviction)",
                OUTBID_BY_SIBLING,
            ),
            false => ("too many potential replacements", OUTBID),
        };
        let replaced = (self.displaced(txid, &conflicts.direct))
            .map_err(|details| Reject::detailed(too_many, details))?;
        self.check_pays_for(txid, entry.totals(), &replaced)
            .map_err(|details| Reject::detailed(outbid, details))?;
        if !self.improves_mining(self.check_clusters(&[entry], &replaced)?, &replaced) {
            let details = "insufficient feerate: does not improve feerate diagram";
            return Err(Reject::detailed(NO_IMPROVEMENT, details.into()));
        }
        let ancestors = self.graph.with_ancestors(entry.parents.iter().copied());
        if let Some(spent) = conflicts.direct.iter().find(|c| ancestors.contains(*c)) {
            let details = format!("{txid} spends conflicting transaction {spent}");
            return Err(Reject::detailed("bad-txns-spends-conflicting-tx", details));
        }
        Ok(replaced)
    }

    /// [`Self::check_replacement`] for a package (Core's `PackageRBFChecks`). Only a parent and its
    /// child, with no relative in the pool, may replace anything.
    pub(super) fn check_package_replacement(
        &self,
        package: &[Candidate],
    ) -> Result<HashSet<Txid>, Reject> {
        let entries: Vec<&Entry> = package.iter().map(|member| &member.entry).collect();
        let conflicts = package.iter().flat_map(|member| &member.conflicts.direct);
        let conflicts: BTreeSet<Txid> = conflicts.copied().collect();
        if conflicts.is_empty() {
            let nothing = HashSet::new();
            return self.check_clusters(&entries, &nothing).map(|_| nothing);
        }
        let (parent, child) = match entries[..] {
            [parent, child] if child.parents.contains(&parent.txid) => (parent, child),
            _ => {
                let reason = "package RBF failed: package must be 1-parent-1-child";
                return Err(Reject::policy(reason));
            }
        };
        if !parent.parents.is_empty() || child.parents.len() > 1 {
            let reason = "package RBF failed: new transaction cannot have mempool ancestors";
            return Err(Reject::policy(reason));
        }
        let replaced = self.displaced(child.txid, &conflicts).map_err(|details| {
            Reject::detailed(
                "package RBF failed: too many potential replacements",
                details,
            )
        })?;
        let both: Totals = entries.iter().map(|entry| entry.totals()).sum();
        self.check_pays_for(child.txid, both, &replaced)
            .map_err(|details| {
                Reject::detailed("package RBF failed: insufficient anti-DoS fees", details)
            })?;
        let cross = |a: Totals, b: Totals| a.modified * i128::from(b.vsize);
        if cross(both, parent.totals()) <= cross(parent.totals(), both) {
            let (together, alone) = (both.modified_rate(), parent.totals().modified_rate());
            return Err(Reject::detailed(
                "package RBF failed: package feerate is less than or equal to parent feerate",
                format!("package feerate {together} <= parent feerate is {alone}"),
            ));
        }
        if !self.improves_mining(self.check_clusters(&entries, &replaced)?, &replaced) {
            return Err(Reject::policy(
                "package RBF failed: insufficient feerate: does not improve feerate diagram",
            ));
        }
        Ok(replaced)
    }

    /// The `conflicts` of `txid` with their descendants, unless they are in too many clusters.
    fn displaced(&self, txid: Txid, conflicts: &BTreeSet<Txid>) -> Result<HashSet<Txid>, String> {
        let clusters = self.graph.clusters_of(conflicts).len();
        if clusters > MAX_CONFLICTING_CLUSTERS {
            return Err(format!(
                "rejecting replacement {txid}; too many conflicting clusters \
                 ({clusters} > {MAX_CONFLICTING_CLUSTERS})"
            ));
        }
        Ok(self.graph.with_descendants(conflicts.iter().copied()))
    }

    /// A replacement pays the fees that it displaces, and for its own relay on top.
    fn check_pays_for(
        &self,
        txid: Txid,
        new: Totals,
        replaced: &HashSet<Txid>,
    ) -> Result<(), String> {
        let old: Totals = self.graph.entries_of(replaced).map(Entry::totals).sum();
        let relay = i128::from(self.policy.incremental_fee.fee(new.vsize).to_sat());
        let (fault, paid, due) = match new.modified - old.modified {
            ..0 => ("less fees than conflicting txs", new.modified, old.modified),
            added if added < relay => ("not enough additional fees to relay", added, relay),
            _ => return Ok(()),
        };
        let [paid, due] = [paid, due].map(format_satoshis);
        Err(format!(
            "rejecting replacement {txid}, {fault}; {paid} < {due}"
        ))
    }

    /// Compares the clusters that the replacement touches, before and after. `joined` are those that
    /// the newcomers would be in.
    fn improves_mining(&self, joined: Vec<Vec<&Entry>>, replaced: &HashSet<Txid>) -> bool {
        let mut placed: HashSet<Txid> = joined.iter().flatten().map(|entry| entry.txid).collect();
        let touched = self.graph.clusters_of(replaced.iter().chain(&placed));
        let old: Vec<&Chunk> = touched.into_iter().flatten().collect();

        let mut new: Vec<Chunk> = joined.into_iter().flat_map(linearise).collect();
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
}
