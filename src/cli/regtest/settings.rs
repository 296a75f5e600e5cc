//! The options that describe a new network, for `up` and `export`.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::builder::RangedU64ValueParser;
use clap::value_parser;
use secureprune_regtest::{Network, NetworkBuilder, Topology};

use crate::cli::choices::{Form, LinkArgs};

/// In a larger mesh the nodes would run out of room for peers.
const MAX_MESH: usize = 100;
const MAX_CORE_NODES: u64 = 1_000;

/// What a new network is like.
#[derive(clap::Args, Default, PartialEq)]
pub struct Settings {
    /// How many securePrune nodes to run, archive nodes included [default: 3]
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(1..))]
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
    #[arg(long, value_name = "N", value_parser = RangedU64ValueParser::<usize>::from(0..=MAX_CORE_NODES))]
    core: Option<usize>,
    /// How the nodes are linked [default: mesh, or random for more than 100 nodes]
    #[arg(long)]
    topology: Option<Shape>,
    /// The links of each node; implies `--topology random` [default: 8]
    #[arg(long, value_name = "D")]
    degree: Option<usize>,
    #[command(flatten)]
    link: LinkArgs,
    /// More flags for every securePrune node, as in `-- -fallbackfee=0.0001`
    #[arg(last = true, value_name = "NODE FLAGS")]
    flags: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Shape {
    Mesh,
    Line,
    Ring,
    Random,
}

/// What containers run.
#[derive(clap::Args, Default, PartialEq)]
pub struct Images {
    /// The image of the securePrune nodes [default: secureprune]
    #[arg(long, value_name = "NAME")]
    pub image: Option<String>,
    /// The image of the Bitcoin Core nodes [default: secureprune-core]
    #[arg(long, value_name = "NAME")]
    pub core_image: Option<String>,
}

impl Settings {
    /// `bitcoind` is called only if there are Core nodes.
    pub fn builder(
        self,
        program: &Path,
        bitcoind: impl FnOnce() -> anyhow::Result<PathBuf>,
    ) -> anyhow::Result<NetworkBuilder> {
        let (nodes, cores) = (self.nodes.unwrap_or(3), self.core.unwrap_or(0));
        let archives = self.archive.unwrap_or(0);
        let mut builder = Network::builder(program)
            .nodes(nodes)
            .archives(archives)
            .topology(self.topology(nodes.saturating_add(cores))?)
            .snapshots(
                self.snapshot_interval.unwrap_or(100),
                self.snapshot_confirmations.unwrap_or(50),
            );
        if let Some(degree) = self.degree {
            builder = builder.degree(degree);
        }
        if let Some(latency) = self.link.latency {
            builder = builder.latency(latency);
        }
        if let Some(bandwidth) = self.link.bandwidth {
            builder = builder.bandwidth(bandwidth);
        }
        if let Some(form) = self.commitment {
            builder = builder.commitment(form.into());
        }
        if let Some(needed) = self.history_share {
            let pruned = nodes.saturating_sub(archives);
            if pruned < usize::from(needed) {
                eprintln!(
                    "Rebuilding a block takes {needed} nodes with shares, and this network has {pruned}."
                );
            }
            builder = builder.history_share(needed);
        }
        if cores > 0 {
            ensure!(
                self.commitment != Some(Form::Header),
                "--core needs the coinbase form: Bitcoin Core cannot read the blocks of the header form"
            );
            builder = builder.core(cores, bitcoind()?);
        }
        Ok(self.flags.into_iter().fold(builder, NetworkBuilder::flag))
    }

    fn topology(&self, nodes: usize) -> anyhow::Result<Topology> {
        let topology = match self.topology {
            None if nodes > MAX_MESH || self.degree.is_some() => Topology::Random,
            None | Some(Shape::Mesh) => Topology::Mesh,
            Some(Shape::Line) => Topology::Line,
            Some(Shape::Ring) => Topology::Ring,
            Some(Shape::Random) => Topology::Random,
        };
        ensure!(
            topology == Topology::Random || self.degree.is_none(),
            "--degree is for --topology random"
        );
        check_size(topology, nodes).map(|()| topology)
    }
}

/// Refuses more nodes than the topology can link.
pub fn check_size(topology: Topology, nodes: usize) -> anyhow::Result<()> {
    ensure!(
        topology != Topology::Mesh || nodes <= MAX_MESH,
        "a mesh has at most {MAX_MESH} nodes; a network with `--topology random` can have more"
    );
    Ok(())
}
