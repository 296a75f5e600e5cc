//! securePrune and Bitcoin Core side by side, as real processes, on the same signed transactions.

mod compacted;
mod field;
mod findings;
mod grow;
mod history;
mod join;
mod links;
mod page;
mod plan;
mod results;
mod trials;

use std::path::Path;
use std::time::Instant;

use secureprune_bitcoin::retention::Retention;
use serde::Serialize;

use crate::experiments::MAX_BLOCKS;
use crate::experiments::progress::Progress;
use crate::experiments::report::{self, Output, retention, within};
use crate::harness::{Commitment, Link, Result};
use field::{Field, Programs};
use grow::Grower;
use results::{Machine, Results};

type DiskSample = super::disk::DiskSample<Contestant>;

/// The chain to build, and how often to time a newcomer.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Options {
    /// The final height. The first hundred blocks are empty, while a reward matures.
    pub blocks: u32,
    /// Two-in, two-out payments in each later block.
    pub payments: u32,
    /// The coins that those payments move among.
    pub coins: u32,
    /// Coins that each such block adds, besides its reward.
    pub growth: u32,
    /// Blocks between snapshots (Δs).
    pub snapshot_interval: u32,
    /// Blocks that confirm a snapshot (k).
    pub snapshot_confirmations: u32,
    /// Newcomers timed for each headline figure. The median is reported.
    pub repeats: u32,
    /// Fixes the keys and the payments.
    pub seed: u64,
    /// The form of securePrune's chain. In the coinbase form, Core runs on the very same blocks.
    pub commitment: Commitment,
    /// K, for the nodes that keep shares. That many of them run at once.
    pub history_share: u16,
    /// The join is timed over each of these too, as if the newcomer and its peer both had it.
    /// The default is 10 and 100 Mbit/s, with 100 ms. The latency may be at most 2.5 s.
    pub links: Vec<Link>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            blocks: 1_049,
            payments: 150,
            coins: 10_000,
            growth: 0,
            snapshot_interval: 100,
            snapshot_confirmations: 50,
            repeats: 3,
            seed: 1,
            commitment: Commitment::Header,
            history_share: 16,
            links: links::usual(),
        }
    }
}

impl Options {
    fn check(&self) -> Result<Retention> {
        // Together, the most payments and the most growth still fit in a block.
        within("the number of payments", self.payments, 1..=3_000)?;
        within("the growth of the coin set", self.growth, 0..=5_000)?;
        within("the number of coins", self.coins, 2..=2_000_000)?;
        within("the number of repeats", self.repeats, 1..=99)?;
        within("the number of shares needed", self.history_share, 2..=64)?;
        (self.links.iter()).try_for_each(|link| links::both_ends(*link).map(drop))?;
        let retention = retention(
            self.snapshot_interval,
            self.snapshot_confirmations,
            MAX_BLOCKS / 2,
        )?;
        let first_pruning = self.snapshot_interval + self.snapshot_confirmations;
        within(
            "the number of blocks, which has to reach the first payments and the first pruning,",
            self.blocks,
            first_pruning.max(self.first_payment_height())..=MAX_BLOCKS,
        )?;
        Ok(retention)
    }
}

/// A program, and the way that it is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Contestant {
    CoreFull,
    CorePruned,
    #[serde(rename = "core_assumevalid")]
    CoreAssumeValid,
    #[serde(rename = "secureprune_pruned")]
    Pruned,
    #[serde(rename = "secureprune_no_assumevalid")]
    NoAssumeValid,
    #[serde(rename = "secureprune_archive")]
    Archive,
    /// A pruned node with `-historyshare`.
    #[serde(rename = "secureprune_sharer")]
    Sharer,
    /// An archive newcomer whose peers are all such.
    #[serde(rename = "secureprune_audit")]
    Audit,
}

impl Contestant {
    /// Those that follow the chain as it grows. `-assumevalid` matters only to a newcomer.
    const RESIDENTS: [Self; 4] = [
        Self::CoreFull,
        Self::CorePruned,
        Self::Pruned,
        Self::Archive,
    ];

    fn is_core(self) -> bool {
        matches!(
            self,
            Self::CoreFull | Self::CorePruned | Self::CoreAssumeValid
        )
    }

    fn name(self) -> &'static str {
        match self {
            Self::CoreFull => "Core full",
            Self::CorePruned => "Core pruned",
            Self::CoreAssumeValid => "Core -assumevalid",
            Self::Pruned => "securePrune pruned",
            Self::NoAssumeValid => "securePrune -assumevalid=0",
            Self::Archive => "securePrune archive",
            Self::Sharer => "securePrune with shares",
            Self::Audit => "securePrune archive, from shares",
        }
    }
}

/// Runs both programs, writes the report into `out`, and returns a summary in Markdown.
///
/// Progress goes to standard error. The nodes live in temporary directories, which are removed.
///
/// # Errors
///
/// If an option is out of range, a node fails, the nodes end with different coins, or `out` cannot
/// be written.
pub fn run(options: &Options, secureprune: &Path, bitcoind: &Path, out: &Path) -> Result<String> {
    let retention = options.check()?;
    let output = Output::create(out)?;
    let results = measure(
        options,
        Programs {
            secureprune,
            bitcoind,
            retention,
            commitment: options.commitment,
            history_share: options.history_share,
        },
    )?;
    output.json(&results)?;
    output.csv("disk", &results.disk)?;
    output.csv("joins", &results.joins)?;
    output.csv("links", &results.link_joins)?;
    output.csv("blocks", &results.by_block)?;
    output.page(&page::build(&results)?)
}

fn measure<'a>(options: &'a Options, programs: Programs) -> Result<Results<'a>> {
    let start = Instant::now();
    let field = Field::start(programs)?;
    let machine = Machine::describe(&field)?;
    let progress = Progress::new(options.blocks);
    let mut grower = Grower::new(&field, options);
    let mut disk: Vec<DiskSample> = Vec::new();
    let (mut joins, mut link_joins) = (Vec::new(), Vec::new());
    let (mut core_compacted_coin_bytes, mut shares) = (0, None);
    for height in 1..=options.blocks {
        grower.add_block(height)?;
        progress.reach(height);
        if options.weighs_at(height) {
            disk.extend(field.weigh(height)?);
        }
        let mut joiners = Vec::new();
        if height == options.worst_height() {
            progress.note("starting the nodes that keep shares".into());
            shares = history::Shares::weigh(&field, height)?;
            joiners = history::join_holders(&field)?;
        }
        if let Some(round) = options.round_at(height) {
            progress.note(format!("timing newcomers at height {height}"));
            joins.extend(join::time_round(&field, &round, &joiners)?);
            let is_headline = [options.best_height(), options.worst_height()].contains(&height);
            for &link in options.links.iter().filter(|_| is_headline) {
                progress.note(format!("timing newcomers over {link}"));
                link_joins.extend(links::time_both(&field, link, round.moment)?);
            }
        }
        if height == options.worst_height() {
            core_compacted_coin_bytes = compacted::core_coin_bytes(&field)?;
        }
    }
    progress.note("comparing coins, and trying what each node can still do".into());
    let coins = field.equal_coins()?;
    let trials = trials::run(&field, grower.workload())?;
    let (block_costs, by_block) = grower.finish();
    Ok(Results {
        format: report::FORMAT,
        parameters: options,
        machine,
        run_seconds: start.elapsed().as_secs_f64(),
        coins,
        best_height: options.best_height(),
        worst_height: options.worst_height(),
        core_compacted_coin_bytes,
        shares,
        block_costs,
        trials,
        joins,
        link_joins,
        disk,
        by_block,
    })
}
