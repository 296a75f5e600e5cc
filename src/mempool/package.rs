//! Trying transactions without keeping them, alone or as a package.

use std::collections::HashSet;
use std::sync::Arc;

use bitcoin::{Transaction, Txid};
use secureprune_bitcoin::Coin;

use super::accept::{Origin, TOO_LARGE_CLUSTER, check_max_fee};
use super::replace::VERSION_3_VIOLATION;
use super::{ChainView, Entry, FeeRate, Mempool, Reject};

const MAX_PACKAGE_COUNT: usize = 25;
const MAX_PACKAGE_WEIGHT: u64 = 404_000;

/// What `testmempoolaccept` reports.
#[derive(Debug)]
pub struct PackageVerdict {
    /// A fault of the package as a whole.
    pub error: Option<Reject>,
    /// One for each transaction; `None` where another's fault left it without a verdict.
    pub results: Vec<Option<Result<Entry, Reject>>>,
}

/// A package that has had every check but its scripts. It does not borrow the pool.
pub struct PackageTrial {
    count: usize,
    /// The package is malformed, so no transaction was tried.
    error: Option<Reject>,
    /// The entries up to the first transaction that fails, each with the coins that it spends.
    passed: Vec<(Entry, Vec<Coin>)>,
    fault: Option<Reject>,
}

impl Mempool {
    /// Tries `package`, parents first, and leaves the pool as it was. Each transaction pays for
    /// itself, and only a lone one may replace others.
    pub fn try_package(
        &mut self,
        package: &[Transaction],
        chain: &impl ChainView,
        now: u64,
    ) -> PackageTrial {
        let mut trial = PackageTrial {
            count: package.len(),
            error: None,
            passed: Vec::new(),
            fault: None,
        };
        if let [tx] = package {
            match self.check_but_scripts(Arc::new(tx.clone()), chain, now, Origin::Alone) {
                Ok((accepted, spent)) => trial.passed.push((accepted.entry, spent)),
                Err(fault) => trial.fault = Some(fault),
            }
        } else if let Err(reason) = check_shape(package) {
            trial.error = Some(Reject::policy(reason));
        } else {
            let sequence = self.sequence();
            let outcome = package.iter().try_for_each(|tx| {
                let tx = Arc::new(tx.clone());
                let (accepted, spent) = self.check_but_scripts(tx, chain, now, Origin::Package)?;
                trial.passed.push((accepted.entry.clone(), spent));
                self.commit(accepted);
                Ok(())
            });
            let added = trial.passed.iter().map(|(entry, _)| &entry.txid);
            self.graph.roll_back(sequence, added);
            trial.fault = outcome.err();
        }
        trial
    }
}

impl PackageTrial {
    /// Runs the scripts, and says whether the package would have been accepted.
    pub fn finish(self, chain: &impl ChainView, max_fee_rate: Option<FeeRate>) -> PackageVerdict {
        let mut verdict = PackageVerdict {
            error: self.error,
            results: (0..self.count).map(|_| None).collect(),
        };
        let (mut passed, mut fault) = (self.passed, self.fault);
        let failure = |(position, (entry, spent)): (usize, &(Entry, Vec<Coin>))| {
            Some((
                position,
                chain.check_standard_scripts(&entry.tx, spent).err()?,
            ))
        };
        if fault.is_none()
            && let Some((position, failure)) = passed.iter().enumerate().find_map(failure)
        {
            passed.truncate(position);
            fault = Some(failure.into());
        }

        // Core runs scripts last, so only their failure leaves verdicts on earlier transactions.
        let reached_scripts = matches!(fault, None | Some(Reject::Script(_)));
        let of_package = |fault: &Reject| {
            self.count > 1 && [TOO_LARGE_CLUSTER, VERSION_3_VIOLATION].contains(&&*fault.reason())
        };
        match fault {
            Some(fault) if of_package(&fault) => verdict.error = Some(fault),
            Some(fault) => verdict.results[passed.len()] = Some(Err(fault)),
            None => {}
        }
        if reached_scripts {
            for (position, (entry, _)) in passed.into_iter().enumerate() {
                if let Err(fault) = check_max_fee(&entry, max_fee_rate) {
                    verdict.results[position..].fill_with(|| None);
                    verdict.results[position] = Some(Err(fault));
                    break;
                }
                verdict.results[position] = Some(Ok(entry));
            }
        }
        verdict
    }
}

fn check_shape(package: &[Transaction]) -> Result<(), &'static str> {
    if package.len() > MAX_PACKAGE_COUNT {
        return Err("package-too-many-transactions");
    }
    if package.iter().map(|tx| tx.weight().to_wu()).sum::<u64>() > MAX_PACKAGE_WEIGHT {
        return Err("package-too-large");
    }
    let txids: Vec<Txid> = package.iter().map(Transaction::compute_txid).collect();
    let mut later: HashSet<&Txid> = txids.iter().collect();
    if later.len() != package.len() {
        return Err("package-contains-duplicates");
    }
    let outpoints = |tx: &Transaction| Vec::from_iter(tx.input.iter().map(|i| i.previous_output));
    for (tx, txid) in package.iter().zip(&txids) {
        if outpoints(tx)
            .iter()
            .any(|spent| later.contains(&spent.txid))
        {
            return Err("package-not-sorted");
        }
        later.remove(txid);
    }
    let mut spent = HashSet::new();
    for inputs in package.iter().map(outpoints) {
        if inputs.iter().any(|outpoint| spent.contains(outpoint)) {
            return Err("conflict-in-package");
        }
        spent.extend(inputs);
    }
    Ok(())
}
