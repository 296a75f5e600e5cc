//! Every back end that this CPU has, against plain GMP.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::group::MODULUS;
use crate::power::buckets::Temporary;
use crate::testing::{digests, element, number, plain_pow, rng};

fn next_prime(digest: &[u8; 32]) -> Integer {
    Prime::from_hint(digest, 0).to_integer().next_prime()
}

#[test]
fn the_variable_forces_the_portable_back_end() {
    assert_eq!(Backend::choose("portable".as_ref()).name(), "portable");
    for other in ["", "auto", "nonsense"] {
        assert_eq!(
            Backend::choose(other.as_ref()).name(),
            Backend::fastest().name()
        );
    }
}

#[test]
fn batches_of_every_size_find_the_first_prime() {
    let mut digests = digests(1, 1500);
    digests.extend([[0; 32], [0xff; 32], digests[0], digests[0]]);
    let expected: Vec<Integer> = digests.iter().map(next_prime).collect();
    for backend in Backend::available() {
        for count in (0..=34).chain([digests.len()]) {
            let start = digests.len() - count;
            let found = backend
                .to_primes(&digests[start..])
                .into_iter()
                .map(Prime::to_integer);
            assert_eq!(
                found.collect::<Vec<_>>(),
                expected[start..],
                "{backend:?}, {count} digests"
            );
        }
    }
}

/// Exponents of up to 3,000 bits: random, all ones, or sparse.
fn exponents() -> impl Strategy<Value = Integer> {
    let length = prop_oneof![0..70usize, 0..3000usize];
    (length, any::<u64>(), 0..4).prop_map(|(length, seed, shape)| match shape {
        0 => (Integer::from(1) << length) - 1,
        1 => (Integer::from(seed) << length) + (seed & 1),
        _ => number(&mut rng(seed), length),
    })
}

fn elements() -> impl Strategy<Value = Element> {
    let largest = Element::from_residue(&Integer::from(&*MODULUS >> 1));
    prop_oneof![
        1 => prop::sample::select(vec![Element::ONE, Element::GENERATOR, largest]),
        3 => any::<u64>().prop_map(|seed| element(&mut rng(seed))),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn products_of_powers_agree_with_gmp(terms in prop::collection::vec((elements(), exponents()), 0..4)) {
        let powers = terms.iter().map(|(base, exponent)| plain_pow(base, exponent).to_integer());
        let expected = Element::from_residue(&(powers.product::<Integer>() % &*MODULUS));
        let terms: Vec<_> = terms.iter().map(|(base, exponent)| (base, exponent)).collect();
        for backend in Backend::available() {
            prop_assert_eq!(backend.pow_product(&terms), expected);
        }
    }

    #[test]
    fn powers_from_a_table_agree_with_gmp(base in elements(), exponent in exponents(), spare in 0..30usize) {
        let length = exponent.significant_bits() as usize + spare;
        for backend in Backend::available() {
            let power = dispatch!(backend, |math| Temporary::new(math, &base, length).pow(&exponent));
            prop_assert_eq!(power, plain_pow(&base, &exponent));
        }
    }
}
