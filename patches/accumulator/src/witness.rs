//! The securePrune paper's operations on membership witnesses (Definitions 2 to 4, and 7).
//!
//! A witness of a member x is the accumulator of the set without x, so that its x-th power is the
//! set's accumulator. Holders of witnesses can delete members with no knowledge of the rest of the
//! set, but must update every witness at every step. A [`Prover`](crate::Prover) reaches the same
//! values from the set's product, and keeps no witnesses.
//!
//! ```
//! use secureprune_accumulator::{Element, to_primes, witness};
//!
//! let primes = to_primes(&[[1; 32], [2; 32], [3; 32]]);
//! let accumulator = Element::GENERATOR.pow(&primes);
//! let witnesses = witness::for_added(&Element::GENERATOR, &primes);
//!
//! let leaving = [(primes[0], witnesses[0]), (primes[1], witnesses[1])];
//! let deletion = witness::batch_delete(&accumulator, &leaving)?;
//! assert_eq!(deletion.intermediate, Element::GENERATOR.pow(&primes[2..]));
//!
//! let updated = witness::after_delete(&witnesses[2], &primes[2], &deletion.intermediate, &primes[..2])?;
//! assert!(witness::verify(&deletion.intermediate, &primes[2], &updated));
//! # Ok::<(), witness::WitnessError>(())
//! ```

use rug::Integer;

use crate::group::Element;
use crate::poe::{self, Tag};
use crate::prime::Prime;
use crate::product::NotInSet;
use crate::{backend, product};

/// Why witnesses cannot be combined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WitnessError {
    /// The witness given for this prime is not one under the accumulator.
    #[error("the witness of prime {0} does not match the accumulator")]
    Wrong(Prime),
    /// Two witnesses belong to different accumulators.
    #[error("the witnesses belong to different accumulators")]
    DifferentAccumulators,
    /// A prime is named twice.
    #[error("the witnesses share a prime")]
    SharedPrime,
}

/// The outcome of [`batch_delete`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deletion {
    /// A′, the accumulator without the deleted members.
    pub intermediate: Element,
    /// π_d, under [`Tag::Delete`].
    pub proof: Element,
}

/// The witness of `member` in `set` (Definition 2), by one plain power.
///
/// # Errors
///
/// If `member` is not in `set`.
pub fn create(set: &[Prime], member: &Prime) -> Result<Element, NotInSet> {
    let index = set
        .iter()
        .position(|prime| prime == member)
        .ok_or(NotInSet { prime: *member })?;
    Ok(Element::GENERATOR.pow(&set[..index]).pow(&set[index + 1..]))
}

/// Whether `witness` shows that `member` is in the set of `accumulator`.
pub fn verify(accumulator: &Element, member: &Prime, witness: &Element) -> bool {
    witness.pow(&[*member]) == *accumulator
}

/// Shamir's trick (Definition 3): from a witness of the members `xs` and one of the members `ys`,
/// a witness of them all.
///
/// # Errors
///
/// If the witnesses belong to different accumulators, or the lists share a prime.
pub fn shamir_trick(
    x_witness: &Element,
    xs: &[Prime],
    y_witness: &Element,
    ys: &[Prime],
) -> Result<Element, WitnessError> {
    if x_witness.pow(xs) != y_witness.pow(ys) {
        return Err(WitnessError::DifferentAccumulators);
    }
    combine(x_witness, &product::of(xs), y_witness, &product::of(ys))
}

/// With a·x + b·y = 1, the (x·y)-th root is (x-th root)^b · (y-th root)^a.
fn combine(
    x_root: &Element,
    x: &Integer,
    y_root: &Element,
    y: &Integer,
) -> Result<Element, WitnessError> {
    let (gcd, a, b): (Integer, Integer, Integer) = x.extended_gcd_ref(y).into();
    if gcd != 1 {
        return Err(WitnessError::SharedPrime);
    }
    let signed =
        |root: &Element, exponent: &Integer| if *exponent < 0 { root.inverse() } else { *root };
    let (x_base, y_base) = (signed(x_root, &b), signed(y_root, &a));
    Ok(backend::active().pow_product(&[(&x_base, &b.abs()), (&y_base, &a.abs())]))
}

/// One witness of all `members`, from the witness of each (the paper's AggMemWit).
///
/// # Errors
///
/// If a witness does not match `accumulator`, or a prime is named twice.
pub fn aggregate(
    accumulator: &Element,
    members: &[(Prime, Element)],
) -> Result<Element, WitnessError> {
    /// The joint witness and the product of the primes. Halving keeps the work at n log n.
    fn join(
        accumulator: &Element,
        members: &[(Prime, Element)],
    ) -> Result<(Element, Integer), WitnessError> {
        match members {
            [] => Ok((*accumulator, Integer::from(1))),
            [(prime, witness)] if verify(accumulator, prime, witness) => {
                Ok((*witness, prime.to_integer()))
            }
            [(prime, _)] => Err(WitnessError::Wrong(*prime)),
            _ => {
                let (left, right) = members.split_at(members.len() / 2);
                let ((x_root, x), (y_root, y)) =
                    (join(accumulator, left)?, join(accumulator, right)?);
                Ok((combine(&x_root, &x, &y_root, &y)?, x * y))
            }
        }
    }
    Ok(join(accumulator, members)?.0)
}

/// BatchDel (Definition 4): deletes `members` from `accumulator`, given the witness of each.
///
/// # Errors
///
/// As [`aggregate`].
pub fn batch_delete(
    accumulator: &Element,
    members: &[(Prime, Element)],
) -> Result<Deletion, WitnessError> {
    let intermediate = aggregate(accumulator, members)?;
    let primes: Vec<Prime> = members.iter().map(|(prime, _)| *prime).collect();
    Ok(Deletion {
        intermediate,
        proof: poe::prove(Tag::Delete, &intermediate, accumulator, &primes),
    })
}

/// Updates the witness of a member that stays when `spent` leave (Definition 7). `intermediate` is A′.
///
/// # Errors
///
/// If `member` is among `spent`, or its witness is not of the accumulator that they left.
pub fn after_delete(
    witness: &Element,
    member: &Prime,
    intermediate: &Element,
    spent: &[Prime],
) -> Result<Element, WitnessError> {
    shamir_trick(intermediate, spent, witness, &[*member])
}

/// Updates a member's witness when `added` join (Definition 7).
pub fn after_add(witness: &Element, added: &[Prime]) -> Element {
    witness.pow(added)
}

/// The witness of each of `added`, once they have all joined `intermediate` (Definition 7).
///
/// From [`Element::GENERATOR`], this gives every witness of a set, in n log n short powers.
pub fn for_added(intermediate: &Element, added: &[Prime]) -> Vec<Element> {
    if added.len() <= 1 {
        return vec![*intermediate; added.len()];
    }
    let (left, right) = added.split_at(added.len() / 2);
    let mut witnesses = for_added(&intermediate.pow(right), left);
    witnesses.extend(for_added(&intermediate.pow(left), right));
    witnesses
}
