//! The two halves of Baillie-PSW on odd numbers above 1, over any Montgomery arithmetic.
//!
//! Both tests write n ∓ 1 as d·2^s, and look at a sequence's terms d, 2d, 4d and so on. Walking
//! down the bits of n ∓ 1 passes through all of those, so lanes with different s stay in step.

use std::array;

use super::lucas::Lucas;
use super::words::{self, Words};

/// Arithmetic on `LANES` numbers at once, each with an odd modulus of its own below 2^256.
pub(super) trait Montgomery<const LANES: usize>: Copy {
    /// R is 2 to this power.
    const R_BITS: usize;

    type Numbers: Copy;
    type Moduli;

    fn numbers(self, numbers: [Words; LANES]) -> Self::Numbers;

    fn moduli(self, moduli: [Words; LANES]) -> Self::Moduli;

    /// a / R modulo n. Zero may come as n.
    fn plain(self, n: &Self::Moduli, a: &Self::Numbers) -> [Words; LANES];

    /// a ← a² / R, doubled in the lanes whose modulus has `bit` set.
    fn square_and_double(self, n: &Self::Moduli, a: &mut Self::Numbers, bit: usize);

    /// (a, b) ← (c² / R, a·b / R) + `addends`, where c is b in the lanes in which `choices` has
    /// `bit` set, and a in the rest. No addend is above n.
    fn climb(
        self,
        n: &Self::Moduli,
        terms: &mut [Self::Numbers; 2],
        addends: &[Self::Numbers; 2],
        choices: &Self::Numbers,
        bit: usize,
    );
}

/// A product is one long chain of dependent steps. Taking this many groups of lanes in turn lets
/// the processor start on one while it finishes another.
pub(super) const GROUPS: usize = 2;

/// The first of `items` fills the lanes that are left over.
fn fill<T, U, const LANES: usize>(items: &[T], part: impl Fn(&T) -> U) -> [U; LANES] {
    array::from_fn(|lane| part(items.get(lane).unwrap_or(&items[0])))
}

/// 2^`bits` modulo `n`, for `bits` of 256 or more.
fn power_of_two(bits: usize, n: &Words) -> Words {
    let (mut power, top) = ([0; 4], words::top_bit(n));
    power[top / 64] = 1 << (top % 64);
    (top..bits).fold(power, |power, _| {
        words::reduce_once(words::add(&power, &power), n)
    })
}

/// Passes n if 2^d = 1, or 2^(d·2^r) = −1 for some r below s.
pub(super) fn strong_base_2<M: Montgomery<LANES>, const LANES: usize>(
    math: M,
    numbers: &[Words],
) -> Vec<bool> {
    let mut verdicts = vec![false; numbers.len()];
    let size = GROUPS * LANES;
    for (batch, verdicts) in numbers.chunks(size).zip(verdicts.chunks_mut(size)) {
        let start = |group: &[Words]| {
            let one = math.numbers(fill(group, |n| power_of_two(M::R_BITS, n)));
            (math.moduli(fill(group, |n| *n)), one)
        };
        let mut groups: Vec<_> = batch.chunks(LANES).map(start).collect();
        let most_twos = batch.iter().map(words::twos_below).fold(0, usize::max);
        for bit in (1..256).rev() {
            for (moduli, power) in &mut groups {
                math.square_and_double(moduli, power, bit);
            }
            if bit > most_twos {
                continue;
            }
            let powers = groups.iter().flat_map(|(n, power)| math.plain(n, power));
            for ((n, power), passed) in batch.iter().zip(powers).zip(&mut *verdicts) {
                let twos = words::twos_below(n);
                *passed |= bit == twos && power == [1, 0, 0, 0];
                *passed |= bit <= twos && power == [n[0] - 1, n[1], n[2], n[3]];
            }
        }
    }
    verdicts
}

/// Passes n if U(d) = 0, or V(d·2^r) = 0 for some r below s. [`Lucas`] has the sequence W.
pub(super) fn strong_lucas<M: Montgomery<LANES>, const LANES: usize>(
    math: M,
    numbers: &[Words],
) -> Vec<bool> {
    let test = |(place, n)| Some((place, Lucas::new(n, M::R_BITS)?));
    let tests: Vec<(usize, Lucas)> = numbers.iter().enumerate().filter_map(test).collect();
    let mut verdicts = vec![false; numbers.len()];
    for group in tests.chunks(LANES) {
        let lanes = |part: &dyn Fn(&Lucas) -> Words| fill(group, |(_, test)| part(test));
        let moduli = math.moduli(lanes(&|test| test.n));
        // W(2k) = W(k)² − 2 and W(2k + 1) = W(k)·W(k + 1) − T. The even term is kept first, so the
        // one to square changes where a bit of the index differs from the bit above.
        let mut terms = [0, 1].map(|i| math.numbers(lanes(&|test| test.start[i])));
        let addends = [0, 1].map(|i| math.numbers(lanes(&|t| words::sub(&t.n, &t.start[i]).0)));
        let changes = math.numbers(lanes(&|test| gray_code(&test.index)));
        let most_twos = group.iter().map(|(_, test)| test.twos).fold(0, usize::max);
        for bit in (1..256).rev() {
            math.climb(&moduli, &mut terms, &addends, &changes, bit);
            if bit > most_twos {
                continue;
            }
            let [evens, odds] = terms.map(|term| math.plain(&moduli, &term));
            for (lane, (place, test)) in group.iter().enumerate() {
                verdicts[*place] |= shows_prime(test, bit, evens[lane], odds[lane]);
            }
        }
    }
    verdicts
}

fn gray_code(number: &Words) -> Words {
    let above = |i: usize| number.get(i + 1).map_or(0, |word| word << 63);
    array::from_fn(|i| number[i] ^ (number[i] >> 1 | above(i)))
}

/// Whether W(k) and W(k + 1) pass the test, where k is the index without its low `bit` bits.
fn shows_prime(test: &Lucas, bit: usize, even: Words, odd: Words) -> bool {
    let reduced = |number| words::reduce_once((number, false), &test.n);
    let pair = [odd, even].map(reduced);
    let is_zero = |term: Words| bit > 1 && term == [0; 4];
    if bit == test.twos {
        let negated = test.first.map(|term| reduced(words::sub(&test.n, &term).0));
        pair == test.first || pair == negated || is_zero(pair[0])
    } else {
        bit < test.twos && is_zero(pair[1])
    }
}
