//! The vector kernels against GMP. On a CPU without IFMA there is nothing to run, and they pass.

use rand::Rng;
use rand::seq::SliceRandom;
use rug::integer::{IsPrime, Order};
use rug::ops::RemRounding;

use super::primality::{BASE_2_LANES, LUCAS_LANES};
use super::vector::{LIMB_BITS, LIMB_MASK};
use super::*;
use crate::testing::{number, primes, rng};

/// Every strong pseudoprime to base 2 below 100,000 (OEIS A001262).
const BASE_2_PSEUDOPRIMES: [u64; 16] = [
    2047, 3277, 4033, 4681, 8321, 15841, 29341, 42799, 49141, 52633, 65281, 74665, 80581, 85489,
    88357, 90751,
];

/// Every strong Lucas pseudoprime below 100,000 (OEIS A217255).
const LUCAS_PSEUDOPRIMES: [u64; 12] = [
    5459, 5777, 10877, 16109, 18971, 22499, 24569, 25199, 40309, 58519, 75077, 97439,
];

fn two_to(exponent: usize) -> Integer {
    Integer::from(1) << exponent
}

fn words(numbers: &[Integer]) -> Vec<Words> {
    let convert = |number: &Integer| {
        let mut words = [0; 4];
        number.write_digits(&mut words, Order::Lsf);
        words
    };
    numbers.iter().map(convert).collect()
}

fn is_prime(number: &Integer) -> bool {
    number.is_probably_prime(30) != IsPrime::No
}

/// A number whose limbs mostly sit at the ends of their range.
fn edgy(rng: &mut impl Rng, limbs: usize) -> Integer {
    (0..limbs).fold(Integer::new(), |number, _| {
        let choices = [
            0,
            1,
            LIMB_MASK,
            LIMB_MASK,
            LIMB_MASK - 1,
            1 << 51,
            rng.gen_range(0..=LIMB_MASK),
        ];
        (number << LIMB_BITS) + choices.choose(rng).unwrap()
    })
}

#[track_caller]
fn assert_stands_for(residue: Residue, expected: Integer) {
    let value = residue.to_integer();
    assert!(value.is_congruent(&expected, &MODULUS));
    assert!(value < two_to(2078));
}

#[test]
fn products_of_edge_limbs_agree_with_gmp() {
    let Some(ifma) = Ifma::detect() else { return };
    let mut rng = rng(1);
    let n = || MODULUS.clone();
    let mut values = vec![Integer::new(), n() - 1, n(), n() + 1, n() << 32];
    for bit in (0..=2080).step_by(LIMB_BITS).chain([2048, 2076, 2079]) {
        values.extend([
            two_to(bit) - 1,
            two_to(bit) % two_to(2080),
            two_to(2080) - two_to(bit),
        ]);
    }
    values.extend((0..150).map(|_| edgy(&mut rng, 40)));
    for a in &values {
        let mut square = Residue::new(a);
        ifma.square(&mut square, 1);
        assert_stands_for(square, a.clone().square());
        for b in &values {
            let mut product = Residue::new(a);
            ifma.mul(&mut product, &Residue::new(b));
            assert_stands_for(product, a.clone() * b);
        }
    }
}

#[test]
fn long_chains_of_products_agree_with_gmp() {
    let Some(ifma) = Ifma::detect() else { return };
    let mut rng = rng(2);
    let mut expected = [number(&mut rng, 2080), number(&mut rng, 2047)];
    let mut residues = expected.each_ref().map(Residue::new);
    for step in 0..50_000 {
        let (target, other) = (step % 2, 1 - step % 2);
        let factor = residues[other];
        ifma.mul(&mut residues[target], &factor);
        expected[target] = expected[target].clone() * &expected[other] % &*MODULUS;
        let times = rng.gen_range(0..3);
        ifma.square(&mut residues[target], times);
        expected[target]
            .pow_mod_mut(&two_to(times), &MODULUS)
            .unwrap();
        assert_stands_for(residues[target], expected[target].clone());
    }
}

fn textbook_base_2(n: &Integer) -> bool {
    let even = n.clone() - 1u32;
    let twos = even.find_one(0).unwrap();
    let power = |shift: u32| {
        Integer::from(2)
            .pow_mod(&(even.clone() >> shift), n)
            .unwrap()
    };
    power(twos) == 1 || (1..=twos).any(|shift| power(shift) == even)
}

/// The strong Lucas test on U and V themselves, as Baillie and Wagstaff give it.
fn textbook_lucas(n: &Integer) -> bool {
    if n.is_perfect_square() {
        return false;
    }
    let sequence = (5i64..).step_by(2).map(|d| if d % 4 == 1 { d } else { -d });
    let mut symbols = sequence
        .filter(|d| *n != d.abs())
        .map(|d| (d, Integer::from(d).jacobi(n)));
    let Some((d, -1)) = symbols.find(|(_, symbol)| *symbol != 1) else {
        return false;
    };
    let q = (1 - d) / 4;
    let halve = |x: Integer| (if x.is_odd() { x + n } else { x } >> 1u32).rem_euc(n);

    let index = n.clone() + 1u32;
    let twos = index.find_one(0).unwrap();
    let (mut u, mut v, mut q_power) = (Integer::new(), Integer::from(2), Integer::from(1));
    for bit in (1..index.significant_bits()).rev() {
        u = u * &v % n;
        v = (v.square() - q_power.clone() * 2u32).rem_euc(n);
        q_power = q_power.square() % n;
        if index.get_bit(bit) {
            (u, v) = (halve(u.clone() + &v), halve(u * d + v));
            q_power *= q;
        }
        if (bit == twos && u == 0) || (bit <= twos && v == 0) {
            return true;
        }
    }
    false
}

#[test]
fn exactly_the_known_pseudoprimes_below_100000_pass() {
    let Some(ifma) = Ifma::detect() else { return };
    let numbers: Vec<Integer> = (3..100_000).step_by(2).map(Integer::from).collect();
    let mistakes = |verdicts: Vec<bool>| -> Vec<u64> {
        let wrong = numbers
            .iter()
            .zip(verdicts)
            .filter(|(n, passed)| *passed != is_prime(n));
        wrong.map(|(n, _)| n.to_u64().unwrap()).collect()
    };
    assert_eq!(
        mistakes(ifma.strong_base_2(&words(&numbers))),
        BASE_2_PSEUDOPRIMES
    );
    assert_eq!(
        mistakes(ifma.strong_lucas(&words(&numbers))),
        LUCAS_PSEUDOPRIMES
    );
}

/// Odd numbers of all sizes: primes, pseudoprimes of both kinds, long runs of twos, and edge limbs.
fn hard_numbers() -> Vec<Integer> {
    let mut rng = rng(3);
    let mut numbers: Vec<Integer> = primes(4, 60).into_iter().map(Prime::to_integer).collect();
    numbers.extend(
        BASE_2_PSEUDOPRIMES
            .into_iter()
            .chain(LUCAS_PSEUDOPRIMES)
            .map(Integer::from),
    );
    numbers.extend([1093 * 1093, 3511 * 3511, 3_825_123_056_546_413_051u64].map(Integer::from));
    // Composite Mersenne and Fermat numbers are strong pseudoprimes to base 2.
    numbers.extend((2..=256).flat_map(|bit| [two_to(bit) - 1, two_to(bit - 1) + 1]));
    numbers.extend([
        two_to(255) - 19,
        two_to(256) - 189,
        (two_to(127) - 1u32).square(),
    ]);
    numbers.extend((0..200).map(|_| edgy(&mut rng, 5).keep_bits(256) | 3u32));
    for twos in (2..200).step_by(7) {
        for offset in [1, -1] {
            let candidates =
                std::iter::repeat_with(|| (number(&mut rng, 256 - twos) << twos) + offset);
            numbers.extend(candidates.filter(is_prime).take(1));
        }
    }
    // A product of twin primes is often a strong Lucas pseudoprime.
    let mut prime = number(&mut rng, 128);
    for _ in 0..3000 {
        let next = prime.clone().next_prime();
        if next == prime.clone() + 2u32 {
            numbers.push(prime * &next);
        }
        prime = next;
    }
    numbers.shuffle(&mut rng);
    numbers
}

#[test]
fn both_tests_agree_with_the_textbook_for_every_count_of_lanes() {
    let Some(ifma) = Ifma::detect() else { return };
    let numbers = hard_numbers();
    let words = words(&numbers);
    let check = |test: fn(Ifma, &[Words]) -> Vec<bool>,
                 textbook: fn(&Integer) -> bool,
                 lanes: usize| {
        let expected: Vec<bool> = numbers.iter().map(textbook).collect();
        let fools =
            |(n, passed): (&Integer, &bool)| *passed && n.significant_bits() > 240 && !is_prime(n);
        assert!(
            numbers.iter().zip(&expected).any(fools),
            "no large pseudoprime is among the inputs"
        );
        for count in 1..=lanes + 1 {
            let verdicts: Vec<bool> = words
                .chunks(count)
                .flat_map(|batch| test(ifma, batch))
                .collect();
            assert_eq!(verdicts, expected, "{count} lanes");
        }
    };
    check(Ifma::strong_base_2, textbook_base_2, BASE_2_LANES);
    check(Ifma::strong_lucas, textbook_lucas, LUCAS_LANES);
}

#[test]
fn a_search_goes_on_past_a_pseudoprime_to_base_2() {
    let Some(ifma) = Ifma::detect() else { return };
    // p·(2p − 1) is often a strong pseudoprime. With p = 1 mod 2^16 it is a search's first candidate.
    let mut rng = rng(5);
    let factors =
        std::iter::repeat_with(|| (number(&mut rng, 112) << 16u32) + 1u32).filter(is_prime);
    let mut products = factors.map(|p| (p.clone() * 2u32 - 1u32) * p);
    let pseudoprime = products
        .find(|n| n.significant_bits() == 256 && textbook_base_2(n))
        .unwrap();

    let mut digests = crate::testing::digests(6, 20);
    digests[7] = crate::group::to_be_bytes(&pseudoprime);
    assert_eq!(Prime::from_hint(&digests[7], 1).to_integer(), pseudoprime);
    let found = ifma.to_primes(&digests);
    assert_eq!(found[7].to_integer(), pseudoprime.next_prime());
    assert_eq!(found, crate::backend::Backend::PORTABLE.to_primes(&digests));
}
