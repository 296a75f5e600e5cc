//! The light client: it keeps the 80-byte headers, and checks coin proofs against them.
//!
//! It uses blocking sockets and a thread for each peer. Several commands may share a directory
//! at once, so that `check` and `verify` work beside a client that is following the chain.

mod client;
mod directory;
mod follow;
mod form;
mod headers;
mod peer;
pub mod proof_file;
mod report;
mod statement;
#[cfg(test)]
mod tests;
mod watch_list;

pub use client::{Client, Wanted};
pub use follow::follow;
