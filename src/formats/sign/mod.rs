//! The one signer, for wallets and for keys that a caller gives.
//!
//! It works on the fields of a PSBT's input, and a raw transaction's inputs are read into such
//! fields. `layers` finds the script that checks the signatures, `signatures` makes them, with `joint`
//! for MuSig2. `assemble` builds the input from them, with `satisfy` for miniscript, and `check` has
//! Core's interpreter judge the result.

mod assemble;
mod check;
mod joint;
mod keyring;
mod layers;
mod raw;
mod roles;
mod satisfy;
mod signatures;
#[cfg(test)]
mod tests;

pub use assemble::Missing;
pub use check::check_signed;
pub use joint::Nonces;
pub use keyring::{Descriptors, InnerScripts, Keyring, Listed};
pub use raw::{combine_transactions, sign_transaction};
pub use roles::{SighashMismatch, Steps};
