//! The back end for any CPU: safe Rust for primes, and GMP for the group.

mod montgomery;

use rug::{Assign, Integer};

use super::search::Primality;
use super::sieve::{self, Window};
use super::words::Words;
use super::{Arithmetic, primality};
use crate::group::{Element, MODULUS};
use crate::prime::Prime;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Portable;

impl Primality for Portable {
    const BATCH: usize = primality::GROUPS;

    fn sieve(self, start: &Prime) -> Window {
        sieve::window(start)
    }

    fn strong_base_2(self, numbers: &[Words]) -> Vec<bool> {
        primality::strong_base_2(self, numbers)
    }

    fn strong_lucas(self, numbers: &[Words]) -> Vec<bool> {
        primality::strong_lucas(self, numbers)
    }
}

fn raise(base: &mut Integer, exponent: &Integer) {
    base.pow_mod_mut(exponent, &MODULUS)
        .expect("only a negative exponent can fail");
}

impl Arithmetic for Portable {
    type Residue = Integer;

    const RESIDUE_SIZE: usize = size_of::<Integer>() + Element::SIZE;

    fn import(self, element: &Element) -> Integer {
        element.to_integer()
    }

    fn export(self, residue: &Integer) -> Element {
        Element::from_residue(residue)
    }

    fn mul(self, target: &mut Integer, factor: &Integer) {
        let product = Integer::from(&*target * factor);
        target.assign(&product % &*MODULUS);
    }

    fn square(self, target: &mut Integer, times: usize) {
        raise(target, &(Integer::from(1) << times));
    }

    fn pow_product(self, terms: &[(&Element, &Integer)]) -> Element {
        let mut product = Integer::from(1);
        for (base, exponent) in terms {
            let mut power = base.to_integer();
            raise(&mut power, exponent);
            self.mul(&mut product, &power);
        }
        self.export(&product)
    }
}
