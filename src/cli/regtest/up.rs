//! `regtest up`.

use std::borrow::Cow;
use std::io::{self, Write};

use anyhow::ensure;
use clap::builder::RangedU64ValueParser;
use clap::value_parser;
use secureprune_regtest::{Commitment, Network, Node, Topology};

use super::{Name, Site, partition_text};
use crate::cli::choices::{Bitcoind, Form};

/// In a larger mesh the nodes would run out of room for peers.
pub const MAX_NODES: usize = 100;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    bitcoind: Bitcoind,
}

/// What counts only when the network is made.
#[derive(clap::Args, Default, PartialEq)]
struct Settings {
    /// How many securePrune nodes to run, archive nodes included [default: 3]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(1..=MAX_NODES as u64))]
    nodes: Option<usize>,
    /// Blocks between snapshots, Δs [default: 100]
    #[arg(long, value_name = "BLOCKS", value_parser = value_parser!(u32).range(1..))]
    snapshot_interval: Option<u32>,
    /// Blocks on a snapshot before nodes prune for it, k [default: 50]
    #[arg(long, value_name = "BLOCKS", value_parser = value_parser!(u32).range(1..))]
    snapshot_confirmations: Option<u32>,
    /// Have each pruned node keep a share of the old blocks, so that any K can rebuild them
    #[arg(long, value_name = "K", value_parser = value_parser!(u16).range(2..=1024))]
    history_share: Option<u16>,
    /// How many of the nodes, the last ones, keep every block [default: 0]
    #[arg(long, value_name = "M")]
    archive: Option<usize>,
    #[arg(long, value_name = "FORM", help = Form::HELP)]
    commitment: Option<Form>,
    /// How many Bitcoin Core nodes to add after them; implies `--commitment coinbase` [default: 0]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(0..MAX_NODES as u64))]
    core: Option<usize>,
    /// How the nodes are linked [default: mesh]
    #[arg(long)]
    topology: Option<Shape>,
    /// More flags for every securePrune node, as in `-- -fallbackfee=0.0001`
    #[arg(last = true, value_name = "NODE FLAGS")]
    flags: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Shape {
    Mesh,
    Line,
    Ring,
}

pub fn run(site: &Site, args: Args) -> anyhow::Result<()> {
    let path = site.dir.path().display();
    let network = if site.dir.exists() {
        if args.settings != Settings::default() {
            eprintln!("{path} holds a network, which keeps the settings that it was made with.");
        }
        let (_lock, mut network) = site.edit()?;
        network.start_all()?;
        network
    } else {
        create(site, args.settings, &args.bitcoind)?
    };
    let mut text = format!("The network in {path} is up. To reach its nodes:\n");
    for (number, node) in network.nodes().iter().enumerate() {
        let remark = if node.is_core() {
            "  # Bitcoin Core"
        } else {
            ""
        };
        text += &format!("  {}  {}{remark}\n", Name(number), cli_command(node));
    }
    if network.commitment() == Commitment::Coinbase {
        text += "It has the coinbase form: a joiner trusts that most of the hash power enforces the rule.\n";
    }
    if let Some(sides) = partition_text(&network) {
        text += &format!("It is partitioned: {sides}\n");
    }
    // In one write, so that a reader who stops early, as `grep -q` does, breaks no pipe.
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn create(site: &Site, args: Settings, bitcoind: &Bitcoind) -> anyhow::Result<Network> {
    let topology = match args.topology {
        None | Some(Shape::Mesh) => Topology::Mesh,
        Some(Shape::Line) => Topology::Line,
        Some(Shape::Ring) => Topology::Ring,
    };
    let (nodes, cores) = (args.nodes.unwrap_or(3), args.core.unwrap_or(0));
    ensure!(
        nodes + cores <= MAX_NODES,
        "a network has at most {MAX_NODES} nodes"
    );
    let mut settings = Network::builder(&site.program)
        .nodes(nodes)
        .archives(args.archive.unwrap_or(0))
        .topology(topology)
        .snapshots(
            args.snapshot_interval.unwrap_or(100),
            args.snapshot_confirmations.unwrap_or(50),
        );
    if let Some(form) = args.commitment {
        settings = settings.commitment(form.into());
    }
    if let Some(needed) = args.history_share {
        let pruned = nodes.saturating_sub(args.archive.unwrap_or(0));
        if pruned < usize::from(needed) {
            eprintln!(
                "Rebuilding a block takes {needed} nodes with shares, and this network has {pruned}."
            );
        }
        settings = settings.history_share(needed);
    }
    if cores > 0 {
        ensure!(
            args.commitment != Some(Form::Header),
            "--core needs the coinbase form: Bitcoin Core cannot read the blocks of the header form"
        );
        settings = settings.core(cores, bitcoind.locate()?);
    }
    Ok(site.dir.create(
        args.flags
            .into_iter()
            .fold(settings, |all, flag| all.flag(flag)),
    )?)
}

/// The `bitcoin-cli` command for a node, ready for a shell.
pub fn cli_command(node: &Node) -> String {
    let datadir = node.datadir().to_string_lossy();
    let port = node.rpc_addr().port();
    format!(
        "bitcoin-cli -regtest -datadir={} -rpcport={port}",
        quote(&datadir)
    )
}

fn quote(text: &str) -> Cow<'_, str> {
    if text
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
    {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''")).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_one_word_in_a_shell() {
        assert_eq!(quote("/tmp/net-1/node0"), "/tmp/net-1/node0");
        assert_eq!(quote("/my $HOME's net"), r"'/my $HOME'\''s net'");
    }
}
