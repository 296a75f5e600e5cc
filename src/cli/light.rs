//! `secureprune light`: the light client's commands.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Context;
use bitcoin::OutPoint;
use secureprune_bitcoin::form::{CoinProof, Form};

use crate::config;
use crate::tools::light::{self, Client, Wanted, proof_file};

#[derive(clap::Args)]
#[command(
    subcommand_precedence_over_arg = true,
    after_help = "With no command, it follows the chain with most work until it is stopped."
)]
pub struct Args {
    /// Nodes to ask; by default, those named last time
    #[arg(long = "peer", value_name = "HOST:PORT", num_args = 1.., value_parser = address)]
    peers: Vec<String>,
    /// Keep headers and coins in DIR/light [default: ~/.secureprune]
    #[arg(long, value_name = "DIR", global = true)]
    datadir: Option<PathBuf>,
    /// The chain's form, header or coinbase [default: the directory's, or its first peer's]
    ///
    /// In the coinbase form a proof holds only if most of the hash power enforces the commitment.
    #[arg(long, value_name = "FORM", global = true)]
    commitment: Option<Form>,
    /// Give up on a peer whose answer takes longer than this
    #[arg(long, value_name = "SECONDS", global = true, default_value_t = 60)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Bring the headers up to date, then exit
    Sync {
        #[command(flatten)]
        common: Common,
    },
    /// Check a proof that someone handed over
    Verify {
        /// The proof as bytes, hex or an RPC's JSON answer; - is standard input
        file: PathBuf,
        #[command(flatten)]
        wait: Wait,
        #[command(flatten)]
        common: Common,
    },
    /// Fetch proofs that coins are unspent or, if they were seen before, spent
    ///
    /// Exits with 0 if each coin is proved one or the other, and with 1 if any is unproven.
    Check {
        /// The outputs to check
        #[arg(value_name = "TXID:VOUT", required = true, value_parser = outpoint)]
        outpoints: Vec<OutPoint>,
        #[command(flatten)]
        wait: Wait,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Common {
    /// A node to ask; may be repeated. By default, those named last time
    #[arg(long = "peer", value_name = "HOST:PORT", value_parser = address)]
    peers: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(clap::Args)]
struct Wait {
    /// Wait until the proof's block has N confirmations, counting itself
    #[arg(long, value_name = "N", default_value_t = 1)]
    min_confirmations: u32,
    /// Fail if the confirmations take longer than this [default: no limit]
    #[arg(long, value_name = "SECONDS")]
    max_wait: Option<u32>,
}

impl Wait {
    fn start(&self) -> Wanted {
        let limit = self
            .max_wait
            .map(|seconds| Duration::from_secs(seconds.into()));
        Wanted {
            confirmations: self.min_confirmations,
            deadline: limit.map(|limit| Instant::now() + limit),
        }
    }
}

fn address(text: &str) -> Result<String, &'static str> {
    match text.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("expected HOST:PORT, with the node's peer port"),
    }
}

fn outpoint(text: &str) -> Result<OutPoint, &'static str> {
    text.parse()
        .map_err(|_| "expected a txid of 64 hex digits, a colon and an output index")
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let datadir = (args.datadir.or_else(config::default_datadir))
        .context("there is no home directory: give --datadir")?;
    let open = |more: &[String]| {
        let peers = distinct(args.peers.iter().chain(more).cloned());
        let timeout = Duration::from_secs(args.timeout.into());
        Client::open(&datadir, peers, timeout, args.commitment)
    };
    let (report, common) = match args.command {
        None => return light::follow(open(&[])?).map(|()| ExitCode::SUCCESS),
        Some(Command::Sync { common }) => (open(&common.peers)?.sync()?, common),
        Some(Command::Verify { file, wait, common }) => {
            let proof = read(&file).with_context(|| format!("no proof in {}", file.display()))?;
            (open(&common.peers)?.verify(&proof, wait.start())?, common)
        }
        Some(Command::Check {
            outpoints,
            wait,
            common,
        }) => (
            open(&common.peers)?.check(&distinct(outpoints), wait.start())?,
            common,
        ),
    };
    if common.json {
        writeln!(io::stdout(), "{}", report.to_json()?)?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    Ok(if report.is_complete() {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn read(path: &Path) -> anyhow::Result<CoinProof> {
    if path == Path::new("-") {
        proof_file::read(io::stdin())
    } else {
        proof_file::read(File::open(path)?)
    }
}

fn distinct<T: Clone + Eq + std::hash::Hash>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items
        .into_iter()
        .filter(|item| seen.insert(item.clone()))
        .collect()
}
