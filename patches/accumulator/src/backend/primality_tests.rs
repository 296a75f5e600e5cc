//! Each back end's primality tests against the textbook, and its search against GMP's.

use rand::seq::SliceRandom;
use rug::Integer;
use rug::integer::IsPrime;
use rug::ops::RemRounding;

use super::on_each_back_end;
use super::search::{Primality, first_primes};
use super::words::{self, Words};
use crate::prime::Prime;
use crate::testing::{digests, edgy, number, primes, rng, two_to};

on_each_back_end!(
    exactly_the_known_pseudoprimes_below_100000_pass,
    both_tests_agree_with_the_textbook_for_every_count_of_lanes,
    a_search_goes_on_past_a_pseudoprime_to_base_2,
    batches_of_every_size_find_the_first_prime,
);

/// Every strong pseudoprime to base 2 below 100,000 (OEIS A001262).
const BASE_2_PSEUDOPRIMES: [u64; 16] = [
    2047, 3277, 4033, 4681, 8321, 15841, 29341, 42799, 49141, 52633, 65281, 74665, 80581, 85489,
    88357, 90751,
];

/// Every strong Lucas pseudoprime below 100,000 (OEIS A217255).
const LUCAS_PSEUDOPRIMES: [u64; 12] = [
    5459, 5777, 10877, 16109, 18971, 22499, 24569, 25199, 40309, 58519, 75077, 97439,
];

fn words(numbers: &[Integer]) -> Vec<Words> {
    numbers.iter().map(words::from_integer).collect()
}

fn is_prime(number: &Integer) -> bool {
    number.is_probably_prime(30) != IsPrime::No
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

fn exactly_the_known_pseudoprimes_below_100000_pass<P: Primality>(math: P) {
    let numbers: Vec<Integer> = (3..100_000).step_by(2).map(Integer::from).collect();
    let mistakes = |verdicts: Vec<bool>| -> Vec<u64> {
        let wrong = numbers
            .iter()
            .zip(verdicts)
            .filter(|(n, passed)| *passed != is_prime(n));
        wrong.map(|(n, _)| n.to_u64().unwrap()).collect()
    };
    assert_eq!(
        mistakes(math.strong_base_2(&words(&numbers))),
        BASE_2_PSEUDOPRIMES
    );
    assert_eq!(
        mistakes(math.strong_lucas(&words(&numbers))),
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
    for bits in [29, 52, 64] {
        let edgy = std::iter::repeat_with(|| edgy(&mut rng, bits, 9).keep_bits(256) | 3u32);
        let edgy: Vec<Integer> = edgy.take(4000).collect();
        numbers.extend_from_slice(&edgy[..100]);
        numbers.extend(edgy.into_iter().filter(is_prime));
    }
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

fn both_tests_agree_with_the_textbook_for_every_count_of_lanes<P: Primality>(math: P) {
    let numbers = hard_numbers();
    let words = words(&numbers);
    let check = |test: fn(P, &[Words]) -> Vec<bool>, textbook: fn(&Integer) -> bool| {
        let expected: Vec<bool> = numbers.iter().map(textbook).collect();
        let fools =
            |(n, passed): (&Integer, &bool)| *passed && n.significant_bits() > 240 && !is_prime(n);
        assert!(
            numbers.iter().zip(&expected).any(fools),
            "no large pseudoprime is among the inputs"
        );
        for count in 1..=P::BATCH + 1 {
            let verdicts: Vec<bool> = words
                .chunks(count)
                .flat_map(|batch| test(math, batch))
                .collect();
            assert_eq!(verdicts, expected, "{count} lanes");
        }
    };
    check(P::strong_base_2, textbook_base_2);
    check(P::strong_lucas, textbook_lucas);
}

fn a_search_goes_on_past_a_pseudoprime_to_base_2<P: Primality>(math: P) {
    // p·(2p − 1) is often a strong pseudoprime. With p = 1 mod 2^16 it is a search's first candidate.
    let mut rng = rng(5);
    let factors =
        std::iter::repeat_with(|| (number(&mut rng, 112) << 16u32) + 1u32).filter(is_prime);
    let mut products = factors.map(|p| (p.clone() * 2u32 - 1u32) * p);
    let pseudoprime = products
        .find(|n| n.significant_bits() == 256 && textbook_base_2(n))
        .unwrap();

    let mut digests = digests(6, 20);
    digests[7] = crate::group::to_be_bytes(&pseudoprime);
    assert_eq!(Prime::from_hint(&digests[7], 1).to_integer(), pseudoprime);
    let found = first_primes(math, &digests);
    assert_eq!(found[7].to_integer(), pseudoprime.next_prime());
    assert_are_first_primes(&found, &digests);
}

#[track_caller]
fn assert_are_first_primes(found: &[Prime], digests: &[[u8; 32]]) {
    let next_prime = |digest| Prime::from_hint(digest, 0).to_integer().next_prime();
    let found: Vec<Integer> = found.iter().map(|prime| prime.to_integer()).collect();
    assert_eq!(found, digests.iter().map(next_prime).collect::<Vec<_>>());
}

fn batches_of_every_size_find_the_first_prime(math: impl Primality) {
    let mut digests = digests(1, 1500);
    digests.extend([[0; 32], [0xff; 32], digests[0], digests[0]]);
    for count in (0..=34).chain([digests.len()]) {
        let digests = &digests[digests.len() - count..];
        assert_are_first_primes(&first_primes(math, digests), digests);
    }
}
