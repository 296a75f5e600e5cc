//! A product of primes modulo a challenge, at one 256-bit Montgomery product a prime.

use rug::Integer;
use rug::integer::Order;

use crate::backend::negated_inverse;
use crate::prime::{PRIME_BITS, Prime};

/// A product of primes modulo one [`Verifier`](super::Verifier)'s challenge.
#[derive(Clone, Debug)]
pub struct Fold {
    challenge: [u64; 4],
    /// −1/ℓ modulo 2^64.
    inverse: u64,
    /// The product, divided by 2^256 once for each step. It is below 2^256, if not below ℓ.
    value: [u64; 4],
    steps: u64,
    /// Whether a fold of another verifier was merged in.
    spoiled: bool,
}

impl Fold {
    pub(super) fn new(challenge: &Prime) -> Fold {
        let challenge = challenge.to_words();
        Fold {
            challenge,
            inverse: negated_inverse(challenge[0]),
            value: [1, 0, 0, 0],
            steps: 0,
            spoiled: false,
        }
    }

    /// Multiplies one prime in.
    #[inline]
    pub fn push(&mut self, prime: &Prime) {
        self.step(prime.to_words());
    }

    /// Multiplies in another fold of the same verifier. After a fold of any other, no proof passes.
    pub fn merge(&mut self, other: &Fold) {
        self.spoiled |= other.spoiled || other.challenge != self.challenge;
        self.step(other.value);
        self.steps += other.steps;
    }

    /// The product modulo `challenge`, if that is what the fold was made for.
    pub(super) fn finish(&self, challenge: &Prime) -> Option<Integer> {
        if self.spoiled || self.challenge != challenge.to_words() {
            return None;
        }
        let modulus = challenge.to_integer();
        let scale = (Integer::from(1) << PRIME_BITS)
            .pow_mod(&self.steps.into(), &modulus)
            .ok()?;
        Some(scale * Integer::from_digits(&self.value, Order::Lsf) % modulus)
    }

    /// value ← value · factor / 2^256.
    #[inline]
    fn step(&mut self, factor: [u64; 4]) {
        // The sum stays below 2^256 + ℓ, so it has one bit above its four words.
        let (mut sum, mut top) = ([0; 4], 0);
        for word in factor {
            let carry = add_multiple(&mut sum, &self.value, word);
            let quotient = sum[0].wrapping_mul(self.inverse);
            let upper = top + carry + add_multiple(&mut sum, &self.challenge, quotient);
            sum = [sum[1], sum[2], sum[3], upper as u64];
            top = upper >> 64;
        }
        // Where that bit is set, take ℓ off by adding 2^256 − ℓ. As ℓ is odd, that is !ℓ | 1.
        let [a, b, c, d] = self.challenge;
        add_multiple(&mut sum, &[!a | 1, !b, !c, !d], top as u64);
        self.value = sum;
        self.steps += 1;
    }
}

/// Adds `number` · `word` to `sum`, and returns the word that carries out.
#[inline]
fn add_multiple(sum: &mut [u64; 4], number: &[u64; 4], word: u64) -> u128 {
    let mut carry = 0;
    for (sum, &limb) in sum.iter_mut().zip(number) {
        let wide = u128::from(limb) * u128::from(word) + u128::from(*sum) + carry;
        *sum = wide as u64;
        carry = wide >> 64;
    }
    carry
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::product;
    use crate::testing::{digests, primes};

    #[test]
    fn folds_agree_with_gmp_however_they_are_split() {
        let edges = [
            Prime::from_hint(&[0xff; 32], u16::MAX),
            Prime::from_hint(&[0; 32], 1),
        ];
        let random = digests(2, 300)
            .into_iter()
            .map(|digest| Prime::from_hint(&digest, 0x1235));
        let factors: Vec<Prime> = [edges[0]; 9]
            .into_iter()
            .chain(random)
            .chain([edges[1]; 9])
            .collect();
        for challenge in primes(3, 4).into_iter().chain(edges) {
            let fold = |factors: &[Prime]| {
                let mut fold = Fold::new(&challenge);
                factors.iter().for_each(|factor| fold.push(factor));
                fold
            };
            for (start, split, end) in [
                (0, 0, 0),
                (0, 1, 1),
                (0, 4, 9),
                (9, 9, 40),
                (9, 150, 309),
                (0, 200, 318),
            ] {
                let mut merged = fold(&factors[split..end]);
                merged.merge(&fold(&factors[start..split]));
                let expected = product::of(&factors[start..end]) % challenge.to_integer();
                assert_eq!(merged.finish(&challenge), Some(expected));
            }
        }
    }
}
