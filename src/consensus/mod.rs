//! Bitcoin's consensus rules and the header tree, as pure code.
//!
//! Each rule cites its BIP, or the function of Bitcoin Core that has it. Each error's `reason` is the
//! string that Core gives for the same fault.

pub mod block;
pub mod deployments;
mod error;
pub mod filter;
pub mod header;
mod height;
mod hints;
pub mod inclusion;
pub mod locks;
mod params;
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
pub mod witness;

pub use error::{BlockError, HeaderError, ScriptFailure, TxError};
pub use height::Height;
pub use hints::Hints;
pub use params::{Deployment, Params, Start};
pub use secureprune_bitcoin::form::{Anchor, Block, Form};
pub use tree::{BlockId, Entry, HeaderRefusal, HeaderTree};

/// The most that a block may weigh (BIP141).
pub const MAX_BLOCK_WEIGHT: u64 = 4_000_000;
/// The most that a block's signature operations may cost (BIP141).
pub const MAX_BLOCK_SIGOPS_COST: u64 = 80_000;
/// How many blocks must follow a coinbase before it can be spent (Core's `COINBASE_MATURITY`).
pub const COINBASE_MATURITY: u32 = 100;
