//! Exact integer arithmetic in vectors of four doubles, on signed limbs of 47 bits. B is 2^47.
//!
//! Every value here is an integer that a double holds exactly. The only roundings are those that
//! split a number at B, and their bounds need rounding to nearest: see [`Rounding`].

use std::arch::asm;
use std::arch::x86_64::{
    __m256d, _mm256_add_pd as add, _mm256_fmadd_pd as mul_add, _mm256_fmsub_pd as mul_sub,
    _mm256_fnmadd_pd as sub_product, _mm256_mul_pd as mul, _mm256_permute2f128_pd,
    _mm256_shuffle_pd, _mm256_sub_pd as sub,
};
use std::mem;

pub(super) type Vector = __m256d;

pub(super) const LIMB_BITS: usize = 47;
pub(super) const BASE: f64 = (1u64 << LIMB_BITS) as f64;

/// Doubles within 2^51 of this one are exactly the integers there.
const ROUNDER: f64 = (3u64 << 51) as f64;

pub(super) const ZERO: Vector = splat(0.0);

pub(super) const fn from_lanes(lanes: [f64; 4]) -> Vector {
    // SAFETY: both types are 32 bytes of plain data, and any bits are valid for either.
    unsafe { mem::transmute(lanes) }
}

pub(super) const fn splat(value: f64) -> Vector {
    from_lanes([value; 4])
}

/// The lanes of `vectors`, in place.
pub(super) fn as_limbs(vectors: &[Vector]) -> &[f64] {
    // SAFETY: as in `from_lanes`; a vector's alignment is the stricter one.
    unsafe { std::slice::from_raw_parts(vectors.as_ptr().cast(), 4 * vectors.len()) }
}

/// The lanes of `vector` over those of `below`, moved up by zero to three places.
#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn raised(vector: Vector, below: Vector) -> [Vector; 4] {
    let by_two = _mm256_permute2f128_pd::<0x21>(below, vector);
    let between = |low, high| _mm256_shuffle_pd::<0b0101>(low, high);
    [
        vector,
        between(by_two, vector),
        by_two,
        between(below, by_two),
    ]
}

/// Four sums of products, each split into `low` + B·`high`.
///
/// The sum of the products' magnitudes, and B/2 more for each, must be below 2^98.
#[derive(Clone, Copy)]
pub(super) struct Sum {
    /// B·(`high` + [`ROUNDER`]), where doubles are exactly the multiples of B.
    offset_high: Vector,
    /// Each product adds at most B/2.
    pub(super) low: Vector,
}

impl Sum {
    pub(super) const ZERO: Sum = Sum {
        offset_high: splat(ROUNDER * BASE),
        low: ZERO,
    };

    /// Adds a·b, where b is vector `FIRST` + `STEP` of `vectors`. The first fused step rounds the
    /// product to a multiple of B, and the second finds exactly what that left out.
    ///
    /// As intrinsics, the compiler would reorder these steps, keep each b for its next use, and spill.
    #[inline]
    #[target_feature(enable = "avx2,fma")]
    pub(super) fn add<const FIRST: usize, const STEP: isize>(
        &mut self,
        a: Vector,
        vectors: &[Vector],
    ) {
        assert!(FIRST.wrapping_add_signed(STEP) < vectors.len());
        // SAFETY: this reads the vector that was just checked, and changes only its own registers.
        unsafe {
            asm!(
                "vmovapd {rest}, {high}",
                "vfmadd231pd {high}, {a}, [{vectors} + {offset}]",
                "vsubpd {rest}, {rest}, {high}",
                "vfmadd231pd {rest}, {a}, [{vectors} + {offset}]",
                "vaddpd {low}, {low}, {rest}",
                a = in(ymm_reg) a,
                vectors = in(reg) vectors.as_ptr(),
                offset = const (FIRST as isize + STEP) * size_of::<Vector>() as isize,
                high = inout(ymm_reg) self.offset_high,
                low = inout(ymm_reg) self.low,
                rest = out(ymm_reg) _,
                options(nostack, readonly),
            );
        }
    }

    #[inline]
    #[target_feature(enable = "avx2,fma")]
    pub(super) fn high(&self) -> Vector {
        mul_sub(self.offset_high, splat(1.0 / BASE), splat(ROUNDER))
    }
}

/// Turns sums into limbs, from the lowest vector upward.
pub(super) struct Carrier {
    high: Vector,
    carry: Vector,
}

impl Carrier {
    pub(super) const NEW: Carrier = Carrier {
        high: ZERO,
        carry: ZERO,
    };

    /// The next four limbs of Σ (`low` + B·`high`)·B^i. A `low` and the `high` below it must sum to
    /// less than 2^53. The carry out of that is at most 64, so no limb is above B/2 + 64.
    #[inline]
    #[target_feature(enable = "avx2,fma")]
    pub(super) fn next(&mut self, low: Vector, high: Vector) -> Vector {
        let column = add(low, raised(high, mem::replace(&mut self.high, high))[1]);
        let carry = round_product(column, 1.0 / BASE);
        let rest = sub_product(carry, splat(BASE), column);
        add(rest, raised(carry, mem::replace(&mut self.carry, carry))[1])
    }
}

/// a·b as low + B·high, with low at most B/2. The product must be within 2^98 of zero.
#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn split_product(a: Vector, b: Vector) -> (Vector, Vector) {
    let high = sub(
        mul_add(mul(a, splat(1.0 / BASE)), b, splat(ROUNDER)),
        splat(ROUNDER),
    );
    (mul_sub(a, b, mul(high, splat(BASE))), high)
}

/// The integer nearest to a·b, which must be within 2^51 of zero.
#[inline]
#[target_feature(enable = "avx2,fma")]
pub(super) fn round_product(a: Vector, b: f64) -> Vector {
    sub(mul_add(a, splat(b), splat(ROUNDER)), splat(ROUNDER))
}

/// While it lives, this thread rounds to nearest and traps no inexact result. That is the default,
/// but a library in the same process can change it, and the limbs would then overflow.
pub(super) struct Rounding {
    /// What to put back.
    foreign: Option<u32>,
}

/// The bits of MXCSR that are settings, and their default.
const SETTINGS: u32 = 0xffc0;
const DEFAULT: u32 = 0x1f80;

impl Rounding {
    #[inline]
    pub(super) fn nearest() -> Rounding {
        let foreign = Some(control()).filter(|control| control & SETTINGS != DEFAULT);
        if foreign.is_some() {
            set_control(DEFAULT);
        }
        Rounding { foreign }
    }
}

impl Drop for Rounding {
    #[inline]
    fn drop(&mut self) {
        if let Some(control) = self.foreign {
            set_control(control);
        }
    }
}

#[inline]
pub(super) fn control() -> u32 {
    let mut control = 0u32;
    // SAFETY: this writes four bytes, to `control`.
    unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut control, options(nostack, preserves_flags)) };
    control
}

#[cold]
pub(super) fn set_control(control: u32) {
    // SAFETY: the value is the default that the compiler assumes, or what the thread had before.
    unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const control, options(nostack)) };
}
