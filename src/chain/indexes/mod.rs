//! Indexes: whatever is derived from the active chain block by block, wallets included.
//!
//! The chain's writer never runs an index. It leaves a notice in the queue of the index's
//! [`Follower`], and goes on. The follower's thread takes the notices in order, and so does anyone
//! who wants to read the index, so a reader never sees it behind. Blocks that an index has yet to
//! see are not pruned.

mod coin_stats;
mod filters;
mod follower;
mod lookup;
mod subscribers;

use std::sync::Arc;

use bitcoin::{BlockHash, Transaction, Txid};
use secureprune_bitcoin::Coin;

pub use coin_stats::CoinStatsIndex;
pub use filters::{BlockFilters, FilterError, filtered_scripts};
pub use follower::{AnyFollower, Follower};
pub use lookup::{Key, Lookup, SpenderIndex, TxIndex};
pub use subscribers::{PruneLock, Subscribers};

use super::{Chain, CoinsView, FullBlock};
use crate::base::disk::StoreError;
use crate::consensus::{BlockId, Entry};

/// What an index does to follow the chain.
pub trait Index: Send {
    /// Whether it reads [`IndexedBlock::spent`], which costs a read of the undo data.
    const NEEDS_SPENT_COINS: bool;

    /// The last block that it has taken into account.
    fn tip(&self) -> BlockId;

    /// Takes in a child of its tip. The node's clock read `time` when the block was connected.
    fn connect(&mut self, block: &IndexedBlock, time: u64) -> Result<(), StoreError>;

    /// Takes out its tip.
    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError>;

    /// Starts again from what the node has, because no held and validated blocks lead from its tip
    /// to that of `view`: the node has joined from a snapshot, or pruned while the index was off.
    /// It must end on the chain of `view`, and is then given the blocks that remain.
    fn restart(&mut self, chain: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError>;

    /// Writes out what it has taken in. Only then may those blocks be pruned.
    fn flush(&mut self) -> Result<(), StoreError>;

    /// Takes note of something other than a block. If it moves its tip back, it is given the blocks
    /// from there again.
    fn notice(&mut self, chain: &Chain, notice: &Notice) -> Result<(), StoreError>;
}

/// What an index hears of besides blocks, in order with them.
#[derive(Clone)]
pub enum Notice {
    /// Another coin set has become the active one. No block's transactions went back to the mempool.
    StateReplaced,
    /// Old blocks have been deleted.
    Pruned,
    /// It has entered the mempool at `time`.
    Transaction {
        txid: Txid,
        tx: Arc<Transaction>,
        time: u64,
    },
}

/// A block as an index gets it.
pub struct IndexedBlock {
    pub id: BlockId,
    pub body: Arc<FullBlock>,
    /// The coins from earlier blocks that it spends. Empty unless the index needs them.
    pub spent: Vec<Coin>,
}

impl IndexedBlock {
    pub fn parent(&self) -> BlockId {
        self.body.parent(self.id)
    }

    /// `None` if the block, or undo data that `I` needs, is not held.
    pub fn read<I: Index>(chain: &Chain, id: BlockId) -> Result<Option<Self>, StoreError> {
        let Some(body) = chain.block(id.hash)? else {
            return Ok(None);
        };
        // A block with nothing but its coinbase has no undo data worth reading.
        let spent = match I::NEEDS_SPENT_COINS && body.txids.len() > 1 {
            true => chain.spent_coins(&body)?,
            false => Some(Vec::new()),
        };
        let spent = spent.map(|spent| spent.into_iter().map(|hinted| hinted.coin).collect());
        Ok(spent.map(|spent| Self { id, body, spent }))
    }
}

/// The validated blocks that lead to `tip` and are not done, lowest first, with their parents.
fn lacking(
    chain: &Chain,
    tip: BlockId,
    is_done: impl Fn(BlockHash) -> bool,
) -> Vec<(BlockId, BlockId)> {
    let index = chain.read();
    let ancestors = index.headers.ancestors(index.pinned(tip.hash));
    let held = ancestors.take_while(|entry| index.is_validated(entry.hash));
    let with_parent = |it: &Entry| (it.id(), index.pinned(it.header.prev_blockhash).id());
    let mut blocks: Vec<_> = held
        .filter(|it| !is_done(it.hash))
        .map(with_parent)
        .collect();
    blocks.reverse();
    blocks
}
