//! Keeping the history: making shares before blocks go, checking and serving them, and reading blocks
//! that have been fetched again.

use std::sync::Arc;
use std::time::Instant;

use bitcoin::BlockHash;
use secureprune_bitcoin::history::{Epoch, Holding, Piece, ShareId, Stripe};
use tracing::info;

use super::{Engine, Event};
use crate::base::disk::StoreError;
use crate::chain::{BlockIndex, FullBlock};
use crate::consensus::{BlockId, Height};
use crate::history::{Pin, Share, Stay, plan};

impl Engine {
    /// What the node has of the live chain besides the blocks held: its shares, and then the blocks
    /// that it has fetched to complete the open epoch.
    pub fn holdings(&self, index: &BlockIndex) -> Vec<Holding> {
        let shares = self.history.shares.all().into_iter();
        let shares = shares.filter(|share| is_live(index, share.last));
        let open = self.open_epoch(index).map(Epoch::heights);
        let whole = self.history.restored.all().into_iter().filter_map(|block| {
            let (first, last, share) = (block.height.to_u32(), block.height.to_u32(), None);
            let is_offered = open.as_ref()?.contains(&first) && is_live(index, block);
            is_offered.then_some(Holding { first, last, share })
        });
        Holding::merge(shares.flat_map(|share| share.holdings()).chain(whole))
    }

    /// The first epoch whose blocks are kept for its share. `None` if the node makes no shares.
    pub fn open_epoch(&self, index: &BlockIndex) -> Option<Epoch> {
        self.open_epoch_at(index, index.live().base().height)
    }

    /// The same, once the node stands on the snapshot at `confirmed`.
    pub(super) fn open_epoch_at(&self, index: &BlockIndex, confirmed: Height) -> Option<Epoch> {
        let start = self.chain.params().epoch(index.live().first_held());
        let has_share = |epoch| self.has_share(index, epoch);
        let is_at_hand = |epoch| self.lacking_blocks(index, epoch).is_empty();
        (self.history.own).map(|_| plan::open_epoch(start, confirmed, has_share, is_at_hand))
    }

    /// The epochs before the open one of which the node lacks a whole share, oldest first.
    pub fn unshared_epochs(&self, index: &BlockIndex) -> Vec<Epoch> {
        let open = self.open_epoch(index);
        let epochs = self.chain.params().epoch(Height::GENESIS).onward();
        let past = epochs.take_while(|epoch| Some(*epoch) < open);
        Vec::from_iter(past.filter(|epoch| !self.has_share(index, *epoch)))
    }

    /// The blocks of the live chain in `epoch` that the node cannot read, oldest first.
    pub fn lacking_blocks(&self, index: &BlockIndex, epoch: Epoch) -> Vec<BlockId> {
        let (mut blocks, damaged) = (blocks_of(index, epoch), self.chain.damaged_blocks());
        blocks.retain(|block| {
            let is_held = index.has_body(block.hash) && !damaged.contains(block);
            !is_held && self.history.restored.stay(*block).is_none()
        });
        blocks
    }

    /// Our piece of the stripe that has `block`, if that is on the live chain.
    pub fn own_piece(&self, block: BlockHash) -> Option<Piece> {
        let (share, height) = {
            let index = self.chain.read();
            let block = index.headers.get(block)?.id();
            let epoch = self.chain.params().epoch(block.height);
            let share = self.history.shares.of(epoch)?;
            (is_live(&index, block) && is_live(&index, share.last))
                .then_some((share, block.height))?
        };
        self.watch_share(&share, || share.piece(height))
    }

    /// A block that is held or restored, as it travels between peers.
    pub fn any_raw_block(&self, block: BlockId) -> Result<Option<Vec<u8>>, StoreError> {
        match self.chain.raw_block(block.hash) {
            held @ (Ok(None) | Err(StoreError::Unreadable(_))) => {
                (self.history.restored.read(block)?).map_or(held, |bytes| Ok(Some(bytes)))
            }
            other => other,
        }
    }

    /// The same, decoded.
    pub fn any_block(&self, block: BlockId) -> Result<Option<Arc<FullBlock>>, StoreError> {
        if let Some(held) = self.chain.block(block.hash)? {
            return Ok(Some(held));
        }
        let decode =
            |bytes: Vec<u8>| FullBlock::authentic(self.chain.params(), block.height, &bytes);
        let restored = self.history.restored.read(block)?.and_then(decode);
        Ok(restored.filter(|it| it.hash == block.hash).map(Arc::new))
    }

    /// Keeps pruned blocks that have been checked against their headers.
    pub fn restore_blocks(&self, blocks: &[(BlockId, Vec<u8>, Stay)]) -> Result<(), StoreError> {
        for (block, bytes, stay) in blocks {
            self.history.restored.add(*block, bytes, *stay)?;
        }
        self.events.publish(&Event::SnapshotsChanged);
        Ok(())
    }

    /// Has the snapshot worker delete the blocks that only `pin` has kept.
    pub fn release_restored(&self, pin: Pin) {
        drop(pin);
        self.events.publish(&Event::IndexAdvanced);
    }

    /// Deletes the restored blocks that nothing needs. Those that the user has asked for go too,
    /// up to the stay `longest`.
    pub fn sweep_restored(&self, longest: Stay) -> Result<(), StoreError> {
        let open = self.open_epoch(&self.chain.read()).map(Epoch::heights);
        let is_open = |height: Height| {
            open.as_ref()
                .is_some_and(|it| it.contains(&height.to_u32()))
        };
        (self.history.restored).sweep(|height, stay| stay <= longest && !is_open(height))
    }

    /// Does one step of the work that nothing waits for, and says whether there was any.
    pub(super) fn maintain_history(&self) -> Result<bool, StoreError> {
        let fetched = {
            let index = self.chain.read();
            let restored = self.history.restored.all().into_iter();
            let mut epochs =
                Vec::from_iter(restored.map(|it| self.chain.params().epoch(it.height)));
            epochs.dedup();
            let base = index.live().base().height;
            (epochs.into_iter()).find(|epoch| self.can_share(&index, *epoch, base))
        };
        if let Some(epoch) = fetched {
            self.make_share(epoch)?;
        } else if let Some(share) = self.history.shares.unchecked() {
            self.watch_share(&share, || share.check());
        } else {
            return self.sweep_restored(Stay::Brief).map(|()| false);
        }
        Ok(true)
    }

    /// Reads the shares of the blocks in `heights`, and says whether that found no new damage.
    pub(super) fn check_shares(
        &self,
        heights: std::ops::Range<Height>,
    ) -> Result<bool, StoreError> {
        let mut is_sound = true;
        for share in self.history.shares.all() {
            self.shutdown.check_running()?;
            if heights.start <= share.last.height && Height::new(share.first) < heights.end {
                let was_whole = share.is_whole();
                self.watch_share(&share, || share.check());
                is_sound &= share.is_whole() || !was_whole;
            }
        }
        Ok(is_sound)
    }

    /// Codes the epoch a stripe at a time. If a block of it turns out to be gone, nothing changes.
    pub(super) fn make_share(&self, epoch: Epoch) -> Result<(), StoreError> {
        let (started, blocks) = (Instant::now(), blocks_of(&self.chain.read(), epoch));
        let last = blocks
            .last()
            .filter(|it| it.height.to_u32() == epoch.last());
        let (Some(own), Some(last)) = (self.history.own, last) else {
            return Ok(());
        };
        let mut draft = self.history.shares.draft(own, *last)?;
        let (mut rest, mut next) = (blocks.as_slice(), None);
        while !rest.is_empty() {
            self.shutdown.check_running()?;
            match self.next_piece(own, &mut rest, &mut next) {
                Ok(Some(piece)) => draft.add(&piece)?,
                Ok(None) | Err(StoreError::Unreadable(_)) => return Ok(()),
                Err(fault) => return Err(fault),
            }
        }
        let (bytes, time) = (draft.publish()?.bytes, started.elapsed());
        let (first, last) = (epoch.first(), epoch.last());
        info!("Made the share of heights {first} to {last}: {bytes} bytes, in {time:.1?}");
        Ok(())
    }

    /// Takes one stripe off the front of `blocks`. `next` is the first of them, if that has been read.
    fn next_piece(
        &self,
        own: ShareId,
        blocks: &mut &[BlockId],
        next: &mut Option<Vec<u8>>,
    ) -> Result<Option<Piece>, StoreError> {
        let first = blocks.first().map_or(0, |block| block.height.to_u32());
        let mut stripe = Stripe::new(self.chain.params().form, first);
        while let Some((block, rest)) = blocks.split_first() {
            let bytes = match next.take() {
                None => self.any_raw_block(*block)?,
                read => read,
            };
            match bytes {
                None => return Ok(None),
                Some(bytes) if stripe.push(&bytes) => *blocks = rest,
                Some(bytes) => {
                    *next = Some(bytes);
                    break;
                }
            }
        }
        let piece = stripe.piece(own).map(Some);
        piece.ok_or_else(|| StoreError::damaged(format_args!("block {first}"), "it fits no stripe"))
    }

    fn has_share(&self, index: &BlockIndex, epoch: Epoch) -> bool {
        let share = self.history.shares.of(epoch);
        share.is_some_and(|share| share.is_whole() && is_live(index, share.last))
    }

    pub(super) fn can_share(&self, index: &BlockIndex, epoch: Epoch, confirmed: Height) -> bool {
        self.history.own.is_some()
            && plan::is_closed(epoch, confirmed)
            && !self.has_share(index, epoch)
            && self.lacking_blocks(index, epoch).is_empty()
    }

    /// Runs `read`, and reports what that finds of the share's state.
    fn watch_share<T>(&self, share: &Share, read: impl FnOnce() -> T) -> T {
        let (before, was_whole) = (share.holdings(), share.is_whole());
        let outcome = read();
        if was_whole && !share.is_whole() {
            let outlook = match self.history.own {
                Some(_) => "It is made again as soon as its blocks can be had",
                None => "With -historyshare it would be made again",
            };
            let path = share.path.display();
            (self.events).warn(format!("The share in {path} is damaged. {outlook}"));
        }
        if share.holdings() != before {
            self.events.publish(&Event::SnapshotsChanged);
        }
        outcome
    }
}

fn is_live(index: &BlockIndex, block: BlockId) -> bool {
    index.depth(index.live(), block).is_some()
}

/// Those of the live chain, as far as it goes.
fn blocks_of(index: &BlockIndex, epoch: Epoch) -> Vec<BlockId> {
    let tip = index.tip_of(index.live());
    let last = index.headers.ancestor(tip, Height::new(epoch.last()));
    (index.headers).path(Height::new(epoch.first() - 1), last.unwrap_or(tip))
}
