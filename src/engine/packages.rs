//! The way of a package into the mempool: a child with its parents, for which it may pay.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bitcoin::{Transaction, Txid, Wtxid};

use super::Engine;
use crate::base::disk::StoreError;
use crate::mempool::{self, Accepted, Entry, FeeRate, PackageFault, Reject};

/// What came of [`Engine::submit_package`].
#[derive(Debug, Default)]
pub struct Submission {
    /// `None` if every transaction is in the pool now.
    pub failure: Option<Failure>,
    /// One for each transaction, or none at all if the package is malformed.
    pub outcomes: Vec<Outcome>,
    pub replaced: BTreeSet<Txid>,
}

/// It prints as Core's does.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Package(Reject),
    #[error("transaction failed")]
    Transaction,
    #[error("unspent-dust")]
    UnspentDust,
}

/// What became of one transaction.
#[derive(Debug)]
pub enum Outcome {
    Added {
        entry: Entry,
        /// The fee rate by which it was judged, which is that of the transactions in `group`.
        fee_rate: FeeRate,
        group: Vec<Wtxid>,
    },
    /// The pool has this entry with its txid, and perhaps with another witness.
    Known(Entry),
    Refused(Reject),
}

impl Engine {
    /// Offers a child and its parents to the mempool, as Core's `AcceptPackage` does.
    ///
    /// Each is first offered alone, so that no parent pays for a child or for another parent. Those
    /// that lack only fees or inputs are then offered together. Whatever passes stays.
    pub fn submit_package(
        &self,
        package: &[Arc<Transaction>],
        max_fee_rate: Option<FeeRate>,
    ) -> Result<Submission, StoreError> {
        let mut submission = Submission::default();
        if let Err(fault) = mempool::check_shape(package) {
            submission.failure = Some(Failure::Package(fault));
            return Ok(submission);
        }
        let mut again = Vec::new();
        for (place, tx) in package.iter().enumerate() {
            let outcome = self.submit_alone(tx, max_fee_rate, &mut submission.replaced)?;
            match &outcome {
                Outcome::Refused(reject) if reject.may_pass_in_package() => again.push(place),
                Outcome::Refused(_) => submission.failure = Some(Failure::Transaction),
                _ => {}
            }
            submission.outcomes.push(outcome);
        }
        if submission.failure.is_none() && !again.is_empty() {
            let rest: Vec<_> = again.iter().map(|&place| package[place].clone()).collect();
            submission.record(&again, self.add_together(&rest, max_fee_rate)?);
        }

        // Only now, or a cheap parent could be evicted before its child has come.
        let dropped = self.limit_mempool();
        for outcome in &mut submission.outcomes {
            if let Outcome::Added { entry, .. } | Outcome::Known(entry) = outcome
                && dropped.contains(&entry.txid)
            {
                *outcome = Outcome::Refused(Reject::evicted());
                submission.failure = Some(Failure::Transaction);
            }
        }
        Ok(submission)
    }

    /// Returns what had to go.
    fn limit_mempool(&self) -> HashSet<Txid> {
        let mut mempool = self.mempool.lock();
        let dropped = mempool.limit(self.clock.now());
        self.announce(&mut mempool);
        dropped
    }

    fn submit_alone(
        &self,
        tx: &Arc<Transaction>,
        max_fee_rate: Option<FeeRate>,
        replaced: &mut BTreeSet<Txid>,
    ) -> Result<Outcome, StoreError> {
        let txid = tx.compute_txid();
        Ok(
            match self.add_together(std::slice::from_ref(tx), max_fee_rate)? {
                Ok(group) => added(group, replaced).remove(0),
                Err(fault) => match self.mempool.lock().get(&txid) {
                    Some(entry) => Outcome::Known(entry.clone()),
                    None => Outcome::Refused(fault.into_reject()),
                },
            },
        )
    }

    /// Adds and announces all of `group` or none, and leaves it to the caller to trim the pool. As for
    /// a lone transaction, the scripts run with no lock held, between two rounds of the cheap checks.
    fn add_together(
        &self,
        group: &[Arc<Transaction>],
        max_fee_rate: Option<FeeRate>,
    ) -> Result<Result<Vec<Accepted>, PackageFault>, StoreError> {
        let (chain, now) = (&self.chain, self.clock.now());
        let add = || {
            let checked =
                (self.mempool.lock()).precheck_package(group, chain, now, max_fee_rate)?;
            checked.check_scripts(chain)?;
            let mut mempool = self.mempool.lock();
            let group = mempool.accept_package(group, chain, now, max_fee_rate)?;
            self.announce(&mut mempool);
            Ok(group)
        };
        match add() {
            Err(PackageFault::Member(_, Reject::Store(fault))) => Err(fault),
            verdict => Ok(verdict),
        }
    }
}

impl Submission {
    /// Takes in the `verdict` on the transactions at `places` together. Those that it does not name
    /// keep the refusal that they met alone.
    fn record(&mut self, places: &[usize], verdict: Result<Vec<Accepted>, PackageFault>) {
        match verdict {
            Ok(group) => {
                for (&place, outcome) in places.iter().zip(added(group, &mut self.replaced)) {
                    self.outcomes[place] = outcome;
                }
            }
            Err(PackageFault::Whole(reject)) => self.failure = Some(Failure::Package(reject)),
            Err(PackageFault::Member(index, reject)) => {
                self.failure = Some(Failure::Transaction);
                self.outcomes[places[index]] = Outcome::Refused(reject);
            }
            Err(PackageFault::UnspentDust(index, reject)) => {
                self.failure = Some(Failure::UnspentDust);
                self.outcomes[places[index]] = Outcome::Refused(reject);
            }
        }
    }
}

/// The outcome for each of a `group` that was added together. What it displaced goes to `replaced`.
fn added(group: Vec<Accepted>, replaced: &mut BTreeSet<Txid>) -> Vec<Outcome> {
    let entries = || group.iter().map(|accepted| &accepted.entry);
    let together: mempool::Totals = entries().map(Entry::totals).sum();
    let wtxids: Vec<Wtxid> = entries().map(|entry| entry.wtxid).collect();
    let describe = |accepted: Accepted| {
        replaced.extend(accepted.replaced);
        Outcome::Added {
            entry: accepted.entry,
            fee_rate: together.modified_rate(),
            group: wtxids.clone(),
        }
    };
    group.into_iter().map(describe).collect()
}
