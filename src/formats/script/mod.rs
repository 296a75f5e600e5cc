//! Output scripts: their kinds, and how Bitcoin Core describes them.

mod describe;
mod kind;

pub use describe::{AddressDetails, ScriptInfo, ScriptType, asm};
pub use kind::{ANCHOR, ScriptKind, classify};
