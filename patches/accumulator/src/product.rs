//! The product of a set's primes: the exponent that a prover raises g to.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use rug::Integer;
use rug::integer::Order;

use crate::parallel;
use crate::prime::Prime;

/// Primes that one thread multiplies in one task, which takes about a millisecond.
const LEAF: usize = 512;

/// Primes that are drawn from an iterator before they are multiplied.
const STREAM_BATCH: usize = 64 * LEAF;

/// Below this many products of words, one thread multiplies faster than several.
const PARALLEL_WORK: usize = 1 << 22;

/// The product of `primes`, or 1 if there are none.
pub(crate) fn of(primes: &[Prime]) -> Integer {
    match primes {
        [] => Integer::from(1),
        [prime] => Integer::from_digits(&prime.to_words(), Order::Lsf),
        _ if primes.len() > LEAF => {
            let leaves: Vec<&[Prime]> = primes.chunks(LEAF).collect();
            tree(parallel::map(parallel::threads(), leaves.len(), |i| {
                of(leaves[i])
            }))
        }
        _ => {
            let (left, right) = primes.split_at(primes.len() / 2);
            of(left) * of(right)
        }
    }
}

/// The product of numbers of about one size, level by level.
fn tree(mut level: Vec<Integer>) -> Integer {
    while level.len() > 1 {
        let odd_one = (level.len() % 2 == 1).then(|| level.pop()).flatten();
        let pair = |i: usize| Integer::from(&level[2 * i] * &level[2 * i + 1]);
        level = parallel::map(parallel::threads(), level.len() / 2, pair);
        level.extend(odd_one);
    }
    level.pop().unwrap_or_else(|| Integer::from(1))
}

/// `long` · `short`. If they differ enough in length, each core takes a slice of `long`.
pub(crate) fn times(long: &Integer, short: &Integer) -> Integer {
    let (limbs, short_length) = (long.as_limbs(), short.as_limbs().len());
    let slices = parallel::threads().min(limbs.len() / short_length.max(1));
    if slices < 2 || short_length < 32 || limbs.len().saturating_mul(short_length) < PARALLEL_WORK {
        return Integer::from(long * short);
    }
    let slices: Vec<_> = limbs.chunks(limbs.len().div_ceil(slices)).collect();
    let shift = 8 * size_of_val(slices[0]);
    let part = |i: usize| Integer::from_digits(slices[i], Order::Lsf) * short;
    let parts = parallel::map(slices.len(), slices.len(), part);
    parts
        .into_iter()
        .rev()
        .fold(Integer::new(), |sum, part| (sum << shift) + part)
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
    /// Members that are not yet multiplied into `settled`.
    pending: Vec<Prime>,
    /// The whole product, once any clone with these same members has needed it.
    whole: Arc<OnceLock<Arc<Integer>>>,
    len: u64,
}

impl Product {
    /// The product of the empty set.
    pub fn new() -> Product {
        Product::settled(Integer::from(1), 0)
    }

    fn settled(value: Integer, len: u64) -> Product {
        Product {
            settled: Arc::new(value),
            pending: Vec::new(),
            whole: Arc::default(),
            len,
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
        if !primes.is_empty() {
            self.begin_change();
            self.pending.extend(primes);
            self.len += primes.len() as u64;
        }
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
        self.begin_change();
        // Members that were never multiplied in need no division.
        let mut wanted: HashMap<Prime, usize> = HashMap::new();
        primes
            .iter()
            .for_each(|prime| *wanted.entry(*prime).or_default() += 1);
        let mut take = |prime: &Prime| {
            let count = wanted.get_mut(prime).filter(|count| **count > 0);
            count.map(|count| *count -= 1).is_some()
        };
        let pending: Vec<Prime> = self
            .pending
            .iter()
            .copied()
            .filter(|prime| !take(prime))
            .collect();
        let divisors: Vec<Prime> = primes.iter().copied().filter(take).collect();
        if !divisors.is_empty() {
            self.settled = Arc::new(divide(&self.settled, &divisors)?);
        }
        self.pending = pending;
        self.len = self.len.saturating_sub(primes.len() as u64);
        Ok(())
    }

    /// Keeps the whole product if it was worked out, and stops sharing it with clones.
    fn begin_change(&mut self) {
        if let Some(whole) = std::mem::take(&mut self.whole).get() {
            self.settled = Arc::clone(whole);
            self.pending = Vec::new();
        }
    }

    /// Does now the multiplication that [`Product::insert`] has put off, and lets go of its factors.
    pub fn settle(&mut self) {
        self.value();
        self.begin_change();
    }

    pub(crate) fn value(&self) -> &Integer {
        if self.pending.is_empty() {
            return &self.settled;
        }
        self.whole
            .get_or_init(|| Arc::new(times(&self.settled, &of(&self.pending))))
    }
}

/// `product` divided by each of `primes`.
fn divide(product: &Integer, primes: &[Prime]) -> Result<Integer, NotInSet> {
    let (quotient, mut remainder): (Integer, Integer) = product.div_rem_ref(&of(primes)).into();
    if remainder != 0 {
        // The remainder has the same of these factors as the product, and is far shorter.
        for &prime in primes {
            let mut divisor = prime.to_integer();
            remainder.div_rem_mut(&mut divisor);
            if divisor != 0 {
                return Err(NotInSet { prime });
            }
        }
    }
    Ok(quotient)
}

impl Default for Product {
    fn default() -> Product {
        Product::new()
    }
}

impl Extend<Prime> for Product {
    /// Adds members as [`Product::insert`] does.
    fn extend<I: IntoIterator<Item = Prime>>(&mut self, primes: I) {
        self.begin_change();
        let before = self.pending.len();
        self.pending.extend(primes);
        self.len += (self.pending.len() - before) as u64;
    }
}

impl FromIterator<Prime> for Product {
    /// Multiplies the primes as they come, on all cores, and never holds more than 1 MB of them.
    fn from_iter<I: IntoIterator<Item = Prime>>(primes: I) -> Product {
        let mut primes = primes.into_iter();
        let (mut parts, mut len) = (Vec::new(), 0);
        loop {
            let batch: Vec<Prime> = primes.by_ref().take(STREAM_BATCH).collect();
            parts.push(of(&batch));
            len += batch.len() as u64;
            if batch.len() < STREAM_BATCH {
                return Product::settled(tree(parts), len);
            }
        }
    }
}

impl fmt::Debug for Product {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Product")
            .field("len", &self.len)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use rand::Rng;
    use rand::seq::SliceRandom;

    use super::*;
    use crate::testing::{digests, number, primes, rng};

    fn plain(primes: &[Prime]) -> Integer {
        primes.iter().map(|prime| prime.to_integer()).product()
    }

    #[test]
    fn a_product_follows_a_list_through_random_changes() {
        let mut rng = rng(1);
        let pool = primes(2, 60);
        let (mut product, mut model) = (Product::new(), Vec::new());
        let mut clones = Vec::new();
        for _ in 0..600 {
            let count = rng.gen_range(0..5);
            let picks: Vec<Prime> = (0..count)
                .map(|_| *pool.choose(&mut rng).unwrap())
                .collect();
            match rng.gen_range(0..6) {
                0 => {
                    product.insert(&picks);
                    model.extend(picks);
                }
                1 => {
                    product.extend(picks.iter().copied());
                    model.extend(picks);
                }
                2 | 3 => {
                    let mut rest = model.clone();
                    let all_there = picks.iter().all(|prime| {
                        let index = rest.iter().position(|member| member == prime);
                        index.map(|index| rest.swap_remove(index)).is_some()
                    });
                    assert_eq!(product.remove(&picks).is_ok(), all_there);
                    if all_there {
                        model = rest;
                    }
                }
                4 => assert_eq!(*product.clone().value(), plain(&model)),
                _ => clones.push((product.clone(), plain(&model))),
            }
            assert_eq!(product.len(), model.len() as u64);
        }
        for (clone, expected) in clones {
            assert_eq!(*clone.value(), expected);
        }
    }

    #[test]
    fn a_settled_product_holds_one_number() {
        let primes = primes(6, 10);
        let mut product: Product = primes[..7].iter().copied().collect();
        let before = Arc::downgrade(&product.settled);
        product.insert(&primes[7..]);
        product.settle();
        assert!(before.upgrade().is_none() && product.pending.is_empty());
        assert_eq!((product.value(), product.len()), (&plain(&primes), 10));
    }

    #[test]
    fn a_stream_of_several_batches_gives_the_whole_product() {
        let factors = digests(3, STREAM_BATCH + 3 * LEAF + 1);
        let factors: Vec<Prime> = factors
            .iter()
            .map(|digest| Prime::from_hint(digest, 1))
            .collect();
        let product: Product = factors.iter().copied().collect();
        assert_eq!(product.len(), factors.len() as u64);
        let modulus = primes(4, 1)[0].to_integer();
        let residue = factors.iter().fold(Integer::from(1), |residue, factor| {
            residue * factor.to_integer() % &modulus
        });
        assert!(product.value().is_congruent(&residue, &modulus));
    }

    #[test]
    fn sliced_multiplication_agrees_with_gmp() {
        let mut rng = rng(5);
        let (long, short) = (number(&mut rng, 1_000_003), number(&mut rng, 30_001));
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(3)
            .build()
            .unwrap();
        assert_eq!(pool.install(|| times(&long, &short)), long * short);
    }
}
