//! Keeping a wallet at the chain's tip: block by block where the blocks are held, and otherwise
//! from the coin set.

use tracing::warn;

use super::ledger::Sighting;
use super::{Gap, State};
use crate::base::disk::StoreError;
use crate::base::lock_order::RankedMutex;
use crate::chain::indexes::{Index, IndexedBlock, Notice, PruneLock};
use crate::chain::{BlockIndex, Chain, CoinsView};
use crate::consensus::{BlockId, Entry, Height};
use crate::mempool::Mempool;

/// More gaps than this are told of as one.
const MAX_WARNINGS: usize = 4;

impl Index for State {
    const NEEDS_SPENT_COINS: bool = true;

    fn tip(&self) -> BlockId {
        self.tip
    }

    fn connect(&mut self, block: &IndexedBlock, time: u64) -> Result<(), StoreError> {
        (self.ledger).record_block(&mut self.keys, block, Sighting::live(time));
        self.ledger.connect_coins(&self.keys, block);
        self.gaps.remove(Gap::at(block.id.height));
        self.set_tip(block.id);
        self.last_block_time = time;
        Ok(())
    }

    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError> {
        self.ledger.disconnect_coins(&self.keys, block);
        let rewards = (self.ledger).forget_blocks(block.id.height, |id| id == block.id);
        (self.ledger).abandon(rewards.into_iter().map(|(txid, _)| txid).collect());
        self.tip = block.parent();
        Ok(())
    }

    fn restart(&mut self, _: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        self.allow_scans();
        for warning in self.jump_to(view)? {
            warn!("Wallet {:?}: {warning}", self.name);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        self.save_if_possible();
        Ok(())
    }

    fn notice(&mut self, _: &Chain, notice: &Notice) -> Result<(), StoreError> {
        match notice {
            Notice::Transaction { txid, tx, time } => {
                (self.ledger).observe_unconfirmed(&mut self.keys, *txid, tx, *time);
                if self.ledger.changed().next().is_some() {
                    self.save_if_possible();
                }
            }
            // Nothing else returns to the mempool what the old branch had confirmed.
            Notice::StateReplaced => self.must_resend = true,
            Notice::Pruned => {}
        }
        Ok(())
    }
}

/// Keeps every held block, for a rescan.
pub(super) fn lock_pruning(chain: &Chain) -> PruneLock {
    let genesis = chain.read().headers.genesis().id();
    chain.subscribers.lock_pruning(genesis)
}

impl State {
    /// Moves the wallet to the block of `view`, wherever that is. The coins come from the coin set,
    /// and the history from the blocks held. Returns a warning for each gap that this leaves.
    pub(super) fn jump_to(&mut self, view: &CoinsView<'_>) -> Result<Vec<String>, StoreError> {
        let (engine, _scanning) = (self.engine.clone(), self.begin_scan());
        let earlier = self.gaps.clone();
        self.scan_coins(view)?;
        {
            let index = engine.chain.read();
            if let Some(tip) = index.headers.get(view.block.hash) {
                self.switch_branch(&index, tip);
            }
        }
        self.fill_gaps(view)?;
        Ok(self.warnings(self.gaps.since(&earlier)))
    }

    /// Makes the history that of the chain up to `tip`, with a gap for what the wallet has not seen.
    fn switch_branch(&mut self, index: &BlockIndex, tip: &Entry) {
        let headers = &index.headers;
        let is_active = |block| headers.contains(tip, block);
        let mut rewards = (self.ledger).forget_blocks(Height::GENESIS, |block| !is_active(block));
        rewards.retain(|(_, block)| headers.get(block.hash).is_some_and(|entry| entry.failed));
        (self.ledger).abandon(rewards.into_iter().map(|(txid, _)| txid).collect());
        self.ledger.recall_blocks(is_active);

        // A repair may have cost the node the header of a block that the wallet has seen. That block
        // is then taken to be on this chain, as far as no transaction says otherwise.
        let agreed = self.ledger.first_stale_height().unwrap_or(Height::MAX) - 1;
        let (mut seen, mut presumed) = (Height::GENESIS, Height::GENESIS);
        for block in self.furthest.into_iter().chain([self.tip]) {
            match headers.get(block.hash) {
                Some(entry) => seen = seen.max(headers.fork(entry, tip).height),
                None => presumed = presumed.max(block.height.min(agreed)),
            }
        }
        // What is only presumed is read again if it is held.
        let presumed = presumed.min(index.active().base().height);
        (self.gaps).add(Gap::new(seen.max(presumed) + 1, tip.height));

        if self.furthest.is_none_or(|b| b.height < self.tip.height) {
            self.furthest = Some(self.tip);
        }
        self.set_tip(tip.id());
    }

    fn set_tip(&mut self, tip: BlockId) {
        self.tip = tip;
        self.furthest.take_if(|block| block.height <= tip.height);
    }

    /// The gaps in the history from `height` up to the tip.
    pub fn gaps_from(&self, height: Height) -> Vec<Gap> {
        self.gaps.within(Gap::new(height, self.tip.height))
    }

    /// What a user must know of `gaps`.
    pub fn warnings(&self, gaps: Vec<Gap>) -> Vec<String> {
        let first_held = self.engine.chain.read().active().first_held();
        let spans = gaps.first().zip(gaps.last());
        let whole = spans.map(|(a, b)| Gap::new(a.first, b.last.min(self.tip.height)));
        let shown = if gaps.len() > MAX_WARNINGS {
            Vec::from_iter(whole)
        } else {
            gaps
        };
        shown.iter().map(|gap| gap.warning(first_held)).collect()
    }

    /// Picks the wallet's transactions out of the whole mempool.
    pub(super) fn scan_mempool(&mut self, mempool: &RankedMutex<Mempool>) {
        let entries: Vec<_> = mempool.lock().entries().cloned().collect();
        let now = self.engine.clock.now();
        for entry in entries {
            (self.ledger).observe_unconfirmed(&mut self.keys, entry.txid, &entry.tx, now);
        }
        self.save_if_possible();
    }
}
