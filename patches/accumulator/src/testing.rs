//! Seeded inputs, and plain GMP as the judge, for the unit tests.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rug::Integer;

use crate::group::{Element, MODULUS};
use crate::prime::{Prime, to_primes};

pub(crate) fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub(crate) fn digests(seed: u64, count: usize) -> Vec<[u8; 32]> {
    let mut rng = rng(seed);
    (0..count).map(|_| rng.r#gen()).collect()
}

pub(crate) fn primes(seed: u64, count: usize) -> Vec<Prime> {
    to_primes(&digests(seed, count))
}

/// A random number of exactly `bits` bits.
pub(crate) fn number(rng: &mut impl Rng, bits: usize) -> Integer {
    let digits: Vec<bool> = (0..bits).map(|bit| bit == 0 || rng.r#gen()).collect();
    Integer::from_digits(&digits, rug::integer::Order::Msf)
}

pub(crate) fn element(rng: &mut impl Rng) -> Element {
    Element::from_residue(&number(rng, 2046))
}

pub(crate) fn plain_pow(base: &Element, exponent: &Integer) -> Element {
    Element::from_residue(&base.to_integer().pow_mod(exponent, &MODULUS).unwrap())
}
