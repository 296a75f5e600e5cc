//! Output scripts: their kinds, and how Bitcoin Core describes them.

mod describe;
mod kind;

pub use describe::{
    AddressDetails, SIGHASH_TYPES, ScriptInfo, ScriptType, asm, is_signature, sighash_name,
};
pub use kind::{ANCHOR, ScriptKind, classify};
