//! Bitcoin Core's script interpreter, with its policy flags and its error messages.
//!
//! The build compiles Core's `VerifyScript` and what that needs, and no more of Core.
//!
//! ```
//! use bitcoin::{Transaction, TxIn, absolute, consensus, transaction};
//! use secureprune_script::{Flags, SpentOutput, Verifier};
//!
//! let tx = Transaction {
//!     version: transaction::Version::TWO,
//!     lock_time: absolute::LockTime::ZERO,
//!     input: vec![TxIn::default()],
//!     output: vec![],
//! };
//! // OP_NOP4 OP_TRUE
//! let spent = SpentOutput { value: 1000, script_pubkey: &[0xb3, 0x51] };
//! let verifier = Verifier::new(&consensus::serialize(&tx), [spent])?;
//!
//! assert_eq!(verifier.verify(0, Flags::CONSENSUS), Ok(()));
//! let error = verifier.verify(0, Flags::standard()).unwrap_err();
//! assert_eq!(error.to_string(), "NOPx reserved for soft-fork upgrades");
//! # Ok::<(), secureprune_script::ScriptError>(())
//! ```

mod error;
#[allow(unsafe_code)]
mod ffi;
mod flags;
mod verifier;

pub use error::ScriptError;
pub use flags::Flags;
pub use verifier::{SpentOutput, Verifier};
