//! `secureprune regtest`: a local network that outlives the command.

mod auto;
pub mod display;
mod export;
mod lifecycle;
mod logs;
mod mining;
mod progress;
mod settings;
mod status;
mod up;

use std::fmt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::str::FromStr;

use anyhow::{Context, ensure};
use secureprune_regtest::{Network, NetworkDir, NetworkLock, interrupt};

use super::choices::LinkArgs;
use super::rpc::{convert_params, print_result};
use crate::config::default_datadir;

#[derive(clap::Args)]
pub struct Args {
    /// The network's directory [default: ~/.secureprune/network]
    #[arg(long, global = true, env = "SECUREPRUNE_NETWORK", display_order = 100)]
    dir: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Make a network and start it, or resume the one that is there
    Up(up::Args),
    /// Mine blocks
    Mine(mining::MineArgs),
    /// Mine at random times and nodes, with steady payments, until Ctrl-C
    Auto(auto::Args),
    /// Pay an address from the faucet
    Fund(mining::FundArgs),
    /// Add an empty node, and watch it join
    Add(LinkArgs),
    /// Stop one node
    Stop {
        /// A name such as node1, or its number
        node: Name,
    },
    /// Start a stopped node, and watch it catch up
    Start {
        /// A name such as node1, or its number
        node: Name,
    },
    /// Split the network; the nodes left unnamed form one more group
    Partition {
        /// Nodes joined by commas, as in `node0,node1 node2,node3`
        #[arg(required = true)]
        groups: Vec<Group>,
    },
    /// End a partition, and restore broken links
    Heal,
    /// Call a node's JSON-RPC
    Rpc(RpcArgs),
    /// Print a node's log
    Logs(logs::Args),
    /// Show each node's chain, snapshots, disk and peers
    Status(status::Args),
    /// Write the network as a file for Docker Compose or a Swarm
    Export(export::Args),
    /// Stop every node
    Down {
        /// Also delete the chain, the wallets and all else that `up` made
        #[arg(long)]
        wipe: bool,
    },
}

#[derive(clap::Args)]
struct RpcArgs {
    /// A name such as node1, or its number
    node: Name,
    /// The method to call
    method: String,
    /// Its parameters, as for bitcoin-cli
    #[arg(allow_negative_numbers = true)]
    params: Vec<String>,
    /// Take the parameters as name=value
    #[arg(long)]
    named: bool,
    /// The wallet that the call is for
    #[arg(long)]
    wallet: Option<String>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let path = match args.dir {
        Some(path) => path,
        None => default_datadir()
            .context("there is no home directory, so --dir is needed")?
            .join("network"),
    };
    let site = Site {
        dir: NetworkDir::new(path)?,
        program: super::demo::own_program()?,
    };
    // The other commands have nothing to undo, and so end at once on a signal.
    if matches!(args.command, Command::Up(_) | Command::Auto(_)) {
        interrupt::watch()?;
    }
    match args.command {
        Command::Up(args) => up::run(&site, args),
        Command::Mine(args) => mining::mine(&site, &args),
        Command::Auto(args) => auto::run(&site, &args),
        Command::Fund(args) => mining::fund(&site, &args),
        Command::Add(link) => lifecycle::add(&site, &link),
        Command::Export(args) => export::run(&site, args),
        Command::Stop { node } => lifecycle::stop(&site, node),
        Command::Start { node } => lifecycle::start(&site, node),
        Command::Partition { groups } => lifecycle::partition(&site, &groups),
        Command::Heal => lifecycle::heal(&site),
        Command::Rpc(args) => return call(&site, args),
        Command::Logs(args) => logs::run(&site, &args),
        Command::Status(args) => status::run(&site, &args),
        Command::Down { wipe } => lifecycle::down(&site, wipe),
    }?;
    Ok(ExitCode::SUCCESS)
}

fn call(site: &Site, args: RpcArgs) -> anyhow::Result<ExitCode> {
    let network = site.open()?;
    let rpc = network[args.node.running_in(&network)?].rpc();
    let rpc = args
        .wallet
        .map_or_else(|| rpc.clone(), |name| rpc.wallet(&name));
    let params = convert_params(&args.method, &args.params, args.named)?;
    print_result(rpc.call(&args.method, params))
}

/// Where the network is, and what its nodes run.
struct Site {
    dir: NetworkDir,
    program: PathBuf,
}

impl Site {
    fn open(&self) -> anyhow::Result<Network> {
        Ok(self.dir.open(&self.program)?)
    }

    /// Opens the network for a change, which lasts as long as the lock is kept.
    fn edit(&self) -> anyhow::Result<(NetworkLock, Network)> {
        Ok((self.dir.lock()?, self.open()?))
    }
}

/// A node as the user names it.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Name(usize);

impl Name {
    fn number_in(self, network: &Network) -> anyhow::Result<usize> {
        let count = network.nodes().len();
        let last = Self(count.saturating_sub(1));
        ensure!(
            self.0 < count,
            "there is no {self}: the nodes are node0 to {last}"
        );
        Ok(self.0)
    }

    fn running_in(self, network: &Network) -> anyhow::Result<usize> {
        let node = self.number_in(network)?;
        ensure!(
            network[node].pid().is_some(),
            "{self} is stopped; `secureprune regtest start {self}` starts it"
        );
        Ok(node)
    }

    /// The named node, or else the first that runs.
    fn or_first(name: Option<Self>, network: &Network) -> anyhow::Result<usize> {
        match name {
            Some(name) => name.running_in(network),
            None => Ok(running(network)?[0]),
        }
    }
}

/// The running nodes, of which there must be one.
fn running(network: &Network) -> anyhow::Result<Vec<usize>> {
    let running = network.running();
    ensure!(
        !running.is_empty(),
        "the network is down; `secureprune regtest up` resumes it"
    );
    Ok(running)
}

impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let number = text.strip_prefix("node").unwrap_or(text).parse();
        number
            .map(Self)
            .map_err(|_| "expected a node's name, such as node1, or its number")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node{}", self.0)
    }
}

/// One side of a partition.
#[derive(Clone)]
struct Group(Vec<Name>);

impl FromStr for Group {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split(',')
            .map(str::parse)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

/// The sides of the partition as `node0,node1 | node2`, if there is one.
fn partition_text(network: &Network) -> Option<String> {
    let side = |group: Vec<_>| Vec::from_iter(group.iter().map(|&n| Name(n).to_string())).join(",");
    let sides = Vec::from_iter(network.groups().into_iter().map(side));
    (sides.len() > 1).then(|| sides.join(" | "))
}
