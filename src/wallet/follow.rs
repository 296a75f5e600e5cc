//! Keeping a wallet at the chain's tip: block by block where the blocks are held, and otherwise
//! from the coin set.

use bitcoin::{OutPoint, Txid};
use parking_lot::Mutex;
use tracing::warn;

use super::State;
use super::ledger::Place;
use crate::base::disk::StoreError;
use crate::base::failpoint;
use crate::chain::indexes::{Index, IndexedBlock, Notice, PruneLock};
use crate::chain::{BlockIndex, Chain, CoinsView};
use crate::consensus::{BlockId, Height};
use crate::mempool::Mempool;

/// How far a block's time may be behind the clock of whoever made the keys.
const TIME_WINDOW: u64 = 2 * 3600;

/// Blocks that a wallet needed for its history, and that the node does not hold.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error(
    "The balance is complete, but transaction history starts at the prune height {}: blocks {first} \
     to {last} are not held, so what the wallet did not see of them is not listed.",
    *last + 1
)]
pub struct Gap {
    first: Height,
    last: Height,
}

/// Where a rescan starts.
#[derive(Clone, Copy)]
pub enum Since {
    Height(Height),
    /// When the keys were made. If the wallet turns out to have older coins, it starts with those.
    Time(u64),
}

impl Index for State {
    const NEEDS_SPENT_COINS: bool = true;

    fn tip(&self) -> BlockId {
        self.tip
    }

    fn connect(&mut self, block: &IndexedBlock, time: u64) -> Result<(), StoreError> {
        (self.ledger).record_block(&mut self.keys, block, time);
        self.ledger.connect_coins(&self.keys, block);
        self.tip = block.id;
        Ok(())
    }

    fn disconnect(&mut self, block: &IndexedBlock) -> Result<(), StoreError> {
        self.ledger.disconnect_coins(&self.keys, block);
        (self.ledger).forget_blocks(block.id.height, |stale| stale.block == block.id.hash);
        self.tip = block.parent();
        Ok(())
    }

    fn restart(&mut self, chain: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        if let Some(gap) = self.rescan(chain, view, Since::Height(Height::MAX))? {
            warn!("Wallet {:?}: {gap}", self.name);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), StoreError> {
        self.save()
    }

    fn notice(&mut self, _: &Chain, notice: &Notice) -> Result<(), StoreError> {
        match notice {
            Notice::Transaction { txid, tx, time } => {
                (self.ledger).observe_unconfirmed(&mut self.keys, *txid, tx, *time);
                if self.ledger.changed().next().is_some() {
                    self.save()?;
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
    /// Takes the coins from the coin set, and the history from the blocks held: from `since`, or
    /// from where the wallet left the active chain if that is earlier.
    pub(super) fn rescan(
        &mut self,
        chain: &Chain,
        view: &CoinsView<'_>,
        since: Since,
    ) -> Result<Option<Gap>, StoreError> {
        self.scan_coins(view)?;
        let watched = self.keys.watched();

        let blocks = self.blocks_to_read(&chain.read(), view.block, since);
        // Keys that came from elsewhere may have been used in any block, whatever their timestamp.
        let first_held = chain.read().active().first_held();
        let mut gap =
            (matches!(since, Since::Time(_)) && first_held > Height::new(1)).then(|| Gap {
                first: Height::new(1),
                last: first_held - 1,
            });
        for place in blocks {
            failpoint::hit("wallet.rescanning")?;
            match IndexedBlock::read::<Self>(chain, place.id())? {
                Some(block) => self
                    .ledger
                    .record_block(&mut self.keys, &block, place.time.into()),
                None => {
                    let first = gap.map_or(place.height, |gap| gap.first);
                    let last = gap
                        .map_or(Height::GENESIS, |gap| gap.last)
                        .max(place.height);
                    gap = Some(Gap { first, last });
                }
            }
        }
        if self.keys.watched() > watched {
            self.scan_coins(view)?;
        }
        if gap.is_some() {
            self.confirm_by_coins(chain, view)?;
        }
        self.tip = view.block;
        self.save()?;
        Ok(gap)
    }

    /// Forgets the blocks that do not lead to `tip`, and lists those that a rescan reads.
    fn blocks_to_read(&mut self, index: &BlockIndex, tip: BlockId, since: Since) -> Vec<Place> {
        let headers = &index.headers;
        let Some(entry) = headers.get(tip.hash) else {
            return Vec::new();
        };
        self.ledger.forget_blocks(Height::GENESIS, |place| {
            !headers.contains(entry, place.id())
        });
        let fork = headers
            .get(self.tip.hash)
            .map_or(Height::GENESIS, |ours| headers.fork(ours, entry).height);
        let wanted = match since {
            Since::Height(height) => height,
            Since::Time(time) => {
                let recent = headers.ancestors(entry);
                let recent =
                    recent.filter(|block| u64::from(block.header.time) + TIME_WINDOW >= time);
                let coins = self.ledger.coins().values();
                let unexplained =
                    coins.filter(|coin| self.ledger.get(&coin.outpoint.txid).is_none());
                let heights = recent
                    .map(|block| block.height)
                    .chain(unexplained.map(Height::of));
                heights.min().unwrap_or(Height::MAX)
            }
        };
        places(index, tip, wanted.clamp(Height::new(1), fork + 1))
    }

    /// Passes over the coin set, and again for as long as a find makes the wallet watch more scripts.
    fn scan_coins(&mut self, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let mut watched = 0;
        while self.keys.watched() > watched {
            watched = self.keys.watched();
            let mut ours = Vec::new();
            for found in view.coins() {
                let coin = found?.coin;
                if self.keys.notice(&coin.output.script_pubkey) {
                    ours.push(coin);
                }
            }
            self.ledger.replace_coins(ours);
        }
        Ok(())
    }

    /// Finds the transactions that were confirmed in pruned blocks, by any output that is unspent.
    fn confirm_by_coins(&mut self, chain: &Chain, view: &CoinsView<'_>) -> Result<(), StoreError> {
        let waiting = self
            .ledger
            .transactions()
            .iter()
            .filter(|(_, known)| known.place.is_none());
        let waiting: Vec<(Txid, usize)> = waiting
            .map(|(txid, k)| (*txid, k.tx.output.len()))
            .collect();
        for (txid, outputs) in waiting {
            let mut coins = (0..outputs as u32).map(|vout| view.coin(OutPoint { txid, vout }));
            let Some(found) = coins.find_map(Result::transpose).transpose()? else {
                continue;
            };
            let index = chain.read();
            let tip = index.headers.get(view.block.hash);
            let place = tip
                .and_then(|tip| index.headers.ancestor(tip, Height::of(&found.coin)))
                .map(Place::of);
            self.ledger.update(txid, |known| {
                (known.place, known.conflict, known.abandoned) = (place, None, false);
            });
        }
        Ok(())
    }

    /// Picks the wallet's transactions out of the whole mempool.
    pub(super) fn scan_mempool(&mut self, mempool: &Mutex<Mempool>) -> Result<(), StoreError> {
        let entries: Vec<_> = mempool.lock().entries().cloned().collect();
        for entry in entries {
            self.ledger
                .observe_unconfirmed(&mut self.keys, entry.txid, &entry.tx, entry.time);
        }
        self.save()
    }
}

/// The blocks from height `from` up to `tip`, oldest first.
fn places(index: &BlockIndex, tip: BlockId, from: Height) -> Vec<Place> {
    let ancestors = index
        .headers
        .get(tip.hash)
        .into_iter()
        .flat_map(|tip| index.headers.ancestors(tip));
    let mut places: Vec<Place> = ancestors
        .take_while(|e| e.height >= from)
        .map(Place::of)
        .collect();
    places.reverse();
    places
}
