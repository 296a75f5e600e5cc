//! The products modulo N against GMP, at the bounds of their limbs.

use rug::Integer;

use super::vector::LIMB_BITS;
use super::*;
use crate::testing::{edgy, or_skip, rng, two_to};

#[track_caller]
fn assert_stands_for(residue: Residue, expected: Integer) {
    let value = residue.to_integer();
    assert!(value.is_congruent(&expected, &MODULUS));
    assert!(value < two_to(2078));
}

#[test]
fn products_of_edge_limbs_agree_with_gmp() {
    let Some(ifma) = or_skip(Ifma::detect(), "ifma") else {
        return;
    };
    let mut rng = rng(1);
    let n = || MODULUS.clone();
    let mut values = vec![Integer::new(), n() - 1, n(), n() + 1, n() << 32];
    for bit in (0..=2080).step_by(LIMB_BITS).chain([2048, 2076, 2079]) {
        values.extend([
            two_to(bit) - 1,
            two_to(bit) % two_to(2080),
            two_to(2080) - two_to(bit),
        ]);
    }
    values.extend((0..150).map(|_| edgy(&mut rng, LIMB_BITS, 40)));
    for a in &values {
        let mut square = Residue::new(a);
        ifma.square(&mut square, 1);
        assert_stands_for(square, a.clone().square());
        for b in &values {
            let mut product = Residue::new(a);
            ifma.mul(&mut product, &Residue::new(b));
            assert_stands_for(product, a.clone() * b);
        }
    }
}
