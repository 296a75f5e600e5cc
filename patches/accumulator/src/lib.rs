//! An RSA accumulator with proofs of exponentiation and a fast prover.

mod backend;
mod group;
mod hash;
pub mod poe;
mod prime;
mod product;
mod proofs;
mod prover;

pub use group::{Element, ElementError};
pub use hash::{TaggedHasher, tagged_hash};
pub use prime::{Prime, to_prime, to_primes};
pub use product::{NotInSet, Product};
pub use proofs::{Absence, Membership, Transition};
pub use prover::{ProveError, Prover};
