//! The candidates for a digest's prime: odd numbers with no small factor, in ascending order.

use std::array;
use std::hint::black_box;
use std::sync::LazyLock;

use super::search::Primality;
use super::words;
use crate::prime::Prime;

/// Primes below this bound are sieved out. That leaves 10 candidates to test for each prime found;
/// a higher bound costs more than the tests that it saves.
const BOUND: usize = 16_384;

/// Odd numbers sieved at a time. The first window holds a prime 94 times in 100.
const WINDOW: usize = 256;

/// Small primes that are taken side by side: enough to hide the latency of a vector product.
const LANES: usize = 64;

/// Bit k stands for the odd number that is k places after the window's first.
pub(super) type Window = [u64; WINDOW / 64];

/// Some small primes, laid out so that the compiler can put them in vectors on any processor.
struct SmallPrimes {
    values: [u16; LANES],
    /// 1/p modulo 2^16.
    inverses: [u16; LANES],
    /// 2^271 modulo p.
    weights: [u16; LANES],
}

/// Ascending. The last prime fills the lanes that are left over.
static SMALL_PRIMES: LazyLock<Vec<SmallPrimes>> = LazyLock::new(|| {
    let is_prime = |n: &u64| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    let primes: Vec<u64> = (3..BOUND as u64).filter(is_prime).collect();
    let weight = |p: u64| (0..8).fold(1 << 15, |power, _| (power << 32) % p);
    let lay_out = |chunk: &[u64]| {
        let primes: [u64; LANES] = array::from_fn(|lane| chunk[lane.min(chunk.len() - 1)]);
        SmallPrimes {
            values: primes.map(|p| p as u16),
            inverses: primes.map(|p| words::negated_inverse(p).wrapping_neg() as u16),
            weights: primes.map(|p| weight(p) as u16),
        }
    };
    primes.chunks(LANES).map(lay_out).collect()
});

#[inline(always)]
fn high_half(a: u16, b: u16) -> u16 {
    ((u32::from(a) * u32::from(b)) >> 16) as u16
}

impl SmallPrimes {
    /// For each prime, the least k for which it divides start + 2k.
    #[inline(always)]
    fn first_multiples(&self, start: &Prime) -> [u16; LANES] {
        // Dividing from the low end leaves −start / 2^256 modulo p, as a number of at most p.
        let mut rests = [0u16; LANES];
        for piece in start.as_bytes().as_chunks().0.iter().rev() {
            // Left to itself, the compiler widens these once, and then takes half as many to a vector.
            let values = black_box(&self.values);
            for (lane, rest) in rests.iter_mut().enumerate() {
                let (difference, borrow) = u16::from_be_bytes(*piece).overflowing_sub(*rest);
                let quotient = difference.wrapping_mul(self.inverses[lane]);
                *rest = high_half(quotient, values[lane]) + u16::from(borrow);
            }
        }
        // A Montgomery product, which divides by 2^16, makes that −start / 2.
        for (lane, rest) in rests.iter_mut().enumerate() {
            let (p, weight) = (self.values[lane], self.weights[lane]);
            let quotient = rest.wrapping_mul(weight).wrapping_mul(self.inverses[lane]);
            let signed = high_half(*rest, weight).wrapping_sub(high_half(quotient, p));
            *rest = signed.min(signed.wrapping_add(p));
        }
        rests
    }
}

/// The odd numbers from `start` that have no small factor. It is inlined so that each back end
/// compiles it for its own vectors.
#[inline(always)]
pub(super) fn window(start: &Prime) -> Window {
    // Marks may fall past the window. Then no loop's length depends on the number, and no branch is
    // mispredicted.
    let mut alive = [1u8; 2 * WINDOW];
    for primes in SMALL_PRIMES.iter() {
        let firsts = primes.first_multiples(start);
        if usize::from(primes.values[0]) >= WINDOW {
            for first in firsts.map(|first| first.min(WINDOW as u16)) {
                alive[usize::from(first) % alive.len()] = 0;
            }
            continue;
        }
        for (first, p) in firsts.into_iter().zip(primes.values) {
            for offset in (0..WINDOW).step_by(p.into()) {
                alive[(usize::from(first) + offset).min(WINDOW)] = 0;
            }
        }
    }
    // The product gathers the low bits of eight bytes in its top byte.
    let pack = |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080);
    let bytes = alive.as_chunks().0;
    array::from_fn(|i| {
        u64::from_le_bytes(array::from_fn(|j| (pack(&bytes[8 * i + j]) >> 56) as u8))
    })
}

/// Walks upward from a digest.
#[derive(Clone)]
pub(super) struct Candidates {
    /// The first number of the current window.
    start: Prime,
    /// Those of the window that are still to come.
    left: Window,
}

impl Candidates {
    pub(super) fn new(math: impl Primality, digest: &[u8; 32]) -> Candidates {
        Candidates::from(math, Prime::from_hint(digest, 1))
    }

    /// The candidates above `candidate`.
    pub(super) fn after(math: impl Primality, candidate: &Prime) -> Candidates {
        Candidates::from(math, step(candidate, 1))
    }

    fn from(math: impl Primality, start: Prime) -> Candidates {
        let left = math.sieve(&start);
        Candidates { start, left }
    }

    /// The next candidate. There is always one more.
    pub(super) fn advance(&mut self, math: impl Primality) -> Prime {
        loop {
            if let Some((i, word)) = self
                .left
                .iter_mut()
                .enumerate()
                .find(|(_, word)| **word != 0)
            {
                let index = 64 * i + word.trailing_zeros() as usize;
                *word &= *word - 1;
                return step(&self.start, index);
            }
            *self = Candidates::from(math, step(&self.start, WINDOW));
        }
    }
}

/// `number` + 2·`steps`. The hint would wrap only after 65,536 composites in a row, which has a
/// chance of about 2^-530 for each digest.
fn step(number: &Prime, steps: usize) -> Prime {
    Prime::from_hint(
        number.as_bytes(),
        number.hint().wrapping_add(2 * steps as u16),
    )
}

#[cfg(test)]
mod tests {
    use rug::Integer;

    use super::*;
    use crate::backend::on_each_back_end;
    use crate::testing::digests;

    on_each_back_end!(candidates_are_exactly_the_numbers_with_no_small_factor);

    fn candidates_are_exactly_the_numbers_with_no_small_factor(math: impl Primality) {
        let small_primes = Integer::from(Integer::primorial(BOUND as u32));
        for digest in digests(1, 8).into_iter().chain([[0; 32], [0xff; 32]]) {
            let mut candidates = Candidates::new(math, &digest);
            let mut previous: Option<Prime> = None;
            for number in (0..2000).map(|hint| Prime::from_hint(&digest, hint)) {
                if number.to_integer().gcd(&small_primes) == 1 {
                    assert_eq!(candidates.advance(math), number);
                    if let Some(previous) = previous.replace(number) {
                        assert_eq!(Candidates::after(math, &previous).advance(math), number);
                    }
                }
            }
        }
    }
}
