//! What the engine tells the rest of the node.

use std::sync::Arc;

use parking_lot::RwLock;

use bitcoin::{BlockHash, Txid};

use crate::chain::{FullBlock, Refusal};
use crate::consensus::BlockId;
use crate::mempool;

/// Something that has happened. Blocks and the tip are those of the active state.
#[derive(Clone)]
pub enum Event {
    /// Tip first, before the blocks that replace them.
    BlockDisconnected {
        block: Arc<FullBlock>,
    },
    BlockConnected {
        block: Arc<FullBlock>,
    },
    /// Another coin set has become the active one, with no blocks that lead there.
    StateReplaced,
    /// Follows each run of the three above.
    TipChanged(BlockId),
    /// The live or the staged state has changed in some way, whether it is active or not.
    StatesChanged,
    /// A held block has failed validation.
    BlockRefused {
        hash: BlockHash,
        refusal: Refusal,
    },
    /// The hints that came with this block are not those of its coins.
    FalseHints(BlockHash),
    /// It has entered the mempool, for the first time or after a reorg.
    TransactionAccepted(mempool::Entry),
    /// Follows each of those, and also tells of what has left the mempool without a block.
    MempoolChanged(mempool::Change),
    /// The user or a wallet has submitted one that the mempool had.
    TransactionResubmitted(Txid),
    /// The snapshots held, their proofs, the shares or the first block held have changed.
    SnapshotsChanged,
    /// An index or a peer that held pruning back has moved on, or restored blocks are no longer needed.
    IndexAdvanced,
    /// Damage has been found, which an operator should hear of.
    Warning(String),
}

type Subscriber = Box<dyn Fn(&Event) + Send + Sync>;

#[derive(Default)]
pub struct Events {
    subscribers: RwLock<Vec<Subscriber>>,
}

impl Events {
    /// Calls `subscriber` with every event from now on.
    ///
    /// It runs on the thread that made the change. For blocks and transactions the mempool is still
    /// locked, which keeps them in order. So it must only hand the event on to another thread. What
    /// has work to do for each block is an [`Index`](crate::chain::indexes::Index).
    pub fn subscribe(&self, subscriber: impl Fn(&Event) + Send + Sync + 'static) {
        self.subscribers.write().push(Box::new(subscriber));
    }

    pub(super) fn publish(&self, event: &Event) {
        self.subscribers
            .read_recursive()
            .iter()
            .for_each(|subscriber| subscriber(event));
    }

    pub(super) fn warn(&self, text: String) {
        tracing::warn!("{text}");
        self.publish(&Event::Warning(text));
    }

    /// Drops the subscribers, which may hold the engine that holds them.
    pub fn clear(&self) {
        let dropped = std::mem::take(&mut *self.subscribers.write());
        drop(dropped);
    }
}
