//! Non-interactive proofs of exponentiation (NI-PoE): one element shows that u^x = w.
//!
//! The challenge ℓ is a prime drawn from u, w and a digest of x. The proof is Q = u^⌊x/ℓ⌋, and a
//! verifier checks Q^ℓ · u^(x mod ℓ) = w. That is two 256-bit powers, however long x is.

mod fold;

use rayon::prelude::*;
use rug::Integer;
use sha2::{Digest, Sha256};

pub use self::fold::Fold;
use crate::group::Element;
use crate::hash::tagged_hash;
use crate::prime::{Prime, to_prime};
use crate::{backend, product};

/// Claims in one task of [`verify_all`]: enough for their challenges to fill the vector lanes.
const BATCH: usize = 16;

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

fn challenge_seed(tag: Tag, base: &Element, result: &Element, digest: &[u8; 32]) -> [u8; 32] {
    tagged_hash(tag.name(), &[base.as_bytes(), result.as_bytes(), digest])
}

/// The challenge ℓ, where `digest` commits to the exponent.
pub fn challenge(tag: Tag, base: &Element, result: &Element, digest: &[u8; 32]) -> Prime {
    to_prime(&challenge_seed(tag, base, result, digest))
}

/// ⌊x/ℓ⌋, where x is `product`, the product of `primes`.
pub(crate) fn quotient(
    tag: Tag,
    base: &Element,
    result: &Element,
    primes: &[Prime],
    product: &Integer,
) -> Integer {
    if primes.is_empty() {
        return Integer::new();
    }
    Integer::from(product / &challenge(tag, base, result, &digest(primes)).to_integer())
}

/// Proves that `base` raised to the product of `primes` is `result`.
pub fn prove(tag: Tag, base: &Element, result: &Element, primes: &[Prime]) -> Element {
    backend::active().pow(
        base,
        &quotient(tag, base, result, primes, &product::of(primes)),
    )
}

/// Whether the claim's proof holds.
pub fn verify(claim: &Claim<'_>) -> bool {
    verify_batch(std::slice::from_ref(claim))[0]
}

/// [`verify`] of each claim, in order. The claims share the search for their challenges, and many
/// claims share all cores.
pub fn verify_all(claims: &[Claim<'_>]) -> Vec<bool> {
    if claims.len() <= BATCH {
        return verify_batch(claims);
    }
    claims
        .par_chunks(BATCH)
        .flat_map_iter(verify_batch)
        .collect()
}

fn verify_batch(claims: &[Claim<'_>]) -> Vec<bool> {
    // With no primes and Q = 1, the equation reads u = w for any challenge.
    let mut verdicts: Vec<bool> = claims
        .iter()
        .map(|claim| claim.base == claim.result)
        .collect();
    let needs_challenge =
        |(_, claim): &(usize, &Claim<'_>)| !claim.primes.is_empty() || claim.proof != Element::ONE;
    let open = claims.iter().enumerate().filter(needs_challenge);

    let seed = |(_, claim): (usize, &Claim<'_>)| {
        challenge_seed(claim.tag, &claim.base, &claim.result, &digest(claim.primes))
    };
    let seeds: Vec<[u8; 32]> = open.clone().map(seed).collect();
    for ((index, claim), challenge) in open.zip(backend::active().to_primes(&seeds)) {
        let verifier = Verifier {
            base: claim.base,
            result: claim.result,
            challenge,
        };
        let mut fold = verifier.fold();
        claim.primes.iter().for_each(|prime| fold.push(prime));
        verdicts[index] = verifier.verify(&fold, &claim.proof);
    }
    verdicts
}

/// Checks a proof whose primes arrive in parts, in any order and on any thread.
///
/// ```
/// use secureprune_accumulator::poe::{self, Tag, Verifier};
/// use secureprune_accumulator::{Element, to_primes};
///
/// let primes = to_primes(&[[1; 32], [2; 32], [3; 32]]);
/// let (g, result) = (Element::GENERATOR, Element::GENERATOR.pow(&primes));
/// let proof = poe::prove(Tag::Snapshot, &g, &result, &primes);
///
/// let verifier = Verifier::new(Tag::Snapshot, &g, &result, &poe::digest(&primes));
/// let mut whole = verifier.fold();
/// for part in primes.chunks(2).rev() {
///     let mut fold = verifier.fold();
///     part.iter().for_each(|prime| fold.push(prime));
///     whole.merge(&fold);
/// }
/// assert!(verifier.verify(&whole, &proof));
/// ```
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
        Fold::new(&self.challenge)
    }

    /// Whether `proof` holds for the primes in `fold`. One fold can be tried with many proofs.
    pub fn verify(&self, fold: &Fold, proof: &Element) -> bool {
        fold.finish(&self.challenge).is_some_and(|remainder| {
            let terms = [
                (proof, &self.challenge.to_integer()),
                (&self.base, &remainder),
            ];
            backend::active().pow_product(&terms) == self.result
        })
    }
}
