//! Sliding windows, with one chain of squarings for all terms of a product (Straus's method).

use rug::Integer;

use super::{Running, bits, digit};
use crate::backend::Arithmetic;
use crate::group::Element;

const MAX_WIDTH: usize = 10;

/// One power, cut into odd digits.
struct Term<A: Arithmetic> {
    /// The base to the powers 1, 3, 5 and so on.
    odd_powers: Vec<A::Residue>,
    /// The position and value of each digit, lowest first.
    digits: Vec<(usize, usize)>,
}

impl<A: Arithmetic> Term<A> {
    fn new(math: A, base: &Element, exponent: &Integer) -> Term<A> {
        let (limbs, length) = (exponent.as_limbs(), bits(exponent));
        let cost = |width: &usize| (1 << (width - 1)) + length / (width + 1);
        let width = (1..=MAX_WIDTH).min_by_key(cost).unwrap_or(1);

        let mut digits = Vec::with_capacity(length / width + 1);
        let mut position = 0;
        while position < length {
            let value = digit(limbs, position, width);
            if value % 2 == 1 {
                digits.push((position, value));
                position += width;
            } else {
                position += width.min(value.trailing_zeros() as usize);
            }
        }

        let mut power = math.import(base);
        let mut square = power.clone();
        math.square(&mut square, 1);
        let mut odd_powers = vec![power.clone()];
        for _ in 1..1 << (width - 1) {
            math.mul(&mut power, &square);
            odd_powers.push(power.clone());
        }
        Term { odd_powers, digits }
    }
}

/// The product of the powers in `terms`.
pub(crate) fn pow_product<A: Arithmetic>(math: A, terms: &[(&Element, &Integer)]) -> Element {
    let mut terms: Vec<Term<A>> = terms
        .iter()
        .map(|(base, exponent)| Term::new(math, base, exponent))
        .collect();
    let mut product = Running::ONE;
    let mut reached = usize::MAX;
    while let Some(term) = terms
        .iter_mut()
        .max_by_key(|term| term.digits.last().copied())
        && let Some((position, value)) = term.digits.pop()
    {
        product.square(math, reached - position);
        product.mul(math, &term.odd_powers[value / 2]);
        reached = position;
    }
    product.square(math, reached);
    product.export(math)
}
