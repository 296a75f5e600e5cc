//! Output scripts: their kinds, and how Bitcoin Core describes them.

mod describe;
mod kind;

pub use describe::{address_details, asm, script_pubkey};
pub use kind::{ANCHOR, ScriptKind, classify};
