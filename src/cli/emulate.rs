//! `secureprune emulate`: the paper's network experiment, on real nodes.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use secureprune_regtest::emulate::{self, Options};
use secureprune_regtest::{Bandwidth, Link, interrupt};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// Where to write report.html, results.json, CSV and SVG files
    #[arg(long, value_name = "DIR", default_value = "results/emulate")]
    out: PathBuf,
    /// Nodes in the network, miners included [default: 10 for each core, as far as memory allows]
    #[arg(long)]
    nodes: Option<u32>,
    /// Peers of each node
    #[arg(long, default_value_t = usual().peers)]
    peers: u32,
    /// Nodes that mine
    #[arg(long, default_value_t = usual().miners)]
    miners: u32,
    /// The height at which the run ends; payments start just after 100
    #[arg(long, default_value_t = usual().blocks)]
    blocks: u32,
    /// Mean time between blocks
    #[arg(long, value_name = "SECONDS", default_value_t = usual().block_interval_seconds)]
    block_interval: f64,
    /// Block size, in two-in, two-out payments of about 340 bytes
    #[arg(long, default_value_t = usual().payments)]
    payments: u32,
    /// Coins that each block adds to the set, besides its reward
    #[arg(long, value_name = "COINS", default_value_t = usual().growth)]
    growth: u32,
    /// The time that a message takes [default: 30ms]
    #[arg(long, value_name = "TIME", value_parser = Link::parse_latency)]
    latency: Option<Duration>,
    /// The rate of each node's link [default: 10Mbit]
    #[arg(long, value_name = "RATE")]
    bandwidth: Option<Bandwidth>,
    /// Blocks between snapshots (Δs)
    #[arg(long, value_name = "BLOCKS", default_value_t = usual().snapshot_interval)]
    snapshot_interval: u32,
    /// Blocks that confirm a snapshot (k)
    #[arg(long, value_name = "BLOCKS", default_value_t = usual().snapshot_confirmations)]
    snapshot_confirmations: u32,
    /// Fixes the payments, the block times and the miners
    #[arg(long, default_value_t = usual().seed)]
    seed: u64,
}

/// The defaults of all but `--nodes`. Every subcommand asks for them as it starts, so they must not
/// measure the machine, as `Options::default` does.
fn usual() -> Options {
    Options::with_nodes(0)
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut options = args
        .nodes
        .map_or_else(Options::default, Options::with_nodes);
    options.peers = args.peers;
    options.miners = args.miners;
    options.blocks = args.blocks;
    options.block_interval_seconds = args.block_interval;
    options.payments = args.payments;
    options.growth = args.growth;
    options.link = Link::new(
        args.latency.unwrap_or(options.link.latency()),
        args.bandwidth.or(options.link.bandwidth()),
    )?;
    options.snapshot_interval = args.snapshot_interval;
    options.snapshot_confirmations = args.snapshot_confirmations;
    options.seed = args.seed;
    interrupt::watch()?;
    let summary = emulate::run(&options, &super::demo::own_program()?, &args.out)?;
    writeln!(std::io::stdout(), "{summary}")?;
    Ok(ExitCode::SUCCESS)
}
