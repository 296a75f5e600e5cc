//! The two halves of Baillie-PSW, on a batch of odd numbers above 1. Each answers with a bit a lane.
//!
//! These are the tests of [`crate::backend::primality`], with the verdicts kept in mask registers.

use super::lanes::{LANES, Moduli, Numbers, R_BITS};
use super::vector::to_limbs;
use crate::backend::lucas::Lucas;
use crate::backend::words::{Words, top_bit, twos_below};

pub(super) const BASE_2_LANES: usize = LANES;

/// The Lucas test keeps two terms for each number.
pub(super) const LUCAS_LANES: usize = LANES / 2;

/// The s of each lane.
struct Twos {
    each: [usize; LANES],
    most: usize,
}

impl Twos {
    fn from_fn(twos: impl Fn(usize) -> usize) -> Twos {
        let each = std::array::from_fn(twos);
        Twos {
            each,
            most: each.into_iter().fold(0, usize::max),
        }
    }

    /// The lanes in which s is at least `bit`.
    fn reach(&self, bit: usize) -> u16 {
        self.each
            .iter()
            .rev()
            .fold(0, |lanes, &twos| lanes << 1 | u16::from(twos >= bit))
    }

    /// The lanes in which s is `bit`.
    fn equal(&self, bit: usize) -> u16 {
        self.reach(bit) & !self.reach(bit + 1)
    }
}

/// Passes n if 2^d = 1, or 2^(d·2^r) = −1 for some r below s.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn strong_base_2(batch: &[Words]) -> u16 {
    let number = |lane: usize| batch.get(lane).unwrap_or(&batch[0]);
    let n = Numbers::from_fn(|lane| to_limbs(number(lane)));
    let moduli = Moduli::new(n);
    let twos = Twos::from_fn(|lane| twos_below(number(lane)));
    let (shortest, longest) = batch
        .iter()
        .map(top_bit)
        .fold((usize::MAX, 0), |(low, high), bit| {
            (low.min(bit), high.max(bit))
        });
    let one = Numbers::power_of_two(0);
    let minus_one = n.minus(&one);

    let mut power = moduli.one(shortest);
    let mut passed = 0;
    for bit in (1..=longest).rev() {
        let square = moduli.square(&power);
        power = square
            .replace(n.has_bit(bit), &square.plus(&square))
            .carry();
        if bit <= twos.most {
            let plain = moduli.plain(&power);
            passed |= plain.equals(&one) & twos.equal(bit);
            passed |= plain.equals(&minus_one) & twos.reach(bit);
        }
    }
    passed
}

/// Passes n if U(d) = 0, or V(d·2^r) = 0 for some r below s.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn strong_lucas(batch: &[Words]) -> u16 {
    let tests: Vec<Option<Lucas>> = batch.iter().map(|n| Lucas::new(n, R_BITS)).collect();
    let Some(filler) = tests.iter().flatten().next() else {
        return 0;
    };
    let in_use = tests
        .iter()
        .rev()
        .fold(0, |lanes, test| lanes << 1 | u16::from(test.is_some()));

    // The first eight lanes hold W(k), and the last eight W(k + 1).
    let test = |lane: usize| {
        tests
            .get(lane % LUCAS_LANES)
            .and_then(Option::as_ref)
            .unwrap_or(filler)
    };
    let n = Numbers::from_fn(|lane| to_limbs(&test(lane).n));
    let moduli = Moduli::new(n);
    let index = Numbers::from_fn(|lane| to_limbs(&test(lane).index));
    let twos = Twos::from_fn(|lane| test(lane).twos);
    let first = Numbers::from_fn(|lane| to_limbs(&test(lane).first[lane / LUCAS_LANES]));
    let mut terms = Numbers::from_fn(|lane| to_limbs(&test(lane).start[lane / LUCAS_LANES]));
    let minus_start = n.minus(&terms);

    let mut passed = 0;
    for bit in (1..=256).rev() {
        // W(2k) = W(k)² − 2 and W(2k + 1) = W(k)·W(k + 1) − T.
        let [set, _] = index.has_bit(bit);
        let factor = terms.replace([set, !set], &terms.swap_halves());
        let offset = minus_start.replace([set, set], &minus_start.swap_halves());
        terms = moduli.mul(&terms, &factor).plus(&offset).carry();
        if bit <= twos.most {
            let plain = moduli.plain(&terms);
            let zero = plain.equals(&Numbers::ZERO) | plain.equals(&n);
            let both_are = |pair: &Numbers| {
                let equal =
                    plain.equals(pair) | zero & (pair.equals(&Numbers::ZERO) | pair.equals(&n));
                equal & equal >> LUCAS_LANES
            };
            passed |= (both_are(&first) | both_are(&n.minus(&first))) & twos.equal(bit);
            if bit > 1 {
                passed |= zero & twos.reach(bit);
            }
        }
    }
    passed & in_use
}
