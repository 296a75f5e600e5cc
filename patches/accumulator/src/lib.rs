#![doc = include_str!("../README.md")]

mod backend;
mod group;
mod hash;
mod parallel;
pub mod poe;
mod power;
mod prime;
mod product;
mod proofs;
mod prover;
#[cfg(test)]
mod testing;
pub mod witness;

pub use backend::backend_name;
pub use group::{Element, ElementError};
pub use hash::{TaggedHasher, tagged_hash};
pub use prime::{Prime, to_prime, to_primes};
pub use product::{NotInSet, Product};
pub use proofs::{Absence, Membership, Transition};
pub use prover::{ProveError, Prover};
