//! Transactions that wait for a parent.

use std::collections::{BTreeMap, HashSet};

use bitcoin::{Transaction, Txid, Wtxid};

use crate::net::job::Relayed;
use crate::net::{PeerId, limits};

pub struct Orphans {
    /// `-maxorphantx`.
    limit: usize,
    /// By wtxid, so that a copy with a spoiled witness cannot take the place of the true one.
    pool: BTreeMap<Wtxid, Orphan>,
    arrivals: u64,
}

struct Orphan {
    transaction: Relayed,
    parents: Vec<Txid>,
    peer: PeerId,
    size: usize,
    arrival: u64,
    tries: u32,
    /// It may fit now.
    is_due: bool,
}

impl Orphans {
    pub fn new(limit: usize) -> Self {
        Self {
            limit,
            pool: BTreeMap::new(),
            arrivals: 0,
        }
    }

    pub fn contains(&self, wtxid: &Wtxid) -> bool {
        self.pool.contains_key(wtxid)
    }

    /// Keeps a transaction that lacks `parents`. When the pool is full, the peer that takes most of
    /// it loses its oldest, so that no peer can push out another's.
    pub fn add(&mut self, transaction: Relayed, parents: Vec<Txid>, peer: PeerId) {
        let wtxid = transaction.wtxid;
        if let Some(orphan) = self.pool.get_mut(&wtxid) {
            orphan.parents = parents;
            if orphan.tries >= limits::ORPHAN_TRIES {
                self.remove(&wtxid);
            }
            return;
        }
        self.arrivals += 1;
        let (size, arrival) = (transaction.tx.total_size(), self.arrivals);
        self.pool.insert(
            wtxid,
            Orphan {
                transaction,
                parents,
                peer,
                size,
                arrival,
                tries: 0,
                is_due: false,
            },
        );
        while self.pool.len() > self.limit
            || self.pool.values().map(|orphan| orphan.size).sum::<usize>() > limits::ORPHAN_BYTES
        {
            let mut shares = BTreeMap::<PeerId, usize>::new();
            for orphan in self.pool.values() {
                let least = limits::ORPHAN_BYTES / self.limit.max(1);
                *shares.entry(orphan.peer).or_default() += orphan.size.max(least);
            }
            let worst = self
                .pool
                .iter()
                .max_by_key(|(_, o)| (shares[&o.peer], std::cmp::Reverse(o.arrival)));
            if let Some(wtxid) = worst.map(|(wtxid, _)| *wtxid) {
                self.remove(&wtxid);
            }
        }
    }

    pub fn remove(&mut self, wtxid: &Wtxid) {
        self.pool.remove(wtxid);
    }

    /// Removes it whatever its witness.
    pub fn remove_txid(&mut self, txid: Txid) {
        (self.pool).retain(|_, orphan| orphan.transaction.txid != txid);
    }

    /// Removes those that spend a coin which one of `confirmed` has spent, and counts them.
    pub fn remove_outdated(&mut self, confirmed: &[Transaction]) -> usize {
        let before = self.pool.len();
        if before > 0 {
            let inputs = confirmed.iter().flat_map(|tx| &tx.input);
            let spent: HashSet<_> = inputs.map(|input| input.previous_output).collect();
            self.pool.retain(|_, orphan| {
                let mut inputs = orphan.transaction.tx.input.iter();
                !inputs.any(|input| spent.contains(&input.previous_output))
            });
        }
        before - self.pool.len()
    }

    pub fn forget_peer(&mut self, peer: PeerId) {
        self.pool.retain(|_, orphan| orphan.peer != peer);
    }

    /// Marks the children of `parent` to be tried again, once they lack nothing else.
    pub fn on_parent(&mut self, parent: Txid) {
        for orphan in self.pool.values_mut() {
            if let Some(place) = orphan.parents.iter().position(|txid| *txid == parent) {
                orphan.parents.swap_remove(place);
                orphan.is_due |= orphan.parents.is_empty();
            }
        }
    }

    /// Marks all to be tried again: a block may have brought their parents.
    pub fn on_new_tip(&mut self) {
        self.pool
            .values_mut()
            .for_each(|orphan| orphan.is_due = true);
    }

    /// Those to try now, unless `is_busy` with them. They stay here until their verdict is in.
    pub fn take_due(&mut self, is_busy: impl Fn(Wtxid) -> bool) -> Vec<(PeerId, Relayed)> {
        let due = self
            .pool
            .iter_mut()
            .filter(|(wtxid, orphan)| orphan.is_due && !is_busy(**wtxid));
        let take = |(_, orphan): (_, &mut Orphan)| {
            (orphan.is_due, orphan.tries) = (false, orphan.tries + 1);
            (orphan.peer, orphan.transaction.clone())
        };
        due.map(take).collect()
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::absolute::LockTime;
    use bitcoin::transaction::Version;

    use super::*;

    fn add(orphans: &mut Orphans, number: u32, parents: &[Txid], peer: PeerId) -> Relayed {
        let lock_time = LockTime::from_consensus(number);
        let transaction = Transaction {
            version: Version::TWO,
            lock_time,
            input: vec![],
            output: vec![],
        };
        let transaction = Relayed::from(transaction);
        orphans.add(transaction.clone(), parents.to_vec(), peer);
        transaction
    }

    #[test]
    fn a_flood_pushes_out_only_the_flooders_own() {
        let mut orphans = Orphans::new(500);
        let honest = add(&mut orphans, 0, &[], 1).wtxid;
        let flood: Vec<_> = (1..=600)
            .map(|number| add(&mut orphans, number, &[], 2).wtxid)
            .collect();
        assert_eq!(orphans.pool.len(), 500);
        assert!(orphans.contains(&honest) && orphans.contains(&flood[599]));
        assert!(!orphans.contains(&flood[0]));
    }

    #[test]
    fn an_orphan_is_due_when_its_last_parent_comes() {
        let mut orphans = Orphans::new(500);
        let parents = [1, 2].map(|number| add(&mut Orphans::new(500), number, &[], 1).txid);
        let child = add(&mut orphans, 3, &parents, 1);
        orphans.on_parent(parents[0]);
        assert!(orphans.take_due(|_| false).is_empty());
        orphans.on_parent(parents[1]);
        assert_eq!(orphans.take_due(|_| false)[0].1.txid, child.txid);
    }
}
