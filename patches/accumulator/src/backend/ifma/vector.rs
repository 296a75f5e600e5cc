//! Vectors of eight 52-bit limbs, and the way in and out of that radix.

use std::arch::x86_64::__m512i;
use std::{array, mem};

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
    let word = |i: usize| u128::from(words.get(i).copied().unwrap_or(0));
    array::from_fn(|i| {
        let (index, shift) = (i * LIMB_BITS / 64, i * LIMB_BITS % 64);
        ((word(index) | word(index + 1) << 64) >> shift) as u64 & LIMB_MASK
    })
}

/// The reverse of [`to_limbs`].
pub(super) fn to_words(limbs: &[u64]) -> Vec<u64> {
    let mut words = vec![0; limbs.len() * LIMB_BITS / 64 + 2];
    for (i, &limb) in limbs.iter().enumerate() {
        let (index, shift) = (i * LIMB_BITS / 64, i * LIMB_BITS % 64);
        let shifted = u128::from(limb) << shift;
        words[index] |= shifted as u64;
        words[index + 1] |= (shifted >> 64) as u64;
    }
    words
}

/// Repeats `$body` with the constant `$index` set to each value. The kernels keep their arrays in
/// registers only if every index is known at compile time.
macro_rules! unroll {
    ($index:ident in [$($value:literal),+] $body:block) => {
        $({
            const $index: usize = $value;
            $body
        })+
    };
}
pub(super) use unroll;
