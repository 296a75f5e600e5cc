//! What can go wrong while driving nodes.

use std::io;
use std::path::Path;
use std::process::ExitStatus;
use std::time::Duration;

use bitcoin::Amount;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, with its cause in its message.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The node answered a call with a JSON-RPC error.
    #[error("{method} failed: {message} (code {code})")]
    Rpc {
        /// The method that was called.
        method: String,
        /// Bitcoin Core's code for the error.
        code: i64,
        /// The node's message.
        message: String,
    },
    /// The node refused the credentials.
    #[error("{url} refused the RPC password or cookie")]
    Unauthorized {
        /// The node's address.
        url: String,
    },
    /// The node could not be reached, or hung up.
    #[error("no answer from {url}: {cause}")]
    Unreachable {
        /// The node's address.
        url: String,
        /// What the transport reported.
        cause: String,
    },
    /// The answer was not what the method promises.
    #[error("unexpected answer to {method}: {cause}")]
    Answer {
        /// The method that was called.
        method: String,
        /// What is wrong with the answer.
        cause: String,
    },
    /// A node ended while it was expected to run.
    #[error("the node ended ({status}); its log ends:\n{log}")]
    Exited {
        /// How it ended.
        status: ExitStatus,
        /// The last lines that it wrote.
        log: String,
    },
    /// A condition did not come true in time.
    #[error("gave up after {} s waiting for {what}", .after.as_secs())]
    Timeout {
        /// The condition, and what was last seen.
        what: String,
        /// How long the wait was.
        after: Duration,
    },
    /// The spendable coins do not cover a payment.
    #[error("the payment needs {needed} but only {available} is spendable")]
    Funds {
        /// The amount, fee included.
        needed: Amount,
        /// What could be spent.
        available: Amount,
    },
    /// No amount of mining lets the faucet pay.
    #[error(
        "the faucet has run short: {needed} is needed, and its coins and all block rewards to \
         come make {available}. The regtest subsidy halves every 150 blocks"
    )]
    FaucetDry {
        /// The amount, fee included.
        needed: Amount,
        /// The most that it could ever pay.
        available: Amount,
    },
    /// The operating system refused something.
    #[error("cannot {action}: {cause}")]
    Io {
        /// What was tried.
        action: String,
        /// What the system reported.
        cause: io::Error,
    },
    /// Docker is missing, or has refused something.
    #[error("Docker could not {action}: {cause}")]
    Docker {
        /// What was tried.
        action: String,
        /// What Docker said.
        cause: String,
    },
    /// The request makes no sense in the present state; the text says why.
    #[error("{0}")]
    Invalid(String),
    /// SIGINT or SIGTERM arrived; see [`crate::interrupt`].
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// The JSON-RPC error code, if the node answered with one.
    pub fn code(&self) -> Option<i64> {
        match self {
            Self::Rpc { code, .. } => Some(*code),
            _ => None,
        }
    }

    /// For `map_err`: names the action that failed.
    pub(crate) fn io(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io {
            action: action.into(),
            cause,
        }
    }

    /// For `map_err`: names what could not be done to which file.
    pub(crate) fn file(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Self + use<> {
        Self::io(format!("{verb} {}", path.display()))
    }

    pub(crate) fn answer(method: &str, cause: impl ToString) -> Self {
        Self::Answer {
            method: method.to_owned(),
            cause: cause.to_string(),
        }
    }
}
