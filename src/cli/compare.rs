//! `secureprune compare`: real securePrune and Bitcoin Core nodes, side by side.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use secureprune_regtest::compare::{self, Options};
use secureprune_regtest::{Bandwidth, Link, interrupt};

use super::choices::{Bitcoind, Form};

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Args {
    /// Where to write report.html, results.json, CSV and SVG files
    #[arg(long, value_name = "DIR", default_value = "results/compare")]
    out: PathBuf,
    #[command(flatten)]
    bitcoind: Bitcoind,
    #[arg(long, value_name = "FORM", help = Form::HELP)]
    commitment: Option<Form>,
    /// The final height; payments start just after 100
    #[arg(long, default_value_t = usual().blocks)]
    blocks: u32,
    /// Block size, in two-in, two-out payments of about 340 bytes
    #[arg(long, default_value_t = usual().payments)]
    payments: u32,
    /// Size of the coin set when payments start
    #[arg(long, default_value_t = usual().coins)]
    coins: u32,
    /// Coins that each block adds to the set, besides its reward
    #[arg(long, value_name = "COINS", default_value_t = usual().growth)]
    growth: u32,
    /// Blocks between snapshots (Δs)
    #[arg(long, value_name = "BLOCKS", default_value_t = usual().snapshot_interval)]
    snapshot_interval: u32,
    /// Blocks that confirm a snapshot (k)
    #[arg(long, value_name = "BLOCKS", default_value_t = usual().snapshot_confirmations)]
    snapshot_confirmations: u32,
    /// Shares needed to rebuild a block, and so the number of nodes that keep them
    #[arg(long, value_name = "K", default_value_t = usual().history_share)]
    history_share: u16,
    /// Newcomers timed for each headline figure; the median counts
    #[arg(long, default_value_t = usual().repeats)]
    repeats: u32,
    /// The time that a message takes on the slow links
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = Link::parse_latency)]
    latency: Duration,
    /// The rate of each slow link that a join is timed over
    #[arg(
        long,
        value_name = "RATE",
        value_delimiter = ',',
        default_value = "10Mbit,100Mbit"
    )]
    bandwidth: Vec<Bandwidth>,
    /// Time joins over loopback only
    #[arg(long, conflicts_with_all = ["latency", "bandwidth"])]
    no_slow_links: bool,
    /// Fixes the keys and the payments
    #[arg(long, default_value_t = usual().seed)]
    seed: u64,
}

fn usual() -> Options {
    Options::default()
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut options = usual();
    options.commitment = args.commitment.map(Into::into).unwrap_or_default();
    options.blocks = args.blocks;
    options.payments = args.payments;
    options.coins = args.coins;
    options.growth = args.growth;
    options.snapshot_interval = args.snapshot_interval;
    options.snapshot_confirmations = args.snapshot_confirmations;
    options.history_share = args.history_share;
    options.repeats = args.repeats;
    options.seed = args.seed;
    let rates = args.bandwidth.into_iter().filter(|_| !args.no_slow_links);
    let links = rates.map(|rate| Link::new(args.latency, Some(rate)));
    options.links = links.collect::<Result<_, _>>()?;
    let bitcoind = args.bitcoind.locate()?;
    let secureprune = super::demo::own_program()?;
    interrupt::watch()?;
    let summary = compare::run(&options, &secureprune, &bitcoind, &args.out)?;
    writeln!(std::io::stdout(), "{summary}")?;
    Ok(ExitCode::SUCCESS)
}
