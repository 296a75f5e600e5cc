//! The back end for CPUs with AVX2 and FMA: integer vectors for primes, and doubles for the group.
//!
//! Nothing runs in constant time, and nothing needs to: an accumulator has no secrets.

mod lanes;
mod residue;
#[cfg(test)]
mod tests;
mod vector;

use rug::ops::RemRounding;

use self::lanes::{LANES, Moduli, Numbers};
use self::residue::{Matrix, Residue};
use self::vector::Rounding;
use super::Arithmetic;
use super::primality::{self, Montgomery};
use super::search::Primality;
use super::sieve::{self, Window};
use super::words::Words;
use crate::group::{Element, MODULUS};
use crate::prime::Prime;

/// Proof that this CPU has the instructions: only [`Avx2::detect`] makes one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Avx2> {
        let found = is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma");
        found.then_some(Avx2(()))
    }
}

impl Montgomery<LANES> for Avx2 {
    const R_BITS: usize = lanes::R_BITS;

    type Numbers = Numbers;
    type Moduli = Moduli;

    fn numbers(self, numbers: [Words; LANES]) -> Numbers {
        Numbers::new(numbers)
    }

    fn moduli(self, moduli: [Words; LANES]) -> Moduli {
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { Moduli::new(moduli) }
    }

    fn plain(self, n: &Moduli, a: &Numbers) -> [Words; LANES] {
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { n.plain(a) }.to_words()
    }

    fn square_and_double(self, n: &Moduli, a: &mut Numbers, bit: usize) {
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { n.square_and_double(a, bit) }
    }

    fn climb(
        self,
        n: &Moduli,
        terms: &mut [Numbers; 2],
        addends: &[Numbers; 2],
        choices: &Numbers,
        bit: usize,
    ) {
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { n.climb(terms, addends, choices, bit) }
    }
}

impl Primality for Avx2 {
    const BATCH: usize = primality::GROUPS * LANES;

    fn sieve(self, start: &Prime) -> Window {
        #[target_feature(enable = "avx2")]
        fn in_vectors(start: &Prime) -> Window {
            sieve::window(start)
        }
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { in_vectors(start) }
    }

    fn strong_base_2(self, numbers: &[Words]) -> Vec<bool> {
        primality::strong_base_2(self, numbers)
    }

    fn strong_lucas(self, numbers: &[Words]) -> Vec<bool> {
        primality::strong_lucas(self, numbers)
    }
}

impl Arithmetic for Avx2 {
    type Residue = Residue;

    const RESIDUE_SIZE: usize = size_of::<Residue>();

    fn import(self, element: &Element) -> Residue {
        Residue::new(&element.to_integer())
    }

    fn export(self, residue: &Residue) -> Element {
        Element::from_residue(&residue.to_integer().rem_euc(&*MODULUS))
    }

    fn mul(self, target: &mut Residue, factor: &Residue) {
        let _rounding = Rounding::nearest();
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { target.mul(factor) }
    }

    fn square(self, target: &mut Residue, times: usize) {
        let _rounding = Rounding::nearest();
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { target.square(times) }
    }

    fn mul_each(self, targets: &mut [&mut Residue], factor: &Residue) {
        let _rounding = Rounding::nearest();
        // SAFETY: `self` shows that the CPU has the features.
        unsafe {
            targets.iter().for_each(|target| target.prefetch());
            if Self::cost_of_each(targets.len()) < targets.len() as f64 {
                Matrix::mul_each(targets, factor);
            } else {
                targets.iter_mut().for_each(|target| target.mul(factor));
            }
        }
    }

    fn cost_of_each(targets: usize) -> f64 {
        // As timed on Zen 3: making the matrix, and then each use of it.
        (3.4 + 0.42 * targets as f64).min(targets as f64)
    }
}
