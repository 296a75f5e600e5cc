//! What a payment owes for its unconfirmed ancestors, so that together they reach its fee rate.

use std::collections::{BTreeSet, HashMap, HashSet};

use bitcoin::{Amount, Txid};

use crate::mempool::{FeeRate, Mempool};

/// A transaction in the mempool.
#[derive(Debug, Clone)]
pub(super) struct Waiting {
    pub txid: Txid,
    pub fee: Amount,
    pub vsize: u64,
    /// The positions in its cluster of itself and its ancestors.
    pub ancestors: Vec<usize>,
}

/// The transactions that a miner who asks for `rate` would leave in the mempool.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    rate: FeeRate,
    /// The fee and virtual size of each.
    left: Vec<(Amount, u64)>,
    /// The positions in `left` of each and of its ancestors.
    packages: HashMap<Txid, Vec<usize>>,
}

impl Backlog {
    pub fn new(rate: FeeRate) -> Self {
        Self {
            rate,
            ..Self::default()
        }
    }

    /// Covers the clusters of `parents`, without what is `replaced` and its descendants.
    pub fn of(
        mempool: &Mempool,
        rate: FeeRate,
        parents: impl IntoIterator<Item = Txid>,
        replaced: &[Txid],
    ) -> Self {
        let (mut backlog, mut covered) = (Self::new(rate), HashSet::new());
        for parent in parents {
            let mut ancestors = mempool.ancestors(parent).into_iter();
            if ancestors.any(|e| e.fee < rate.fee(e.vsize())) && !covered.contains(&parent) {
                let cluster = cluster(mempool, parent, replaced);
                covered.extend(cluster.iter().map(|waiting| waiting.txid));
                backlog.add(&cluster);
            }
        }
        backlog
    }

    /// Mines the best package of `cluster` for as long as it pays the rate, as Core's `MiniMiner`
    /// does, and keeps the rest.
    pub fn add(&mut self, cluster: &[Waiting]) {
        let mut is_left = vec![true; cluster.len()];
        loop {
            let package = |at: usize| {
                let members = cluster[at].ancestors.iter().filter(|i| is_left[**i]);
                sum(members.map(|i| (cluster[*i].fee, cluster[*i].vsize)))
            };
            // A transaction does not ride on its ancestors' fees.
            let score = |at: &usize| {
                let ((fee, vsize), own) = (package(*at), &cluster[*at]);
                FeeRate::of(fee, vsize).min(FeeRate::of(own.fee, own.vsize))
            };
            let best = (0..cluster.len())
                .filter(|at| is_left[*at])
                .max_by_key(score);
            let Some(best) = best.filter(|best| score(best) >= self.rate) else {
                break;
            };
            for mined in &cluster[best].ancestors {
                is_left[*mined] = false;
            }
        }
        let offset = self.left.len();
        (self.left).extend(cluster.iter().map(|waiting| (waiting.fee, waiting.vsize)));
        for waiting in cluster {
            let left = waiting.ancestors.iter().filter(|i| is_left[**i]);
            (self.packages).insert(waiting.txid, left.map(|i| offset + i).collect());
        }
    }

    /// What a child of `parents` must add to its own fee. An ancestor that they share counts once.
    pub fn bump(&self, parents: impl IntoIterator<Item = Txid>) -> Amount {
        let packages = parents.into_iter().filter_map(|p| self.packages.get(&p));
        let members: BTreeSet<usize> = packages.flatten().copied().collect();
        let (fee, vsize) = sum(members.into_iter().map(|i| self.left[i]));
        self.rate.fee(vsize).checked_sub(fee).unwrap_or_default()
    }
}

fn sum(parts: impl Iterator<Item = (Amount, u64)>) -> (Amount, u64) {
    parts.fold((Amount::ZERO, 0), |sum, part| {
        (sum.0 + part.0, sum.1 + part.1)
    })
}

/// All that is linked to `member`, but for what is `replaced` and its descendants.
fn cluster(mempool: &Mempool, member: Txid, replaced: &[Txid]) -> Vec<Waiting> {
    let (mut linked, mut pending) = (BTreeSet::new(), vec![member]);
    while let Some(txid) = pending.pop() {
        if linked.insert(txid)
            && let Some(relatives) = mempool.relatives(&txid)
        {
            pending.extend(relatives.parents.into_iter().chain(relatives.children));
        }
    }
    let ancestors = |txid| Vec::from_iter(mempool.ancestors(txid).iter().map(|e| e.txid));
    let mut members = Vec::from_iter(linked.into_iter().map(|txid| (txid, ancestors(txid))));
    members.retain(|(_, ancestors)| !ancestors.iter().any(|txid| replaced.contains(txid)));
    let position = |txid: &Txid| members.binary_search_by_key(txid, |(txid, _)| *txid).ok();
    let describe = |(txid, ancestors): &(Txid, Vec<Txid>)| {
        let entry = mempool.get(txid)?;
        Some(Waiting {
            txid: *txid,
            fee: entry.fee,
            vsize: entry.vsize(),
            ancestors: ancestors.iter().filter_map(position).collect(),
        })
    };
    members.iter().filter_map(describe).collect()
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    /// The bump at 10 sat/vB for spending from `parents`, among transactions of 100 vB.
    fn bump(cluster: &[(u64, &[usize])], parents: &[u8]) -> u64 {
        let txid = |number: u8| Txid::from_byte_array([number; 32]);
        let cluster = (0..)
            .zip(cluster)
            .map(|(number, (fee, ancestors))| Waiting {
                txid: txid(number),
                fee: Amount::from_sat(*fee),
                vsize: 100,
                ancestors: ancestors.to_vec(),
            });
        let mut backlog = Backlog::new(FeeRate::from_per_kvb(Amount::from_sat(10_000)));
        backlog.add(&Vec::from_iter(cluster));
        backlog.bump(parents.iter().copied().map(txid)).to_sat()
    }

    #[test]
    fn only_what_a_miner_would_leave_is_paid_for_and_only_once() {
        assert_eq!(bump(&[(1000, &[0])], &[0]), 0);
        assert_eq!(bump(&[(100, &[0])], &[0, 0]), 900);
        assert_eq!(bump(&[(100, &[0])], &[7]), 0, "a confirmed parent");
        assert_eq!(bump(&[(100, &[0]), (1500, &[0, 1])], &[1]), 400);
        // A rich grandparent is mined alone, and a rich sibling takes the parent with it.
        assert_eq!(bump(&[(5000, &[0]), (100, &[0, 1])], &[1]), 900);
        assert_eq!(bump(&[(100, &[0]), (1900, &[0, 1])], &[0]), 0);
        let diamond = [(100, &[0][..]), (200, &[0, 1]), (300, &[0, 2])];
        assert_eq!(bump(&diamond, &[1, 2]), 2400);
    }
}
