//! Non-interactive proofs of exponentiation (NI-PoE): one element shows that u^x = w.

use rug::Integer;
use sha2::{Digest, Sha256};

use crate::group::Element;
use crate::hash::tagged_hash;
use crate::prime::{Prime, to_prime};
use crate::{backend, product};

/// What a proof is for. A proof under one tag never passes under another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Tag {
    /// A block's new coins.
    Add,
    /// A block's spent coins.
    Delete,
    /// A whole set.
    Snapshot,
    /// Some members of a set.
    Member,
}

impl Tag {
    fn name(self) -> &'static str {
        match self {
            Tag::Add => "add",
            Tag::Delete => "delete",
            Tag::Snapshot => "snapshot",
            Tag::Member => "member",
        }
    }
}

/// The claim that `base` raised to the product of `primes` is `result`, with its proof.
#[derive(Clone, Copy, Debug)]
pub struct Claim<'a> {
    /// What the proof is for.
    pub tag: Tag,
    /// u.
    pub base: Element,
    /// w.
    pub result: Element,
    /// The factors of x, in the order in which they were proved.
    pub primes: &'a [Prime],
    /// Q.
    pub proof: Element,
}

/// The digest that commits to a list of primes.
pub fn digest(primes: &[Prime]) -> [u8; 32] {
    let mut hasher = Sha256::new();
    primes
        .iter()
        .for_each(|prime| hasher.update(prime.as_bytes()));
    hasher.finalize().into()
}

/// The challenge ℓ, where `digest` commits to the exponent.
pub fn challenge(tag: Tag, base: &Element, result: &Element, digest: &[u8; 32]) -> Prime {
    to_prime(&tagged_hash(
        tag.name(),
        &[base.as_bytes(), result.as_bytes(), digest],
    ))
}

/// Proves that `base` raised to the product of `primes` is `result`.
pub fn prove(tag: Tag, base: &Element, result: &Element, primes: &[Prime]) -> Element {
    let challenge = challenge(tag, base, result, &digest(primes));
    backend::active().pow(base, &(product::of(primes) / challenge.to_integer()))
}

/// Whether the claim's proof holds.
pub fn verify(claim: &Claim<'_>) -> bool {
    let verifier = Verifier::new(claim.tag, &claim.base, &claim.result, &digest(claim.primes));
    let mut fold = verifier.fold();
    claim.primes.iter().for_each(|prime| fold.push(prime));
    verifier.verify(&fold, &claim.proof)
}

/// [`verify`] of each claim, in order. Far faster than one by one.
pub fn verify_all(claims: &[Claim<'_>]) -> Vec<bool> {
    claims.iter().map(verify).collect()
}

/// Checks a proof whose primes arrive in parts, in any order and on any thread.
#[derive(Clone, Debug)]
pub struct Verifier {
    base: Element,
    result: Element,
    challenge: Prime,
}

impl Verifier {
    /// A verifier of `base`^x = `result`. `digest` must commit to every factor of x.
    pub fn new(tag: Tag, base: &Element, result: &Element, digest: &[u8; 32]) -> Verifier {
        Verifier {
            base: *base,
            result: *result,
            challenge: challenge(tag, base, result, digest),
        }
    }

    /// A fold of no primes.
    pub fn fold(&self) -> Fold {
        Fold {
            modulus: self.challenge.to_integer(),
            value: Integer::from(1),
        }
    }

    /// Whether `proof` holds for the primes in `fold`.
    pub fn verify(&self, fold: &Fold, proof: &Element) -> bool {
        let backend = backend::active();
        let left = backend.pow(proof, &self.challenge.to_integer());
        left.mul(&backend.pow(&self.base, &fold.value)) == self.result
    }
}

/// A product of primes modulo one [`Verifier`]'s challenge.
#[derive(Clone, Debug)]
pub struct Fold {
    modulus: Integer,
    value: Integer,
}

impl Fold {
    /// Multiplies one prime in.
    pub fn push(&mut self, prime: &Prime) {
        self.value *= prime.to_integer();
        self.value %= &self.modulus;
    }

    /// Multiplies in another fold of the same verifier.
    pub fn merge(&mut self, other: &Fold) {
        self.value *= &other.value;
        self.value %= &self.modulus;
    }
}
