//! Why a configuration cannot be used.

use std::fmt;
use std::path::PathBuf;

use super::environment::VARIABLE;

const COMMAND_LINE: &str = "Error parsing command line arguments";

/// Where a setting was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    CommandLine,
    File { path: PathBuf, line: usize },
    Environment,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CommandLine => f.write_str("on the command line"),
            Self::File { path, line } => write!(f, "on line {line} of {}", path.display()),
            Self::Environment => write!(f, "in {VARIABLE}"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("{COMMAND_LINE}: Invalid parameter {argument}: {advice}")]
    UnknownFlag { argument: String, advice: String },
    #[error("Invalid parameter {argument} in {VARIABLE}: {advice}")]
    UnknownDefault { argument: String, advice: String },
    #[error("Command line contains unexpected token '{0}': flags are written -name=value")]
    UnexpectedToken(String),
    #[error("Invalid value '{value}' for -{name} {origin}: expected {expected}")]
    Value {
        name: String,
        value: String,
        origin: Origin,
        expected: String,
    },
    #[error("parse error {origin}: {problem}")]
    Syntax {
        origin: Origin,
        problem: &'static str,
    },
    #[error("config file \"{}\" could not be opened: {cause}", path.display())]
    Unreadable {
        path: PathBuf,
        cause: std::io::Error,
    },
    #[error("{COMMAND_LINE}: -includeconf cannot be used from commandline; -includeconf={0}")]
    IncludeFlag(String),
    #[error("Error reading configuration file: Failed to include configuration file {0}")]
    NoInclude(String),
    #[error("Specified data directory \"{}\" does not exist.", .0.display())]
    NoDataDir(PathBuf),
    #[error("there is no home directory for the default data directory: give -datadir")]
    NoHome,
    #[error("securePrune runs only on regtest, but {0} selects another chain")]
    OtherChain(String),
    #[error(
        "securePrune runs only on regtest, and with no chain named bitcoind's flags mean \
         mainnet: give -regtest, or put regtest=1 at the top of bitcoin.conf"
    )]
    NoChain,
    #[error(
        "Config setting for -{name} only applied on regtest network when in [regtest] section \
         (it is {origin})."
    )]
    OutsideSection { name: &'static str, origin: Origin },
    #[error("-commitinterval needs -commitment=coinbase: in the header form every block commits")]
    CommitInterval,
    #[error("-{name} is not supported, and is not safe to ignore: {reason} (it is {origin})")]
    Unsupported {
        origin: Origin,
        name: &'static str,
        reason: &'static str,
    },
    #[error("{0}")]
    Conflict(&'static str),
    #[error("{0}")]
    Refused(String),
}
