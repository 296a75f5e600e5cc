//! The lines of the `keys` file. Format 2 adds encryption and `avoid_reuse`.

use std::collections::BTreeMap;

use bitcoin::ScriptBuf;
use serde::{Deserialize, Serialize};

use super::keychain::HdKey;
use super::vault::{Sealed, Vault};
use crate::wallet::journal::Record;

/// A later one overrides an earlier one about the same thing.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::wallet) enum KeyRecord {
    Wallet {
        watch_only: bool,
        /// It was asked to make no keys of its own.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        blank: Option<bool>,
    },
    Descriptor {
        /// With its private keys, unless there is a `secret`.
        text: String,
        timestamp: u64,
        active: bool,
        internal: bool,
        start: u32,
        /// Zero for a descriptor of the wallet's own seed.
        end: u32,
        next: u32,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        secret: Option<Secret>,
        /// It came as a part of a `combo`.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        combo: bool,
    },
    /// The keychain at this position has handed out every index below `next`.
    Issued {
        keychain: usize,
        next: u32,
        /// It watches at least the indexes below this.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        end: Option<u32>,
    },
    Label {
        script: ScriptBuf,
        label: String,
    },
    AvoidReuse(bool),
    Vault(Vault),
    /// The public descriptors of single indexes, where a locked wallet cannot derive them.
    Derived {
        keychain: usize,
        texts: BTreeMap<u32, String>,
    },
}

/// The private side of a descriptor in an encrypted wallet.
#[derive(Serialize, Deserialize)]
pub(in crate::wallet) struct Secret {
    /// The text with its private keys, bound to the public text.
    pub(super) text: Sealed,
    /// The public text hides these behind their last hardened step.
    pub(super) hd_keys: Vec<HdKey>,
}

impl Record for KeyRecord {
    const KIND: &str = "keys";
    const VERSION: u32 = 2;

    fn version(&self) -> u32 {
        match self {
            Self::Descriptor { secret, .. } => 1 + u32::from(secret.is_some()),
            Self::Wallet { .. } | Self::Issued { .. } | Self::Label { .. } => 1,
            Self::AvoidReuse(_) | Self::Vault(_) | Self::Derived { .. } => 2,
        }
    }
}
