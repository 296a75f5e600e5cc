//! Powers of a base whose squarings are already done: Pippenger's bucket method.
//!
//! Given T(j) = base^(2^(s·j)) for a stride s, cut the exponent into s-bit pieces e(j). The power is
//! then ∏ T(j)^e(j). Each window of c bits across the pieces costs one product a piece and 2^c more,
//! and windows are independent, so they spread over the cores. A back end that multiplies faster by
//! a factor that it has prepared takes several windows in one pass over the table.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

use rug::Integer;

use super::plan::Plan;
use super::{Running, bits, digit};
use crate::backend::Arithmetic;
use crate::group::Element;
use crate::parallel;

/// The entries that a thread takes at a time, between two looks at whether to stop.
const RUN: usize = 64;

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

/// About how long [`pow`] takes for an exponent of `length` bits, counted in products.
pub(crate) fn cost<A: Arithmetic>(_: A, stride: usize, length: usize) -> usize {
    Plan::best::<A>(stride, length, parallel::threads()).products::<A>(stride, length) as usize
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
    let length = bits(exponent);
    let mut plan = Plan::best::<A>(stride, length, 1);
    if plan.products::<A>(stride, length) >= PARALLEL_PRODUCTS {
        plan = Plan::best::<A>(stride, length, parallel::threads());
    }
    pow_by(plan, math, table, stride, exponent, stop)
}

fn pow_by<A: Arithmetic>(
    Plan {
        step,
        windows,
        passes,
        crew,
        threads,
    }: Plan,
    math: A,
    table: &[A::Residue],
    stride: usize,
    exponent: &Integer,
    stop: Stop<'_>,
) -> Option<Element> {
    let table = Vec::from_iter(
        table[..bits(exponent).div_ceil(stride)]
            .iter()
            .step_by(step),
    );
    let stride = step * stride;
    let spans: Vec<_> = (0..windows).map(|i| part(stride, windows, i)).collect();
    let sums = parallel::map(threads / crew, passes, |pass| {
        let (spans, next) = (&spans[part(windows, passes, pass)], AtomicUsize::new(0));
        let fill = |_| fill_buckets(math, &table, stride, exponent, spans, &next, stop);
        let filled: Vec<_> = parallel::map(crew, crew, fill)
            .into_iter()
            .collect::<Option<_>>()?;
        Some(parallel::map(crew, spans.len(), |window| {
            sum_up(math, &filled, window)
        }))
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

/// For each window, a bucket for each digit from 1 upward.
type Buckets<A> = Vec<Vec<Running<A>>>;

/// Multiplies each entry into one bucket for each of `spans`: that of those bits of its piece. It
/// takes runs of entries from `next` on, until there are no more.
fn fill_buckets<A: Arithmetic>(
    math: A,
    table: &[&A::Residue],
    stride: usize,
    exponent: &Integer,
    spans: &[Range<usize>],
    next: &AtomicUsize,
    stop: Stop<'_>,
) -> Option<Buckets<A>> {
    let empty = |span: &Range<usize>| vec![Running::ONE; (1 << span.len()) - 1];
    let mut windows: Buckets<A> = spans.iter().map(empty).collect();
    let (limbs, mut digits) = (exponent.as_limbs(), Vec::new());
    while !stop() {
        let first = next.fetch_add(RUN, Ordering::Relaxed);
        if first >= table.len() {
            return Some(windows);
        }
        let run = first..table.len().min(first + RUN);
        // Each digit is a cache miss. In a loop of their own, the misses overlap.
        digits.clear();
        for piece in run.clone() {
            let digit = |span: &Range<usize>| digit(limbs, piece * stride + span.start, span.len());
            digits.extend(spans.iter().map(digit));
        }
        for (entry, digits) in table[run].iter().zip(digits.chunks(spans.len())) {
            let chosen = windows.iter_mut().zip(digits);
            let buckets = chosen.filter_map(|(all, digit)| all.get_mut(digit.checked_sub(1)?));
            Running::mul_each(math, buckets, entry);
        }
    }
    None
}

/// The product of a window's buckets, each to the power of its digit.
fn sum_up<A: Arithmetic>(math: A, filled: &[Buckets<A>], window: usize) -> Running<A> {
    // The bucket of digit d is part of d suffixes.
    let (mut suffix, mut product) = (Running::ONE, Running::ONE);
    for digit in (0..filled[0][window].len()).rev() {
        for buckets in filled {
            suffix.absorb(math, &buckets[window][digit]);
        }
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
        .next_multiple_of(16)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::on_each_back_end;
    use crate::testing::{element, number, plain_pow, rng};

    on_each_back_end!(every_shape_of_plan_gives_the_same_power);

    fn every_shape_of_plan_gives_the_same_power(math: impl Arithmetic) {
        let mut rng = rng(1);
        let (base, exponent) = (element(&mut rng), number(&mut rng, 9_001));
        let Temporary {
            entries, stride, ..
        } = Temporary::new(math, &base, 9_001);
        for (step, windows, passes) in [(1, 3, 3), (1, 16, 1), (2, 7, 2), (3, 11, 1), (4, 13, 2)] {
            for (crew, threads) in [(1, 1), (1, 3), (2, 2), (2, 4)] {
                let plan = Plan {
                    step,
                    windows,
                    passes,
                    crew,
                    threads,
                };
                let power = pow_by(plan, math, &entries, stride, &exponent, &|| false);
                assert_eq!(power, Some(plain_pow(&base, &exponent)), "{plan:?}");
            }
        }
    }
}
