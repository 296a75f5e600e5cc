//! Transactions that the mempool has refused at the present tip, so that they are not fetched again.
//!
//! They go by wtxid. By txid, a peer could keep a good transaction out by spoiling its witness.

use std::collections::HashSet;

use bitcoin::{BlockHash, Wtxid};

use crate::net::limits;

#[derive(Default)]
pub struct Rejects {
    tip: Option<BlockHash>,
    /// The newer first. When that is full, the older is forgotten.
    generations: [HashSet<Wtxid>; 2],
}

impl Rejects {
    /// `tip` is the one at which it was refused. At any other it may pass.
    pub fn insert(&mut self, wtxid: Wtxid, tip: BlockHash) {
        if self.tip.replace(tip) != Some(tip) {
            self.generations = Default::default();
        }
        let [new, old] = &mut self.generations;
        if new.len() >= limits::REJECTS / 2 {
            *old = std::mem::take(new);
        }
        new.insert(wtxid);
    }

    pub fn contains(&self, wtxid: &Wtxid, tip: BlockHash) -> bool {
        self.tip == Some(tip) && self.generations.iter().any(|all| all.contains(wtxid))
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    #[test]
    fn the_oldest_are_forgotten_and_all_at_a_new_tip() {
        let wtxid = |number: usize| Wtxid::hash(&number.to_le_bytes());
        let [tip, next] = [b"1", b"2"].map(|name| BlockHash::hash(name));
        let mut rejects = Rejects::default();
        (0..=limits::REJECTS).for_each(|number| rejects.insert(wtxid(number), tip));
        let middle = wtxid(limits::REJECTS / 2);
        assert!(!rejects.contains(&wtxid(0), tip) && rejects.contains(&middle, tip));
        assert!(!rejects.contains(&middle, next));
        rejects.insert(wtxid(0), next);
        assert!(rejects.contains(&wtxid(0), next) && !rejects.contains(&middle, next));
    }
}
