//! The rules that scripts are run under.

use std::ops::BitOr;

use crate::ffi;

/// A set of Core's `SCRIPT_VERIFY_*` flags.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Flags(u64);

impl Flags {
    /// Bitcoin's first rules.
    pub const NONE: Self = Self(0);
    /// Pay to script hash (BIP16).
    pub const P2SH: Self = Self(1 << 0);
    /// Strict DER signatures (BIP66).
    pub const DERSIG: Self = Self(1 << 2);
    /// An empty dummy argument for `OP_CHECKMULTISIG` (BIP147).
    pub const NULLDUMMY: Self = Self(1 << 4);
    /// `OP_CHECKLOCKTIMEVERIFY` (BIP65).
    pub const CHECKLOCKTIMEVERIFY: Self = Self(1 << 9);
    /// `OP_CHECKSEQUENCEVERIFY` (BIP112).
    pub const CHECKSEQUENCEVERIFY: Self = Self(1 << 10);
    /// Segregated witness (BIP141). It needs [`Self::P2SH`].
    pub const WITNESS: Self = Self(1 << 11);
    /// Taproot and tapscript (BIP341, BIP342).
    pub const TAPROOT: Self = Self(1 << 17);
    /// Every soft fork through taproot.
    pub const CONSENSUS: Self = Self(
        Self::P2SH.0
            | Self::DERSIG.0
            | Self::NULLDUMMY.0
            | Self::CHECKLOCKTIMEVERIFY.0
            | Self::CHECKSEQUENCEVERIFY.0
            | Self::WITNESS.0
            | Self::TAPROOT.0,
    );

    /// What Core's mempool asks for: its `STANDARD_SCRIPT_VERIFY_FLAGS`.
    pub fn standard() -> Self {
        Self(ffi::standard_flags())
    }

    /// The flags that Core numbers so. Bits that it does not know have no effect.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The flags as Core numbers them.
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// These flags, less those in `other`.
    #[must_use]
    pub const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
