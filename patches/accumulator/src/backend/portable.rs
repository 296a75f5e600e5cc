//! The back end for any CPU: GMP.

use rug::integer::IsPrime;
use rug::{Assign, Integer};

use super::Arithmetic;
use super::sieve::Candidates;
use crate::group::{Element, MODULUS};
use crate::prime::Prime;

/// Since version 6.2, GMP runs Baillie-PSW in place of its first 24 Miller-Rabin rounds. Asking for
/// exactly that many gives Baillie-PSW and nothing else.
const BAILLIE_PSW_ONLY: u32 = 24;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Gmp;

fn raise(base: &mut Integer, exponent: &Integer) {
    base.pow_mod_mut(exponent, &MODULUS)
        .expect("only a negative exponent can fail");
}

impl Arithmetic for Gmp {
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

    fn to_primes(self, digests: &[[u8; 32]]) -> Vec<Prime> {
        let first_prime = |digest| {
            let mut candidates = Candidates::new(digest);
            loop {
                let candidate = candidates.advance();
                if candidate.to_integer().is_probably_prime(BAILLIE_PSW_ONLY) != IsPrime::No {
                    return candidate;
                }
            }
        };
        digests.iter().map(first_prime).collect()
    }
}
