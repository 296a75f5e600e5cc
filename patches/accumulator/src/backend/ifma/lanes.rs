//! Montgomery arithmetic on sixteen 256-bit numbers at once, each with a modulus of its own.
//!
//! A number has five limbs, so R = 2^260 is over 16n. Factors below 4n then give a product below 2n,
//! which may be doubled, or take a term below n, and still be a factor. A product is one long chain
//! of dependent steps; working on two vectors in turn keeps the multipliers busy.

use std::arch::x86_64::{
    _mm512_add_epi64, _mm512_and_si512, _mm512_cmpeq_epi64_mask, _mm512_madd52hi_epu64,
    _mm512_madd52lo_epu64, _mm512_mask_blend_epi64, _mm512_srai_epi64, _mm512_sub_epi64,
    _mm512_test_epi64_mask,
};
use std::array;

use super::vector::{LIMB_BITS, LIMB_MASK, Vector, from_lanes};
use crate::backend::unroll;

pub(super) const LANES: usize = 16;
pub(super) const LIMBS: usize = 5;
pub(super) const R_BITS: usize = LIMBS * LIMB_BITS;

/// One number's limbs, least significant first.
pub(super) type Limbs = [u64; LIMBS];

/// One bit for each lane, as the masks of the two vectors.
pub(super) type Choice = [u8; 2];

/// The same limb of all sixteen numbers.
#[derive(Clone, Copy)]
struct Limb([Vector; 2]);

/// Defines methods of [`Limb`] that apply one instruction to both vectors.
macro_rules! lanewise {
    ($($name:ident($($operand:ident),*) = $instruction:expr;)+) => {$(
        #[inline]
        #[target_feature(enable = "avx512f,avx512ifma")]
        fn $name(self, $($operand: Limb),*) -> Limb {
            Limb([$instruction(self.0[0], $($operand.0[0]),*), $instruction(self.0[1], $($operand.0[1]),*)])
        }
    )+};
}

impl Limb {
    const ZERO: Limb = Limb::splat(0);
    const MASK: Limb = Limb::splat(LIMB_MASK);

    const fn splat(value: u64) -> Limb {
        Limb([from_lanes([value; 8]); 2])
    }

    lanewise! {
        plus(other) = _mm512_add_epi64;
        minus(other) = _mm512_sub_epi64;
        and(other) = _mm512_and_si512;
        plus_low(a, b) = _mm512_madd52lo_epu64;
        plus_high(a, b) = _mm512_madd52hi_epu64;
        excess() = _mm512_srai_epi64::<{ LIMB_BITS as u32 }>;
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn has_bit(self, bit: usize) -> Choice {
        let bit = from_lanes([1 << bit; 8]);
        [
            _mm512_test_epi64_mask(self.0[0], bit),
            _mm512_test_epi64_mask(self.0[1], bit),
        ]
    }
}

/// Sixteen numbers.
#[derive(Clone, Copy)]
pub(super) struct Numbers([Limb; LIMBS]);

impl Numbers {
    pub(super) const ZERO: Numbers = Numbers([Limb::ZERO; LIMBS]);

    #[inline]
    pub(super) fn from_fn(number: impl Fn(usize) -> Limbs) -> Numbers {
        let numbers: [Limbs; LANES] = array::from_fn(number);
        let vector = |limb: usize, half: usize| {
            from_lanes(array::from_fn(|lane| numbers[8 * half + lane][limb]))
        };
        Numbers(array::from_fn(|limb| {
            Limb([vector(limb, 0), vector(limb, 1)])
        }))
    }

    /// 2^`bit` in every lane.
    pub(super) fn power_of_two(bit: usize) -> Numbers {
        let mut numbers = Numbers::ZERO;
        numbers.0[bit / LIMB_BITS] = Limb::splat(1 << (bit % LIMB_BITS));
        numbers
    }

    /// The first eight numbers and the last eight, changing places.
    #[inline]
    pub(super) fn swap_halves(mut self) -> Numbers {
        for limb in &mut self.0 {
            limb.0.swap(0, 1);
        }
        self
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    pub(super) fn has_bit(&self, bit: usize) -> Choice {
        self.0[bit / LIMB_BITS].has_bit(bit % LIMB_BITS)
    }

    /// `other` in the chosen lanes, and `self` in the rest.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub(super) fn replace(mut self, chosen: Choice, other: &Numbers) -> Numbers {
        for (limb, other) in self.0.iter_mut().zip(&other.0) {
            for (half, chosen) in chosen.into_iter().enumerate() {
                limb.0[half] = _mm512_mask_blend_epi64(chosen, limb.0[half], other.0[half]);
            }
        }
        self
    }

    /// One bit for each lane in which the numbers are equal. Both must be carried.
    #[inline]
    #[target_feature(enable = "avx512f")]
    pub(super) fn equals(&self, other: &Numbers) -> u16 {
        let mut equal = [u8::MAX; 2];
        for (limb, other) in self.0.iter().zip(&other.0) {
            for (half, equal) in equal.iter_mut().enumerate() {
                *equal &= _mm512_cmpeq_epi64_mask(limb.0[half], other.0[half]);
            }
        }
        u16::from_le_bytes(equal)
    }

    /// The sum, not carried.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn plus(mut self, other: &Numbers) -> Numbers {
        for (limb, other) in self.0.iter_mut().zip(other.0) {
            *limb = limb.plus(other);
        }
        self
    }

    /// The difference, carried. Where it is negative, so is its top limb.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn minus(mut self, other: &Numbers) -> Numbers {
        for (limb, other) in self.0.iter_mut().zip(other.0) {
            *limb = limb.minus(other);
        }
        self.carry()
    }

    /// Brings the lower limbs under 2^52, as a factor needs them.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn carry(mut self) -> Numbers {
        for i in 1..LIMBS {
            self.0[i] = self.0[i].plus(self.0[i - 1].excess());
            self.0[i - 1] = self.0[i - 1].and(Limb::MASK);
        }
        self
    }
}

/// Sixteen odd moduli below 2^256.
pub(super) struct Moduli {
    n: Numbers,
    /// −1/n modulo 2^52.
    inverse: Limb,
}

impl Moduli {
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn new(n: Numbers) -> Moduli {
        // Newton's step x ← x + x·(1 + n·x) doubles the number of good bits, from one.
        let one = Limb::splat(1);
        let mut inverse = one;
        for _ in 0..6 {
            inverse = inverse.plus_low(inverse, one.plus_low(n.0[0], inverse));
        }
        Moduli { n, inverse }
    }

    /// R mod n, the Montgomery form of 1. Every modulus must be above 2^`bit`.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn one(&self, bit: usize) -> Numbers {
        let mut power = Numbers::power_of_two(bit);
        for _ in bit..R_BITS {
            let doubled = power.plus(&power).carry();
            let reduced = doubled.minus(&self.n);
            power = reduced.replace(reduced.0[LIMBS - 1].has_bit(63), &doubled);
        }
        power
    }

    /// a·b / R, not carried.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn mul(&self, a: &Numbers, b: &Numbers) -> Numbers {
        let mut columns = [Limb::ZERO; 2 * LIMBS];
        unroll!(I in [0, 1, 2, 3, 4] {
            for j in 0..LIMBS {
                add_product(&mut columns, I + j, a.0[I], b.0[j]);
            }
        });
        self.reduce(columns)
    }

    /// a² / R, not carried.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn square(&self, a: &Numbers) -> Numbers {
        let mut columns = [Limb::ZERO; 2 * LIMBS];
        unroll!(I in [0, 1, 2, 3] {
            for j in I + 1..LIMBS {
                add_product(&mut columns, I + j, a.0[I], a.0[j]);
            }
        });
        for column in &mut columns {
            *column = column.plus(*column);
        }
        for (i, limb) in a.0.into_iter().enumerate() {
            add_product(&mut columns, 2 * i, limb, limb);
        }
        self.reduce(columns)
    }

    /// a / R, carried and at most n. It is n only where a is a multiple of n.
    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn plain(&self, a: &Numbers) -> Numbers {
        let mut columns = [Limb::ZERO; 2 * LIMBS];
        columns[..LIMBS].copy_from_slice(&a.0);
        self.reduce(columns).carry()
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn reduce(&self, mut columns: [Limb; 2 * LIMBS]) -> Numbers {
        unroll!(I in [0, 1, 2, 3, 4] {
            let quotient = Limb::ZERO.plus_low(columns[I], self.inverse);
            // The quotient rounds this column up to a multiple of 2^52, so its carry is known early.
            let carry = columns[I].plus(Limb::MASK).excess();
            columns[I + 1] = columns[I + 1].plus(carry).plus_high(quotient, self.n.0[0]);
            for j in 1..LIMBS {
                add_product(&mut columns, I + j, quotient, self.n.0[j]);
            }
        });
        let [_, _, _, _, _, upper @ ..] = columns;
        Numbers(upper)
    }
}

#[inline]
#[target_feature(enable = "avx512f,avx512ifma")]
fn add_product(columns: &mut [Limb; 2 * LIMBS], column: usize, a: Limb, b: Limb) {
    columns[column] = columns[column].plus_low(a, b);
    columns[column + 1] = columns[column + 1].plus_high(a, b);
}
