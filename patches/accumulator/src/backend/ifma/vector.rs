//! Vectors of eight 52-bit limbs.

use std::arch::x86_64::__m512i;
use std::mem;

use crate::backend::words;

pub(super) type Vector = __m512i;

pub(super) const LIMB_BITS: usize = 52;
pub(super) const LIMB_MASK: u64 = (1 << LIMB_BITS) - 1;
pub(super) const ZERO: Vector = from_lanes([0; 8]);
pub(super) const MASK: Vector = from_lanes([LIMB_MASK; 8]);

pub(super) const fn from_lanes(lanes: [u64; 8]) -> Vector {
    // SAFETY: both types are 64 bytes of plain data, and any bits are valid for either.
    unsafe { mem::transmute(lanes) }
}

/// The lanes of `vectors`, in place.
pub(super) fn as_lanes<const N: usize>(vectors: &[Vector; N]) -> &[[u64; 8]; N] {
    // SAFETY: as in `from_lanes`; a vector's alignment is the stricter one.
    unsafe { &*std::ptr::from_ref(vectors).cast() }
}

/// The low N limbs of a number given as 64-bit words, least significant first.
#[inline]
pub(super) fn to_limbs<const N: usize>(words: &[u64]) -> [u64; N] {
    words::to_limbs::<LIMB_BITS, N>(words)
}
