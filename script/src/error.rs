//! Why an input does not pass.

use std::ffi::c_int;
use std::fmt;

use crate::ffi;

/// Why an input does not pass. A fault of its scripts prints as Core's `ScriptErrorString` does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ScriptError(pub(crate) c_int);

impl ScriptError {
    /// An operation found too few items on the stack.
    pub const INVALID_STACK_OPERATION: Self = Self(18);
    /// A signature that fails is not empty (BIP146).
    pub const SIG_NULLFAIL: Self = Self(32);
    /// The transaction has no input at that index.
    pub const NO_SUCH_INPUT: Self = Self(-1);
    /// A flag comes without one that it builds on, such as `WITNESS` without `P2SH`.
    pub const INCOHERENT_FLAGS: Self = Self(-2);
    /// The bytes are not one transaction with an input for each spent output.
    pub const MALFORMED_TRANSACTION: Self = Self(-3);
}

impl fmt::Display for ScriptError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NO_SUCH_INPUT => f.write_str("Input index out of range"),
            Self::INCOHERENT_FLAGS => f.write_str("Invalid combination of script flags"),
            Self::MALFORMED_TRANSACTION => f.write_str("Malformed transaction or spent outputs"),
            Self(code) => f.write_str(&ffi::describe(code)),
        }
    }
}

impl fmt::Debug for ScriptError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ScriptError({self})")
    }
}

impl std::error::Error for ScriptError {}
