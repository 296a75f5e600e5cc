//! Montgomery arithmetic on one 256-bit number, in 64-bit words. R is 2^256, and every number is
//! kept below its modulus.

use super::Portable;
use crate::backend::primality::Montgomery;
use crate::backend::words::{self, Words};

pub(in crate::backend) struct Modulus {
    n: Words,
    /// −1/n modulo 2^64.
    inverse: u64,
}

/// a·b + c + d as its low and high words. That is at most 2^128 − 1.
#[inline(always)]
fn mul_add(a: u64, b: u64, c: u64, d: u64) -> (u64, u64) {
    let wide = u128::from(a) * u128::from(b) + u128::from(c) + u128::from(d);
    (wide as u64, (wide >> 64) as u64)
}

#[inline(always)]
fn product(a: &Words, b: &Words) -> [u64; 8] {
    let mut wide = [0; 8];
    for i in 0..4 {
        let mut carry = 0;
        for j in 0..4 {
            (wide[i + j], carry) = mul_add(a[i], b[j], wide[i + j], carry);
        }
        wide[i + 4] = carry;
    }
    wide
}

/// Takes each product of two different words once, doubles them, and adds the words' squares.
#[inline(always)]
fn square(a: &Words) -> [u64; 8] {
    let mut cross = [0; 8];
    for i in 0..3 {
        let mut carry = 0;
        for j in i + 1..4 {
            (cross[i + j], carry) = mul_add(a[i], a[j], cross[i + j], carry);
        }
        cross[i + 4] = carry;
    }
    let doubled = |i: usize| cross[i] << 1 | cross[i.saturating_sub(1)] >> 63;
    let (mut wide, mut carry) = ([0; 8], false);
    for i in 0..4 {
        let high;
        (wide[2 * i], high) = mul_add(a[i], a[i], doubled(2 * i), carry.into());
        (wide[2 * i + 1], carry) = doubled(2 * i + 1).overflowing_add(high);
    }
    wide
}

impl Modulus {
    /// `wide` / R modulo n, where `wide` is below n·R.
    #[inline(always)]
    fn reduce(&self, wide: [u64; 8]) -> Words {
        // The low half alone reduces to at most n, so it stays in four words.
        let [a, b, c, d, high @ ..] = wide;
        let mut low = [a, b, c, d];
        for _ in 0..4 {
            let quotient = low[0].wrapping_mul(self.inverse);
            let (_, mut carry) = mul_add(quotient, self.n[0], low[0], 0);
            for j in 1..4 {
                (low[j - 1], carry) = mul_add(quotient, self.n[j], low[j], carry);
            }
            low[3] = carry;
        }
        self.add(&low, &high)
    }

    #[inline(always)]
    fn add(&self, a: &Words, b: &Words) -> Words {
        words::reduce_once(words::add(a, b), &self.n)
    }
}

#[inline(always)]
fn has_bit(number: &Words, bit: usize) -> bool {
    number[bit / 64 % 4] >> (bit % 64) & 1 == 1
}

impl Montgomery<1> for Portable {
    const R_BITS: usize = 256;

    type Numbers = Words;
    type Moduli = Modulus;

    fn numbers(self, [number]: [Words; 1]) -> Words {
        number
    }

    fn moduli(self, [n]: [Words; 1]) -> Modulus {
        let inverse = words::negated_inverse(n[0]);
        Modulus { n, inverse }
    }

    fn plain(self, n: &Modulus, &[a, b, c, d]: &Words) -> [Words; 1] {
        [n.reduce([a, b, c, d, 0, 0, 0, 0])]
    }

    #[inline]
    fn square_and_double(self, n: &Modulus, a: &mut Words, bit: usize) {
        let square = n.reduce(square(a));
        let again = words::select(has_bit(&n.n, bit), &square, &[0; 4]);
        *a = n.add(&square, &again);
    }

    #[inline]
    fn climb(
        self,
        n: &Modulus,
        terms: &mut [Words; 2],
        addends: &[Words; 2],
        choices: &Words,
        bit: usize,
    ) {
        let [a, b] = &*terms;
        let chosen = words::select(has_bit(choices, bit), b, a);
        *terms = [
            n.add(&n.reduce(square(&chosen)), &addends[0]),
            n.add(&n.reduce(product(a, b)), &addends[1]),
        ];
    }
}
