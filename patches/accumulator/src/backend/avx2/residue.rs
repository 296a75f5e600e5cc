//! Products modulo N, with the 45 limbs of one number spread over twelve vectors. B is 2^47.
//!
//! As N never changes, the upper half of a product is folded down with a [`Matrix`] of B^i mod N,
//! and no step waits for another. The same kind of matrix, made for one factor, multiplies by that
//! factor in less than half the work of a product.
//!
//! # Bounds
//!
//! A limb is at most L = 2^46 + 64 in magnitude, and a residue's top limb at most 2^31.
//!
//! - A column sums at most 46 products of limbs, and 46·(L² + B/2) < 2^98, as [`Sum`] requires. A
//!   square has half as many, each twice as large.
//! - So `high` is at most 23.1·2^46, and `low`, with a limb that it starts from, 47.1·2^46. Their
//!   sum is below 2^53 = 128·2^46, as [`Carrier`] requires.
//! - The rows of a matrix sum to less than 26·N in magnitude, so its result is below
//!   26·N·L + B^44 < 2^30.4·B^44. That bounds the top limb again.

use std::arch::x86_64::{
    _MM_HINT_T0, _mm_prefetch, _mm256_add_pd as add, _mm256_fmadd_pd as mul_add,
    _mm256_mul_pd as mul, _mm256_permute4x64_pd as permute, _mm256_round_pd,
};
use std::array;
use std::mem::MaybeUninit;
use std::sync::LazyLock;

use rug::Integer;
use rug::integer::Order;

use super::vector::{
    BASE, Carrier, LIMB_BITS, Sum, Vector, ZERO, as_limbs, from_lanes, raised, round_product,
    splat, split_product,
};
use crate::backend::{unroll, words};
use crate::group::MODULUS;

pub(super) const LIMBS: usize = 45;
const VECTORS: usize = LIMBS.div_ceil(4);
const HALF: usize = VECTORS / 2;

/// Twelve registers hold this many sums, and leave room for the factors.
const SUMS: usize = 6;

/// A number that stands for its class modulo N. It may be negative. The three spare lanes are zero.
#[derive(Clone, Copy)]
pub(crate) struct Residue([Vector; VECTORS]);

/// A number's limbs, moved up by zero to three places.
type Shifted<const N: usize> = [[Vector; N]; 4];

/// A product, before its carries.
type Columns = [Sum; 2 * VECTORS];

/// A number of 44 limbs, below 2N in magnitude.
type Row = [Vector; VECTORS - 1];

/// Row i is congruent to t·B^i, for some t.
#[repr(transparent)]
pub(super) struct Matrix<const ROWS: usize>([Row; ROWS]);

struct Constants {
    /// For t = B^44. Each row is at most N/2 in magnitude.
    fold: Matrix<{ LIMBS + 1 }>,
    minus_n: Row,
    /// B^43 / N, too small by less than 2^−52 of itself.
    reciprocal: f64,
}

static CONSTANTS: LazyLock<Constants> = LazyLock::new(|| {
    let power = |limbs: usize| Integer::from(1) << (limbs * LIMB_BITS);
    let half = Integer::from(&*MODULUS >> 1);
    let row = |value: Integer| *Residue::new(&value).lower();
    let fold = |i| row((power(LIMBS - 1 + i) + &half) % &*MODULUS - &half);
    let reciprocal = (power(LIMBS + 1) / &*MODULUS).to_f64() / (BASE * BASE * BASE);
    Constants {
        fold: Matrix(array::from_fn(fold)),
        minus_n: row(-MODULUS.clone()),
        reciprocal,
    }
});

impl Residue {
    /// `value` must be at most 2^31·B^44 in magnitude.
    pub(super) fn new(value: &Integer) -> Residue {
        let digits = words::to_limbs::<LIMB_BITS, LIMBS>(&value.to_digits(Order::Lsf));
        let (sign, mut carry) = (value.cmp0() as i64, 0);
        Residue::from_limbs(digits.map(|digit| {
            let column = digit as i64 + carry;
            carry = (column + (1 << (LIMB_BITS - 1))) >> LIMB_BITS;
            sign * (column - (carry << LIMB_BITS))
        }))
    }

    pub(super) fn from_limbs(limbs: [i64; LIMBS]) -> Residue {
        let limb = |i: usize| limbs.get(i).map_or(0.0, |&limb| limb as f64);
        Residue(array::from_fn(|k| {
            from_lanes(array::from_fn(|lane| limb(4 * k + lane)))
        }))
    }

    pub(super) fn limbs(&self) -> &[f64] {
        as_limbs(&self.0)
    }

    pub(super) fn to_integer(self) -> Integer {
        let limbs = self.limbs().iter().rev();
        limbs.fold(Integer::new(), |sum, &limb| {
            (sum << LIMB_BITS) + limb as i64
        })
    }

    fn lower(&self) -> &Row {
        self.0.first_chunk().expect("a row is the shorter")
    }

    /// Starts to bring it into the cache.
    #[inline]
    #[target_feature(enable = "avx2,fma")]
    pub(super) fn prefetch(&self) {
        for k in [0, 2, 4, 6, 8, 10, 11] {
            _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(&self.0[k]).cast());
        }
    }

    #[target_feature(enable = "avx2,fma")]
    pub(super) fn mul(&mut self, factor: &Residue) {
        let mut sums = [Sum::ZERO; 2 * VECTORS];
        let (shifted, limbs) = (shift::<VECTORS>(&self.0), &factor.limbs()[..LIMBS]);
        add_product::<0, VECTORS>(&mut sums, &shifted, limbs);
        add_product::<SUMS, VECTORS>(&mut sums[SUMS..], &shifted, limbs);
        self.reduce(&sums);
    }

    /// A square is those of its two halves, and twice their product.
    #[target_feature(enable = "avx2,fma")]
    pub(super) fn square(&mut self, times: usize) {
        let (mut sums, mut doubled) = ([Sum::ZERO; 2 * VECTORS], [ZERO; VECTORS]);
        for _ in 0..times {
            for (doubled, vector) in doubled.iter_mut().zip(self.0) {
                *doubled = add(vector, vector);
            }
            let (lower, upper) = (shift(&self.0[..HALF]), shift(&self.0[HALF..]));
            let ([doubled_lower, doubled_upper], _) = doubled.as_chunks() else {
                unreachable!("a residue has two halves");
            };
            set_to_square(&mut sums[..VECTORS], &lower, doubled_lower);
            set_to_square(&mut sums[VECTORS..], &upper, doubled_upper);
            // The upper half has 21 limbs, so it fits in six vectors even when it is shifted.
            add_product::<0, { HALF + 1 }>(&mut sums[HALF..], &upper, as_limbs(doubled_lower));
            self.reduce(&sums);
        }
    }

    /// Sets `self` to a number that is congruent to `sums`.
    #[inline]
    #[target_feature(enable = "avx2,fma")]
    fn reduce(&mut self, sums: &Columns) {
        // A product has 90 limbs, so the last vector is empty.
        let mut carrier = Carrier::NEW;
        let wide: [Vector; 2 * VECTORS - 1] =
            array::from_fn(|k| carrier.next(sums[k].low, sums[k].high()));
        let (lower, upper) = wide.split_first_chunk().expect("a row is the shorter");
        *self = CONSTANTS.fold.apply(as_limbs(upper), lower);
    }
}

/// `number` in N vectors, moved up by zero to three limbs.
#[inline]
#[target_feature(enable = "avx2,fma")]
fn shift<const N: usize>(number: &[Vector]) -> Shifted<N> {
    let (mut shifted, mut below) = ([[ZERO; N]; 4], ZERO);
    for k in 0..N {
        let vector = number.get(k).copied().unwrap_or(ZERO);
        for (copy, raised) in shifted.iter_mut().zip(raised(vector, below)) {
            copy[k] = raised;
        }
        below = vector;
    }
    shifted
}

/// Adds `limbs` times the six vectors of `other` from `FIRST` on.
///
/// Four limbs meet the same six sums, and then that window slides up by one. These kernels are kept
/// short: unrolled, they would overflow the processor's cache of decoded instructions.
#[inline(never)]
#[target_feature(enable = "avx2,fma")]
fn add_product<const FIRST: usize, const N: usize>(
    sums: &mut [Sum],
    other: &Shifted<N>,
    limbs: &[f64],
) {
    let groups = limbs.chunks(4);
    let (end, mut window) = (groups.len(), array::from_fn::<_, SUMS, _>(|k| sums[k]));
    for (j, group) in groups.enumerate() {
        unroll!(LANE in [0, 1, 2, 3] {
            if let Some(&limb) = group.get(LANE) {
                unroll!(K in [0, 1, 2, 3, 4, 5] {
                    window[K].add::<FIRST, { K as isize }>(splat(limb), &other[LANE]);
                });
            }
        });
        let [done, a, b, c, d, e] = window;
        (sums[j], window) = (done, [a, b, c, d, e, sums[j + SUMS]]);
    }
    sums[end..][..SUMS].copy_from_slice(&window);
}

/// Sets twelve sums to the square of half a residue.
///
/// Sum m takes limb i, doubled, times the four limbs from 4m − i. Of those, the ones below limb i
/// do not count, and limb i itself counts half.
#[inline(never)]
#[target_feature(enable = "avx2,fma")]
fn set_to_square(sums: &mut [Sum], shifted: &Shifted<{ HALF + 1 }>, doubled: &[Vector; HALF]) {
    const EDGES: [Vector; 2] = [
        from_lanes([0.5, 1.0, 1.0, 1.0]),
        from_lanes([0.0, 0.0, 0.5, 1.0]),
    ];
    unroll!(FIRST in [0, 6] {
        let mut window = [Sum::ZERO; SUMS];
        unroll!(I in [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23] {
            let limb = splat(as_limbs(doubled)[I]);
            unroll!(K in [0, 1, 2, 3, 4, 5] {
                const M: usize = FIRST + K;
                if (I / 2..I.div_ceil(4) + HALF).contains(&M) {
                    let limb = if M == I / 2 { mul(limb, EDGES[I % 2]) } else { limb };
                    window[K].add::<M, { -((I / 4) as isize) }>(limb, &shifted[I % 4]);
                }
            });
        });
        sums[FIRST..][..SUMS].copy_from_slice(&window);
    });
}

impl<const ROWS: usize> Matrix<ROWS> {
    /// `start` + Σ `limbs`(i)·row(i).
    #[inline]
    #[target_feature(enable = "avx2,fma")]
    fn apply(&self, limbs: &[f64], start: &Row) -> Residue {
        let limbs = limbs.first_chunk().expect("each row has its limb");
        let lower = self.sums::<0, SUMS>(limbs, start);
        let upper = self.sums::<SUMS, { VECTORS - 1 - SUMS }>(limbs, start);
        let (mut result, mut carrier) = ([ZERO; VECTORS], Carrier::NEW);
        for k in 0..SUMS {
            result[k] = carrier.next(lower[k].low, lower[k].high());
        }
        for (k, sum) in upper.iter().enumerate() {
            result[SUMS + k] = carrier.next(sum.low, sum.high());
        }
        result[VECTORS - 1] = carrier.next(ZERO, ZERO);
        Residue(result)
    }

    /// `COUNT` vectors of that, from `FIRST` on. Inlined, it would lose registers to its caller.
    #[inline(never)]
    #[target_feature(enable = "avx2,fma")]
    fn sums<const FIRST: usize, const COUNT: usize>(
        &self,
        limbs: &[f64; ROWS],
        start: &Row,
    ) -> [Sum; COUNT] {
        let mut sums = [Sum::ZERO; COUNT];
        for (sum, start) in sums.iter_mut().zip(&start[FIRST..]) {
            sum.low = *start;
        }
        for (&limb, row) in limbs.iter().zip(&self.0) {
            unroll!(K in [0, 1, 2, 3, 4, 5] {
                if let Some(sum) = sums.get_mut(K) {
                    sum.add::<FIRST, { K as isize }>(splat(limb), row);
                }
            });
        }
        sums
    }
}

impl Matrix<LIMBS> {
    /// Multiplies each of `targets` by `factor`, through the matrix for t = `factor`.
    ///
    /// Each row is the last one times B, less the nearest multiple of N. The top two limbs give that
    /// multiple to within 2^−51 of itself. So row 0, whose multiple is below 2^51.4, is at most
    /// 1.9·N; row 1 is at most 0.62·N, and the rest at most 0.54·N. Those fit in 44 limbs, so what
    /// lies above cancels, and is not worked out.
    #[target_feature(enable = "avx2,fma")]
    pub(super) fn mul_each(targets: &mut [&mut Residue], factor: &Residue) {
        const TO_NEAREST: i32 = 8;
        let Constants {
            minus_n,
            reciprocal,
            ..
        } = &*CONSTANTS;
        let leading = factor.limbs()[LIMBS - 1].mul_add(BASE, factor.limbs()[LIMBS - 2]);
        let multiple = _mm256_round_pd::<TO_NEAREST>(splat(leading * reciprocal));

        // Zeroing 16 kB and moving them would take as long as a product.
        let mut rows = [MaybeUninit::<Row>::uninit(); LIMBS];
        let [first, rest @ ..] = &mut rows;
        let mut carrier = Carrier::NEW;
        let mut limbs = *factor.lower();
        for (limbs, n) in limbs.iter_mut().zip(minus_n) {
            let (low, high) = split_product(multiple, *n);
            *limbs = carrier.next(add(low, *limbs), high);
        }
        let mut last = &*first.write(limbs);
        for row in rest {
            let top = last[VECTORS - 2];
            let leading = mul_add(permute::<0xff>(top), splat(BASE), permute::<0xaa>(top));
            let (multiple, mut carrier) = (round_product(leading, *reciprocal), Carrier::NEW);
            for k in 0..VECTORS - 1 {
                let (low, high) = split_product(multiple, minus_n[k]);
                limbs[k] = carrier.next(low, add(high, last[k]));
            }
            last = row.write(limbs);
        }
        // SAFETY: every row is written, and a matrix is laid out as its rows.
        let matrix: &Self = unsafe { &*rows.as_ptr().cast() };
        for target in targets {
            **target = matrix.apply(target.limbs(), &[ZERO; VECTORS - 1]);
        }
    }
}
