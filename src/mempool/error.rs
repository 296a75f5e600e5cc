//! Why the pool refuses a transaction.

use std::borrow::Cow;
use std::fmt;

use bitcoin::OutPoint;

use crate::base::disk::StoreError;
use crate::consensus::{ScriptFailure, TxError};

// The reasons for which a child's fee can make up.
pub(super) const BELOW_FLOOR: &str = "mempool min fee not met";
pub(super) const BELOW_RELAY_FEE: &str = "min relay fee not met";
pub(super) const OUTBID: &str = "insufficient fee";
pub(super) const OUTBID_BY_SIBLING: &str = "insufficient fee (including sibling eviction)";
pub(super) const NO_IMPROVEMENT: &str = "replacement-failed";
const FULL: &str = "mempool full";

/// A refusal. It prints as Core's does: the reason, then any details after a comma.
#[derive(Debug, thiserror::Error)]
pub enum Reject {
    /// No block could hold it. A peer that relays this is at fault.
    Invalid(TxError),
    /// A script fails under the policy flags. A block might still hold it, so no peer is at fault.
    Script(#[from] Box<ScriptFailure>),
    /// It is a coinbase. A peer that relays this is at fault.
    Coinbase,
    /// These inputs are unknown or spent: an orphan, if its parents are still to come.
    MissingInputs(Vec<OutPoint>),
    /// The pool has it, with the same witness or another.
    InMempool { same_witness: bool },
    /// The chain has it: one of its outputs is a coin.
    Confirmed,
    /// It pays more than the caller's `max_fee_rate`.
    FeeTooHigh,
    /// It is not wanted here and now: a lock, standardness, fees or limits.
    Policy {
        reason: &'static str,
        details: String,
    },
    /// Its inputs could not be read, which says nothing about it.
    Store(#[from] StoreError),
}

impl Reject {
    pub(super) fn policy(reason: &'static str) -> Self {
        Self::detailed(reason, String::new())
    }

    pub(super) fn detailed(reason: &'static str, details: String) -> Self {
        Self::Policy { reason, details }
    }

    /// It was added, and then dropped to bring the pool under its cap.
    pub fn evicted() -> Self {
        Self::policy(FULL)
    }

    /// Whether it might pass in a package: with a child that pays for it, or with its parents.
    pub fn may_pass_in_package(&self) -> bool {
        matches!(
            self,
            Self::MissingInputs(_)
                | Self::Policy {
                    reason: BELOW_FLOOR
                        | BELOW_RELAY_FEE
                        | OUTBID
                        | OUTBID_BY_SIBLING
                        | NO_IMPROVEMENT
                        | FULL,
                    ..
                }
        )
    }

    /// Core's reject string.
    pub fn reason(&self) -> Cow<'static, str> {
        let reason = match self {
            Self::Invalid(error) => return error.reason(),
            Self::Script(failure) => {
                return format!("mempool-script-verify-flag-failed ({})", failure.message).into();
            }
            Self::Coinbase => "coinbase",
            Self::MissingInputs(_) => "bad-txns-inputs-missingorspent",
            Self::InMempool { same_witness: true } => "txn-already-in-mempool",
            Self::InMempool { .. } => "txn-same-nonwitness-data-in-mempool",
            Self::Confirmed => "txn-already-known",
            Self::FeeTooHigh => "max-fee-exceeded",
            Self::Policy { reason, .. } => reason,
            Self::Store(_) => "storage-error",
        };
        reason.into()
    }
}

impl fmt::Display for Reject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason())?;
        match self {
            Self::Invalid(TxError::InputsBelowOutputs { inputs, outputs }) => {
                let [inputs, outputs] = [*inputs, *outputs].map(super::format_money);
                write!(f, ", value in ({inputs}) < value out ({outputs})")
            }
            Self::Invalid(error @ TxError::ImmatureCoinbase { .. }) => write!(f, ", {error}"),
            Self::Script(failure) => write!(f, ", {failure}"),
            Self::Policy { details, .. } if !details.is_empty() => write!(f, ", {details}"),
            Self::Store(error) => write!(f, ", {error}"),
            _ => Ok(()),
        }
    }
}

impl From<TxError> for Reject {
    fn from(error: TxError) -> Self {
        Self::Invalid(error)
    }
}
