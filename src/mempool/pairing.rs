//! Peers relay a package one transaction at a time. So a parent that pays too little waits here for
//! its child, and a child for its parent.

use std::collections::VecDeque;
use std::sync::Arc;

use bitcoin::{Transaction, Txid};

use super::{Mempool, Reject};

const MAX_COUNT: usize = 1_000;
const MAX_WEIGHT: u64 = 4_000_000;
/// The most partners that one arrival is tried with, since each try may run scripts.
const MAX_TRIES: usize = 4;

/// The latest such transactions, oldest first. None of their scripts has run.
#[derive(Default)]
pub(super) struct Unpaired {
    halves: VecDeque<Half>,
    weight: u64,
}

struct Half {
    tx: Arc<Transaction>,
    txid: Txid,
    weight: u64,
    /// The parent that a child lacks. `None` for a parent.
    lacks: Option<Txid>,
}

impl Half {
    /// `None` if no single partner would help.
    fn new(tx: Arc<Transaction>, refusal: &Reject) -> Option<Self> {
        let lacks = match refusal {
            Reject::MissingInputs(missing) => {
                let parent = missing.first()?.txid;
                let is_only = missing.iter().all(|outpoint| outpoint.txid == parent);
                Some(is_only.then_some(parent)?)
            }
            _ => None,
        };
        Some(Self {
            txid: tx.compute_txid(),
            weight: tx.weight().to_wu(),
            lacks,
            tx,
        })
    }

    fn is_parent_of(&self, child: &Self) -> bool {
        self.lacks.is_none() && child.lacks == Some(self.txid)
    }
}

impl Unpaired {
    /// Replaces any transaction with the same txid.
    fn keep(&mut self, half: Half) {
        if let Some(place) = self.halves.iter().position(|old| old.txid == half.txid) {
            self.remove(place);
        }
        self.weight += half.weight;
        self.halves.push_back(half);
        while self.halves.len() > MAX_COUNT || self.weight > MAX_WEIGHT {
            self.remove(0);
        }
    }

    fn remove(&mut self, place: usize) {
        self.weight -= self.halves.remove(place).map_or(0, |half| half.weight);
    }
}

impl Mempool {
    /// Remembers `tx`, whose `refusal` [a package may overcome](Reject::may_pass_in_package), and
    /// returns the pairs that it makes with those remembered before: newest first, each parent first.
    pub fn pair_up(
        &mut self,
        tx: Arc<Transaction>,
        refusal: &Reject,
    ) -> Vec<[Arc<Transaction>; 2]> {
        let Some(new) = Half::new(tx, refusal) else {
            return Vec::new();
        };
        let pairs = self.unpaired.halves.iter().rev().filter_map(|old| {
            let mut orders = [[old, &new], [&new, old]].into_iter();
            let pair = orders.find(|[parent, child]| parent.is_parent_of(child))?;
            Some(pair.map(|half| Arc::clone(&half.tx)))
        });
        let pairs = pairs.take(MAX_TRIES).collect();
        self.unpaired.keep(new);
        pairs
    }
}
