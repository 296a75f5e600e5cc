//! `simulate`, `emulate`, `confirmations`, and what `compare` does without Bitcoin Core.

#[path = "../common/mod.rs"]
pub mod common;

mod compare;
mod confirmations;
mod emulate;
mod simulate;
