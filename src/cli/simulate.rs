//! `secureprune simulate`: the paper's network experiment.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use secureprune_regtest::simulate::{self, Options};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// Where to write report.html, results.json, CSV and SVG files
    #[arg(long, value_name = "DIR", default_value = "results/simulate")]
    out: PathBuf,
    /// Fixes the links, block times and miners
    #[arg(long, default_value_t = paper().seed)]
    seed: u64,
    /// Nodes in the network, miners included
    #[arg(long, default_value_t = paper().nodes)]
    nodes: u32,
    /// Peers of each node
    #[arg(long, default_value_t = paper().peers)]
    peers: u32,
    /// Nodes that mine
    #[arg(long, default_value_t = paper().miners)]
    miners: u32,
    /// The height at which the run ends
    #[arg(long, default_value_t = paper().blocks)]
    blocks: u32,
    /// Mean time between blocks
    #[arg(long, value_name = "SECONDS", default_value_t = paper().block_interval_seconds)]
    block_interval: f64,
    /// Size of every block
    #[arg(long, value_name = "BYTES", default_value_t = paper().block_bytes)]
    block_size: u32,
    /// Delay of one message
    #[arg(long, value_name = "SECONDS", default_value_t = paper().latency_seconds)]
    latency: f64,
    /// Download rate, in megabits a second
    #[arg(long, value_name = "MBPS", default_value_t = paper().bandwidth_mbps)]
    bandwidth: f64,
    /// Validation rate, in megabits a second
    #[arg(long, value_name = "MBPS", default_value_t = paper().validation_mbps)]
    validation_rate: f64,
    /// Time to check a block's proofs, in the network and the paper's formulas
    #[arg(long, value_name = "SECONDS", default_value_t = paper().proof_seconds)]
    proof_time: f64,
    /// That time where everything is counted [default: measured on this machine]
    #[arg(long, value_name = "SECONDS")]
    counted_proof_time: Option<f64>,
    /// Blocks between snapshots (Δs)
    #[arg(long, value_name = "BLOCKS", default_value_t = paper().snapshot_interval)]
    snapshot_interval: u32,
    /// Blocks that confirm a snapshot (k)
    #[arg(long, value_name = "BLOCKS", default_value_t = paper().snapshot_confirmations)]
    snapshot_confirmations: u32,
    /// Blocks after a CoinPrune snapshot that can reaffirm it
    #[arg(long, value_name = "BLOCKS", default_value_t = paper().window)]
    window: u32,
    /// Reaffirmations that a CoinPrune snapshot needs
    #[arg(long, value_name = "BLOCKS", default_value_t = paper().reaffirmations)]
    reaffirmations: u32,
    /// Share of the hash power that never reaffirms, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = paper().withholding)]
    withholding: f64,
    /// Coins that each block adds to the set
    #[arg(long, value_name = "COINS", default_value_t = paper().growth)]
    growth: u32,
    /// Seeds for each point of the sweep over the withholding share
    #[arg(long, value_name = "SEEDS", default_value_t = paper().sweep_seeds)]
    sweep_seeds: u32,
}

fn paper() -> Options {
    Options::default()
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut options = paper();
    options.seed = args.seed;
    options.nodes = args.nodes;
    options.peers = args.peers;
    options.miners = args.miners;
    options.blocks = args.blocks;
    options.block_interval_seconds = args.block_interval;
    options.block_bytes = args.block_size;
    options.latency_seconds = args.latency;
    options.bandwidth_mbps = args.bandwidth;
    options.validation_mbps = args.validation_rate;
    options.proof_seconds = args.proof_time;
    options.counted_proof_seconds = args.counted_proof_time;
    options.snapshot_interval = args.snapshot_interval;
    options.snapshot_confirmations = args.snapshot_confirmations;
    options.window = args.window;
    options.reaffirmations = args.reaffirmations;
    options.withholding = args.withholding;
    options.growth = args.growth;
    options.sweep_seeds = args.sweep_seeds;
    writeln!(std::io::stdout(), "{}", simulate::run(&options, &args.out)?)?;
    Ok(ExitCode::SUCCESS)
}
