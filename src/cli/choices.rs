//! Options that several subcommands share.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use secureprune_regtest::{Bandwidth, Commitment, Link};

const HOW_TO_GET_CORE: &str = "This needs the real Bitcoin Core. `./run stock` builds it from \
    source, as does `./run compare`; or install it from https://bitcoincore.org/en/download/. Name \
    its bitcoind with --bitcoind, BITCOIND_EXE or the PATH";

/// The value of `--commitment`.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Form {
    /// In an extended header, which only securePrune reads
    Header,
    /// In the coinbase of a plain Bitcoin block
    Coinbase,
}

impl Form {
    pub const HELP: &str = "Where blocks carry the accumulator. In the coinbase form, a joiner \
        trusts that most of the hash power enforces the rule [default: header]";
}

impl From<Form> for Commitment {
    fn from(form: Form) -> Self {
        match form {
            Form::Header => Self::Header,
            Form::Coinbase => Self::Coinbase,
        }
    }
}

/// A node's link.
#[derive(clap::Args, Default, PartialEq)]
pub struct LinkArgs {
    /// The time that a message takes between two nodes with this link, as in 100ms
    #[arg(long, value_name = "TIME", value_parser = Link::parse_latency)]
    pub latency: Option<Duration>,
    /// The most that a node receives, and sends, in a second, as in 10Mbit
    #[arg(long, value_name = "RATE")]
    pub bandwidth: Option<Bandwidth>,
}

/// Where Bitcoin Core is.
#[derive(clap::Args)]
pub struct Bitcoind {
    /// Bitcoin Core's daemon: a path, or a name on the PATH
    #[arg(
        long,
        value_name = "PROGRAM",
        env = "BITCOIND_EXE",
        default_value = "bitcoind"
    )]
    bitcoind: OsString,
}

impl Bitcoind {
    /// Finds the program as a shell would.
    pub fn locate(&self) -> anyhow::Result<PathBuf> {
        let program = Path::new(&self.bitcoind);
        let found = if program.components().count() > 1 {
            Some(program.to_owned()).filter(|path| path.is_file())
        } else {
            let path = env::var_os("PATH").unwrap_or_default();
            env::split_paths(&path)
                .map(|dir| dir.join(program))
                .find(|path| path.is_file())
        };
        found.with_context(|| format!("cannot find {}. {HOW_TO_GET_CORE}", program.display()))
    }
}
