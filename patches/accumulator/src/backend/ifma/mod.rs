//! The back end for CPUs with AVX-512 IFMA, which multiplies eight pairs of 52-bit limbs at once.
//!
//! Nothing runs in constant time, and nothing needs to: an accumulator has no secrets.

mod lanes;
mod primality;
mod residue;
#[cfg(test)]
mod tests;
mod vector;

use self::residue::Residue;
use super::Arithmetic;
use super::avx2::Avx2;
use super::search::Primality;
use super::sieve::Window;
use super::words::Words;
use crate::group::{Element, MODULUS};
use crate::prime::Prime;

/// Proof that this CPU has the instructions: only [`Ifma::detect`] makes one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ifma(Avx2);

impl Ifma {
    pub(super) fn detect() -> Option<Ifma> {
        let found = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512ifma");
        Avx2::detect().filter(|_| found).map(Ifma)
    }
}

impl Primality for Ifma {
    const BATCH: usize = primality::BASE_2_LANES;

    fn sieve(self, start: &Prime) -> Window {
        self.0.sieve(start)
    }

    fn strong_base_2(self, numbers: &[Words]) -> Vec<bool> {
        // SAFETY: `self` shows that the CPU has the features.
        in_batches(numbers, primality::BASE_2_LANES, |batch| unsafe {
            primality::strong_base_2(batch)
        })
    }

    fn strong_lucas(self, numbers: &[Words]) -> Vec<bool> {
        // SAFETY: `self` shows that the CPU has the features.
        in_batches(numbers, primality::LUCAS_LANES, |batch| unsafe {
            primality::strong_lucas(batch)
        })
    }
}

/// Runs a test that answers with one bit for each of up to `lanes` numbers.
fn in_batches(numbers: &[Words], lanes: usize, test: impl Fn(&[Words]) -> u16) -> Vec<bool> {
    let mut verdicts = Vec::with_capacity(numbers.len());
    for batch in numbers.chunks(lanes) {
        let passed = test(batch);
        verdicts.extend((0..batch.len()).map(|lane| passed >> lane & 1 == 1));
    }
    verdicts
}

impl Arithmetic for Ifma {
    type Residue = Residue;

    const RESIDUE_SIZE: usize = size_of::<Residue>();

    fn import(self, element: &Element) -> Residue {
        Residue::new(&element.to_integer())
    }

    fn export(self, residue: &Residue) -> Element {
        Element::from_residue(&(residue.to_integer() % &*MODULUS))
    }

    fn mul(self, target: &mut Residue, factor: &Residue) {
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { target.mul(factor) }
    }

    fn square(self, target: &mut Residue, times: usize) {
        // SAFETY: `self` shows that the CPU has the features.
        unsafe { target.square(times) }
    }
}
