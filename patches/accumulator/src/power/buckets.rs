//! Powers of a base whose squarings are already done: Pippenger's bucket method.
//!
//! Given T(j) = base^(2^(s·j)) for a stride s, cut the exponent into s-bit pieces e(j). The power is
//! then ∏ T(j)^e(j). Each window of c bits across the pieces costs one product a piece and 2^c more,
//! and windows are independent, so they spread over the cores. A back end that multiplies faster by
//! a factor that it has prepared takes several windows in one pass over the table.

use std::ops::Range;

use rug::Integer;

use super::{Running, bits, digit};
use crate::backend::Arithmetic;
use crate::group::Element;
use crate::parallel;

/// Caps the buckets of one window at 7 MB.
const MAX_WIDTH: usize = 14;

/// Caps a thread's buckets, where it takes several windows in one pass.
const MAX_BUCKET_BYTES: usize = 20_000_000;

/// Table entries between two looks at whether to stop.
const STOP_INTERVAL: usize = 1024;

/// Below this many products, starting threads costs more than it saves.
const PARALLEL_PRODUCTS: f64 = 4000.0;

/// Caps a [`Temporary`] table at 6 MB.
const MAX_TEMPORARY_ENTRIES: usize = 16_384;

/// Says whether the result is no longer wanted.
pub(crate) type Stop<'a> = &'a (dyn Fn() -> bool + Sync);

/// The result of a `job` that is never told to stop.
pub(crate) fn to_the_end<T>(job: impl FnOnce(Stop<'_>) -> Option<T>) -> T {
    job(&|| false).expect("only a stop ends a job early")
}

/// How a power is cut up.
struct Plan {
    windows: usize,
    /// The passes over the table, which share the windows evenly.
    passes: usize,
    /// The time on one thread, counted in products.
    products: f64,
}

/// The fastest plan for so many `threads`.
fn plan<A: Arithmetic>(stride: usize, pieces: usize, threads: usize) -> Plan {
    let with_width = |width: usize| {
        let (windows, buckets) = (stride.div_ceil(width), 1 << width);
        let most = (MAX_BUCKET_BYTES / (buckets * A::RESIDUE_SIZE)).max(1);
        let fewest = windows.div_ceil(most).next_multiple_of(threads);
        let with_passes = |passes: usize| {
            let together = windows.div_ceil(passes);
            let share = A::cost_of_each(together) / together as f64;
            // A bucket's first factor is a copy, and summing it up takes two products.
            let window = share * pieces as f64 + (2.0 - share) * buckets as f64;
            Plan {
                windows,
                passes,
                products: windows as f64 * window,
            }
        };
        [windows, fewest.min(windows)].map(with_passes)
    };
    let plans = (1..=MAX_WIDTH).flat_map(with_width);
    let best = plans.min_by(|a, b| a.products.total_cmp(&b.products));
    best.expect("there is more than one width")
}

/// About how long [`pow`] takes for an exponent of `length` bits, counted in products.
pub(crate) fn cost<A: Arithmetic>(_: A, stride: usize, length: usize) -> usize {
    plan::<A>(stride, length.div_ceil(stride), parallel::threads()).products as usize + stride
}

/// The base of `table` raised to `exponent`, unless it is told to `stop`. The table must have an
/// entry for each piece.
pub(crate) fn pow<A: Arithmetic>(
    math: A,
    table: &[A::Residue],
    stride: usize,
    exponent: &Integer,
    stop: Stop<'_>,
) -> Option<Element> {
    let table = &table[..bits(exponent).div_ceil(stride)];
    let is_small = plan::<A>(stride, table.len(), 1).products < PARALLEL_PRODUCTS;
    let threads = if is_small { 1 } else { parallel::threads() };
    let Plan {
        windows, passes, ..
    } = plan::<A>(stride, table.len(), threads);
    let spans: Vec<_> = (0..windows).map(|i| part(stride, windows, i)).collect();
    let sums = parallel::map(threads, passes, |pass| {
        let spans = &spans[part(windows, passes, pass)];
        window_products(math, table, stride, exponent, spans, stop)
    });
    let sums: Vec<Vec<_>> = sums.into_iter().collect::<Option<_>>()?;

    let mut power = Running::ONE;
    for (sum, span) in sums.iter().flatten().rev().zip(spans.iter().rev()) {
        power.square(math, span.len());
        power.absorb(math, sum);
    }
    Some(power.export(math))
}

/// Part `index` of `0..length`, when that is cut into `count` even parts.
fn part(length: usize, count: usize, index: usize) -> Range<usize> {
    index * length / count..(index + 1) * length / count
}

/// For each of `spans`, ∏ T(j)^d(j), where d(j) is those bits of piece j.
fn window_products<A: Arithmetic>(
    math: A,
    table: &[A::Residue],
    stride: usize,
    exponent: &Integer,
    spans: &[Range<usize>],
    stop: Stop<'_>,
) -> Option<Vec<Running<A>>> {
    let empty = |span: &Range<usize>| vec![Running::<A>::ONE; (1 << span.len()) - 1];
    let mut windows: Vec<_> = spans.iter().map(empty).collect();
    let limbs = exponent.as_limbs();
    for (run, entries) in table.chunks(STOP_INTERVAL).enumerate() {
        if stop() {
            return None;
        }
        // Each digit is a cache miss. In a loop of their own, the misses overlap.
        let starts = (run * STOP_INTERVAL..).map(|piece| piece * stride);
        let digits_of = |start| {
            spans
                .iter()
                .map(move |s| digit(limbs, start + s.start, s.len()))
        };
        let digits: Vec<usize> = starts.take(entries.len()).flat_map(digits_of).collect();

        for (entry, digits) in entries.iter().zip(digits.chunks(spans.len())) {
            let chosen = windows.iter_mut().zip(digits);
            let buckets = chosen.filter_map(|(all, digit)| all.get_mut(digit.checked_sub(1)?));
            Running::mul_each(math, buckets, entry);
        }
    }

    // The bucket of digit d is part of d suffixes.
    let sum_up = |buckets: Vec<Running<A>>| {
        let (mut suffix, mut product) = (Running::ONE, Running::ONE);
        for bucket in buckets.iter().rev() {
            suffix.absorb(math, bucket);
            product.absorb(math, &suffix);
        }
        product
    };
    Some(windows.into_iter().map(sum_up).collect())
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
        to_the_end(|stop| pow(self.math, &self.entries, self.stride, exponent, stop))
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
