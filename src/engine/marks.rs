//! The operator's say in the choice of a chain.

use bitcoin::BlockHash;

use super::{Engine, Event, ExpectedBlocks};
use crate::chain::{InvalidateError, Writer};
use crate::consensus::Entry;

impl Engine {
    /// Marks a block invalid, and leaves its chain.
    pub fn invalidate_block(&self, hash: BlockHash) -> Result<(), InvalidateError> {
        let parent = {
            let index = self.chain.read();
            let active = index
                .headers
                .get(hash)
                .filter(|it| index.is_active(it.id()));
            active.and_then(|entry| {
                index
                    .headers
                    .get(entry.header.prev_blockhash)
                    .map(Entry::id)
            })
        };
        if let Some(parent) = parent {
            self.check_way_back(parent)?;
            self.prepare_reorg(parent.hash);
        }
        self.change_marks(|writer| writer.invalidate(hash))
    }

    /// Undoes [`Self::invalidate_block`].
    pub fn reconsider_block(&self, hash: BlockHash) -> Result<(), InvalidateError> {
        self.change_marks(|writer| writer.reconsider(hash))
    }

    /// Treats a block as if it had come before all others with the same work.
    pub fn prefer_block(&self, hash: BlockHash) -> Result<(), InvalidateError> {
        self.change_marks(|writer| writer.prefer(hash))
    }

    fn change_marks(
        &self,
        change: impl FnOnce(&mut Writer<'_>) -> Result<(), InvalidateError>,
    ) -> Result<(), InvalidateError> {
        // Held throughout, so that the pruner never sees a tip that is marked invalid.
        let mut writer = self.chain.writer();
        match change(&mut writer) {
            Err(InvalidateError::Store(fault)) => self.shutdown.check(Err(fault))?,
            other => other?,
        }
        while self.step(&mut writer, ExpectedBlocks::Unknown, &mut |_, _| ())? {}
        self.events.publish(&Event::StatesChanged);
        Ok(())
    }
}
