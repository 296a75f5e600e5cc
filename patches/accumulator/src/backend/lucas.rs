//! What the strong Lucas test of one number starts from.
//!
//! Selfridge's parameters are P = 1 and Q = (1 − D) / 4. If α and β are the roots of x² − x + Q,
//! then γ = α/β has norm 1 and trace T = 1/Q − 2, and W(k) = γ^k + γ^−k needs two products a bit
//! where U and V need four. D and Q are units, so the strong test carries over exactly:
//!
//! - U(d) = 0 or V(d) = 0 means γ^d = ±1, that is (W(d), W(d + 1)) = ±(2, T);
//! - V(d·2^r) = 0, for r ≥ 1, means W(d·2^(r−1)) = 0.

use rug::Integer;
use rug::integer::Order;
use rug::ops::RemRounding;

use super::words::{self, Words};

pub(super) struct Lucas {
    pub(super) n: Words,
    /// n + 1, which is d·2^`twos`. It fits: 5 divides 2^256 − 1.
    pub(super) index: Words,
    pub(super) twos: usize,
    /// (W(0), W(1)) = (2, T).
    pub(super) first: [Words; 2],
    /// The same in Montgomery form.
    pub(super) start: [Words; 2],
}

impl Lucas {
    /// For R = 2^`r_bits`. `None` if the search for parameters shows the number to be composite.
    pub(super) fn new(number: &Words, r_bits: usize) -> Option<Lucas> {
        let n = Integer::from_digits(number, Order::Lsf);
        let q = (1 - selfridge(&n)?) / 4;
        let trace = (Integer::from(q).invert(&n).ok()? - 2u32).rem_euc(&n);
        let index = Integer::from(&n + 1u32);
        let first = [Integer::from(2), trace];
        Some(Lucas {
            n: *number,
            index: words::from_integer(&index),
            twos: index.find_one(0)? as usize,
            first: first.each_ref().map(words::from_integer),
            start: first.map(|term| words::from_integer(&((term << r_bits) % &n))),
        })
    }
}

/// The first D of 5, −7, 9, −11, … with Jacobi symbol −1, or `None` for a number found composite.
fn selfridge(n: &Integer) -> Option<i64> {
    if n.is_perfect_square() {
        return None;
    }
    let mut d = 5i64;
    loop {
        match Integer::from(d).jacobi(n) {
            -1 => return Some(d),
            0 if *n != d.abs() => return None,
            _ => d = -d - 2 * d.signum(),
        }
    }
}
