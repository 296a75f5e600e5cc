//! Seeded inputs, and plain GMP as the judge, for the unit tests.

use std::io::Write;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rug::Integer;

use crate::group::{Element, MODULUS};
use crate::prime::{Prime, to_primes};

/// Passes a back end on, or says that the test is skipped for lack of it. The harness has no way to
/// skip at run time and hides what `eprintln!` writes, so this goes straight to standard error.
pub(crate) fn or_skip<T>(backend: Option<T>, name: &str) -> Option<T> {
    if backend.is_none() {
        let thread = std::thread::current();
        let test = thread.name().unwrap_or("a test");
        let line = format!("SKIPPED {test}: this processor cannot run the {name} back end\n");
        std::io::stderr().write_all(line.as_bytes()).unwrap();
    }
    backend
}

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

pub(crate) fn two_to(exponent: usize) -> Integer {
    Integer::from(1) << exponent
}

/// A number whose `limbs`, of so many `bits` each, mostly sit at the ends of their range.
pub(crate) fn edgy(rng: &mut impl Rng, bits: usize, limbs: usize) -> Integer {
    let most = u64::MAX >> (64 - bits);
    (0..limbs).fold(Integer::new(), |number, _| {
        let any = rng.gen_range(0..=most);
        let choices = [0, 1, most, most, most - 1, most / 2 + 1, any];
        (number << bits) + choices[rng.gen_range(0..choices.len())]
    })
}
