//! Bitcoin's consensus rules on regtest, as pure functions.
//!
//! Every soft fork through taproot is active from height 1. Each error's `reason` is the string
//! that Bitcoin Core gives for the same fault.

pub mod block;
mod error;
pub mod header;
pub mod locks;
pub mod primes;
mod recent;
pub mod scripts;
pub mod sigops;
#[cfg(test)]
mod tests;
pub mod transaction;
mod tree;
#[cfg(test)]
mod tree_tests;

pub use error::{BlockError, HeaderError, ScriptFailure, TxError};
pub use tree::{BlockId, Entry, HeaderRefusal, HeaderTree};

/// The most that a block may weigh (BIP141).
pub const MAX_BLOCK_WEIGHT: u64 = 4_000_000;
/// The most that a block's signature operations may cost (BIP141).
pub const MAX_BLOCK_SIGOPS_COST: u64 = 80_000;
/// How many blocks must follow a coinbase before it can be spent.
pub const COINBASE_MATURITY: u32 = 100;
