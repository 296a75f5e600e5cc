//! Trying transactions without keeping them, alone or as a package.

use std::collections::HashSet;
use std::sync::Arc;

use bitcoin::{Transaction, Txid};

use super::accept::{Origin, TOO_LARGE_CLUSTER, check_max_fee};
use super::replace::VERSION_3_VIOLATION;
use super::{ChainView, Entry, FeeRate, Mempool, Reject};
use crate::consensus::scripts::Flags;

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

impl Mempool {
    /// Says whether `package`, parents first, would be accepted, and leaves the pool as it was.
    /// Each transaction pays for itself, and only a lone one may replace others.
    pub fn test_accept(
        &mut self,
        package: &[Transaction],
        chain: &impl ChainView,
        now: u64,
        max_fee_rate: Option<FeeRate>,
    ) -> PackageVerdict {
        let mut verdict = PackageVerdict {
            error: None,
            results: package.iter().map(|_| None).collect(),
        };
        let (passed, fault) = if let [tx] = package {
            match self.check(Arc::new(tx.clone()), chain, now, Origin::Alone) {
                Ok(accepted) => (vec![accepted.entry], None),
                Err(fault) => (Vec::new(), Some(fault)),
            }
        } else if let Err(reason) = check_shape(package) {
            verdict.error = Some(Reject::policy(reason));
            return verdict;
        } else {
            self.try_in_turn(package, chain, now)
        };

        // Core runs scripts last, so only their failure leaves verdicts on earlier transactions.
        let reached_scripts = matches!(fault, None | Some(Reject::Script(_)));
        let of_package = |fault: &Reject| {
            package.len() > 1
                && [TOO_LARGE_CLUSTER, VERSION_3_VIOLATION].contains(&&*fault.reason())
        };
        match fault {
            Some(fault) if of_package(&fault) => verdict.error = Some(fault),
            Some(fault) => verdict.results[passed.len()] = Some(Err(fault)),
            None => {}
        }
        if reached_scripts {
            for (position, entry) in passed.into_iter().enumerate() {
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

    /// The entries up to the first transaction that fails, and its fault.
    fn try_in_turn(
        &mut self,
        package: &[Transaction],
        chain: &impl ChainView,
        now: u64,
    ) -> (Vec<Entry>, Option<Reject>) {
        let sequence = self.sequence();
        let (mut passed, mut inputs) = (Vec::new(), Vec::new());
        let outcome = package.iter().try_for_each(|tx| {
            let tx = Arc::new(tx.clone());
            let (accepted, spent) = self.check_but_scripts(tx, chain, now, Origin::Package)?;
            passed.push(accepted.entry.clone());
            inputs.push(spent);
            self.commit(accepted);
            Ok(())
        });
        self.graph
            .roll_back(sequence, passed.iter().map(|entry| &entry.txid));
        let outcome = outcome.and_then(|()| {
            (0..passed.len()).try_for_each(|i| {
                let verdict =
                    chain
                        .scripts()
                        .verify_standard(&package[i], &inputs[i], Flags::CONSENSUS);
                Ok(verdict.inspect_err(|_| passed.truncate(i))?)
            })
        });
        (passed, outcome.err())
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
