//! The candidates for a digest's prime: odd numbers with no small factor, in ascending order.

use std::array;
use std::sync::LazyLock;

use crate::prime::Prime;

/// Primes below this bound are sieved out. That leaves 13 candidates to test for each prime found;
/// a higher bound costs more than the tests that it saves.
const BOUND: usize = 2048;

/// Odd numbers sieved at a time. The first window holds a prime 94 times in 100.
const WINDOW: usize = 256;

/// A number is cut into pieces this wide, so that their weighted sum fits in 64 bits.
const PIECE_BITS: usize = 48;
const PIECES: usize = 6;

struct SmallPrime {
    value: u64,
    /// ⌊2^64 / value⌋.
    reciprocal: u64,
    /// −2^(48·i) / 2 modulo `value`, for each piece i.
    weights: [u64; PIECES],
    /// The most multiples that a window can hold.
    multiples: usize,
}

static SMALL_PRIMES: LazyLock<Vec<SmallPrime>> = LazyLock::new(|| {
    let is_prime = |n: &u64| (2..=n.isqrt()).all(|divisor| !n.is_multiple_of(divisor));
    (3..BOUND as u64)
        .filter(is_prime)
        .map(SmallPrime::new)
        .collect()
});

impl SmallPrime {
    fn new(value: u64) -> SmallPrime {
        let mut weights = [value / 2; PIECES];
        for i in 1..PIECES {
            weights[i] = (weights[i - 1] << PIECE_BITS) % value;
        }
        SmallPrime {
            value,
            reciprocal: u64::MAX / value,
            weights,
            multiples: WINDOW.div_ceil(value as usize),
        }
    }

    /// The least k for which this prime divides start + 2k.
    fn first_multiple(&self, start: &[u64; PIECES]) -> usize {
        // Six terms below 2^48 · 2^11 each.
        let sum: u64 = start
            .iter()
            .zip(&self.weights)
            .map(|(piece, weight)| piece * weight)
            .sum();
        let quotient = ((u128::from(sum) * u128::from(self.reciprocal)) >> 64) as u64;
        let rest = sum - quotient * self.value;
        rest.min(rest.wrapping_sub(self.value)) as usize
    }
}

/// Walks upward from a digest.
#[derive(Clone)]
pub(super) struct Candidates {
    /// The first number of the current window.
    start: Prime,
    /// Bit k is set while start + 2k is still to come.
    left: [u64; WINDOW / 64],
}

impl Candidates {
    pub(super) fn new(digest: &[u8; 32]) -> Candidates {
        Candidates::sieve(Prime::from_hint(digest, 1))
    }

    /// The candidates above `candidate`.
    #[cfg(any(test, target_arch = "x86_64"))]
    pub(super) fn after(candidate: &Prime) -> Candidates {
        Candidates::sieve(step(candidate, 1))
    }

    fn sieve(start: Prime) -> Candidates {
        let mut bytes = [0; PIECES * PIECE_BITS / 8 + 2];
        bytes[..32].copy_from_slice(start.as_bytes());
        bytes[..32].reverse();
        let pieces = array::from_fn(|i| {
            let word = u64::from_le_bytes(array::from_fn(|j| bytes[i * PIECE_BITS / 8 + j]));
            word & ((1 << PIECE_BITS) - 1)
        });

        // Marks may fall past the window. Then no loop's length depends on the number, and no
        // branch is mispredicted.
        let mut alive = [1u8; BOUND];
        for prime in SMALL_PRIMES.iter() {
            let mut index = prime.first_multiple(&pieces);
            for _ in 0..prime.multiples {
                alive[index % BOUND] = 0;
                index += prime.value as usize;
            }
        }
        let pack = |flags: &[u8]| {
            flags
                .iter()
                .rev()
                .fold(0, |bits, &flag| bits << 1 | u64::from(flag))
        };
        Candidates {
            start,
            left: array::from_fn(|i| pack(&alive[64 * i..][..64])),
        }
    }

    /// The next candidate. There is always one more.
    pub(super) fn advance(&mut self) -> Prime {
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
            *self = Candidates::sieve(step(&self.start, WINDOW));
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
    use crate::testing::digests;

    #[test]
    fn candidates_are_exactly_the_numbers_with_no_small_factor() {
        let small_primes = Integer::from(Integer::primorial(BOUND as u32));
        for digest in digests(1, 8).into_iter().chain([[0; 32], [0xff; 32]]) {
            let mut candidates = Candidates::new(&digest);
            let mut previous: Option<Prime> = None;
            for number in (0..2000).map(|hint| Prime::from_hint(&digest, hint)) {
                if number.to_integer().gcd(&small_primes) == 1 {
                    assert_eq!(candidates.advance(), number);
                    if let Some(previous) = previous.replace(number) {
                        assert_eq!(Candidates::after(&previous).advance(), number);
                    }
                }
            }
        }
    }
}
