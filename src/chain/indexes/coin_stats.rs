//! `-coinstatsindex`: the totals and the MuHash of the coins after each block.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bitcoin::BlockHash;
use secureprune_bitcoin::{Coin, is_coin};

use super::{AnyFollower, Follower, Index, IndexedBlock, Notice, lacking};
use crate::base::disk::{Durability, StoreError};
use crate::base::pools::in_background;
use crate::chain::{Chain, CoinsView};
use crate::consensus::{BlockId, Height};
use crate::formats::muhash::MuHash;
use crate::store::{BlockFlow, CoinStats, CoinStatsFile};

/// Coins read between looks at whether to go on.
const BATCH: usize = 8192;

/// The statistics after `block`, from those before it.
fn step(before: CoinStats, block: &IndexedBlock) -> CoinStats {
    let created = block.body.changes(block.id.height).created;
    let totals = before.totals.after(&created, &block.spent);
    let mut flow = BlockFlow::default();
    for tx in block.body.block.transactions() {
        for output in &tx.output {
            let sum = match is_coin(&output.script_pubkey) {
                false => &mut flow.burnt,
                true if tx.is_coinbase() => &mut flow.coinbase,
                true => &mut flow.others,
            };
            *sum = sum.saturating_add(output.value.to_sat());
        }
    }
    let made = flow.coinbase.saturating_add(flow.others);
    flow.spent = (made.saturating_add(before.totals.value)).saturating_sub(totals.value);
    let (added, removed) = in_background(|| (MuHash::of(&created), MuHash::of(&block.spent)));
    CoinStats {
        totals,
        hash: before.hash.union(&added).without(removed),
        flow: Some(flow),
    }
}

/// The statistics of `view`, from its coins.
fn measure(view: &CoinsView<'_>, is_stopped: &AtomicBool) -> Result<CoinStats, StoreError> {
    let (mut stats, mut coins) = (CoinStats::default(), view.coins());
    while !is_stopped.load(Ordering::Relaxed) {
        let batch = coins.by_ref().take(BATCH).map(|found| Ok(found?.coin));
        let batch = batch.collect::<Result<Vec<Coin>, StoreError>>()?;
        if batch.is_empty() {
            return Ok(stats);
        }
        stats.totals = stats.totals.after(&batch, &[]);
        stats.hash = stats.hash.union(&in_background(|| MuHash::of(&batch)));
    }
    Err(StoreError::Stopped)
}

/// The statistics, for those who read them. Those that are stored can be read while it is busy.
pub struct CoinStatsIndex {
    file: Arc<CoinStatsFile>,
    is_stopped: Arc<AtomicBool>,
    follower: Follower<Writer>,
}

impl CoinStatsIndex {
    pub fn open(
        chain: &Chain,
        directory: &Path,
        durability: Durability,
    ) -> Result<Self, StoreError> {
        let file = Arc::new(CoinStatsFile::open(directory, durability)?);
        let genesis = BlockId {
            hash: chain.params().genesis.block_hash(),
            height: Height::GENESIS,
        };
        if file.has_flow(genesis.hash).is_none() {
            let empty = CoinStats {
                flow: Some(BlockFlow::default()),
                ..CoinStats::default()
            };
            file.append(genesis.hash, &empty)?;
        }
        let mut writer = Writer {
            file: Arc::clone(&file),
            tip: chain.read().tip().id(),
            genesis,
            is_stopped: Arc::default(),
        };
        writer.go_back_to_missing(chain);
        Ok(Self {
            file,
            is_stopped: Arc::clone(&writer.is_stopped),
            follower: Follower::new(chain, writer),
        })
    }

    /// Ends any reading of the coins, which would hold up [`AnyFollower::stop`].
    pub fn interrupt(&self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }

    pub fn follower(&self) -> &dyn AnyFollower {
        &self.follower
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.file.sync()
    }

    /// The coins after a block. If those are not stored yet, this waits for the index to catch up.
    pub fn after(&self, chain: &Chain, block: BlockHash) -> Result<Option<CoinStats>, StoreError> {
        if self.file.has_flow(block) != Some(true) {
            self.follower.advance(chain)?;
        }
        self.file.read(block)
    }
}

struct Writer {
    file: Arc<CoinStatsFile>,
    tip: BlockId,
    genesis: BlockId,
    is_stopped: Arc<AtomicBool>,
}

impl Writer {
    /// The last block on the way to `tip` before the first whose record is lacking and can be made.
    fn start(&self, chain: &Chain, tip: BlockId) -> BlockId {
        let is_done = |block| self.file.has_flow(block) == Some(true);
        (lacking(chain, tip, is_done).first()).map_or(tip, |(_, parent)| *parent)
    }

    /// With no record to go on from, it goes back to genesis. No held blocks lead from there, so it
    /// is then restarted.
    fn go_back_to_missing(&mut self, chain: &Chain) {
        let start = self.start(chain, self.tip);
        self.tip = (self.file.has_flow(start.hash)).map_or(self.genesis, |_| start);
    }
}

impl Index for Writer {
    const NEEDS_SPENT_COINS: bool = true;

    fn tip(&self) -> BlockId {
        self.tip
    }

    /// After a record that was damaged while the node ran, it makes none until the next start.
    fn connect(&mut self, block: &IndexedBlock, _: u64) -> Result<(), StoreError> {
        if self.file.has_flow(block.id.hash) != Some(true)
            && let Some(before) = self.file.read(self.tip.hash)?
        {
            self.file.append(block.id.hash, &step(before, block))?;
        }
        self.tip = block.id;
        Ok(())
    }

    /// The record stays, as in Bitcoin Core.
    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError> {
        self.tip = block.parent();
        Ok(())
    }

    /// Reads the coins before the first block above the state's base that has no record. Where undo
    /// data is lost, that cannot be done, and it reads those at the tip.
    fn restart(&mut self, chain: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let (start, base) = (self.start(chain, view.block), chain.read().active().base());
        let start = if start.height < base.height {
            base
        } else {
            start
        };
        let earlier = chain.view_at(start.hash)?;
        let view = earlier.as_ref().unwrap_or(view);
        if self.file.read(view.block.hash)?.is_none() {
            self.file
                .append(view.block.hash, &measure(view, &self.is_stopped)?)?;
        }
        self.tip = view.block;
        Ok(())
    }

    /// Each record is written at once. Pruning calls [`CoinStatsIndex::sync`].
    fn flush(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    fn notice(&mut self, chain: &Chain, notice: &Notice) -> Result<(), StoreError> {
        // A live state that has overtaken a snapshot brings the blocks below that.
        if matches!(notice, Notice::StateReplaced) {
            self.go_back_to_missing(chain);
        }
        Ok(())
    }
}
