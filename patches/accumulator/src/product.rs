//! The product of a set's primes: the exponent that a prover raises g to.

use std::fmt;
use std::sync::Arc;

use rug::Integer;

use crate::prime::Prime;

/// The product of `primes`, or 1 if there are none.
pub(crate) fn of(primes: &[Prime]) -> Integer {
    match primes {
        [] => Integer::from(1),
        [prime] => prime.to_integer(),
        _ => {
            let (left, right) = primes.split_at(primes.len() / 2);
            of(left) * of(right)
        }
    }
}

/// A prime that should be in a set is not, or is named more often than it is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("prime {prime} is not in the set")]
#[non_exhaustive]
pub struct NotInSet {
    /// The first such prime.
    pub prime: Prime,
}

/// The product P of a set's primes, 32 bytes a member. Collect it from an iterator of primes.
///
/// Clones share the big number, so they are cheap.
#[derive(Clone)]
pub struct Product {
    settled: Arc<Integer>,
    pending: Vec<Prime>,
    len: u64,
}

impl Product {
    /// The product of the empty set.
    pub fn new() -> Product {
        Product {
            settled: Arc::new(Integer::from(1)),
            pending: Vec::new(),
            len: 0,
        }
    }

    /// The number of members.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether the set is empty.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds members. The multiplication waits until the product is needed.
    pub fn insert(&mut self, primes: &[Prime]) {
        self.pending.extend(primes);
        self.len += primes.len() as u64;
    }

    /// Takes members out, at the cost of one division of the whole product.
    ///
    /// # Errors
    ///
    /// If one of them is no member. The set is then unchanged.
    pub fn remove(&mut self, primes: &[Prime]) -> Result<(), NotInSet> {
        if primes.is_empty() {
            return Ok(());
        }
        let mut value = Arc::unwrap_or_clone(self.value());
        for &prime in primes {
            let (quotient, remainder) = value.div_rem(prime.to_integer());
            if remainder != 0 {
                return Err(NotInSet { prime });
            }
            value = quotient;
        }
        self.settled = Arc::new(value);
        self.pending.clear();
        self.len -= primes.len() as u64;
        Ok(())
    }

    pub(crate) fn value(&self) -> Arc<Integer> {
        Arc::new(of(&self.pending) * &*self.settled)
    }
}

impl Default for Product {
    fn default() -> Product {
        Product::new()
    }
}

impl Extend<Prime> for Product {
    fn extend<I: IntoIterator<Item = Prime>>(&mut self, primes: I) {
        primes.into_iter().for_each(|prime| self.insert(&[prime]));
    }
}

impl FromIterator<Prime> for Product {
    fn from_iter<I: IntoIterator<Item = Prime>>(primes: I) -> Product {
        let mut product = Product::new();
        product.extend(primes);
        product
    }
}

impl fmt::Debug for Product {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Product")
            .field("len", &self.len)
            .finish_non_exhaustive()
    }
}
