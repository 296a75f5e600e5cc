//! Ways to raise elements to powers, over any back end.

pub(crate) mod buckets;
mod plan;
pub(crate) mod sliding;

use gmp_mpfr_sys::gmp::limb_t;
use rug::Integer;

use crate::backend::Arithmetic;

/// The length of `exponent` in bits.
pub(crate) fn bits(exponent: &Integer) -> usize {
    exponent.significant_digits::<bool>()
}

/// The `width` bits of a number from bit `start` upward. `width` is at most 16.
fn digit(limbs: &[limb_t], start: usize, width: usize) -> usize {
    const LIMB_BITS: usize = limb_t::BITS as usize;
    let limb = |i: usize| u128::from(limbs.get(i).copied().unwrap_or(0));
    let pair = limb(start / LIMB_BITS) | limb(start / LIMB_BITS + 1) << LIMB_BITS;
    (pair >> (start % LIMB_BITS)) as usize & ((1 << width) - 1)
}

/// A running product. It starts as 1 without holding a number, so its first factor costs a copy.
#[derive(Clone)]
struct Running<A: Arithmetic>(Option<A::Residue>);

impl<A: Arithmetic> Running<A> {
    const ONE: Running<A> = Running(None);

    fn mul(&mut self, math: A, factor: &A::Residue) {
        match &mut self.0 {
            Some(product) => math.mul(product, factor),
            None => self.0 = Some(factor.clone()),
        }
    }

    /// Multiplies each of `products` by `factor`.
    fn mul_each<'a>(math: A, products: impl Iterator<Item = &'a mut Self>, factor: &A::Residue) {
        let mut targets = Vec::with_capacity(products.size_hint().1.unwrap_or(0));
        for product in products {
            match &mut product.0 {
                Some(target) => targets.push(target),
                empty => *empty = Some(factor.clone()),
            }
        }
        math.mul_each(&mut targets, factor);
    }

    fn absorb(&mut self, math: A, other: &Running<A>) {
        if let Some(factor) = &other.0 {
            self.mul(math, factor);
        }
    }

    fn square(&mut self, math: A, times: usize) {
        if let Some(product) = &mut self.0 {
            math.square(product, times);
        }
    }

    fn export(&self, math: A) -> crate::Element {
        self.0
            .as_ref()
            .map_or(crate::Element::ONE, |product| math.export(product))
    }
}
