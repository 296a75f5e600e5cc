//! 256-bit numbers as four words, and the way in and out of a narrower radix.

use std::array;

use rug::Integer;
use rug::integer::Order;

/// A 256-bit number, least significant word first.
pub(super) type Words = [u64; 4];

/// `number` must be below 2^256.
pub(super) fn from_integer(number: &Integer) -> Words {
    let mut words = [0; 4];
    number.write_digits(&mut words, Order::Lsf);
    words
}

/// The place of the highest bit that is set, in a number that is not zero.
pub(super) fn top_bit(number: &Words) -> usize {
    let word = number.iter().rposition(|&word| word != 0).unwrap_or(0);
    64 * word + number[word].ilog2() as usize
}

/// The s for which an odd number above 1 is d·2^s + 1, with d odd.
pub(super) fn twos_below(number: &Words) -> usize {
    let even = [number[0] - 1, number[1], number[2], number[3]];
    let word = even.iter().position(|&word| word != 0).unwrap_or(0);
    64 * word + even[word].trailing_zeros() as usize
}

/// −1/`odd` modulo 2^64.
pub(crate) fn negated_inverse(odd: u64) -> u64 {
    // Each of Newton's steps doubles the number of good bits, from one.
    (0..6).fold(1u64, |x, _| {
        x.wrapping_mul(odd.wrapping_mul(x).wrapping_add(2))
    })
}

/// a + b modulo 2^256, and the carry.
#[inline(always)]
pub(super) fn add(a: &Words, b: &Words) -> (Words, bool) {
    let (mut sum, mut carry) = ([0; 4], false);
    for i in 0..4 {
        let (partial, first) = a[i].overflowing_add(b[i]);
        let (whole, second) = partial.overflowing_add(carry.into());
        (sum[i], carry) = (whole, first | second);
    }
    (sum, carry)
}

/// a − b modulo 2^256, and the borrow.
#[inline(always)]
pub(super) fn sub(a: &Words, b: &Words) -> (Words, bool) {
    let (mut difference, mut borrow) = ([0; 4], false);
    for i in 0..4 {
        let (partial, first) = a[i].overflowing_sub(b[i]);
        let (whole, second) = partial.overflowing_sub(borrow.into());
        (difference[i], borrow) = (whole, first | second);
    }
    (difference, borrow)
}

/// `chosen` if `is_chosen`, and else `other`. The choice is a coin toss, so there is no branch.
#[inline(always)]
pub(super) fn select(is_chosen: bool, chosen: &Words, other: &Words) -> Words {
    array::from_fn(|i| std::hint::select_unpredictable(is_chosen, chosen[i], other[i]))
}

/// A number below 2n, given with its bit 256, modulo `n`.
#[inline(always)]
pub(super) fn reduce_once((number, top): (Words, bool), n: &Words) -> Words {
    let (difference, borrow) = sub(&number, n);
    select(top == borrow, &difference, &number)
}

/// The low N limbs of `BITS` bits of a number given as words, least significant first.
#[cfg(target_arch = "x86_64")]
#[inline]
pub(super) fn to_limbs<const BITS: usize, const N: usize>(words: &[u64]) -> [u64; N] {
    let word = |i: usize| u128::from(words.get(i).copied().unwrap_or(0));
    array::from_fn(|i| {
        let (index, shift) = (i * BITS / 64, i * BITS % 64);
        ((word(index) | word(index + 1) << 64) >> shift) as u64 & ((1 << BITS) - 1)
    })
}

/// The reverse of [`to_limbs`], for as many words as are asked for.
#[cfg(target_arch = "x86_64")]
#[inline]
pub(super) fn from_limbs<const BITS: usize, const N: usize>(limbs: &[u64]) -> [u64; N] {
    let mut words = [0; N];
    for (i, &limb) in limbs.iter().enumerate() {
        let shifted = u128::from(limb) << (i * BITS % 64);
        let parts = [shifted as u64, (shifted >> 64) as u64];
        for (word, part) in words.iter_mut().skip(i * BITS / 64).zip(parts) {
            *word |= part;
        }
    }
    words
}
