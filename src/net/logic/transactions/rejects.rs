//! Transactions that the mempool has refused at the present tip, so that they are not fetched again.
//!
//! They go by wtxid. By txid, a peer could keep a good transaction out by spoiling its witness.

use std::collections::HashMap;

use bitcoin::{BlockHash, Txid, Wtxid};

use crate::net::job::Grounds;
use crate::net::limits;

#[derive(Default)]
pub struct Rejects {
    tip: Option<BlockHash>,
    /// The newer first. When that is full, the older is forgotten.
    generations: [HashMap<Wtxid, Grounds>; 2],
}

/// The wtxid of the copy that has no witness.
pub fn stripped(txid: Txid) -> Wtxid {
    txid.to_raw_hash().into()
}

impl Rejects {
    /// `tip` is the one at which it was refused. At any other it may pass.
    pub fn insert(&mut self, txid: Txid, wtxid: Wtxid, grounds: Grounds, tip: BlockHash) {
        if self.tip.replace(tip) != Some(tip) {
            self.generations = Default::default();
        }
        let [new, old] = &mut self.generations;
        if new.len() >= limits::REJECTS / 2 {
            *old = std::mem::take(new);
        }
        new.insert(wtxid, grounds);
        if grounds == Grounds::AnyCopy {
            new.insert(stripped(txid), grounds);
        }
    }

    pub fn contains(&self, wtxid: Wtxid, tip: BlockHash) -> bool {
        self.grounds(wtxid, tip).is_some()
    }

    /// Whether it would be refused with any witness.
    pub fn is_hopeless(&self, txid: Txid, tip: BlockHash) -> bool {
        self.grounds(stripped(txid), tip) == Some(Grounds::AnyCopy)
    }

    /// Whether a child of these missing `parents` would wait in vain. It can pay for only one, and a
    /// parent that pays too little with no witness does so with any.
    pub fn rule_out(&self, parents: &[Txid], tip: BlockHash) -> bool {
        let is_cheap = |txid: &&Txid| self.grounds(stripped(**txid), tip) == Some(Grounds::Fee);
        parents.iter().any(|txid| self.is_hopeless(*txid, tip))
            || parents.iter().filter(is_cheap).count() > 1
    }

    fn grounds(&self, wtxid: Wtxid, tip: BlockHash) -> Option<Grounds> {
        let found = self.generations.iter().find_map(|all| all.get(&wtxid));
        found.copied().filter(|_| self.tip == Some(tip))
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;

    fn txid(number: usize) -> Txid {
        Txid::hash(&number.to_le_bytes())
    }

    #[test]
    fn the_oldest_are_forgotten_and_all_at_a_new_tip() {
        let wtxid = |number| stripped(txid(number));
        let [tip, next] = [b"1", b"2"].map(|name| BlockHash::hash(name));
        let mut rejects = Rejects::default();
        for number in 0..=limits::REJECTS {
            rejects.insert(txid(number), wtxid(number), Grounds::ThisCopy, tip);
        }
        let middle = wtxid(limits::REJECTS / 2);
        assert!(!rejects.contains(wtxid(0), tip) && rejects.contains(middle, tip));
        assert!(!rejects.contains(middle, next));
        rejects.insert(txid(0), wtxid(0), Grounds::ThisCopy, next);
        assert!(rejects.contains(wtxid(0), next) && !rejects.contains(middle, next));
    }

    #[test]
    fn a_parent_that_is_stripped_of_its_witness_rules_out_no_child() {
        let (mut rejects, tip) = (Rejects::default(), BlockHash::hash(b"1"));
        let [spoiled, cheap, cheaper, invalid] = [0, 1, 2, 3].map(txid);
        rejects.insert(spoiled, stripped(spoiled), Grounds::ThisCopy, tip);
        rejects.insert(cheap, stripped(cheap), Grounds::Fee, tip);
        rejects.insert(cheaper, stripped(cheaper), Grounds::Fee, tip);
        rejects.insert(invalid, Wtxid::hash(b"any"), Grounds::AnyCopy, tip);
        assert!(!rejects.rule_out(&[spoiled, cheap], tip));
        assert!(rejects.rule_out(&[cheap, cheaper], tip) && rejects.rule_out(&[invalid], tip));
    }
}
