//! The arithmetic behind the crate's interface.

use rug::Integer;

use crate::group::{Element, MODULUS};

pub(crate) struct Backend;

pub(crate) fn active() -> Backend {
    Backend
}

impl Backend {
    pub(crate) fn pow(&self, base: &Element, exponent: &Integer) -> Element {
        let power = base.to_integer().pow_mod(exponent, &MODULUS);
        Element::from_residue(&power.expect("the exponent is not negative"))
    }
}
