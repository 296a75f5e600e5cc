//! The one owner of changes to the chain: what it holds and has validated, and committing.

use std::collections::{HashMap, HashSet};

use bitcoin::BlockHash;
use bitcoin::block::Header;
use parking_lot::MutexGuard;

use super::block::log_header;
use super::indexes::Notice;
use super::validate::Valid;
use super::{BlockIndex, Chain, Refusal, Slot, State, Trial};
use crate::base::disk::StoreError;
use crate::base::lock_order::Held;
use crate::consensus::{BlockError, BlockId, HeaderRefusal, Hints};
use crate::store::Update;
use crate::store::records::{self, Body, FileId, States};

/// How many blocks with failing proofs are kept for settling.
const DISPUTES: usize = 8;

/// What the index has and the store will get with the next commit.
#[derive(Default)]
pub(super) struct Unsaved {
    headers: Vec<Header>,
    bodies: HashSet<BlockHash>,
    hints: HashMap<BlockHash, Hints>,
    /// The blocks that have become skipped, or ceased to be.
    skipped: HashSet<BlockHash>,
    /// A commit has failed, so the index may be ahead of the store for good.
    is_stopped: bool,
}

pub struct Writer<'a> {
    pub(super) chain: &'a Chain,
    unsaved: Held<MutexGuard<'a, Unsaved>>,
}

impl<'a> Writer<'a> {
    pub(super) fn new(chain: &'a Chain) -> Self {
        Self {
            chain,
            unsaved: chain.unsaved.lock(),
        }
    }

    /// Lets those who wait for the writer go first.
    pub fn give_way(self) {
        self.unsaved.unlock_fair();
    }

    /// Lists a block that has just come, whose header is pinned.
    pub(super) fn hold(&mut self, hash: BlockHash, body: Body, hints: Hints) {
        self.chain.index.write().add_body(hash, body);
        self.unsaved.bodies.insert(hash);
        self.unsaved.hints.insert(hash, hints);
    }

    /// Lists a block, whose header is pinned, as lying where `body` says.
    pub(super) fn restore_body(&mut self, hash: BlockHash, body: Body) {
        let mut index = self.chain.index.write();
        index.remove_body(hash);
        index.add_body(hash, body);
        self.unsaved.bodies.insert(hash);
    }

    /// Adds a header that the next commit stores, with its ancestors.
    pub fn keep_header(&mut self, header: Header, now: u64) -> Result<BlockId, HeaderRefusal> {
        let headers = &mut self.chain.index.write().headers;
        let inserted = headers.insert(header, now);
        let id = inserted.inspect_err(|why| log_header(&header, why))?.id();
        self.unsaved.headers.extend(headers.pin(id.hash));
        Ok(id)
    }

    /// Pins a header, unless it has been forgotten.
    pub(super) fn pin(&mut self, hash: BlockHash) -> Option<BlockId> {
        let headers = &mut self.chain.index.write().headers;
        self.unsaved.headers.extend(headers.pin(hash));
        headers.get(hash).map(|entry| entry.id())
    }

    /// The hints that came with a held block, or that its validation found.
    pub(super) fn hints(&self, hash: BlockHash) -> Result<Hints, StoreError> {
        match self.unsaved.hints.get(&hash) {
            Some(hints) => Ok(hints.clone()),
            None => self.chain.hints(hash),
        }
    }

    /// Keeps the undo data and the hints of a block that has passed, and whether it was skipped.
    pub(super) fn record_validation(&mut self, valid: &Valid) -> Result<(), StoreError> {
        let hash = valid.id.hash;
        let body = self.chain.read().body(hash).copied();
        if let Some(body) = body.filter(|body| body.undo.is_none()) {
            let (file, undo) = (
                FileId::Undo(body.segment),
                records::encode_undo(&valid.spent),
            );
            let undo = Some(self.chain.store.append(file, undo)?);
            self.set_skipped(hash, valid.is_skipped);
            if let Some(body) = self.chain.index.write().body_mut(hash) {
                body.undo = undo;
            }
            self.unsaved.bodies.insert(hash);
            self.unsaved.hints.insert(hash, Hints::of(&valid.added));
        } else if !valid.is_skipped {
            self.set_skipped(hash, false);
        }
        Ok(())
    }

    fn set_skipped(&mut self, hash: BlockHash, is_skipped: bool) {
        let skipped = &mut self.chain.index.write().skipped;
        let is_change = match is_skipped {
            true => skipped.insert(hash),
            false => skipped.remove(&hash),
        };
        self.unsaved.skipped.extend(is_change.then_some(hash));
    }

    /// Leaves a held block as it was before it was validated. Its hints go: nobody is left to blame
    /// for them.
    pub(super) fn forget_validation(&mut self, hash: BlockHash) {
        let undo = (self.chain.index.write().body_mut(hash)).and_then(|body| body.undo.take());
        if undo.is_some() {
            self.unsaved.bodies.insert(hash);
            self.unsaved.hints.insert(hash, Hints::NONE);
            self.set_skipped(hash, false);
        }
    }

    /// Acts on the verdict for a held block, and returns it in its final form.
    pub(super) fn refuse(
        &mut self,
        hash: BlockHash,
        refusal: Refusal,
    ) -> Result<Refusal, StoreError> {
        // These proofs have passed with other factors than the coins' primes. So no relay has spoiled
        // them: the accumulator is wrong.
        let refusal = match refusal {
            Refusal::Proof if self.chain.read().is_skipped(hash) => BlockError::Accumulator.into(),
            other => other,
        };
        if !refusal.is_mutation() {
            return self.mark_failed(hash).map(|()| refusal);
        }
        let block = self.chain.block(hash)?;
        self.drop_body(hash)?;
        let disputed = &mut self.chain.index.write().disputed;
        disputed.truncate(DISPUTES - 1);
        block
            .into_iter()
            .for_each(|block| disputed.push_front(block));
        Ok(refusal)
    }

    pub(super) fn drop_body(&mut self, hash: BlockHash) -> Result<(), StoreError> {
        match self.forget_body(hash) {
            Some(body) => self
                .chain
                .store
                .retract(FileId::Blocks(body.segment), body.block),
            None => Ok(()),
        }
    }

    pub(super) fn forget_body(&mut self, hash: BlockHash) -> Option<Body> {
        let body = self.chain.index.write().remove_body(hash);
        self.chain.cache.lock().remove(hash);
        self.chain.damage.lock().forget(hash);
        self.unsaved.bodies.insert(hash);
        self.unsaved.hints.insert(hash, Hints::NONE);
        self.set_skipped(hash, false);
        body
    }

    /// Marks a block whose header is pinned.
    pub(super) fn mark_failed(&mut self, hash: BlockHash) -> Result<(), StoreError> {
        let mut update = Update::default();
        update.set_failed(hash, true);
        self.commit(update, |index| index.headers.mark(&[hash]))
    }

    /// Commits a trial's coins, blocks and tip together.
    pub fn apply(&mut self, trial: &Trial) -> Result<(), StoreError> {
        let mut update = Update::default();
        trial.write_coins(&mut update);
        let mut state = trial.state.clone();
        (trial.backlog).write(&self.chain.store, &mut state, &mut update)?;
        let (mut live, mut staged) = self.states();
        match trial.slot {
            Slot::Live => live = state,
            Slot::Staged => staged = Some(state),
        }
        self.commit_states(update, live, staged)
    }

    /// Commits the blocks and headers that have come since the last commit.
    pub fn save(&mut self) -> Result<(), StoreError> {
        let Unsaved {
            headers,
            bodies,
            skipped,
            ..
        } = &*self.unsaved;
        if headers.is_empty() && bodies.is_empty() && skipped.is_empty() {
            return Ok(());
        }
        self.commit(Update::default(), |_| ())
    }

    /// Commits the states' digests, once their coins have been found right.
    pub fn save_digests(&mut self) -> Result<(), StoreError> {
        let (live, staged) = self.states();
        self.commit_states(Update::default(), live, staged)
    }

    /// Waits until everything is on the disk, which empties the journal.
    pub(super) fn sync(&mut self) -> Result<(), StoreError> {
        let mut update = Update::default();
        update.make_durable();
        self.commit(update, |_| ())
    }

    /// The same, and then refuses all later commits.
    pub fn close(&mut self) -> Result<(), StoreError> {
        self.sync()?;
        self.unsaved.is_stopped = true;
        self.chain.store.close()
    }

    pub(super) fn states(&self) -> (State, Option<State>) {
        let index = self.chain.read();
        (index.live.clone(), index.staged.clone())
    }

    pub(super) fn commit_states(
        &mut self,
        mut update: Update,
        live: State,
        staged: Option<State>,
    ) -> Result<(), StoreError> {
        update.set_states(&States {
            live: live.record.clone(),
            staged: staged.as_ref().map(|state| state.record.clone()),
        });
        for state in [&live].into_iter().chain(&staged) {
            update.set_digest(state.set(), state.tip().hash, &state.digest);
        }
        let subscribers = &self.chain.subscribers;
        self.commit(update, |index| {
            let before = index.active().clone();
            (index.live, index.staged) = (live, staged);
            if index.active().tip() != before.tip() {
                subscribers.tip_moved(index.active().tip());
            }
            if !index.active().is_same_set(&before) {
                subscribers.notify(Notice::StateReplaced);
            }
        })
    }

    /// Commits `update` with all that is unsaved. Readers see it and `edit` as one step.
    pub(super) fn commit(
        &mut self,
        mut update: Update,
        edit: impl FnOnce(&mut BlockIndex),
    ) -> Result<(), StoreError> {
        if std::mem::replace(&mut self.unsaved.is_stopped, true) {
            return Err(StoreError::Stopped);
        }
        for header in self.unsaved.headers.drain(..) {
            update.add_header(&header);
        }
        for hash in self.unsaved.bodies.drain() {
            update.set_body(hash, self.chain.read().body(hash));
        }
        for (hash, hints) in self.unsaved.hints.drain() {
            update.set_hints(hash, &hints);
        }
        for hash in self.unsaved.skipped.drain() {
            update.set_skipped(hash, self.chain.read().is_skipped(hash));
        }
        let prepared = self.chain.store.prepare(update)?;
        let mut index = self.chain.index.write();
        self.chain.store.commit(prepared)?;
        edit(&mut index);
        self.unsaved.is_stopped = false;
        Ok(())
    }
}
