//! What a prover hands out about a set, and the checks that need only its accumulator.

use crate::backend;
use crate::group::{Element, from_be_bytes};
use crate::poe::{self, Claim, Tag};
use crate::prime::Prime;

/// One step of an accumulator: some members leave, then others join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transition {
    /// A′, the accumulator without the members that leave.
    pub intermediate: Element,
    /// The accumulator after the step.
    pub accumulator: Element,
    /// π_d: A′ raised to the leaving primes is the previous accumulator.
    pub delete_proof: Element,
    /// π_a: A′ raised to the joining primes is the new accumulator.
    pub add_proof: Element,
}

impl Transition {
    /// The two claims of the step, deletion first, for [`poe::verify_all`].
    pub fn claims<'a>(
        &self,
        previous: &Element,
        spent: &'a [Prime],
        added: &'a [Prime],
    ) -> [Claim<'a>; 2] {
        let claim = |tag, result, primes, proof| Claim {
            tag,
            base: self.intermediate,
            result,
            primes,
            proof,
        };
        [
            claim(Tag::Delete, *previous, spent, self.delete_proof),
            claim(Tag::Add, self.accumulator, added, self.add_proof),
        ]
    }

    /// Whether both proofs hold.
    pub fn verify(&self, previous: &Element, spent: &[Prime], added: &[Prime]) -> bool {
        poe::verify_all(&self.claims(previous, spent, added)) == [true; 2]
    }
}

/// Shows that some primes are all in a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Membership {
    /// W, the accumulator of the set without them.
    pub witness: Element,
    /// Q: W raised to their product is the set's accumulator.
    pub proof: Element,
}

impl Membership {
    /// Whether this shows that `primes`, in the order proved, are in the set of `accumulator`.
    ///
    /// The primes must come from [`to_prime`](crate::to_prime), not from a stranger's hints.
    pub fn verify(&self, accumulator: &Element, primes: &[Prime]) -> bool {
        poe::verify(&Claim {
            tag: Tag::Member,
            base: self.witness,
            result: *accumulator,
            primes,
            proof: self.proof,
        })
    }
}

/// Shows that a prime U is not in a set: A^a · B^U = g.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Absence {
    /// a, big-endian and below U.
    pub exponent: [u8; 32],
    /// B.
    pub witness: Element,
}

impl Absence {
    /// Whether this shows that `prime` is not in the set of `accumulator`.
    ///
    /// The prime must come from [`to_prime`](crate::to_prime), not from a stranger's hint.
    pub fn verify(&self, accumulator: &Element, prime: &Prime) -> bool {
        let terms = [
            (accumulator, &from_be_bytes(&self.exponent)),
            (&self.witness, &prime.to_integer()),
        ];
        self.exponent < *prime.as_bytes()
            && backend::active().pow_product(&terms) == Element::GENERATOR
    }
}
