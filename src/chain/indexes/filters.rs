//! `-blockfilterindex`: BIP158's basic filter of each block, and BIP157's chain of their headers.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bitcoin::block::Header;
use bitcoin::{BlockHash, FilterHeader, Transaction};
use secureprune_bitcoin::Coin;
use tracing::warn;

use super::{AnyFollower, Follower, Index, IndexedBlock, Notice, lacking};
use crate::base::disk::{Durability, StoreError};
use crate::chain::{Chain, CoinsView};
pub use crate::consensus::filter::scripts as filtered_scripts;
use crate::consensus::{BlockId, Entry, Height, filter};
use crate::store::{FilterEntry, FilterFile, FilterRecord};

const WHY_MISSING: &str = "this node joined by snapshot, pruned while -blockfilterindex was off, \
                           or lost the filter of a pruned block";

fn basic_filter(header: Header, transactions: &[Transaction], spent: &[Coin]) -> FilterRecord {
    FilterRecord {
        block: header.block_hash(),
        parent: header.prev_blockhash,
        filter: filter::basic(header, transactions, spent),
    }
}

/// Why a block's filter, or its filter header, cannot be given.
#[derive(Debug, thiserror::Error)]
pub enum FilterError {
    #[error("Filter not found. Block was not connected to active chain.")]
    NotConnected,
    #[error("Filter not found. Block {0} has none: {WHY_MISSING}.")]
    NoFilter(Height),
    #[error(
        "Filter header not found. It depends on the filter of block {0}, which has none: \
         {WHY_MISSING}."
    )]
    NoHeader(Height),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// The filters, for those who read them. One that is stored can be read while the index is busy.
pub struct BlockFilters {
    shared: Arc<Shared>,
    follower: Follower<FilterIndex>,
}

struct Shared {
    file: FilterFile,
    /// The index's tip has no filter header.
    has_gap: AtomicBool,
}

impl Shared {
    fn header(&self, block: BlockHash) -> Option<FilterHeader> {
        self.file.entry(block)?.header
    }

    /// The lowest height on the chain of `block` that has no filter header, if `block` has none.
    fn gap(&self, chain: &Chain, block: BlockHash) -> Option<Height> {
        let headers = &chain.read().headers;
        let ancestors = headers.ancestors(headers.get(block)?);
        let lowest = (ancestors.take_while(|it| self.header(it.hash).is_none())).last();
        lowest.map(|entry| entry.height)
    }

    fn missing(&self, chain: &Chain, tip: BlockId) -> Vec<(BlockId, BlockId)> {
        lacking(chain, tip, |block| self.file.entry(block).is_some())
    }
}

impl BlockFilters {
    pub fn open(
        chain: &Chain,
        directory: &Path,
        durability: Durability,
    ) -> Result<Self, StoreError> {
        let (file, was_damaged) = FilterFile::open(directory, durability)?;
        if was_damaged {
            let text = "The block filters are damaged. Making those of the blocks held again";
            chain.surroundings.warn(text.into());
        }
        let genesis = &chain.params().genesis;
        if file.entry(genesis.block_hash()).is_none() {
            file.append(&basic_filter(genesis.header, &genesis.txdata, &[]))?;
        }
        let has_gap = AtomicBool::new(false);
        let shared = Arc::new(Shared { file, has_gap });
        let mut index = FilterIndex {
            shared: Arc::clone(&shared),
            tip: chain.read().tip().id(),
        };
        index.go_back_to_missing(chain);
        index.note_gap();
        let follower = Follower::new(chain, index);
        Ok(Self { shared, follower })
    }

    pub fn follower(&self) -> &dyn AnyFollower {
        &self.follower
    }

    /// The height up to which the index has taken in the chain.
    pub fn height(&self) -> Height {
        self.follower.reached().height
    }

    pub fn sync(&self) -> Result<(), StoreError> {
        self.shared.file.sync()
    }

    /// Whether every block of the active chain has its filter header, or will once the index has
    /// caught up. It reads no disk.
    pub fn is_whole(&self, chain: &Chain) -> bool {
        let index = chain.read();
        let has_header = |entry: &Entry| self.shared.header(entry.hash).is_some();
        let mut ancestors = (index.headers).ancestors(index.pinned(index.active().base().hash));
        let start = ancestors.find(|entry| has_header(entry) || !index.is_validated(entry.hash));
        start.is_some_and(has_header) && !self.shared.has_gap.load(Ordering::Relaxed)
    }

    /// What is known of a block's filter now, with no wait for the index.
    pub fn stored(&self, block: BlockHash) -> Option<FilterEntry> {
        self.shared.file.entry(block)
    }

    /// A block's filter. If it is not stored yet, this waits for the index to catch up.
    pub fn filter(&self, chain: &Chain, block: BlockId) -> Result<Vec<u8>, FilterError> {
        if self.stored(block.hash).is_none() {
            self.follower.advance(chain)?;
        }
        match self.stored(block.hash) {
            Some(entry) => Ok(self.shared.file.read(&entry)?),
            None if chain.read().is_active(block) => Err(FilterError::NoFilter(block.height)),
            None => Err(FilterError::NotConnected),
        }
    }

    /// A block's filter header, with the same wait.
    pub fn header(&self, chain: &Chain, block: BlockId) -> Result<FilterHeader, FilterError> {
        if self.shared.header(block.hash).is_none() {
            self.follower.advance(chain)?;
        }
        self.shared.header(block.hash).ok_or_else(|| {
            let was_connected = self.stored(block.hash).is_some() || chain.read().is_active(block);
            let gap = self.shared.gap(chain, block.hash).filter(|_| was_connected);
            gap.map_or(FilterError::NotConnected, FilterError::NoHeader)
        })
    }
}

struct FilterIndex {
    shared: Arc<Shared>,
    tip: BlockId,
}

impl FilterIndex {
    fn go_back_to_missing(&mut self, chain: &Chain) {
        let missing = self.shared.missing(chain, self.tip);
        self.tip = missing.first().map_or(self.tip, |(_, parent)| *parent);
    }

    fn note_gap(&self) {
        let has_gap = self.shared.header(self.tip.hash).is_none();
        let had_gap = self.shared.has_gap.swap(has_gap, Ordering::Relaxed);
        if has_gap && !had_gap {
            warn!(
                "Block filter headers are unknown, so no filters are offered to peers: \
                 {WHY_MISSING}. To have them, sync a new -datadir with -blockfilterindex and \
                 -prune=0; it may prune afterwards"
            );
        }
    }
}

impl Index for FilterIndex {
    const NEEDS_SPENT_COINS: bool = true;

    fn tip(&self) -> BlockId {
        self.tip
    }

    fn connect(&mut self, block: &IndexedBlock, _: u64) -> Result<(), StoreError> {
        let IndexedBlock { id, body, spent } = block;
        if self.shared.file.entry(id.hash).is_none() {
            let record = basic_filter(body.header, body.block.transactions(), spent);
            self.shared.file.append(&record)?;
        }
        self.tip = *id;
        Ok(())
    }

    /// The filter stays, as in Bitcoin Core.
    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError> {
        self.tip = block.parent();
        Ok(())
    }

    /// No filter goes. A block whose undo data is lost is passed over, so that pruning can go on.
    fn restart(&mut self, chain: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        for (block, parent) in self.shared.missing(chain, view.block) {
            if IndexedBlock::read::<Self>(chain, block)?.is_some() {
                self.tip = parent;
                return Ok(());
            }
        }
        self.tip = view.block;
        Ok(())
    }

    /// Each filter is written at once. Pruning calls [`BlockFilters::sync`].
    fn flush(&mut self) -> Result<(), StoreError> {
        self.note_gap();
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
