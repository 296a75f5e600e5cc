//! Changes to a state other than by blocks: marks, staging, promotion and pruning.

use bitcoin::BlockHash;

use super::indexes::Notice;
use super::{BlockIndex, Chain, State, Writer};
use crate::base::disk::StoreError;
use crate::base::failpoint;
use crate::consensus::{Anchor, BlockId, Entry, Height};
use crate::store::records::{Body, SetId, StateRecord};
use crate::store::{LoadedSet, SetLoader, Update};

/// Why a block cannot be marked invalid, or have its mark taken off.
#[derive(Debug, thiserror::Error)]
pub enum InvalidateError {
    #[error("Block not found")]
    UnknownBlock,
    #[error("The genesis block cannot be invalidated")]
    Genesis,
    #[error(
        "Block {height} cannot be invalidated: this node stands on the snapshot at height {base}, \
         and has pruned what it would need to undo that far"
    )]
    Pruned { height: Height, base: Height },
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Why a snapshot of a block cannot become the staged state.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StageError {
    #[error("its block {0} is not in the header chain; sync headers first")]
    UnknownBlock(BlockHash),
    #[error("it claims height {claimed}, but its block is at height {actual}")]
    Height { claimed: Height, actual: Height },
    #[error("its block {0} is on an invalid chain")]
    InvalidChain(BlockHash),
    #[error("this node has already validated its block {0}")]
    Validated(BlockHash),
}

impl BlockIndex {
    /// Whether a snapshot of `block` may be staged.
    pub fn check_stage(&self, block: BlockId) -> Result<(), StageError> {
        let entry = (self.headers.get(block.hash)).ok_or(StageError::UnknownBlock(block.hash))?;
        if entry.height != block.height {
            return Err(StageError::Height {
                claimed: block.height,
                actual: entry.height,
            });
        }
        if entry.failed {
            return Err(StageError::InvalidChain(block.hash));
        }
        match self.depth(&self.live, block) {
            Some(_) => Err(StageError::Validated(block.hash)),
            None => Ok(()),
        }
    }

    /// Whether the staged state has no snapshot, and is validating a chain again from genesis.
    pub fn is_replaying(&self) -> bool {
        (self.staged()).is_some_and(|staged| staged.base().height == Height::GENESIS)
    }

    /// Whether `block` follows the staged state's snapshot, and is not on the live chain.
    pub fn rests_on_staged(&self, block: BlockId) -> bool {
        let follows = |base: BlockId| {
            let entry = self.headers.get(block.hash);
            block.height > base.height && entry.is_some_and(|e| self.headers.contains(e, base))
        };
        self.staged().is_some_and(|staged| follows(staged.base()))
            && self.depth(&self.live, block).is_none()
    }

    /// Whether the staged state has `confirmations` fully validated blocks and more work than the
    /// live one, and no block before it waits to be settled.
    pub fn can_promote_staged(&self, confirmations: u32) -> bool {
        self.staged().is_some_and(|staged| {
            self.confirmations(staged) >= confirmations
                && self.dispute_before(staged.base().hash).is_none()
                && self.tip_of(staged).work > self.tip_of(&self.live).work
        })
    }

    /// Whether the staged state stands on an invalid block, or the live one has overtaken it.
    pub fn is_staged_useless(&self) -> bool {
        self.staged().is_some_and(|staged| {
            let overtaken = !self.is_replaying()
                && self.depth(&self.live, staged.base()).is_some()
                && self.tip_of(&self.live).work >= self.tip_of(staged).work;
            overtaken || self.pinned(staged.base().hash).failed
        })
    }
}

impl Chain {
    /// Starts to load a coin set beside those in use. The caller runs one load at a time.
    pub fn load_set(&self) -> Result<SetLoader<'_>, StoreError> {
        let index = self.read();
        let is_free = |set: &SetId| index.states().all(|(_, state)| state.set() != *set);
        let set = SetId::ALL.into_iter().find(is_free);
        self.store
            .load_set(set.expect("there are three sets and at most two states"))
    }

    /// Gives back the database's dead space, where that is worth it. It does not hold up blocks.
    pub fn reclaim(&self, at_least: u64) -> Result<(), StoreError> {
        self.store.reclaim(at_least)
    }

    /// The same, with the journal's space too. That holds up blocks for one sync.
    pub fn reclaim_with_journal(&self, at_least: u64) -> Result<(), StoreError> {
        if self.store.is_worth_reclaiming(at_least)? {
            self.writer().sync()?;
            self.reclaim(at_least)?;
        }
        Ok(())
    }

    /// Ends that work, for a node that is stopping.
    pub fn stop_reclaiming(&self) {
        self.store.stop_reclaiming();
    }
}

impl Writer<'_> {
    /// Marks a block invalid. The next trials move the states off it.
    pub fn invalidate(&mut self, hash: BlockHash) -> Result<(), InvalidateError> {
        let id = self.pin(hash).ok_or(InvalidateError::UnknownBlock)?;
        if id.height == Height::GENESIS {
            return Err(InvalidateError::Genesis);
        }
        {
            let index = self.chain.read();
            let base = index.live.base().height;
            if id.height <= base && index.depth(&index.live, id).is_some() {
                return Err(InvalidateError::Pruned {
                    height: id.height,
                    base,
                });
            }
        }
        Ok(self.mark_failed(hash)?)
    }

    /// Takes the marks off a block, its ancestors and its descendants, so that they are tried again.
    pub fn reconsider(&mut self, hash: BlockHash) -> Result<(), InvalidateError> {
        let id = self.pin(hash).ok_or(InvalidateError::UnknownBlock)?;
        let mut update = Update::default();
        for hash in self.chain.index.write().headers.unmark(id) {
            update.set_failed(hash, false);
        }
        Ok(self.commit(update, |_| ())?)
    }

    /// Makes `loaded`, a verified snapshot at the block of `anchor`, the staged state.
    /// With `by_user`, or on an empty node, it is shown at once.
    pub fn stage(
        &mut self,
        loaded: LoadedSet,
        anchor: Anchor,
        height: Height,
        by_user: bool,
    ) -> Result<Result<(), StageError>, StoreError> {
        let id = BlockId {
            hash: anchor.block_hash(),
            height,
        };
        self.pin(id.hash);
        let allowed = self.chain.read().check_stage(id);
        if allowed.is_err() {
            return self
                .chain
                .store
                .clear_unused_set(loaded.set)
                .map(|()| allowed);
        }
        let (live, replaced) = self.states();
        let mut staged = State::of_snapshot(loaded, id, anchor);
        staged.record.shown = by_user || live.tip().height == Height::GENESIS;
        let mut update = Update::default();
        if let Some(replaced) = replaced {
            self.give_up(&replaced, &mut update);
        }
        self.chain.add_deferred_coins(&mut staged, &mut update);
        self.commit_states(update, live, Some(staged)).map(Ok)
    }

    /// Makes genesis the staged state, unless there is one. `empty` is a set with no coins.
    pub fn stage_genesis(&mut self, empty: LoadedSet) -> Result<(), StoreError> {
        let (live, None) = self.states() else {
            return Ok(());
        };
        let genesis = self.chain.params.genesis.block_hash();
        let mut staged = State::new(StateRecord::GENESIS, empty.digest, genesis);
        staged.record.set = empty.set;
        self.commit_states(Update::default(), live, Some(staged))
    }

    /// Gives the staged state up.
    pub fn drop_staged(&mut self) -> Result<(), StoreError> {
        let (live, Some(staged)) = self.states() else {
            return Ok(());
        };
        let mut update = Update::default();
        self.give_up(&staged, &mut update);
        match staged.base().height {
            // It has fetched blocks that were pruned.
            Height::GENESIS => self.commit_pruned(update, live, None),
            _ => self.commit_states(update, live, None),
        }
    }

    /// Drops the staged state's coins, and all that was learnt from them: its blocks stay, but no
    /// longer count as validated.
    ///
    /// Invalid marks stay too. A block's hash fixes the accumulator, and so the coins, on which its
    /// children are tried. If those coins are false, the children are invalid by descent.
    fn give_up(&mut self, staged: &State, update: &mut Update) {
        update.clear_set(staged.set());
        let tail: Vec<BlockId> = {
            let index = self.chain.read();
            let is_provisional = |block: &BlockId| index.rests_on_staged(*block);
            index.held().filter(is_provisional).collect()
        };
        for block in tail {
            self.forget_validation(block.hash);
        }
    }

    /// Drops those of `blocks` that no state stands on, and gives their space back.
    pub fn discard(&mut self, blocks: &[BlockHash]) -> Result<(), StoreError> {
        let is_spare = |hash: &&BlockHash| {
            let index = self.chain.read();
            let is_on = |id| index.states().any(|(_, it)| index.depth(it, id).is_some());
            (index.headers.get(**hash)).is_some_and(|entry| !is_on(entry.id()))
        };
        let spare: Vec<BlockHash> = blocks.iter().filter(is_spare).copied().collect();
        let dropped: Vec<Body> = spare
            .into_iter()
            .filter_map(|it| self.forget_body(it))
            .collect();
        let mut update = Update::default();
        update.make_durable();
        self.commit(update, |_| ())?;
        self.chain.store.free(&dropped, self.chain.read().bodies())
    }

    /// Swaps the staged state in for the live one, and deletes what only the old one needed.
    pub fn promote(&mut self) -> Result<(), StoreError> {
        let (_, Some(staged)) = self.states() else {
            return Ok(());
        };
        failpoint::hit("promote.before")?;
        self.replace_live(Update::default(), staged)
    }

    /// Makes `loaded`, the snapshot on which the live state stood before a repair, the live state.
    /// The blocks from `first_held` up to it stay, as far as they are held.
    pub fn restore_base(
        &mut self,
        loaded: LoadedSet,
        base: BlockId,
        anchor: Anchor,
        first_held: Height,
    ) -> Result<(), StoreError> {
        let mut live = State::of_snapshot(loaded, base, anchor);
        {
            let index = self.chain.read();
            let chain = index.headers.ancestors(index.pinned(base.hash));
            let is_held = |it: &&Entry| it.height == Height::GENESIS || index.has_body(it.hash);
            if let Some(lowest) = chain.take_while(is_held).last() {
                live.record.first_held = lowest.height.max(first_held);
            }
        }
        self.restart_live(live)
    }

    /// Moves the live state back to `block`, which is its base or above, or else to genesis. The coins
    /// there are `loaded`. The damaged blocks that it leaves are dropped.
    pub fn rewind(
        &mut self,
        loaded: LoadedSet,
        block: Option<(BlockId, Anchor)>,
    ) -> Result<(), StoreError> {
        let (mut live, _) = self.states();
        match block {
            Some((id, anchor)) => live.set_anchor(id, Some(anchor)),
            None => {
                let genesis = self.chain.params.genesis.block_hash();
                live = State::new(StateRecord::GENESIS, loaded.digest, genesis);
            }
        }
        (live.record.set, live.record.coins, live.digest) =
            (loaded.set, loaded.coins, loaded.digest);
        self.drop_staged()?;
        for damaged in self.chain.damaged_blocks() {
            if damaged.height > live.tip().height {
                self.forget_body(damaged.hash);
            }
        }
        self.restart_live(live)
    }

    /// [`Self::replace_live`], with a state that has just been loaded from a snapshot.
    fn restart_live(&mut self, mut live: State) -> Result<(), StoreError> {
        let mut update = Update::default();
        self.chain.add_deferred_coins(&mut live, &mut update);
        self.replace_live(update, live)
    }

    /// There must be no staged state.
    fn replace_live(&mut self, mut update: Update, live: State) -> Result<(), StoreError> {
        update.clear_set(self.states().0.set());
        self.commit_pruned(update, live, None)
    }

    /// Makes `base`, the block of a confirmed, verified and durable snapshot, the live state's base,
    /// and deletes the blocks below `first_held`, which is at most its height.
    pub fn prune(
        &mut self,
        base: BlockId,
        anchor: Anchor,
        first_held: Height,
    ) -> Result<(), StoreError> {
        let (mut live, staged) = self.states();
        live.set_base(base, anchor);
        live.record.first_held = live.first_held().max(first_held);
        self.commit_pruned(Update::default(), live, staged)
    }

    /// Commits the states durably without the blocks that neither needs, then deletes their files.
    fn commit_pruned(
        &mut self,
        mut update: Update,
        live: State,
        staged: Option<State>,
    ) -> Result<(), StoreError> {
        let (doomed, segments) = {
            let index = self.chain.read();
            let is_staged_tail = |block: &BlockId| {
                staged.as_ref().is_some_and(|staged| {
                    let base = staged.base();
                    block.height > base.height
                        && index.headers.contains(index.pinned(block.hash), base)
                })
            };
            let below = index
                .held()
                .filter(|block| block.height < live.first_held());
            let doomed: Vec<BlockId> = below.filter(|block| !is_staged_tail(block)).collect();
            (doomed, index.segments())
        };
        failpoint::hit("prune.before")?;
        for block in &doomed {
            self.forget_body(block.hash);
        }
        let kept = self.chain.read().segments();
        update.make_durable();
        self.commit_states(update, live, staged)?;
        self.chain.subscribers.notify(Notice::Pruned);
        failpoint::hit("prune.committed")?;
        (segments.difference(&kept))
            .try_for_each(|segment| self.chain.store.delete_segment(*segment))
    }
}
