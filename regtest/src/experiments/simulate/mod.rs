//! The paper's network experiment, as a seeded event-driven simulation.

mod claims;
mod coinprune;
mod confirmations;
mod designs;
mod network;
mod odds;
mod options;
mod page;
mod proof_time;
mod protocols;

use std::path::Path;

use rand::SeedableRng;
use rand::distributions::WeightedIndex;
use rand_chacha::ChaCha8Rng;
use secureprune_bitcoin::retention::Retention;
use serde::Serialize;

pub use confirmations::RaceModel;
pub use options::Options;

use crate::experiments::report::{self, Output};
use crate::harness::{Error, Result};
use coinprune::{SweepPoint, Window};
use designs::Design;
use network::{Delays, History};
use options::Miner;
use proof_time::ProofTime;
pub(crate) use protocols::Costs;
use protocols::{ADDED_BLOCK_BYTES, Protocols};

/// The contents of `results.json`.
#[derive(Serialize)]
struct Results<'a> {
    format: u32,
    parameters: &'a Options,
    miners: Vec<Miner>,
    /// CoinPrune's blocks travel as Bitcoin's do, so one run serves both.
    bitcoin_network: Propagation,
    secureprune_network: Propagation,
    protocols: Protocols,
    coinprune_windows: Vec<Window>,
    withholding_sweep: Vec<SweepPoint>,
    proof_time: ProofTime,
    other_designs: Vec<Design>,
}

#[derive(Serialize)]
struct Propagation {
    events: u64,
    stale_blocks: u32,
    mean_delay_seconds: f64,
}

impl From<&History> for Propagation {
    fn from(history: &History) -> Self {
        Self {
            events: history.events,
            stale_blocks: history.stale_blocks,
            mean_delay_seconds: history.mean_delay,
        }
    }
}

/// One line of `heights.csv`.
#[derive(Serialize)]
struct HeightRow {
    protocol: &'static str,
    height: u32,
    block_bytes: u64,
    counted_bytes: u64,
    join_seconds: f64,
    counted_join_seconds: f64,
}

/// Runs the experiment, writes its report into `out`, and returns a summary in Markdown.
///
/// The same options give the same results, but for what depends on a measured proof time.
///
/// # Errors
///
/// If an option is out of range, or `out` cannot be written.
pub fn run(options: &Options, out: &Path) -> Result<String> {
    let retention = options.check()?;
    let output = Output::create(out)?;
    let results = simulate(options, retention)?;
    output.json(&results)?;
    output.csv("heights", height_rows(&results.protocols))?;
    output.csv("withholding", &results.withholding_sweep)?;
    output.csv("designs", &results.other_designs)?;
    output.page(&page::build(&results)?)
}

fn simulate(options: &Options, retention: Retention) -> Result<Results<'_>> {
    let proof_time = ProofTime::given_or_measured(options.counted_proof_seconds)?;
    let miners = options.miner_list();
    let shares = hash_power(options)?;
    let (stock, extended) = rayon::join(
        || propagate(options, &shares, 0, 0.0),
        || propagate(options, &shares, ADDED_BLOCK_BYTES, options.proof_seconds),
    );
    let (coinprune, coinprune_windows) = protocols::coinprune(options, &stock, &miners);
    let secureprune = protocols::secureprune(options, &extended, retention, proof_time.seconds);
    let mut other_designs = designs::closed_forms(options);
    other_designs.extend(designs::with_shares(options, &secureprune));
    Ok(Results {
        format: report::FORMAT,
        parameters: options,
        miners,
        bitcoin_network: (&stock).into(),
        secureprune_network: (&extended).into(),
        protocols: Protocols {
            bitcoin: protocols::bitcoin(options, &stock),
            coinprune,
            secureprune,
        },
        coinprune_windows,
        withholding_sweep: coinprune::sweep(options),
        proof_time,
        other_designs,
    })
}

/// What the model says of one network of securePrune nodes, at the heights 1, 2, 3 and so on.
pub(crate) struct Prediction {
    /// A node that keeps every block.
    pub archive: Vec<Costs>,
    pub pruned: Vec<Costs>,
    pub stale_blocks: u32,
    pub mean_delay_seconds: f64,
}

/// The options must be in range, but the nodes need not be able to keep up.
pub(crate) fn predict(options: &Options, retention: Retention) -> Result<Prediction> {
    let history = propagate(
        options,
        &hash_power(options)?,
        ADDED_BLOCK_BYTES,
        options.proof_seconds,
    );
    Ok(Prediction {
        archive: protocols::bitcoin(options, &history).by_height,
        pruned: protocols::secureprune(options, &history, retention, options.proof_seconds)
            .by_height,
        stale_blocks: history.stale_blocks,
        mean_delay_seconds: history.mean_delay,
    })
}

/// Draws the miner of a block.
pub(crate) fn hash_power(options: &Options) -> Result<WeightedIndex<f64>> {
    WeightedIndex::new(options.miner_list().iter().map(|miner| miner.share))
        .map_err(|error| Error::Invalid(format!("the miners' shares: {error}")))
}

/// Runs the network. Links, block times and miners depend on the seed alone, so runs differ only
/// by what a protocol adds to each block.
fn propagate(
    options: &Options,
    shares: &WeightedIndex<f64>,
    added_bytes: u64,
    proof_seconds: f64,
) -> History {
    let block = u64::from(options.block_bytes);
    let delays = Delays {
        block_interval: options.block_interval_seconds,
        latency: options.latency_seconds,
        transfer: options.download_seconds(block + added_bytes),
        validation: options.validation_seconds(block) + proof_seconds,
    };
    let mut rng = ChaCha8Rng::seed_from_u64(options.seed);
    let links = network::random_links(options.nodes, options.peers, &mut rng);
    network::run(links, shares, &delays, options.blocks, &mut rng)
}

fn height_rows(protocols: &Protocols) -> impl Iterator<Item = HeightRow> {
    let outcomes = [
        ("bitcoin", &protocols.bitcoin),
        ("coinprune", &protocols.coinprune),
        ("secureprune", &protocols.secureprune),
    ];
    outcomes.into_iter().flat_map(|(protocol, outcome)| {
        (1..)
            .zip(&outcome.by_height)
            .map(move |(height, costs)| HeightRow {
                protocol,
                height,
                block_bytes: costs.block_bytes,
                counted_bytes: costs.counted_bytes,
                join_seconds: costs.join_seconds,
                counted_join_seconds: costs.counted_join_seconds,
            })
    })
}
