//! `regtest up`.

use std::borrow::Cow;
use std::io::{self, Write};

use clap::builder::RangedU64ValueParser;
use clap::value_parser;
use secureprune_regtest::{Network, Node, Topology};

use super::{Name, Site, partition_text};

/// In a larger mesh the nodes would run out of room for peers.
pub const MAX_NODES: usize = 100;

#[derive(clap::Args, Default, PartialEq)]
pub struct Args {
    /// How many nodes to run, archive nodes included [default: 3]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(1..=MAX_NODES as u64))]
    nodes: Option<usize>,
    /// Blocks between snapshots, Δs [default: 100]
    #[arg(long, value_name = "BLOCKS", value_parser = value_parser!(u32).range(1..))]
    snapshot_interval: Option<u32>,
    /// Blocks on a snapshot before nodes prune for it, k [default: 50]
    #[arg(long, value_name = "BLOCKS", value_parser = value_parser!(u32).range(1..))]
    snapshot_confirmations: Option<u32>,
    /// How many of the nodes, the last ones, keep every block [default: 0]
    #[arg(long, value_name = "M")]
    archive: Option<usize>,
    /// How the nodes are linked [default: mesh]
    #[arg(long)]
    topology: Option<Shape>,
    /// More flags for every node, as in `-- -fallbackfee=0.0001`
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
        if args != Args::default() {
            eprintln!("{path} holds a network, which keeps the settings that it was made with.");
        }
        let (_lock, mut network) = site.edit()?;
        network.start_all()?;
        network
    } else {
        create(site, args)?
    };
    let mut text = format!("The network in {path} is up. To reach its nodes:\n");
    for (number, node) in network.nodes().iter().enumerate() {
        text += &format!("  {}  {}\n", Name(number), cli_command(node));
    }
    if let Some(sides) = partition_text(&network) {
        text += &format!("It is partitioned: {sides}\n");
    }
    // In one write, so that a reader who stops early, as `grep -q` does, breaks no pipe.
    Ok(io::stdout().write_all(text.as_bytes())?)
}

fn create(site: &Site, args: Args) -> anyhow::Result<Network> {
    let topology = match args.topology {
        None | Some(Shape::Mesh) => Topology::Mesh,
        Some(Shape::Line) => Topology::Line,
        Some(Shape::Ring) => Topology::Ring,
    };
    let settings = Network::builder(&site.program)
        .nodes(args.nodes.unwrap_or(3))
        .archives(args.archive.unwrap_or(0))
        .topology(topology)
        .snapshots(
            args.snapshot_interval.unwrap_or(100),
            args.snapshot_confirmations.unwrap_or(50),
        );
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
