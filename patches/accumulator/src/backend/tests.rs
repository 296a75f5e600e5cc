//! The choice of a back end, and each one's group arithmetic against plain GMP.

use proptest::prelude::{
    ProptestConfig, Strategy, any, prop, prop_assert_eq, prop_oneof, proptest,
};
use proptest::test_runner::RngSeed;
use rand::Rng;

use super::*;
use crate::group::MODULUS;
use crate::power::buckets::Temporary;
use crate::testing::{element, number, plain_pow, rng, two_to};

on_each_back_end!(
    long_chains_of_products_agree_with_gmp,
    a_factor_for_any_number_of_targets_agrees_with_gmp,
);

#[test]
fn the_variable_chooses_any_back_end_that_the_processor_has() {
    let chosen = |setting: &str| Backend::choose(setting.as_ref()).name();
    let names: Vec<_> = Backend::available()
        .into_iter()
        .map(Backend::name)
        .collect();
    assert!(["portable", "avx2", "ifma"].starts_with(&names));
    for name in &names {
        assert_eq!(chosen(name), *name);
        assert_eq!(chosen(&name.to_uppercase()), *name);
    }
    for other in ["", "auto", "nonsense", "ifma"] {
        assert_eq!(Some(&chosen(other)), names.last());
    }
}

fn long_chains_of_products_agree_with_gmp(math: impl Arithmetic) {
    let mut rng = rng(2);
    let elements = [element(&mut rng), element(&mut rng)];
    let mut expected = elements.map(Element::to_integer);
    let mut residues = elements.map(|element| math.import(&element));
    for step in 0..50_000 {
        let (target, other) = (step % 2, 1 - step % 2);
        let factor = residues[other].clone();
        math.mul(&mut residues[target], &factor);
        let times = rng.gen_range(0..3);
        math.square(&mut residues[target], times);
        let product = expected[target].clone() * &expected[other];
        expected[target] = product.pow_mod(&two_to(times), &MODULUS).unwrap();
        let found = math.export(&residues[target]);
        assert_eq!(found, Element::from_residue(&expected[target]));
    }
}

fn a_factor_for_any_number_of_targets_agrees_with_gmp(math: impl Arithmetic) {
    let mut rng = rng(3);
    let elements: Vec<Element> = (0..13).map(|_| element(&mut rng)).collect();
    let mut expected: Vec<_> = elements.iter().map(|it| it.to_integer()).collect();
    let mut residues: Vec<_> = elements.iter().map(|it| math.import(it)).collect();
    for step in 0..2_000 {
        let (count, source) = (step % 14, rng.gen_range(0..13));
        let (factor, plain) = (residues[source].clone(), expected[source].clone());
        let mut targets: Vec<_> = residues[..count].iter_mut().collect();
        math.mul_each(&mut targets, &factor);
        for (residue, expected) in residues.iter().zip(&mut expected).take(count) {
            *expected = expected.clone() * &plain % &*MODULUS;
            assert_eq!(math.export(residue), Element::from_residue(expected));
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
