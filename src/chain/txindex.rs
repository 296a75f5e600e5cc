//! `-txindex`: which held block has a transaction.

use std::sync::Arc;

use bitcoin::Txid;

use super::{Chain, FullBlock, Writer};
use crate::base::disk::StoreError;
use crate::store::Update;

/// Blocks indexed in one commit.
const BATCH: usize = 64;

impl Chain {
    /// The held block that the index names for `txid`, and the transaction's place in it. After a
    /// reorg that block may be off the active chain.
    pub fn find_transaction(
        &self,
        txid: Txid,
    ) -> Result<Option<(Arc<FullBlock>, usize)>, StoreError> {
        let Some(hash) = self.store.indexed_block(txid)? else {
            return Ok(None);
        };
        Ok(self.block(hash)?.and_then(|block| {
            let position = block.txids.iter().position(|id| *id == txid)?;
            Some((block, position))
        }))
    }
}

impl Writer<'_> {
    /// Indexes the held blocks of the active chain that are not indexed yet.
    pub fn extend_txindex(&mut self) -> Result<(), StoreError> {
        let indexed = self.chain.store.indexed_tip()?;
        let blocks = {
            let index = self.chain.read();
            let indexed = indexed.and_then(|hash| index.headers.get(hash));
            let done = indexed.map_or(0, |entry| index.headers.fork(entry, index.tip()).height);
            let pruned = index.active().first_held().saturating_sub(1);
            index.headers.path(done.max(pruned), index.tip())
        };
        for batch in blocks.chunks(BATCH) {
            let mut update = Update::default();
            for id in batch {
                for txid in &self.chain.needed_block(*id)?.txids {
                    update.index_transaction(*txid, id.hash);
                }
                update.set_indexed_tip(Some(id.hash));
            }
            self.commit(update, |_| ())?;
        }
        Ok(())
    }

    /// Deletes the index, if there is one.
    pub fn drop_txindex(&mut self) -> Result<(), StoreError> {
        if self.chain.store.indexed_tip()?.is_none() {
            return Ok(());
        }
        let mut update = Update::default();
        self.chain.store.unindex(&mut update, |_| false)?;
        update.set_indexed_tip(None);
        self.commit(update, |_| ())
    }
}
