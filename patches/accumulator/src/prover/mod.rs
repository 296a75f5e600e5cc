//! Everything that needs the whole set: deletions, and proofs about the set.

use std::path::PathBuf;

use rug::Integer;

use crate::backend;
use crate::group::{Element, to_be_bytes};
use crate::poe::{self, Tag};
use crate::prime::Prime;
use crate::product::{NotInSet, Product};
use crate::proofs::{Absence, Membership, Transition};

/// Why a proof cannot be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProveError {
    /// A prime to delete, or to prove present, is not in the set.
    #[error(transparent)]
    NotInSet(#[from] NotInSet),
    /// The prime to prove absent is in the set.
    #[error("prime {0} is in the set")]
    InSet(Prime),
    /// A transition deletes members, but came without the set.
    #[error("deleting from an accumulator needs the product of its set")]
    SetNeeded,
}

/// Raises g to the product of a set. One prover serves any sets, on any number of threads at once.
#[derive(Debug, Default)]
pub struct Prover {}

impl Prover {
    /// A prover that keeps its table in memory only.
    pub fn new() -> Prover {
        Prover {}
    }

    /// A prover that keeps its table in the file at `path`.
    pub fn open(_path: impl Into<PathBuf>) -> Prover {
        Prover {}
    }

    /// Starts growing the table for a set of `members` in the background, and returns at once.
    pub fn prepare(&self, _members: u64) {}

    /// The accumulator of `set`.
    pub fn accumulate(&self, set: &Product) -> Element {
        self.power(&set.value())
    }

    /// Proves g^P = `result`, where `digest` commits to every member of `set`.
    pub fn prove_set(
        &self,
        set: &Product,
        result: &Element,
        tag: Tag,
        digest: &[u8; 32],
    ) -> Element {
        let challenge = poe::challenge(tag, &Element::GENERATOR, result, digest);
        self.power(&(&*set.value() / challenge.to_integer()))
    }

    /// Deletes `spent` from the accumulator `previous`, adds `added`, and proves both steps.
    ///
    /// `set` is the set of `previous`, and becomes the set after the step; pass a clone to keep the
    /// old one. A step that deletes nothing needs no set.
    ///
    /// # Errors
    ///
    /// If `spent` is not empty and `set` is missing or lacks one of them. The set is then unchanged.
    pub fn transition(
        &self,
        mut set: Option<&mut Product>,
        previous: &Element,
        spent: &[Prime],
        added: &[Prime],
    ) -> Result<Transition, ProveError> {
        let intermediate = if spent.is_empty() {
            *previous
        } else {
            let set = set.as_deref_mut().ok_or(ProveError::SetNeeded)?;
            set.remove(spent)?;
            self.accumulate(set)
        };
        if let Some(set) = set {
            set.insert(added);
        }
        let accumulator = intermediate.pow(added);
        Ok(Transition {
            intermediate,
            accumulator,
            delete_proof: poe::prove(Tag::Delete, &intermediate, previous, spent),
            add_proof: poe::prove(Tag::Add, &intermediate, &accumulator, added),
        })
    }

    /// Proves that `primes` are in `set`, whose accumulator is `accumulator`.
    ///
    /// # Errors
    ///
    /// If one of them is not, or is named twice.
    pub fn prove_membership(
        &self,
        set: &Product,
        accumulator: &Element,
        primes: &[Prime],
    ) -> Result<Membership, ProveError> {
        let mut rest = set.clone();
        rest.remove(primes)?;
        let witness = self.accumulate(&rest);
        Ok(Membership {
            witness,
            proof: poe::prove(Tag::Member, &witness, accumulator, primes),
        })
    }

    /// Proves that `prime` is not in `set`.
    ///
    /// # Errors
    ///
    /// If it is.
    pub fn prove_absence(&self, set: &Product, prime: &Prime) -> Result<Absence, ProveError> {
        let (product, modulus) = (set.value(), prime.to_integer());
        let residue = Integer::from(&*product % &modulus);
        let exponent = residue
            .invert(&modulus)
            .map_err(|_| ProveError::InSet(*prime))?;
        let quotient = (Integer::from(&*product * &exponent) - 1u32).div_exact(&modulus);
        Ok(Absence {
            exponent: to_be_bytes(&exponent),
            witness: self.power(&quotient).inverse(),
        })
    }

    fn power(&self, exponent: &Integer) -> Element {
        backend::active().pow(&Element::GENERATOR, exponent)
    }
}
