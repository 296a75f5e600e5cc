//! `simulate`, `confirmations`, and what `compare` does without Bitcoin Core.

#[path = "../common/mod.rs"]
pub mod common;

mod confirmations;
mod simulate;
