//! Powers of a base whose squarings are already done: Pippenger's bucket method.
//!
//! Given T(j) = base^(2^(s·j)) for a stride s, cut the exponent into s-bit pieces e(j). The power is
//! then ∏ T(j)^e(j). Each window of c bits across the pieces costs one product a piece and 2^c more,
//! and windows are independent, so they spread over the cores.

use std::ops::Range;

use rug::Integer;

use super::{Running, bits, digit};
use crate::backend::Arithmetic;
use crate::group::Element;
use crate::parallel;

/// Caps a thread's buckets at 6 MB.
const MAX_WIDTH: usize = 14;

/// Below this many products, starting threads costs more than it saves.
const PARALLEL_PRODUCTS: usize = 4000;

/// Caps a [`Temporary`] table at 5 MB.
const MAX_TEMPORARY_ENTRIES: usize = 16_384;

/// The number of windows that needs the fewest products, and that many products.
fn plan(stride: usize, pieces: usize) -> (usize, usize) {
    let with_width = |width: usize| {
        let windows = stride.div_ceil(width);
        (windows, windows * (pieces + (1 << width)))
    };
    (2..=MAX_WIDTH).map(with_width).fold(
        with_width(1),
        |best, other| if other.1 < best.1 { other } else { best },
    )
}

/// About how many products [`pow`] needs for an exponent of `length` bits.
pub(crate) fn cost(stride: usize, length: usize) -> usize {
    plan(stride, length.div_ceil(stride)).1 + stride
}

/// The base of `table` raised to `exponent`. The table must have an entry for each piece.
pub(crate) fn pow<A: Arithmetic>(
    math: A,
    table: &[A::Residue],
    stride: usize,
    exponent: &Integer,
) -> Element {
    let table = &table[..bits(exponent).div_ceil(stride)];
    let (windows, products) = plan(stride, table.len());
    let span = |window: usize| window * stride / windows..(window + 1) * stride / windows;
    let threads = if products < PARALLEL_PRODUCTS {
        1
    } else {
        parallel::threads()
    };
    let sums = parallel::map(threads, windows, |window| {
        window_product(math, table, stride, exponent, span(window))
    });

    let mut power = Running::ONE;
    for (window, sum) in sums.iter().enumerate().rev() {
        power.square(math, span(window).len());
        power.absorb(math, sum);
    }
    power.export(math)
}

/// ∏ T(j)^d(j), where d(j) is the bits `span` of piece j.
fn window_product<A: Arithmetic>(
    math: A,
    table: &[A::Residue],
    stride: usize,
    exponent: &Integer,
    span: Range<usize>,
) -> Running<A> {
    // Each digit is a cache miss. In a pass of their own, the misses overlap.
    let limbs = exponent.as_limbs();
    let digits: Vec<usize> = (0..table.len())
        .map(|piece| digit(limbs, piece * stride + span.start, span.len()))
        .collect();

    let mut buckets = vec![Running::ONE; (1 << span.len()) - 1];
    for (entry, digit) in table.iter().zip(digits) {
        if digit != 0 {
            buckets[digit - 1].mul(math, entry);
        }
    }

    // The bucket of digit d is part of d suffixes.
    let (mut suffix, mut product) = (Running::ONE, Running::ONE);
    for bucket in buckets.iter().rev() {
        suffix.absorb(math, bucket);
        product.absorb(math, &suffix);
    }
    product
}

/// A table for a base that is raised to a few exponents and then dropped. They share its squarings.
pub(crate) struct Temporary<A: Arithmetic> {
    math: A,
    stride: usize,
    entries: Vec<A::Residue>,
}

/// The stride of a [`Temporary`] table for exponents of up to `length` bits.
pub(crate) fn temporary_stride(length: usize) -> usize {
    length
        .div_ceil(MAX_TEMPORARY_ENTRIES)
        .max(1)
        .next_multiple_of(24)
}

impl<A: Arithmetic> Temporary<A> {
    /// A table for exponents of up to `length` bits.
    pub(crate) fn new(math: A, base: &Element, length: usize) -> Temporary<A> {
        let stride = temporary_stride(length);
        let base = math.import(base);
        let mut entries = vec![base.clone()];
        entries.extend(successors(math, base, stride, length / stride));
        Temporary {
            math,
            stride,
            entries,
        }
    }

    pub(crate) fn pow(&self, exponent: &Integer) -> Element {
        pow(self.math, &self.entries, self.stride, exponent)
    }
}

/// The `count` table entries that follow `entry`.
pub(crate) fn successors<A: Arithmetic>(
    math: A,
    mut entry: A::Residue,
    stride: usize,
    count: usize,
) -> Vec<A::Residue> {
    let next = |_| {
        math.square(&mut entry, stride);
        entry.clone()
    };
    (0..count).map(next).collect()
}
