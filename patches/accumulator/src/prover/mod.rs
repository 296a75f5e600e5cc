//! Everything that needs the whole set: deletions, and proofs about the set.

mod engine;
mod file;
mod table;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::PathBuf;

use rug::Integer;

use self::engine::Engine;
use crate::backend::{self, Backend, dispatch};
use crate::group::{Element, to_be_bytes};
use crate::poe::{self, Tag};
use crate::power::buckets::{self, Temporary};
use crate::prime::{PRIME_BITS, Prime};
use crate::product::{self, NotInSet, Product};
use crate::proofs::{Absence, Membership, Transition};

/// Up to this many primes in a step, separate powers beat a table of squarings of A′.
const FEW_PRIMES: usize = 3;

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
///
/// It keeps a table of squarings of g, which depends on no set. With the table, a power costs 20 to
/// 30 products a member, on all cores; without it, about 300 on one. A call that finds the table too
/// short first extends it, at the price of one plain power. Nothing is built, read or written until
/// a call needs the table, and dropping the prover stops its background thread.
pub struct Prover {
    backend: Backend,
    engine: Engine,
}

/// The most bits in a product of so many primes.
fn length_of(members: u64) -> usize {
    usize::try_from(members)
        .unwrap_or(usize::MAX)
        .saturating_mul(PRIME_BITS)
}

impl Prover {
    /// A prover that keeps its table in memory only.
    pub fn new() -> Prover {
        Prover::with(backend::active(), None)
    }

    /// A prover that also keeps its table in the file at `path`, at 16.5 bytes a member.
    ///
    /// The file is a cache. A part that fails its checksum is rebuilt; if the file cannot be read or
    /// written, the prover logs a warning through `tracing` and works from memory.
    pub fn open(path: impl Into<PathBuf>) -> Prover {
        Prover::with(backend::active(), Some(path.into()))
    }

    fn with(backend: Backend, path: Option<PathBuf>) -> Prover {
        Prover {
            backend,
            engine: Engine::new(backend, path),
        }
    }

    /// Starts growing the table for a set of `members` in the background, and returns at once.
    pub fn prepare(&self, members: u64) {
        self.engine.prepare(length_of(members));
    }

    /// Grows the table for a set of `members`, and returns when that is done.
    pub fn warm_up(&self, members: u64) {
        self.engine.warm_up(length_of(members));
    }

    /// The bytes of memory that the table takes now.
    pub fn table_memory(&self) -> usize {
        self.engine.memory()
    }

    /// The accumulator of `set`.
    pub fn accumulate(&self, set: &Product) -> Element {
        self.engine.pow(set.value())
    }

    /// Proves g^P = `result`, where `digest` commits to every member of `set`.
    pub fn prove_set(
        &self,
        set: &Product,
        result: &Element,
        tag: Tag,
        digest: &[u8; 32],
    ) -> Element {
        buckets::to_the_end(|stop| self.prove_set_unless(set, result, tag, digest, stop))
    }

    /// [`Prover::prove_set`], which gives up once `stop` returns true. It asks many times a second
    /// while it grows the table or raises g, on any of its threads.
    pub fn prove_set_unless(
        &self,
        set: &Product,
        result: &Element,
        tag: Tag,
        digest: &[u8; 32],
        stop: impl Fn() -> bool + Sync,
    ) -> Option<Element> {
        if stop() {
            return None;
        }
        let challenge = poe::challenge(tag, &Element::GENERATOR, result, digest);
        let quotient = Integer::from(set.value() / &challenge.to_integer());
        self.engine.pow_unless(&quotient, &stop)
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
        let transition =
            self.finish_transition(set.as_deref(), previous, intermediate, spent, added);
        if let Some(set) = set {
            set.insert(added);
        }
        Ok(transition)
    }

    /// The second half of [`Prover::transition`], for a caller who has `intermediate`: the accumulator
    /// without `spent`. `rest`, its set, is optional and speeds up small ones.
    ///
    /// Most of this runs on one thread, so it is the time to give the other cores other work.
    pub fn finish_transition(
        &self,
        rest: Option<&Product>,
        previous: &Element,
        intermediate: Element,
        spent: &[Prime],
        added: &[Prime],
    ) -> Transition {
        let prove = |pow: &dyn Fn(&Integer) -> Element| {
            let (leaving, joining) = (product::of(spent), product::of(added));
            let proof = |tag, result, primes, product| {
                pow(&poe::quotient(tag, &intermediate, result, primes, product))
            };
            let accumulator = pow(&joining);
            Transition {
                intermediate,
                accumulator,
                delete_proof: proof(Tag::Delete, previous, spent, &leaving),
                add_proof: proof(Tag::Add, &accumulator, added, &joining),
            }
        };

        // All three powers have the base A′, which is also g to the product of what is left.
        let (spent_length, added_length) = (spent.len() * PRIME_BITS, added.len() * PRIME_BITS);
        let lengths = [added_length, added_length, spent_length];
        if spent.len() + added.len() <= FEW_PRIMES {
            prove(&|exponent| self.backend.pow(&intermediate, exponent))
        } else if let Some(rest) = rest.filter(|rest| self.is_cheaper_from_g(rest, lengths)) {
            prove(&|exponent| self.engine.pow(&product::times(rest.value(), exponent)))
        } else {
            dispatch!(self.backend, |math| {
                let table = Temporary::new(math, &intermediate, spent_length.max(added_length));
                prove(&|exponent| table.pow(exponent))
            })
        }
    }

    /// Whether powers of the accumulator of `rest`, with exponents of these `lengths`, take less time
    /// from g's table than from squarings of their own, which only one core can do.
    fn is_cheaper_from_g(&self, rest: &Product, lengths: [usize; 3]) -> bool {
        let longest = lengths.into_iter().fold(0, usize::max);
        let stride = buckets::temporary_stride(longest);
        let lengths = lengths.into_iter().filter(|&length| length > 0);
        let own: usize = lengths
            .clone()
            .map(|length| dispatch!(self.backend, |math| buckets::cost(math, stride, length)))
            .sum();
        let from_g: Option<usize> = lengths
            .map(|length| self.engine.cost(length_of(rest.len()) + length))
            .sum();
        from_g.is_some_and(|from_g| from_g < own + longest * crate::parallel::threads())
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
        let residue = Integer::from(product % &modulus);
        let exponent = residue
            .invert(&modulus)
            .map_err(|_| ProveError::InSet(*prime))?;
        let quotient = (Integer::from(product * &exponent) - 1u32).div_exact(&modulus);
        Ok(Absence {
            exponent: to_be_bytes(&exponent),
            witness: self.engine.pow(&quotient).inverse(),
        })
    }
}

impl Default for Prover {
    fn default() -> Prover {
        Prover::new()
    }
}

impl fmt::Debug for Prover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Prover")
            .field("table_memory", &self.table_memory())
            .finish_non_exhaustive()
    }
}
