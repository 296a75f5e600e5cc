//! Copies a Bitcoin Core regtest chain: the same transactions at the same heights and times, mined
//! again with accumulators.
//!
//! The import keeps no notes of its own. The target's chain says how far it got.

mod access;
mod address;
mod source;

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bitcoin::BlockHash;

pub use self::access::Access;
pub use self::source::Source;
use crate::config::{Config, Prune, Reindex};
use crate::consensus::Form;
use crate::consensus::Height;
use crate::consensus::header::is_too_early;
use crate::engine::miner::{self, BlockContents};
use crate::engine::{Engine, Settings};
use crate::formats::muhash::{MuHash, MuHashDigest};
use crate::store::DataDir;

const REORGANISED: &str =
    "the source changed to another branch during the import; import again into a new --datadir";

/// What a finished import has to tell.
pub struct Outcome {
    /// The height that the target had before.
    pub resumed_at: u32,
    /// The latest time stamp, if a node on the real clock would not take it.
    pub future_time: Option<u32>,
}

/// Brings `datadir` to the source's height, and checks that the coins are equal.
///
/// `progress` gets each height reached. After a failure the blocks copied so far stay.
pub fn import(source: &Source, datadir: &Path, progress: impl FnMut(u32)) -> Result<Outcome> {
    if !datadir.join("regtest").exists() {
        // Before anything is made.
        source.check_holds_after(0)?;
    }
    std::fs::create_dir_all(datadir)
        .with_context(|| format!("cannot create {}", datadir.display()))?;
    let config = Config::load(&regtest_flags(datadir))?;
    let form = DataDir::form_of(&config.chain_dir, config.commitment)?;
    ensure!(
        form == Form::Header,
        "with -commitment=coinbase there is nothing to import: Bitcoin Core's blocks are valid as \
         they are. Start the node with -connect=<Core's peer address>"
    );
    let directory = DataDir::lock(&config.chain_dir, form)?;
    // Nothing is pruned here, so the node's first run may still choose to be an archive.
    let settings = Settings {
        prune: Prune::Manual,
        reindex: Reindex::No,
        ..Settings::from_config(&config, form)?
    };
    let engine = Engine::open(directory.path(), settings)?;
    let outcome = copy(source, &engine, progress);
    let closed = engine.chain.writer().close();
    let outcome = outcome?;
    closed?;
    Ok(outcome)
}

fn copy(source: &Source, engine: &Engine, mut progress: impl FnMut(u32)) -> Result<Outcome> {
    let now = engine.clock.now();
    let resumed_at = engine.chain.read().tip().height.to_u32();
    let mut previous = check_prefix(source, engine, resumed_at)?;
    source.check_holds_after(resumed_at)?;
    progress(resumed_at);
    for height in resumed_at + 1..=source.height() {
        let block = source.block(height)?;
        ensure!(block.header.prev_blockhash == previous, REORGANISED);
        previous = block.block_hash();
        let (version, time) = (block.header.version, block.header.time);
        // The source may have been mined under a mock time.
        engine.clock.set_mock(now.max(time.into()));
        miner::mine(
            engine,
            &BlockContents::Exact {
                transactions: block.txdata,
                version,
                time,
            },
        )
        .with_context(|| format!("cannot copy block {height} ({previous})"))?;
        progress(height);
    }
    ensure!(previous == source.tip(), REORGANISED);

    let ours = muhash(engine)?;
    let theirs = source.muhash();
    ensure!(
        ours == theirs,
        "the coins differ: the source's muhash is {theirs}, the copy's {ours}"
    );
    let index = engine.chain.read();
    let headers = index
        .headers
        .ancestors(index.tip())
        .map(|entry| &entry.header);
    let future_time = headers
        .filter(|header| is_too_early(header, now))
        .map(|h| h.time)
        .max();
    Ok(Outcome {
        resumed_at,
        future_time,
    })
}

fn muhash(engine: &Engine) -> Result<MuHashDigest> {
    let mut hash = MuHash::default();
    for hinted in engine.chain.view().coins() {
        hash.insert(&hinted?.coin.to_bytes());
    }
    Ok(hash.finish())
}

/// Checks that the target's `held` blocks are copies of the source's first, and returns the
/// source's hash for the last of them.
///
/// Of a block that the target has since pruned, only the version and time can be compared. The
/// closing check of the coins covers the rest.
fn check_prefix(source: &Source, engine: &Engine, held: u32) -> Result<BlockHash> {
    let different = |detail: String| {
        let path = engine.directory.display();
        format!("{path} holds a different chain: {detail}. Import into a new --datadir")
    };
    let mut last = source.summary(0)?.hash;
    for height in 1..=held.min(source.height()) {
        let theirs = source.summary(height)?;
        let ours = engine.chain.read().at_height(Height::new(height)).cloned();
        let ours = ours.context("the target's header chain has a gap")?;
        let root = engine
            .chain
            .block(ours.hash)?
            .map(|held| held.block.transaction_root());
        ensure!(
            (ours.header.version.to_consensus(), ours.header.time) == (theirs.version, theirs.time)
                && root.is_none_or(|root| root == theirs.transaction_root()),
            different(format!("its block {height} is no copy of the source's"))
        );
        last = theirs.hash;
    }
    let height = source.height();
    ensure!(
        held <= height,
        different(format!("it has {held} blocks, and the source {height}"))
    );
    Ok(last)
}

/// The flags that select the regtest settings of a data directory.
fn regtest_flags(datadir: &Path) -> [OsString; 2] {
    let mut flag = OsString::from("-datadir=");
    flag.push(datadir);
    ["-regtest".into(), flag]
}
