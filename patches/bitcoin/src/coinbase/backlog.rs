//! What the next commitment must cover.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use secureprune_accumulator::Prime;

/// Which way a coin has gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// It has left the set.
    Spent,
    /// It has entered the set.
    Added,
}

/// How the coin set differs from the last committed set, by the coins' primes.
///
/// A coin that comes and goes leaves no trace, so a backlog is as large as the difference, however
/// many blocks made it. To undo a plain block, record its coins with the sides swapped.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Backlog(BTreeMap<Prime, Side>);

/// The primes by which a committing block moves the accumulator, in the order of its proofs.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Step {
    /// S_d.
    pub spent: Vec<Prime>,
    /// S_a.
    pub added: Vec<Prime>,
}

impl Backlog {
    /// Takes note that the coins with these `primes` have gone one way.
    pub fn record(&mut self, side: Side, primes: impl IntoIterator<Item = Prime>) {
        self.extend(primes.into_iter().map(|prime| (prime, side)));
    }

    /// Every entry, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = (Prime, Side)> + '_ {
        self.0.iter().map(|(prime, side)| (*prime, *side))
    }
}

impl From<Backlog> for Step {
    fn from(backlog: Backlog) -> Self {
        let mut step = Self::default();
        for (prime, side) in backlog.0 {
            match side {
                Side::Spent => step.spent.push(prime),
                Side::Added => step.added.push(prime),
            }
        }
        step
    }
}

/// An entry cancels its opposite.
impl Extend<(Prime, Side)> for Backlog {
    fn extend<T: IntoIterator<Item = (Prime, Side)>>(&mut self, entries: T) {
        for (prime, side) in entries {
            match self.0.entry(prime) {
                Entry::Vacant(entry) => drop(entry.insert(side)),
                Entry::Occupied(entry) if *entry.get() != side => drop(entry.remove()),
                Entry::Occupied(_) => {}
            }
        }
    }
}
