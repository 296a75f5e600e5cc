//! The kernels against GMP, at the bounds of their limbs.

use rand::Rng;
use rug::Integer;
use rug::integer::Order;

use super::residue::LIMBS;
use super::vector::{control, set_control};
use super::*;
use crate::backend::words;
use crate::testing::{edgy, element, or_skip, rng, two_to};

const LIMB_BOUND: i64 = (1 << 46) + 64;
const TOP_BOUND: i64 = 1 << 31;

/// The residue with this limb, as a share of its bound, at each place.
fn at_bounds(mut share: impl FnMut(usize) -> f64) -> Residue {
    let bound = |i| if i + 1 < LIMBS { LIMB_BOUND } else { TOP_BOUND };
    Residue::from_limbs(std::array::from_fn(|i| (share(i) * bound(i) as f64) as i64))
}

/// Residues whose products fill every column, in both directions, and others of odd shapes.
fn extremes() -> Vec<Residue> {
    let mut rng = rng(1);
    let n = || MODULUS.clone();
    let values = [0.into(), 1.into(), n() - 1, n(), -n(), n() >> 1, n() << 51];
    let mut residues: Vec<_> = values.iter().map(Residue::new).collect();
    for sign in [1.0, -1.0] {
        residues.push(at_bounds(|_| sign));
        residues.push(at_bounds(|i| if i % 2 == 0 { sign } else { -sign }));
        residues.extend((0..LIMBS).map(|only| at_bounds(|i| if i == only { sign } else { 0.0 })));
        // Each product of these limbs is an odd multiple of B/2: the most that rounding can leave.
        let halves = [(1 << 46) * sign as i64, (1 << 46) - 1];
        residues.extend(halves.map(|limb| {
            Residue::from_limbs(std::array::from_fn(
                |i| if i + 1 < LIMBS { limb } else { 1 },
            ))
        }));
    }
    let shares = [1.0, -1.0, 1.0, -1.0, 0.0, 0.999_999_9, -0.3];
    residues.extend((0..60).map(|_| at_bounds(|_| shares[rng.gen_range(0..shares.len())])));
    residues
}

#[track_caller]
fn assert_stands_for(residue: Residue, expected: Integer) {
    assert!(residue.to_integer().is_congruent(&expected, &MODULUS));
    for (limb, bound) in residue.limbs().iter().zip(at_bounds(|_| 1.0).limbs()) {
        assert!(limb.abs() <= *bound && limb.fract() == 0.0, "limb {limb}");
    }
}

#[test]
fn products_of_extreme_limbs_agree_with_gmp_and_keep_the_bounds() {
    let Some(avx2) = or_skip(Avx2::detect(), "avx2") else {
        return;
    };
    let residues = extremes();
    for a in &residues {
        let mut square = *a;
        avx2.square(&mut square, 1);
        assert_stands_for(square, a.to_integer().square());

        let mut prepared = residues.clone();
        avx2.mul_each(&mut prepared.iter_mut().collect::<Vec<_>>(), a);
        for (b, prepared) in residues.iter().zip(prepared) {
            let (mut product, expected) = (*b, a.to_integer() * b.to_integer());
            avx2.mul(&mut product, a);
            assert_stands_for(product, expected.clone());
            assert_stands_for(prepared, expected);
        }
    }
}

#[test]
fn a_matrix_keeps_the_bounds_when_every_row_pulls_the_same_way() {
    let Some(avx2) = or_skip(Avx2::detect(), "avx2") else {
        return;
    };
    for factor in extremes() {
        let times_factor = |mut target: Residue| {
            let mut spare = [target; 8];
            let mut targets: Vec<_> = spare.iter_mut().chain([&mut target]).collect();
            avx2.mul_each(&mut targets, &factor);
            target
        };
        let unit = |i| Residue::from_limbs(std::array::from_fn(|j| i64::from(i == j)));
        let rows: Vec<Residue> = (0..LIMBS).map(|i| times_factor(unit(i))).collect();
        let sizes = rows.iter().map(|row| row.to_integer().abs());
        assert!(sizes.sum::<Integer>() < MODULUS.clone() * 26u32);
        for column in 0..LIMBS - 1 {
            let target = at_bounds(|i| rows[i].limbs()[column].signum());
            let expected = target.to_integer() * factor.to_integer();
            assert_stands_for(times_factor(target), expected);
        }
    }
}

#[test]
fn a_foreign_rounding_mode_changes_no_result_and_is_put_back() {
    let Some(avx2) = or_skip(Avx2::detect(), "avx2") else {
        return;
    };
    let start = avx2.import(&element(&mut rng(2)));
    let work = || {
        let mut residues = [start; 9];
        avx2.square(&mut residues[0], 20);
        avx2.mul(&mut residues[1], &start);
        avx2.mul_each(&mut residues.each_mut(), &start);
        residues
    };
    let (expected, before) = (work(), control());
    // Down, up, and towards zero.
    for mode in [0x2000, 0x4000, 0x6000] {
        set_control(before | mode);
        let (found, after) = (work(), control());
        set_control(before);
        assert_eq!(after & 0x6000, mode);
        for (found, expected) in found.iter().zip(&expected) {
            assert_eq!(found.limbs(), expected.limbs());
        }
    }
}

#[test]
fn lanes_of_extreme_limbs_agree_with_gmp_and_keep_the_bounds() {
    let Some(avx2) = or_skip(Avx2::detect(), "avx2") else {
        return;
    };
    let mut rng = rng(3);
    let pack = |number: &Integer| {
        let mut words = [0u64; 5];
        number.write_digits(&mut words, Order::Lsf);
        Numbers::new([words; LANES])
    };
    for round in 0..3000 {
        let mut edgy = |bits| edgy(&mut rng, lanes::LIMB_BITS, 9).keep_bits(bits);
        let n = match round % 4 {
            0 => two_to(256) - 1u32,
            _ => edgy(256) | two_to(255) | 1u32,
        };
        let most = n.clone() * 8u32;
        let a = if round % 3 == 0 {
            most.clone()
        } else {
            edgy(259).min(most.clone())
        };
        let b = edgy(259).min(most.clone());
        let check = |found: Numbers, product: Integer, addend: &Integer| {
            let found = Integer::from_digits(&found.to_words::<5>()[round % LANES], Order::Lsf);
            assert!(found <= most);
            assert!(((found - addend) << lanes::R_BITS).is_congruent(&product, &n));
        };
        let (moduli, bit) = (avx2.moduli([words::from_integer(&n); LANES]), round % 256);
        let is_set = n.get_bit(bit as u32);

        let mut power = pack(&a);
        avx2.square_and_double(&moduli, &mut power, bit);
        check(
            power,
            a.clone().square() << u32::from(is_set),
            &Integer::ZERO,
        );

        let mut terms = [pack(&a), pack(&b)];
        avx2.climb(&moduli, &mut terms, &[pack(&n); 2], &pack(&n), bit);
        check(terms[0], if is_set { &b } else { &a }.clone().square(), &n);
        check(terms[1], a * b, &n);
    }
}
