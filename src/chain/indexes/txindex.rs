//! `-txindex`: which held block has a transaction.

use std::collections::HashSet;
use std::sync::Arc;

use bitcoin::Txid;

use super::{Index, IndexedBlock, Notice};
use crate::base::disk::StoreError;
use crate::chain::{Chain, CoinsView, FullBlock};
use crate::consensus::BlockId;
use crate::store::{Store, TxIndexUpdate};

pub struct TxIndex {
    store: Arc<Store>,
    tip: BlockId,
    unsaved: TxIndexUpdate,
}

impl TxIndex {
    /// The index as it is stored, or an empty one.
    pub fn open(chain: &Chain) -> Result<Self, StoreError> {
        let stored = chain.store.indexed_tip()?;
        let headers = &chain.read().headers;
        let tip = stored.and_then(|hash| headers.get(hash));
        Ok(Self {
            store: Arc::clone(&chain.store),
            tip: tip.unwrap_or(headers.genesis()).id(),
            unsaved: TxIndexUpdate::default(),
        })
    }

    /// Deletes the stored index if it has lost rows, or unless it `is_wanted`.
    pub fn check(chain: &Chain, is_wanted: bool) -> Result<(), StoreError> {
        if !is_wanted {
            return Self::delete(chain);
        }
        let tip = Self::open(chain)?.tip;
        let index = chain.read();
        let covered = index.headers.ancestors(index.pinned(tip.hash));
        let covered = covered.map(|entry| entry.hash);
        let blocks: HashSet<_> = covered.take_while(|it| index.is_validated(*it)).collect();
        let counts = blocks.iter().filter_map(|it| index.transaction_count(*it));
        let expected: u64 = counts.map(u64::from).sum();
        let found = chain.store.count_indexed(|hash| blocks.contains(&hash))?;
        if found == expected {
            return Ok(());
        }
        chain.surroundings.warn(format!(
            "The transaction index is damaged: it has {found} of {expected} transactions. Building \
             it again"
        ));
        Self::delete(chain)
    }

    /// Deletes the index, if there is one.
    pub fn delete(chain: &Chain) -> Result<(), StoreError> {
        match chain.store.indexed_tip()? {
            Some(_) => chain.store.delete_txindex(),
            None => Ok(()),
        }
    }

    /// The held block that the index names for `txid`, and the transaction's place in it. After a
    /// reorg that block may be off the active chain.
    pub fn find(
        &self,
        chain: &Chain,
        txid: Txid,
    ) -> Result<Option<(Arc<FullBlock>, usize)>, StoreError> {
        let Some(hash) = self.store.indexed_block(txid)? else {
            return Ok(None);
        };
        Ok(chain.block(hash)?.and_then(|block| {
            let position = block.txids.iter().position(|id| *id == txid)?;
            Some((block, position))
        }))
    }
}

impl Index for TxIndex {
    const NEEDS_SPENT_COINS: bool = false;

    fn tip(&self) -> BlockId {
        self.tip
    }

    fn connect(&mut self, block: &IndexedBlock, _: u64) -> Result<(), StoreError> {
        for txid in &block.body.txids {
            self.unsaved.add(*txid, block.id.hash);
        }
        self.tip = block.id;
        Ok(())
    }

    /// The rows stay, as in Bitcoin Core, until another block has the same transactions.
    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError> {
        self.tip = block.parent();
        Ok(())
    }

    /// The rows go, since they may have come from the blocks of a false snapshot.
    fn restart(&mut self, chain: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        self.unsaved = TxIndexUpdate::default();
        self.store.delete_txindex()?;
        let index = chain.read();
        let headers = &index.headers;
        let mut ancestors = headers.ancestors(index.pinned(view.block.hash));
        let before_held = ancestors.find(|entry| !index.is_validated(entry.hash));
        self.tip = before_held.unwrap_or(headers.genesis()).id();
        Ok(())
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        (self.store).update_txindex(std::mem::take(&mut self.unsaved), self.tip.hash)
    }

    fn notice(&mut self, chain: &Chain, notice: &Notice) -> Result<(), StoreError> {
        match notice {
            Notice::Pruned => (self.store).retain_indexed(|hash| chain.read().has_body(hash)),
            Notice::StateReplaced | Notice::Transaction { .. } => Ok(()),
        }
    }
}
