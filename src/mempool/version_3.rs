//! The limits on version 3 transactions (BIP431), which keep them cheap to replace. While unconfirmed,
//! they stand alone or as one parent with one small child.

use bitcoin::Txid;
use bitcoin::transaction::Version;

use super::accept::{Candidate, Origin};
use super::replace::Conflicts;
use super::{Entry, Mempool, Reject};

const MAX_VSIZE: u64 = 10_000;
const MAX_CHILD_VSIZE: u64 = 1_000;

pub(super) fn is_version_3(entry: &Entry) -> bool {
    entry.tx.version == Version(3)
}

impl Mempool {
    /// Checks `entry` against its parents in the pool. A second child competes with the first, which
    /// is then added to `conflicts`.
    pub(super) fn check_version_3(
        &self,
        entry: &Entry,
        conflicts: &mut Conflicts,
        origin: Origin,
    ) -> Result<(), Reject> {
        let parents: Vec<&Entry> = self.graph.entries_of(&entry.parents).collect();
        check_inheritance(entry, &parents)?;
        if !is_version_3(entry) {
            return Ok(());
        }
        check_size(entry, "version=3", MAX_VSIZE)?;
        let parent = match parents[..] {
            [] => return Ok(()),
            [parent] if parent.parents.is_empty() => parent,
            _ => return Err(too_many_ancestors(entry)),
        };
        check_size(entry, "version=3 child", MAX_CHILD_VSIZE)?;
        let siblings: Vec<Txid> = self.graph.children(&parent.txid).collect();
        if siblings.is_empty() || siblings.iter().any(|s| conflicts.direct.contains(s)) {
            return Ok(());
        }
        let may_evict = origin == Origin::Alone && self.policy.allow_replacement;
        if !may_evict || self.graph.with_descendants([parent.txid]).len() > 2 {
            return Err(too_many_descendants(parent));
        }
        conflicts.direct.extend(siblings);
        conflicts.has_sibling = true;
        Ok(())
    }

    /// Checks `entry`, which has passed [`Self::check_version_3`], against the rest of its `package`.
    pub(super) fn check_version_3_in_package(
        &self,
        entry: &Entry,
        package: &[Candidate],
    ) -> Result<(), Reject> {
        let others = || {
            let entries = package.iter().map(|member| &member.entry);
            entries.filter(|other| other.txid != entry.txid)
        };
        let beside = others().filter(|other| entry.parents.contains(&other.txid));
        let parents: Vec<&Entry> = (self.graph.entries_of(&entry.parents).chain(beside)).collect();
        if !is_version_3(entry) {
            return check_inheritance(entry, &parents);
        }
        let parent = match parents[..] {
            [] => return Ok(()),
            [parent] => parent,
            _ => return Err(too_many_ancestors(entry)),
        };
        check_size(entry, "version=3 child", MAX_CHILD_VSIZE)?;
        check_inheritance(entry, &parents)?;
        for other in others() {
            if other.parents.contains(&parent.txid) {
                return Err(too_many_descendants(parent));
            }
            if other.parents.contains(&entry.txid) {
                return Err(too_many_ancestors(other));
            }
        }
        match self.graph.children(&parent.txid).next() {
            Some(_) => Err(too_many_descendants(parent)),
            None => Ok(()),
        }
    }
}

/// Version 3 spends only from version 3, and the others only from others.
fn check_inheritance(child: &Entry, parents: &[&Entry]) -> Result<(), Reject> {
    let describe = |entry: &Entry| match is_version_3(entry) {
        true => format!("version=3 {}", name(entry)),
        false => format!("non-version=3 {}", name(entry)),
    };
    match (parents.iter()).find(|parent| is_version_3(parent) != is_version_3(child)) {
        Some(parent) => {
            let [child, parent] = [child, parent].map(describe);
            Err(violation(format!("{child} cannot spend from {parent}")))
        }
        None => Ok(()),
    }
}

fn check_size(entry: &Entry, role: &str, limit: u64) -> Result<(), Reject> {
    let vsize = entry.vsize();
    if vsize > limit {
        let name = name(entry);
        return Err(violation(format!(
            "{role} {name} is too big: {vsize} > {limit} virtual bytes"
        )));
    }
    Ok(())
}

fn too_many_ancestors(child: &Entry) -> Reject {
    violation(format!("{} would have too many ancestors", name(child)))
}

fn too_many_descendants(parent: &Entry) -> Reject {
    let name = name(parent);
    violation(format!("{name} would exceed descendant count limit"))
}

fn name(entry: &Entry) -> String {
    format!("tx {} (wtxid={})", entry.txid, entry.wtxid)
}

fn violation(details: String) -> Reject {
    Reject::detailed("TRUC-violation", details)
}
