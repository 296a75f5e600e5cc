//! `regtest up`.

use std::borrow::Cow;
use std::io::{self, Write};

use anyhow::ensure;
use secureprune_regtest::{Commitment, Engine, Network, Node};

use super::settings::{Images, Settings};
use super::{Name, Site, partition_text};
use crate::cli::choices::Bitcoind;

#[derive(clap::Args)]
pub struct Args {
    /// What runs the nodes [default: process]
    #[arg(long)]
    engine: Option<Runner>,
    #[command(flatten)]
    images: Images,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    bitcoind: Bitcoind,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Runner {
    /// Each is a process on loopback
    Process,
    /// Each is a container, started through Compose
    Docker,
}

pub fn run(site: &Site, args: Args) -> anyhow::Result<()> {
    let path = site.dir.path().display();
    let network = if site.dir.exists() {
        if args.settings != Settings::default()
            || args.images != Images::default()
            || args.engine.is_some()
        {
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

fn create(site: &Site, args: Args) -> anyhow::Result<Network> {
    let engine = match args.engine {
        None | Some(Runner::Process) => Engine::Process,
        Some(Runner::Docker) => Engine::Docker,
    };
    ensure!(
        engine == Engine::Docker || args.images == Images::default(),
        "an image is for --engine docker"
    );
    let mut builder = args.settings.builder(&site.program, || match engine {
        Engine::Docker => Ok("bitcoind".into()),
        _ => args.bitcoind.locate(),
    })?;
    if let Some(image) = args.images.image {
        builder = builder.image(image);
    }
    if let Some(image) = args.images.core_image {
        builder = builder.core_image(image);
    }
    Ok(site.dir.create(builder.engine(engine))?)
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
