//! Products modulo N, with the 40 limbs of one number spread over five vectors.
//!
//! Montgomery's method finds its quotient limb by limb, and that chain leaves the multipliers idle
//! unless eight products run side by side. Here the upper half of a product is instead folded down
//! with a table of 2^(52·i) mod N. No step of the fold waits for another, so one product alone fills
//! the vectors: a chain of squarings runs as fast as a batch, and there is no form to convert to.

use std::arch::x86_64::{
    _mm512_add_epi64 as add, _mm512_alignr_epi64 as align, _mm512_and_si512 as and,
    _mm512_cmpgt_epu64_mask as greater, _mm512_madd52hi_epu64 as add_high,
    _mm512_madd52lo_epu64 as add_low, _mm512_mask_madd52hi_epu64 as add_high_where,
    _mm512_mask_madd52lo_epu64 as add_low_where, _mm512_or_si512 as or,
    _mm512_permutex2var_epi64 as select_lanes, _mm512_permutexvar_epi64 as permute,
    _mm512_set1_epi64 as splat, _mm512_slli_epi64 as shift_left, _mm512_srli_epi64 as shift_right,
};
use std::array;
use std::hint::black_box;
use std::ops::Range;
use std::sync::LazyLock;

use rug::Integer;
use rug::integer::Order;

use super::vector::{LIMB_BITS, LIMB_MASK, MASK, Vector, ZERO, as_lanes, from_lanes, to_limbs};
use crate::backend::{unroll, words};
use crate::group::MODULUS;

const VECTORS: usize = 5;
const LIMBS: usize = 8 * VECTORS;

/// The second fold takes everything from this bit of the top limb upward: from bit 2076 of 2080.
const TOP_SPLIT: u32 = 48;

/// A number below 2^2080 that stands for its class modulo N. Every limb is below 2^52.
#[derive(Clone, Copy)]
pub(crate) struct Residue([Vector; VECTORS]);

/// The columns of a product, each below 80 · 2^52, with the carries still in them.
type Columns = [Vector; 2 * VECTORS];

struct Folds {
    /// 2^(52·(40 + i)) mod N.
    upper: [Residue; LIMBS],
    /// 2^2076 mod N.
    top: Residue,
    /// `top`, one limb higher, which is where the high halves of its products belong.
    top_raised: Residue,
}

static FOLDS: LazyLock<Folds> = LazyLock::new(|| {
    let power = |bit: usize| (Integer::from(1) << bit) % &*MODULUS;
    let top = power((LIMBS - 1) * LIMB_BITS + TOP_SPLIT as usize);
    Folds {
        upper: array::from_fn(|i| Residue::new(&power((LIMBS + i) * LIMB_BITS))),
        top: Residue::new(&top),
        top_raised: Residue::new(&(top << LIMB_BITS)),
    }
});

/// The low and the high halves of products of limbs, summed by column.
struct Halves {
    low: Columns,
    high: Columns,
}

impl Halves {
    const ZERO: Halves = Halves {
        low: [ZERO; 2 * VECTORS],
        high: [ZERO; 2 * VECTORS],
    };

    /// Multiplies `a` by the limbs of `b` in the given `lanes` of each vector.
    ///
    /// For limb 8j + lane, `a` is moved up by `lane` limbs into six vectors. Of vector k, only the
    /// lanes `wanted(k − j, lane)` count. The loop over lanes must stay a loop: unrolled, it has
    /// more live values than there are registers.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn add(
        &mut self,
        a: &Residue,
        b: &Residue,
        lanes: Range<usize>,
        wanted: impl Fn(isize, usize) -> Option<u8>,
    ) {
        let vector = |k: usize| a.0.get(k).copied().unwrap_or(ZERO);
        for lane in black_box(lanes) {
            let lane = lane % 8;
            let raise = add(
                from_lanes([8, 9, 10, 11, 12, 13, 14, 15]),
                splat(-(lane as i64)),
            );
            unroll!(K in [0, 1, 2, 3, 4, 5] {
                let row = select_lanes(vector(K.wrapping_sub(1)), raise, vector(K));
                for (j, limbs) in as_lanes(&b.0).iter().enumerate() {
                    if let Some(wanted) = wanted(K as isize - j as isize, lane) {
                        let limb = splat(limbs[lane] as i64);
                        self.low[j + K] = add_low_where(self.low[j + K], wanted, row, limb);
                        self.high[j + K] = add_high_where(self.high[j + K], wanted, row, limb);
                    }
                }
            });
        }
    }
}

impl Residue {
    /// The low 2080 bits of `value`.
    pub(super) fn new(value: &Integer) -> Residue {
        let limbs: [u64; LIMBS] = to_limbs(&value.to_digits(Order::Lsf));
        Residue(array::from_fn(|k| from_lanes(limbs.as_chunks().0[k])))
    }

    pub(super) fn to_integer(self) -> Integer {
        const WORDS: usize = (LIMBS * LIMB_BITS).div_ceil(64);
        let words = words::from_limbs::<LIMB_BITS, WORDS>(as_lanes(&self.0).as_flattened());
        Integer::from_digits(&words, Order::Lsf)
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn mul(&mut self, factor: &Residue) {
        let folds = &*FOLDS;
        let mut halves = Halves::ZERO;
        halves.add(self, factor, 0..8, |_, _| Some(u8::MAX));
        self.reduce(join(halves.low, halves.high), folds);
    }

    #[target_feature(enable = "avx512f,avx512ifma")]
    pub(super) fn square(&mut self, times: usize) {
        let folds = &*FOLDS;
        for _ in 0..times {
            self.reduce(self.square_columns(), folds);
        }
    }

    /// Takes each product of two different limbs once, doubles them, and adds the limbs' squares.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn square_columns(&self) -> Columns {
        // Lane l of vector k holds a later limb than 8j + lane if 8·(k − j) + l > 2·lane.
        let later = |distance: isize, lane: usize| match distance {
            ..0 => None,
            0 => Some(0xfe << (2 * lane % 8)),
            _ => Some(u8::MAX),
        };
        let mut halves = Halves::ZERO;
        halves.add(self, self, 0..4, later);
        halves.add(self, self, 4..8, |distance, lane| later(distance - 1, lane));

        const INTERLEAVE: [Vector; 2] = [
            from_lanes([0, 8, 1, 9, 2, 10, 3, 11]),
            from_lanes([4, 12, 5, 13, 6, 14, 7, 15]),
        ];
        let mut columns = join(halves.low, halves.high);
        for (k, column) in columns.iter_mut().enumerate() {
            let limbs = self.0[k / 2];
            let squares = select_lanes(
                add_low(ZERO, limbs, limbs),
                INTERLEAVE[k % 2],
                add_high(ZERO, limbs, limbs),
            );
            *column = add(add(*column, *column), squares);
        }
        columns
    }

    /// Sets `self` to a number that is congruent to `columns`, and below 2^2078.
    #[inline]
    #[target_feature(enable = "avx512f,avx512ifma")]
    fn reduce(&mut self, columns: Columns, folds: &Folds) {
        let [a, b, c, d, e, upper @ ..] = columns;
        let upper = carry(upper);

        // Forty terms below 2^52 · N each, and the lower half: the sum is below 2^2105.
        let (mut low, mut high) = ([a, b, c, d, e], [ZERO; VECTORS]);
        for (&limb, fold) in as_lanes(&upper).as_flattened().iter().zip(&folds.upper) {
            let limb = splat(limb as i64);
            for k in 0..VECTORS {
                low[k] = add_low(low[k], fold.0[k], limb);
                high[k] = add_high(high[k], fold.0[k], limb);
            }
        }
        let mut sum = join(low, high);

        // What lies above bit 2076 is below 2^29, so folding it adds less than 2^2077. Its product
        // with the 20 bits of the fold's top limb has no high half.
        const KEPT: Vector = {
            let mut lanes = [u64::MAX; 8];
            lanes[7] = LIMB_MASK >> (LIMB_BITS as u32 - TOP_SPLIT);
            from_lanes(lanes)
        };
        let beyond = shift_left::<{ LIMB_BITS as u32 - TOP_SPLIT }>(high[VECTORS - 1]);
        let top = permute(
            splat(7),
            add(beyond, shift_right::<TOP_SPLIT>(sum[VECTORS - 1])),
        );
        sum[VECTORS - 1] = and(sum[VECTORS - 1], KEPT);
        for (k, sum) in sum.iter_mut().enumerate() {
            *sum = add_high(
                add_low(*sum, folds.top.0[k], top),
                folds.top_raised.0[k],
                top,
            );
        }
        self.0 = carry(sum);
    }
}

/// Adds `high`, one limb further up, to `low`. The top limb of `high` is left out.
#[inline]
#[target_feature(enable = "avx512f")]
fn join<const N: usize>(mut low: [Vector; N], high: [Vector; N]) -> [Vector; N] {
    let mut below = ZERO;
    for k in 0..N {
        low[k] = add(low[k], align::<7>(high[k], below));
        below = high[k];
    }
    low
}

/// Brings every limb of a number that is below 2^2080 under 2^52.
#[inline]
#[target_feature(enable = "avx512f")]
fn carry(mut limbs: [Vector; VECTORS]) -> [Vector; VECTORS] {
    // A second pass is needed only where a carry meets a limb that is nearly all ones.
    loop {
        let mut carries = [ZERO; VECTORS];
        for k in 0..VECTORS {
            carries[k] = shift_right::<{ LIMB_BITS as u32 }>(limbs[k]);
            limbs[k] = and(limbs[k], MASK);
        }
        limbs = join(limbs, carries);
        let [a, b, c, d, e] = limbs;
        if greater(or(or(or(a, b), or(c, d)), e), MASK) == 0 {
            return limbs;
        }
    }
}
