//! Packages: transactions that are judged together, to be kept or only tried.

use std::collections::HashSet;
use std::sync::Arc;

use bitcoin::{Transaction, Txid};
use secureprune_bitcoin::Coin;

use super::accept::{Candidate, Origin, check_ceiling, check_max_fee};
use super::{Accepted, ChainView, Entry, FeeRate, Mempool, Reject};
use crate::consensus::ScriptFailure;

const MAX_PACKAGE_COUNT: usize = 25;
const MAX_PACKAGE_WEIGHT: u64 = 404_000;

/// Why a package is refused.
#[derive(Debug)]
pub enum PackageFault {
    /// It breaks a rule as a whole.
    Whole(Reject),
    /// The transaction at this place fails.
    Member(usize, Reject),
    /// The child at this place leaves its parent's dust unspent.
    UnspentDust(usize, Reject),
}

impl PackageFault {
    pub fn into_reject(self) -> Reject {
        match self {
            Self::Whole(reject) | Self::Member(_, reject) | Self::UnspentDust(_, reject) => reject,
        }
    }
}

/// A package that has passed every check but its scripts. It does not borrow the pool.
pub struct CheckedPackage {
    /// Each entry, with the coins that it spends.
    members: Vec<(Entry, Vec<Coin>)>,
    replaced: Vec<Txid>,
}

/// What `testmempoolaccept` reports.
#[derive(Debug)]
pub struct PackageVerdict {
    /// A fault of the package as a whole.
    pub error: Option<Reject>,
    /// One for each transaction; `None` where another's fault left it without a verdict.
    pub results: Vec<Option<Result<Entry, Reject>>>,
}

/// A package that is only tried, and has had every check but its scripts.
pub struct PackageTrial {
    count: usize,
    checked: Result<CheckedPackage, PackageFault>,
}

impl Mempool {
    /// Tries `package`, parents first. Each transaction pays for itself, and only a lone one may
    /// replace others.
    pub fn try_package(
        &self,
        package: &[Transaction],
        chain: &impl ChainView,
        now: u64,
    ) -> PackageTrial {
        let package: Vec<_> = package.iter().cloned().map(Arc::new).collect();
        PackageTrial {
            count: package.len(),
            checked: self.check_package(&package, chain, now, Origin::Trial, None),
        }
    }

    /// Runs every check of [`Self::accept_package`] but the scripts.
    pub fn precheck_package(
        &self,
        package: &[Arc<Transaction>],
        chain: &impl ChainView,
        now: u64,
        max_fee_rate: Option<FeeRate>,
    ) -> Result<CheckedPackage, PackageFault> {
        self.check_package(package, chain, now, Origin::Package, max_fee_rate)
    }

    /// Adds all of `package`, parents first, or none. Its fees count together, against the floors and
    /// against what it replaces, which the first entry lists. The caller must then [`Self::limit`].
    pub fn accept_package(
        &mut self,
        package: &[Arc<Transaction>],
        chain: &impl ChainView,
        now: u64,
        max_fee_rate: Option<FeeRate>,
    ) -> Result<Vec<Accepted>, PackageFault> {
        let mut checked = self.precheck_package(package, chain, now, max_fee_rate)?;
        checked.check_scripts(chain)?;
        let add = |(mut entry, _): (Entry, _)| {
            // It may be mined for another's fee.
            entry.informs_estimates = false;
            let replaced = std::mem::take(&mut checked.replaced);
            let accepted = Accepted { entry, replaced };
            self.commit(accepted.clone());
            self.journal.added(accepted.entry.clone());
            accepted
        };
        Ok(checked.members.into_iter().map(add).collect())
    }

    /// The checks in Core's order. A package of one is checked as any lone transaction is.
    fn check_package(
        &self,
        package: &[Arc<Transaction>],
        chain: &impl ChainView,
        now: u64,
        origin: Origin,
        ceiling: Option<FeeRate>,
    ) -> Result<CheckedPackage, PackageFault> {
        if let [tx] = package {
            let checked = self.check_but_scripts(tx.clone(), chain, now, Origin::Alone, ceiling);
            let (accepted, spent) = checked.map_err(|fault| PackageFault::Member(0, fault))?;
            return Ok(CheckedPackage {
                members: vec![(accepted.entry, spent)],
                replaced: accepted.replaced,
            });
        }
        check_shape(package).map_err(PackageFault::Whole)?;
        let mut members: Vec<Candidate> = Vec::new();
        for (place, tx) in package.iter().enumerate() {
            let member = (self.screen(tx.clone(), &members, chain, now, origin))
                .and_then(|member| check_ceiling(&member.entry, ceiling).map(|()| member));
            members.push(member.map_err(|fault| PackageFault::Member(place, fault))?);
        }
        let entries = || members.iter().map(|member| &member.entry);
        entries()
            .try_for_each(|entry| self.check_version_3_in_package(entry, &members))
            .map_err(PackageFault::Whole)?;
        if origin == Origin::Package {
            self.check_fee(entries().map(Entry::totals).sum(), now)
                .map_err(|fault| PackageFault::Member(members.len().saturating_sub(1), fault))?;
        }
        let replaced = (self.check_package_replacement(&members)).map_err(PackageFault::Whole)?;
        for (place, entry) in entries().enumerate() {
            self.check_dust_spent(entry, &members)
                .map_err(|fault| PackageFault::UnspentDust(place, fault))?;
        }
        Ok(CheckedPackage {
            members: members.into_iter().map(|m| (m.entry, m.spent)).collect(),
            replaced: replaced.into_iter().collect(),
        })
    }
}

impl CheckedPackage {
    pub fn check_scripts(&self, chain: &impl ChainView) -> Result<(), PackageFault> {
        match self.first_failure(chain) {
            Some((place, failure)) => Err(PackageFault::Member(place, failure.into())),
            None => Ok(()),
        }
    }

    fn first_failure(&self, chain: &impl ChainView) -> Option<(usize, Box<ScriptFailure>)> {
        let mut members = self.members.iter().enumerate();
        members.find_map(|(place, (entry, spent))| {
            Some((place, chain.check_standard_scripts(&entry.tx, spent).err()?))
        })
    }
}

impl PackageTrial {
    /// Runs the scripts, and says whether the package would have been accepted.
    pub fn finish(self, chain: &impl ChainView, max_fee_rate: Option<FeeRate>) -> PackageVerdict {
        let (mut error, mut results) = (None, Vec::from_iter((0..self.count).map(|_| None)));
        match self.checked {
            Err(PackageFault::Whole(fault)) => error = Some(fault),
            Err(PackageFault::Member(place, fault) | PackageFault::UnspentDust(place, fault)) => {
                results[place] = Some(Err(fault));
            }
            // Scripts run last, so only their failure leaves verdicts on earlier transactions.
            Ok(mut checked) => {
                if let Some((place, failure)) = checked.first_failure(chain) {
                    checked.members.truncate(place);
                    results[place] = Some(Err(failure.into()));
                }
                for (place, (entry, _)) in checked.members.into_iter().enumerate() {
                    if let Err(fault) = check_max_fee(&entry, max_fee_rate) {
                        results[place..].fill_with(|| None);
                        results[place] = Some(Err(fault));
                        break;
                    }
                    results[place] = Some(Ok(entry));
                }
            }
        }
        PackageVerdict { error, results }
    }
}

/// Whether the last of `package` spends from each of the others, and none of those from another.
pub fn is_child_with_parents(package: &[Arc<Transaction>]) -> bool {
    let Some((child, parents)) = package.split_last() else {
        return false;
    };
    let sources = |tx: &Transaction| -> HashSet<Txid> {
        let inputs = tx.input.iter();
        inputs.map(|input| input.previous_output.txid).collect()
    };
    let txids: HashSet<Txid> = parents.iter().map(|tx| tx.compute_txid()).collect();
    txids.is_subset(&sources(child)) && parents.iter().all(|tx| sources(tx).is_disjoint(&txids))
}

/// The rules that need neither coins nor the pool (Core's `IsWellFormedPackage`).
pub fn check_shape(package: &[Arc<Transaction>]) -> Result<(), Reject> {
    if package.len() > MAX_PACKAGE_COUNT {
        return Err(Reject::policy("package-too-many-transactions"));
    }
    let weight: u64 = package.iter().map(|tx| tx.weight().to_wu()).sum();
    if package.len() > 1 && weight > MAX_PACKAGE_WEIGHT {
        return Err(Reject::policy("package-too-large"));
    }
    let txids: Vec<Txid> = package.iter().map(|tx| tx.compute_txid()).collect();
    let mut later: HashSet<&Txid> = txids.iter().collect();
    if later.len() != package.len() {
        return Err(Reject::policy("package-contains-duplicates"));
    }
    let outpoints =
        |tx: &Arc<Transaction>| Vec::from_iter(tx.input.iter().map(|i| i.previous_output));
    for (tx, txid) in package.iter().zip(&txids) {
        if outpoints(tx)
            .iter()
            .any(|spent| later.contains(&spent.txid))
        {
            return Err(Reject::policy("package-not-sorted"));
        }
        later.remove(txid);
    }
    let mut spent = HashSet::new();
    for inputs in package.iter().map(outpoints) {
        if inputs.is_empty() || inputs.iter().any(|outpoint| spent.contains(outpoint)) {
            return Err(Reject::policy("conflict-in-package"));
        }
        spent.extend(inputs);
    }
    Ok(())
}
