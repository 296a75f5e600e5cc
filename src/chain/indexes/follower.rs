//! Keeping one index at the active tip.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::subscribers::{Item, PruneLock, Queue, Tip};
use super::{Index, IndexedBlock};
use crate::base::disk::StoreError;
use crate::chain::Chain;
use crate::consensus::BlockId;

/// An index is flushed after at most this many blocks.
const BATCH: usize = 64;

/// An index with its queue. Its lock comes before the mempool's and the chain's.
pub struct Follower<I> {
    /// `None` once it is closed. The queue is taken from only under this lock.
    state: Mutex<Option<State<I>>>,
    queue: Arc<Queue>,
    prune_lock: PruneLock,
    /// The index's tip after its last batch, for those who cannot wait for its lock.
    reached: Mutex<BlockId>,
}

struct State<I> {
    index: I,
    /// The last tip taken from the queue. Only a fault leaves the index short of it.
    goal: Tip,
}

impl<I: Index> Follower<I> {
    pub fn new(chain: &Chain, index: I) -> Self {
        let goal = chain.subscribers.tip_now(index.tip());
        Self {
            prune_lock: chain.subscribers.lock_pruning(goal.block),
            reached: Mutex::new(index.tip()),
            queue: chain.subscribers.subscribe(&chain.read()),
            state: Mutex::new(Some(State { index, goal })),
        }
    }

    /// The index, once it has taken in all that happened before this call. `None` if it is closed.
    /// The chain does not wait for the guard.
    pub fn current(&self, chain: &Chain) -> Result<Option<MappedMutexGuard<'_, I>>, StoreError> {
        let Ok(mut state) = MutexGuard::try_map(self.state.lock(), Option::as_mut) else {
            return Ok(None);
        };
        self.catch_up(chain, &mut state)?;
        Ok(Some(MappedMutexGuard::map(state, |state| &mut state.index)))
    }

    /// The index, and the guard of a lock that keeps the chain and the mempool still, as of one
    /// moment. No block is read while that lock is held.
    pub fn current_with<G>(
        &self,
        chain: &Chain,
        lock: impl Fn() -> G,
    ) -> Result<Option<(MappedMutexGuard<'_, I>, G)>, StoreError> {
        let Ok(mut state) = MutexGuard::try_map(self.state.lock(), Option::as_mut) else {
            return Ok(None);
        };
        loop {
            self.catch_up(chain, &mut state)?;
            let guard = lock();
            let is_tip = |item: &Item| matches!(item, Item::Tip(_));
            let notices = {
                let items = &mut self.queue.state.lock().items;
                (!items.iter().any(is_tip)).then(|| std::mem::take(items))
            };
            if let Some(notices) = notices {
                for item in notices {
                    self.take_in(chain, &mut state, item)?;
                }
                let index = MappedMutexGuard::map(state, |state| &mut state.index);
                return Ok(Some((index, guard)));
            }
        }
    }

    /// The index's tip after its last batch. This does not wait.
    pub fn reached(&self) -> BlockId {
        *self.reached.lock()
    }

    /// For the index's thread: waits until there may be something to take in. False once it is to stop.
    pub fn wait(&self) -> bool {
        let mut queue = self.queue.state.lock();
        (self.queue.changed).wait_while(&mut queue, |queue| !queue.is_due && !queue.is_stopped);
        queue.is_due = false;
        !queue.is_stopped
    }

    /// Ends the waits of the index's thread, and any long walk over blocks. Returns the index, unless
    /// it was closed before.
    pub fn close(&self) -> Option<I> {
        self.queue.state.lock().is_stopped = true;
        self.queue.changed.notify_all();
        let state = self.state.lock().take();
        self.prune_lock.set(None);
        state.map(|state| state.index)
    }

    /// Takes in what is in the queue now.
    fn catch_up(&self, chain: &Chain, state: &mut State<I>) -> Result<(), StoreError> {
        let mut take_in_all = || {
            self.move_to_goal(chain, state)?;
            let count = self.queue.state.lock().items.len();
            let next = || self.queue.state.lock().items.pop_front();
            (std::iter::from_fn(next).take(count))
                .try_for_each(|item| self.take_in(chain, state, item))
        };
        let outcome = take_in_all();
        // An index that cannot go on must not fill the disk. It restarts once it can.
        (self.prune_lock).set(outcome.is_ok().then(|| state.index.tip()));
        if outcome.is_err() {
            self.skip_to_last_tip(state);
        }
        outcome
    }

    fn take_in(&self, chain: &Chain, state: &mut State<I>, item: Item) -> Result<(), StoreError> {
        match item {
            Item::Notice(notice) => {
                let before = state.index.tip();
                state.index.notice(chain, &notice)?;
                if state.index.tip() == before {
                    return Ok(());
                }
                self.prune_lock.set(Some(state.index.tip()));
                self.move_to_goal(chain, state)
            }
            Item::Tip(tip) => {
                state.goal = tip;
                self.move_to_goal(chain, state)
            }
        }
    }

    /// Makes the newest tip in the queue the goal, and drops those before it.
    fn skip_to_last_tip(&self, state: &mut State<I>) {
        self.queue.state.lock().items.retain(|item| match item {
            Item::Notice(_) => true,
            Item::Tip(tip) => {
                state.goal = *tip;
                false
            }
        });
    }

    fn move_to_goal(&self, chain: &Chain, state: &mut State<I>) -> Result<(), StoreError> {
        if state.index.tip() == state.goal.block || self.walk(chain, state)? {
            return Ok(());
        }
        let view = {
            let _still = chain.read();
            self.skip_to_last_tip(state);
            chain.view()
        };
        state.goal.block = view.block;
        state.index.restart(chain, &view)?;
        state.index.flush()?;
        // If blocks are missing even now, the state is being replaced, and a new tip is on its way.
        self.walk(chain, state).map(drop)
    }

    /// Disconnects and connects blocks, and says whether all that it needed were held and validated.
    /// Any other may be a snapshot's block, whose coins need not be what its chain's blocks make.
    fn walk(
        &self,
        chain: &Chain,
        State { index, goal }: &mut State<I>,
    ) -> Result<bool, StoreError> {
        let Some(steps) = plan(chain, index.tip(), goal.block) else {
            return Ok(false);
        };
        for batch in steps.chunks(BATCH) {
            if self.queue.state.lock().is_stopped {
                return Err(StoreError::Stopped);
            }
            for step in batch {
                let (Step::Disconnect(id) | Step::Connect(id)) = *step;
                match (step, IndexedBlock::read::<I>(chain, id)?) {
                    (_, None) => return Ok(false),
                    (Step::Disconnect(_), Some(block)) => index.disconnect(&block)?,
                    (Step::Connect(_), Some(block)) => index.connect(&block, goal.time)?,
                }
            }
            index.flush()?;
            self.prune_lock.set(Some(index.tip()));
            *self.reached.lock() = index.tip();
        }
        Ok(true)
    }
}

/// A [`Follower`] of any index, for those who run it and do not read it.
pub trait AnyFollower: Sync {
    /// See [`Follower::wait`].
    fn wait(&self) -> bool;

    /// Takes in all that happened before this call.
    fn advance(&self, chain: &Chain) -> Result<(), StoreError>;

    /// The index's tip, and whether that is current. It is not if its thread stays busy for longer
    /// than `patience`, or if it waits for a damaged block.
    fn progress(&self, chain: &Chain, patience: Duration) -> Result<(BlockId, bool), StoreError>;

    /// See [`Follower::close`].
    fn stop(&self);
}

impl<I: Index> AnyFollower for Follower<I> {
    fn wait(&self) -> bool {
        Follower::wait(self)
    }

    fn advance(&self, chain: &Chain) -> Result<(), StoreError> {
        self.current(chain)?.map(drop).ok_or(StoreError::Stopped)
    }

    fn progress(&self, chain: &Chain, patience: Duration) -> Result<(BlockId, bool), StoreError> {
        let Some(mut state) = self.state.try_lock_for(patience) else {
            return Ok((self.reached(), false));
        };
        let state = state.as_mut().ok_or(StoreError::Stopped)?;
        match self.catch_up(chain, state) {
            Err(StoreError::Unreadable(_)) => Ok((state.index.tip(), false)),
            other => other.map(|()| (state.index.tip(), true)),
        }
    }

    fn stop(&self) {
        self.close();
    }
}

#[derive(Clone, Copy)]
enum Step {
    Disconnect(BlockId),
    Connect(BlockId),
}

/// The way between two blocks, if every block on it is held and validated.
fn plan(chain: &Chain, from: BlockId, to: BlockId) -> Option<Vec<Step>> {
    let index = chain.read();
    let headers = &index.headers;
    let (from, to) = (headers.get(from.hash)?, headers.get(to.hash)?);
    let fork = headers.fork(from, to).height;
    let (back, forward) = (headers.path(fork, from), headers.path(fork, to));
    let is_whole = (back.iter().chain(&forward)).all(|id| index.is_validated(id.hash));
    let back = back.into_iter().rev().map(Step::Disconnect);
    is_whole.then(|| back.chain(forward.into_iter().map(Step::Connect)).collect())
}
