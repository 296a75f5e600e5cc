//! The two forms of a securePrune chain.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Where a block carries its accumulator: the node's `-commitment`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Commitment {
    /// In an extended header, which only securePrune reads.
    #[default]
    Header,
    /// In a coinbase output of a plain Bitcoin block, so Bitcoin Core can be a peer.
    ///
    /// A node that joins from a snapshot trusts that most of the hash power enforces the rule.
    Coinbase,
}

impl Commitment {
    pub(crate) fn flag(self) -> String {
        format!("-commitment={self}")
    }
}

impl fmt::Display for Commitment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Header => "header",
            Self::Coinbase => "coinbase",
        })
    }
}
