//! Transactions that wait for a parent.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use bitcoin::{Transaction, Txid, Wtxid};

use crate::net::job::Relayed;
use crate::net::{OrphanInfo, PeerId, limits};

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
    /// Those that have sent or announced it, and so have its parents. Never empty.
    peers: BTreeSet<PeerId>,
    /// The last parent with which it was offered as a pair.
    partner: Option<Wtxid>,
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

    /// Keeps a transaction that lacks `parents`. Of one that is here, only those are noted, and the
    /// ones that it lacked before are returned.
    pub fn add(&mut self, transaction: Relayed, parents: Vec<Txid>, peer: PeerId) -> Vec<Txid> {
        let wtxid = transaction.wtxid;
        if let Some(orphan) = self.pool.get_mut(&wtxid) {
            let before = std::mem::replace(&mut orphan.parents, parents);
            if orphan.tries >= limits::ORPHAN_TRIES {
                self.remove(&wtxid);
            }
            return before;
        }
        self.arrivals += 1;
        let (size, arrival) = (transaction.tx.total_size(), self.arrivals);
        self.pool.insert(
            wtxid,
            Orphan {
                transaction,
                parents,
                peers: [peer].into(),
                partner: None,
                size,
                arrival,
                tries: 0,
                is_due: false,
            },
        );
        self.trim();
        Vec::new()
    }

    /// While the pool is too full, the peer that takes most of it loses its oldest. An orphan stays
    /// until all its peers have lost it, so no peer can push out another's.
    fn trim(&mut self) {
        let mut bytes: usize = self.pool.values().map(|orphan| orphan.size).sum();
        let (limit, least) = (self.limit, limits::ORPHAN_BYTES / self.limit.max(1));
        let is_over = |count, bytes| count > limit || bytes > limits::ORPHAN_BYTES;
        if !is_over(self.pool.len(), bytes) {
            return;
        }
        let mut shares = BTreeMap::<PeerId, usize>::new();
        for orphan in self.pool.values() {
            for peer in &orphan.peers {
                *shares.entry(*peer).or_default() += orphan.size.max(least);
            }
        }
        while is_over(self.pool.len(), bytes)
            && let Some((peer, share)) = shares
                .iter_mut()
                .max_by_key(|(id, share)| (**share, Reverse(**id)))
            && let Some(oldest) = (self.pool.values_mut())
                .filter(|orphan| orphan.peers.contains(peer))
                .min_by_key(|orphan| orphan.arrival)
        {
            *share -= oldest.size.max(least);
            oldest.peers.remove(peer);
            if oldest.peers.is_empty() {
                bytes -= oldest.size;
                let wtxid = oldest.transaction.wtxid;
                self.pool.remove(&wtxid);
            }
        }
    }

    /// Notes that `peer` has this orphan too. The first time, gives the parents to ask it for, and
    /// whether the orphan has already failed together with one.
    pub fn add_peer(&mut self, wtxid: &Wtxid, peer: PeerId) -> Option<(Vec<Txid>, bool)> {
        let orphan = self.pool.get_mut(wtxid)?;
        let is_new = orphan.peers.insert(peer);
        is_new.then(|| (orphan.parents.clone(), orphan.partner.is_some()))
    }

    /// The newest orphan of `peer` that lacks only `parent`, and has yet to be offered with it.
    /// Another peer's will not do, or junk from one peer could keep the true child from its turn.
    pub fn take_child(&mut self, parent: &Relayed, peer: PeerId) -> Option<Relayed> {
        let children = self.pool.values_mut().filter(|orphan| {
            orphan.parents == [parent.txid]
                && orphan.peers.contains(&peer)
                && orphan.partner != Some(parent.wtxid)
        });
        let child = children.max_by_key(|orphan| orphan.arrival)?;
        child.partner = Some(parent.wtxid);
        Some(child.transaction.clone())
    }

    pub fn list(&self) -> Vec<OrphanInfo> {
        let describe = |orphan: &Orphan| OrphanInfo {
            tx: orphan.transaction.tx.clone(),
            peers: orphan.peers.iter().copied().collect(),
        };
        self.pool.values().map(describe).collect()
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
        self.pool.retain(|_, orphan| {
            orphan.peers.remove(&peer);
            !orphan.peers.is_empty()
        });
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

    /// Whether any is due, or `is_busy` being tried.
    pub fn is_any_pending(&self, is_busy: impl Fn(Wtxid) -> bool) -> bool {
        (self.pool.iter()).any(|(wtxid, orphan)| orphan.is_due || is_busy(*wtxid))
    }

    /// Those to try now, unless `is_busy` with them. They stay here until their verdict is in.
    pub fn take_due(&mut self, is_busy: impl Fn(Wtxid) -> bool) -> Vec<(PeerId, Relayed)> {
        let due = self
            .pool
            .iter_mut()
            .filter(|(wtxid, orphan)| orphan.is_due && !is_busy(**wtxid));
        let take = |(_, orphan): (_, &mut Orphan)| {
            (orphan.is_due, orphan.tries) = (false, orphan.tries + 1);
            Some((*orphan.peers.first()?, orphan.transaction.clone()))
        };
        due.filter_map(take).collect()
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
    fn a_flooder_cannot_push_out_an_orphan_by_claiming_it() {
        let mut orphans = Orphans::new(10);
        let shared = add(&mut orphans, 0, &[], 2).wtxid;
        assert!(orphans.add_peer(&shared, 1).is_some() && orphans.add_peer(&shared, 1).is_none());
        (1..=20).for_each(|number| drop(add(&mut orphans, number, &[], 2)));
        assert_eq!(orphans.pool.len(), 10);
        orphans.forget_peer(2);
        assert!(orphans.contains(&shared) && orphans.pool.len() == 1);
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
