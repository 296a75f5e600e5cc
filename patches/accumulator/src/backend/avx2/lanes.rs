//! Montgomery arithmetic on four 256-bit numbers at once, each with a modulus of its own.
//!
//! A number has nine limbs of 29 bits. With B = 2^29, R = B^9 is over 32n.
//!
//! **Limbs.** A column takes at most nine products of limbs from the factors, nine from the
//! reduction, and a carry below 2^35: less than 19·2^58. Doubled, that still fits in 64 bits, so
//! carries wait until the end.
//!
//! **Values.** A row of the reduction would wait for a product to find its quotient. All but the
//! last use instead the multiple of n that is −1 modulo B, for which the quotient is the column's
//! own low limb. Together they add less than 2n·R. So factors of at most 8n give a product of at
//! most 64n²/R + 2n ≤ 4n, which may be doubled, or take a term of at most n, and be a factor again.
//! No subtraction is ever needed.

use std::arch::asm;
use std::arch::x86_64::{
    __m256i as Vector, _mm_cvtsi32_si128, _mm256_add_epi64 as add, _mm256_and_si256 as and,
    _mm256_blendv_epi8 as blend, _mm256_mul_epu32 as mul, _mm256_sllv_epi64 as shift_left,
    _mm256_srl_epi64, _mm256_srli_epi64, _mm256_sub_epi64 as sub,
};
use std::{array, mem};

use crate::backend::unroll;
use crate::backend::words::{self, Words};

pub(super) const LANES: usize = 4;
pub(super) const LIMB_BITS: usize = 29;
const LIMBS: usize = 9;
pub(super) const R_BITS: usize = LIMBS * LIMB_BITS;

const ZERO: Vector = from_lanes([0; LANES]);
const ONE: Vector = from_lanes([1; LANES]);
const MASK: Vector = from_lanes([(1 << LIMB_BITS) - 1; LANES]);

const fn from_lanes(lanes: [u64; LANES]) -> Vector {
    // SAFETY: both types are 32 bytes of plain data, and any bits are valid for either.
    unsafe { mem::transmute(lanes) }
}

const fn to_lanes(vector: Vector) -> [u64; LANES] {
    // SAFETY: as in `from_lanes`.
    unsafe { mem::transmute(vector) }
}

#[inline]
#[target_feature(enable = "avx2")]
fn excess(column: Vector) -> Vector {
    _mm256_srli_epi64::<{ LIMB_BITS as i32 }>(column)
}

/// Adds a·b to a column, here and now. Left to itself, the compiler takes all the products first,
/// and runs out of registers.
#[inline]
#[target_feature(enable = "avx2")]
fn add_product(column: &mut Vector, a: Vector, b: Vector) {
    *column = add(*column, mul(a, b));
    // SAFETY: there is no instruction.
    unsafe {
        asm!(
            "/* {} */",
            inout(ymm_reg) * column,
            options(nostack, preserves_flags)
        )
    }
}

/// Four numbers. Every limb is below 2^29.
#[derive(Clone, Copy)]
pub(in crate::backend) struct Numbers([Vector; LIMBS]);

type Columns = [Vector; 2 * LIMBS];

impl Numbers {
    /// Each number's words, least significant first. It must be below R.
    #[inline]
    pub(super) fn new<const N: usize>(numbers: [[u64; N]; LANES]) -> Numbers {
        let limbs = numbers.map(|number| words::to_limbs::<LIMB_BITS, LIMBS>(&number));
        Numbers(array::from_fn(|i| from_lanes(limbs.map(|lane| lane[i]))))
    }

    #[inline]
    pub(super) fn to_words<const N: usize>(self) -> [[u64; N]; LANES] {
        let limbs = self.0.map(to_lanes);
        array::from_fn(|lane| words::from_limbs::<LIMB_BITS, N>(&limbs.map(|limb| limb[lane])))
    }

    /// That bit of each number, as 0 or 1.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn bit(&self, bit: usize) -> Vector {
        let place = _mm_cvtsi32_si128((bit % LIMB_BITS) as i32);
        and(_mm256_srl_epi64(self.0[bit / LIMB_BITS], place), ONE)
    }

    /// The number that has these columns, and is below R.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn carry(mut columns: [Vector; LIMBS]) -> Numbers {
        for i in 1..LIMBS {
            columns[i] = add(columns[i], excess(columns[i - 1]));
            columns[i - 1] = and(columns[i - 1], MASK);
        }
        Numbers(columns)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn plus(&self, mut columns: [Vector; LIMBS]) -> Numbers {
        for (column, limb) in columns.iter_mut().zip(self.0) {
            *column = add(*column, limb);
        }
        Numbers::carry(columns)
    }
}

/// Four odd moduli below 2^256.
pub(in crate::backend) struct Moduli {
    n: Numbers,
    /// −1/n modulo B.
    inverse: Vector,
    /// (n·`inverse` + 1) / B.
    scaled: Numbers,
}

/// The upper columns of (a product + a multiple of n), whose lower ones are zero. `$row` adds the
/// product's row `$i`, which has nothing below column `$i`, to `$columns`.
macro_rules! reduced {
    ($moduli:expr, |$columns:ident, $i:ident| $row:block) => {{
        let mut $columns: Columns = [ZERO; 2 * LIMBS];
        unroll!($i in [0, 1, 2, 3, 4, 5, 6, 7, 8] {
            $row
            if $i + 1 < LIMBS {
                $moduli.clear_by_scaled(&mut $columns, $i);
            }
        });
        $moduli.clear(&mut $columns, LIMBS - 1);
        upper(&$columns)
    }};
}

#[inline]
fn upper(columns: &Columns) -> [Vector; LIMBS] {
    columns.as_chunks().0[1]
}

impl Moduli {
    #[target_feature(enable = "avx2")]
    pub(super) fn new(moduli: [Words; LANES]) -> Moduli {
        let n = Numbers::new(moduli);
        let inverse = and(
            from_lanes(moduli.map(|n| words::negated_inverse(n[0]))),
            MASK,
        );
        let mut scaled = [ZERO; LIMBS];
        for (column, limb) in scaled.iter_mut().zip(&n.0[1..]) {
            *column = mul(*limb, inverse);
        }
        scaled[0] = add(scaled[0], excess(add(mul(n.0[0], inverse), ONE)));
        let scaled = Numbers::carry(scaled);
        Moduli { n, inverse, scaled }
    }

    /// Clears column `i`, by adding less than n·B^(i + 1).
    #[inline]
    #[target_feature(enable = "avx2")]
    fn clear(&self, columns: &mut Columns, i: usize) {
        let quotient = and(mul(columns[i], self.inverse), MASK);
        for j in 0..LIMBS {
            add_product(&mut columns[i + j], quotient, self.n.0[j]);
        }
        columns[i + 1] = add(columns[i + 1], excess(columns[i]));
    }

    /// Clears column `i`, by adding up to B times as much.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn clear_by_scaled(&self, columns: &mut Columns, i: usize) {
        let quotient = and(columns[i], MASK);
        columns[i + 1] = add(columns[i + 1], excess(columns[i]));
        for j in 0..LIMBS {
            add_product(&mut columns[i + 1 + j], quotient, self.scaled.0[j]);
        }
    }

    /// a / R, at most n.
    #[target_feature(enable = "avx2")]
    pub(super) fn plain(&self, a: &Numbers) -> Numbers {
        let mut columns = [ZERO; 2 * LIMBS];
        columns[..LIMBS].copy_from_slice(&a.0);
        unroll!(I in [0, 1, 2, 3, 4, 5, 6, 7, 8] {
            self.clear(&mut columns, I);
        });
        Numbers::carry(upper(&columns))
    }

    /// a² / R, doubled in the lanes whose modulus has `bit` set.
    #[target_feature(enable = "avx2")]
    pub(super) fn square_and_double(&self, a: &mut Numbers, bit: usize) {
        let mut square = reduced!(self, |columns, I| { add_square_row(&mut columns, a, I) });
        let places = self.n.bit(bit);
        for column in &mut square {
            *column = shift_left(*column, places);
        }
        *a = Numbers::carry(square);
    }

    /// As [`Montgomery::climb`](crate::backend::primality::Montgomery::climb).
    #[target_feature(enable = "avx2")]
    pub(super) fn climb(
        &self,
        [a, b]: &mut [Numbers; 2],
        addends: &[Numbers; 2],
        choices: &Numbers,
        bit: usize,
    ) {
        let (mut c, chosen) = (*a, sub(ZERO, choices.bit(bit)));
        for (limb, other) in c.0.iter_mut().zip(b.0) {
            *limb = blend(*limb, other, chosen);
        }
        let product = reduced!(self, |columns, I| {
            for j in 0..LIMBS {
                add_product(&mut columns[I + j], a.0[I], b.0[j]);
            }
        });
        *b = addends[1].plus(product);
        let square = reduced!(self, |columns, I| { add_square_row(&mut columns, &c, I) });
        *a = addends[0].plus(square);
    }
}

/// Adds the square of limb `i`, and twice its product with each later limb.
#[inline]
#[target_feature(enable = "avx2")]
fn add_square_row(columns: &mut Columns, a: &Numbers, i: usize) {
    let (limb, doubled) = (a.0[i], add(a.0[i], a.0[i]));
    add_product(&mut columns[2 * i], limb, limb);
    for j in 0..LIMBS {
        if j > i {
            add_product(&mut columns[i + j], doubled, a.0[j]);
        }
    }
}
