//! Building the coins again from the node's own snapshots and blocks. `docs/repair.md` has the rules.

use std::collections::HashSet;
use std::sync::Arc;

use bitcoin::OutPoint;
use secureprune_bitcoin::{CoinRef, HintedCoin};
use tracing::{info, warn};

use super::{Engine, Event, Events, Indexes, OpenError, Settings};
use crate::base::disk::StoreError;
use crate::base::failpoint;
use crate::chain::{Surroundings, Writer};
use crate::config::{IndexConfig, Prune, Reindex};
use crate::consensus::{Anchor, BlockId, Height};
use crate::snapshot::{Snapshot, SnapshotStore};
use crate::store::{Layout, LoadedSet, Salvage};

/// What the engine lends the chain.
pub(super) struct Aid {
    pub snapshots: Arc<SnapshotStore>,
    pub events: Arc<Events>,
}

impl Surroundings for Aid {
    fn warn(&self, text: String) {
        self.events.warn(text);
    }

    fn block_mended(&self) {
        self.events.publish(&Event::StatesChanged);
    }

    fn snapshot_coins(
        &self,
        block: BlockId,
        wanted: &HashSet<OutPoint>,
    ) -> Option<Vec<HintedCoin>> {
        let mut found = Vec::new();
        let pick = |coin: CoinRef<'_>| wanted.contains(&coin.outpoint).then(|| coin.into());
        let take = |coins: Vec<Option<HintedCoin>>| {
            found.extend(coins.into_iter().flatten());
            Ok(())
        };
        let snapshot = self.snapshots.of(block)?;
        snapshot.fold(pick, take).ok()?;
        let deferred = snapshot.anchor().uncommitted_coins(block.height.to_u32());
        let deferred = deferred
            .into_iter()
            .filter(|it| wanted.contains(&it.outpoint));
        found.extend(deferred.map(HintedCoin::new));
        Some(found)
    }
}

impl Engine {
    /// Opens the data, and builds the database again if it is damaged or `-reindex` asks for that.
    pub(super) fn open_or_repair(layout: &Layout, settings: &Settings) -> Result<Self, OpenError> {
        let is_forced = settings.reindex != Reindex::No;
        let damage = match Self::open_as_found(layout, settings, None) {
            Ok(engine) if !is_forced => return Ok(engine),
            Ok(engine) if engine.is_sole_copy()? => {
                warn!(
                    "Keeping the coins, which match the tip's accumulator: a block or the snapshot \
                     that they would be built from is damaged"
                );
                Indexes::check(&engine.chain, IndexConfig::default())?;
                return Ok(engine);
            }
            Ok(_) => None,
            Err(OpenError::Store(cause)) if cause.is_damage() => Some(cause),
            Err(OpenError::Store(cause @ StoreError::Database(_))) if is_forced => Some(cause),
            Err(refusal) => return Err(refusal),
        };
        let mut salvage = Salvage::read(layout, settings.params.form);
        let old = salvage.states.as_ref().map(|states| states.live.clone());
        if let Some(old) = &old {
            settings.check_pruned(old.first_held)?;
        }
        if settings.reindex == Reindex::Everything {
            salvage.failed.clear();
        }
        match &damage {
            Some(cause) => warn!("Repairing the chain from its snapshots and blocks: {cause}"),
            None => info!("Reindexing the chain from its snapshots and blocks"),
        }

        let mut engine = Self::open_as_found(layout, settings, Some(&salvage))?;
        failpoint::hit("repair.indexed")?;
        if let Some(old) = &old
            && let Some(hash) = old.base.as_ref().map(Anchor::block_hash)
        {
            let height = old.base_height;
            engine.restore_base(BlockId { hash, height }, old.first_held)?;
        }
        engine.replay()?;
        let index = engine.chain.read();
        let (reached, best) = (index.live().tip().height, index.headers.best().height);
        drop(index);
        let snapshots = engine.snapshots.held().into_iter();
        let goal = match old {
            Some(old) => old.tip_height(),
            None => snapshots.map(|it| it.block.height).fold(best, Height::max),
        };
        engine.repair_goal = (reached < goal).then_some(goal);
        if engine.repair_goal.is_none() {
            info!("Built the coins again, up to height {reached}");
        }
        Ok(engine)
    }

    /// Whether the coins are right, and could not be built again without peers.
    fn is_sole_copy(&self) -> Result<bool, StoreError> {
        let (base, blocks) = {
            let index = self.chain.read();
            let base = index.live().base();
            (
                base,
                index.headers.path(base.height, index.tip_of(index.live())),
            )
        };
        let mut is_whole = base.height == Height::GENESIS || self.snapshots.of(base).is_some();
        for block in blocks {
            is_whole &= self.chain.check_block(block.hash, false)?;
        }
        Ok(!is_whole && self.check_coins(&self.chain.view()).is_ok())
    }

    /// Puts the live state back on the snapshot that it stood on, which was confirmed once.
    fn restore_base(&self, base: BlockId, first_held: Height) -> Result<(), StoreError> {
        let is_known = self.chain.read().check_stage(base).is_ok();
        if let Some(snapshot) = self.snapshots.of(base).filter(|_| is_known)
            && let Some(set) = self.load_own(&snapshot)?
        {
            (self.chain.writer()).restore_base(set, base, snapshot.anchor(), first_held)?;
        }
        Ok(())
    }

    /// Validates the blocks held, and mends the proofs of any that the disk has spoiled.
    fn replay(&mut self) -> Result<(), StoreError> {
        self.advance_from_own_snapshots()?;
        loop {
            let index = self.chain.read();
            let Some(disputed) = index.dispute_before(index.headers.best().hash) else {
                return Ok(());
            };
            drop(index);
            self.settle(disputed)?;
        }
    }

    /// [`Self::advance`], and then from each snapshot held that no state has reached. Nothing says
    /// that such a one was ever confirmed, so it is staged like a peer's. No block is skipped.
    pub(super) fn advance_from_own_snapshots(&mut self) -> Result<(), StoreError> {
        self.advance()?;
        if self.settings.prune == Prune::Archive {
            return Ok(());
        }
        for snapshot in self.snapshots.held() {
            let is_ahead = {
                let index = self.chain.read();
                let mut states = [Some(index.live()), index.staged()].into_iter().flatten();
                let entry = index.headers.get(snapshot.block.hash);
                index.check_stage(snapshot.block).is_ok()
                    && entry.is_some_and(|it| states.all(|s| it.work > index.tip_of(s).work))
            };
            if is_ahead && let Some(set) = self.load_own(&snapshot)? {
                let (anchor, height) = (snapshot.anchor(), snapshot.block.height);
                info!("Going on from this node's own snapshot at height {height}");
                // It has just been checked, so it is not refused.
                let _ = self.chain.writer().stage(set, anchor, height, false)?;
                let may_skip = std::mem::replace(&mut self.settings.assume_valid, false);
                self.advance()?;
                self.settings.assume_valid = may_skip;
            }
        }
        Ok(())
    }

    /// Gets the live state past a block that it must undo and cannot read. No peer need have that
    /// block, so the state starts again from the last snapshot at or below `fork`, or else from
    /// genesis. Returns false if an install is under way, which ends with another try.
    pub(super) fn rewind(&self, writer: &mut Writer<'_>, fork: Height) -> Result<bool, StoreError> {
        // Out of order, but it does not wait.
        let Some(_installing) = self.installing.try_lock() else {
            return Ok(false);
        };
        let mut start = None;
        for snapshot in self.rewind_points(fork).iter().rev() {
            if let Some(set) = self.load_own(snapshot)? {
                start = Some((set, Some((snapshot.block, snapshot.anchor()))));
                break;
            }
        }
        let (set, block) = match start {
            Some(start) => start,
            None => (self.chain.load_set()?.finish()?, None),
        };
        let height = block.as_ref().map_or(Height::GENESIS, |(id, _)| id.height);
        self.events.warn(format!(
            "A damaged block cannot be undone; building the coins again from height {height}"
        ));
        self.transact(writer, None, |writer| writer.rewind(set, block))?;
        self.events.publish(&Event::SnapshotsChanged);
        Ok(true)
    }

    /// The snapshots on the live chain from its base to `fork`, ascending.
    fn rewind_points(&self, fork: Height) -> Vec<Arc<Snapshot>> {
        let index = self.chain.read();
        let mut held = self.snapshots.held();
        held.retain(|snapshot| {
            (index.live().base().height..=fork).contains(&snapshot.block.height)
                && index.depth(index.live(), snapshot.block).is_some()
        });
        held
    }

    /// Refuses to leave the live chain after `fork` if that would cost the node all its coins: a
    /// block cannot be undone, and there is no snapshot to start again from.
    pub(super) fn check_way_back(&self, fork: BlockId) -> Result<(), StoreError> {
        let index = self.chain.read();
        let (live, base) = (index.live(), index.live().base().height);
        if base == Height::GENESIS
            || fork.height < base
            || index.depth(live, fork).is_none()
            || !self.rewind_points(fork.height).is_empty()
        {
            return Ok(());
        }
        // Undoing a commitment reads the plain blocks before it.
        let from = match live.anchored().height > fork.height {
            true => index.last_commitment(live, fork),
            false => fork,
        };
        let blocks = index.headers.path(from.height, index.tip_of(live));
        drop(index);
        for BlockId { hash, height } in blocks {
            if !self.chain.check_block(hash, true)? {
                return Err(StoreError::Unreadable(format!(
                    "block {height} cannot be undone: it is damaged, and so is the snapshot before it"
                )));
            }
        }
        Ok(())
    }

    /// Loads the coins of a held snapshot. None if its file has been damaged since it was verified.
    fn load_own(&self, snapshot: &Snapshot) -> Result<Option<LoadedSet>, StoreError> {
        let mut loader = self.chain.load_set()?;
        let load = |coins: Vec<HintedCoin>| {
            self.shutdown.check_running()?;
            coins.iter().try_for_each(|coin| loader.push(coin))
        };
        match snapshot.fold(|coin| coin.into(), load) {
            Ok(_) => loader.finish().map(Some),
            Err(error) if error.is_damage() => Ok(None),
            Err(error) => Err(super::snapshots::own_fault(error)),
        }
    }

    /// What an operator should know now.
    pub fn warnings(&self) -> Vec<String> {
        let (index, mut warnings) = (self.chain.read(), Vec::new());
        if index.is_provisional() {
            let text =
                "The coins come from a snapshot that validated blocks have not yet confirmed";
            warnings.push(text.into());
        }
        if let Some(goal) = (self.repair_goal).filter(|goal| index.live().tip().height < *goal) {
            warnings.push(format!(
                "Damage has cut the chain short: it needs a peer to get back to height {goal}"
            ));
        }
        warnings.extend(self.missing_commitment(&index));
        let mut damaged = self.chain.damaged_blocks();
        damaged.retain(|block| index.is_active(*block));
        if let Some(first) = damaged.first() {
            let (count, height) = (damaged.len(), first.height);
            warnings.push(format!(
                "Damaged blocks wait for a peer to send them again: {count}, from height {height}"
            ));
        }
        warnings
    }
}
