//! The two halves of Baillie-PSW, on a batch of odd numbers above 1. Each answers with a bit a lane.
//!
//! Both tests write n ∓ 1 as d·2^s, and look at a sequence's terms d, 2d, 4d and so on. Walking
//! down the bits of n ∓ 1 passes through all of those, so lanes with different s stay in step.

use rug::Integer;
use rug::integer::Order;
use rug::ops::RemRounding;

use super::Words;
use super::lanes::{LANES, Limbs, Moduli, Numbers, R_BITS};
use super::vector::to_limbs;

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

fn top_bit(number: &Words) -> usize {
    let word = number.iter().rposition(|&word| word != 0).unwrap_or(0);
    64 * word + number[word].ilog2() as usize
}

/// The s of n − 1.
fn twos_below(number: &Words) -> usize {
    let even = [number[0] - 1, number[1], number[2], number[3]];
    let word = even.iter().position(|&word| word != 0).unwrap_or(0);
    64 * word + even[word].trailing_zeros() as usize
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

/// What the Lucas test of one number starts from.
///
/// Selfridge's parameters are P = 1 and Q = (1 − D) / 4. If α and β are the roots of x² − x + Q,
/// then γ = α/β has norm 1 and trace T = 1/Q − 2, and W(k) = γ^k + γ^−k needs two products a bit
/// where U and V need four. D and Q are units, so the strong test carries over exactly:
///
/// - U(d) = 0 or V(d) = 0 means γ^d = ±1, that is (W(d), W(d + 1)) = ±(2, T);
/// - V(d·2^r) = 0, for r ≥ 1, means W(d·2^(r−1)) = 0.
struct Lucas {
    n: Limbs,
    /// n + 1.
    index: Limbs,
    twos: usize,
    /// (W(0), W(1)) = (2, T).
    first: [Limbs; 2],
    /// The same in Montgomery form.
    start: [Limbs; 2],
}

impl Lucas {
    /// `None` if the search for parameters shows the number to be composite.
    fn new(number: &Words) -> Option<Lucas> {
        let n = Integer::from_digits(number, Order::Lsf);
        let q = (1 - selfridge(&n)?) / 4;
        let trace = (Integer::from(q).invert(&n).ok()? - 2u32).rem_euc(&n);
        let limbs = |value: &Integer| {
            let mut words = [0u64; 5];
            value.write_digits(&mut words, Order::Lsf);
            to_limbs(&words)
        };
        let index = Integer::from(&n + 1u32);
        let first = [Integer::from(2), trace];
        Some(Lucas {
            n: to_limbs(number),
            index: limbs(&index),
            twos: index.find_one(0)? as usize,
            first: first.each_ref().map(limbs),
            start: first.map(|term| limbs(&((term << R_BITS) % &n))),
        })
    }
}

/// The first D of 5, −7, 9, −11, … with Jacobi symbol −1, or `None` for a number found composite.
fn selfridge(n: &Integer) -> Option<i64> {
    if n.is_perfect_square() {
        return None;
    }
    let mut d = 5i64;
    loop {
        match Integer::from(d).jacobi(n) {
            -1 => return Some(d),
            0 if *n != d.abs() => return None,
            _ => d = -d - 2 * d.signum(),
        }
    }
}

/// Passes n if U(d) = 0, or V(d·2^r) = 0 for some r below s.
#[target_feature(enable = "avx512f,avx512ifma")]
pub(super) fn strong_lucas(batch: &[Words]) -> u16 {
    let tests: Vec<Option<Lucas>> = batch.iter().map(Lucas::new).collect();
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
    let n = Numbers::from_fn(|lane| test(lane).n);
    let moduli = Moduli::new(n);
    let index = Numbers::from_fn(|lane| test(lane).index);
    let twos = Twos::from_fn(|lane| test(lane).twos);
    let first = Numbers::from_fn(|lane| test(lane).first[lane / LUCAS_LANES]);
    let mut terms = Numbers::from_fn(|lane| test(lane).start[lane / LUCAS_LANES]);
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
