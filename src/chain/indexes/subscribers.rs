//! The chain's side of the indexes: a queue for each, and the blocks that they keep from being pruned.
//!
//! These locks are taken last, and nothing is called while one is held.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex};

use super::Notice;
use crate::base::Clock;
use crate::chain::BlockIndex;
use crate::consensus::{BlockId, Height};

/// A block that became the active tip, and the node's clock at that moment.
#[derive(Clone, Copy)]
pub(super) struct Tip {
    pub block: BlockId,
    pub time: u64,
}

#[derive(Clone)]
pub(super) enum Item {
    Tip(Tip),
    Notice(Notice),
}

/// What one index has not taken in yet.
#[derive(Default)]
pub(super) struct Queue {
    pub state: Mutex<QueueState>,
    pub changed: Condvar,
}

#[derive(Default)]
pub(super) struct QueueState {
    pub items: VecDeque<Item>,
    /// Something has come since the index's thread last woke, even if a reader has taken it.
    pub is_due: bool,
    pub is_stopped: bool,
}

impl Queue {
    fn push(&self, item: Item) {
        let mut state = self.state.lock();
        state.items.push_back(item);
        state.is_due = true;
        self.changed.notify_one();
    }
}

type Waker = Box<dyn FnOnce() + Send>;

/// While it lives, the blocks after the one that it names are not pruned. It is Bitcoin Core's
/// prune lock.
pub struct PruneLock {
    state: Arc<Mutex<PruneLockState>>,
}

struct PruneLockState {
    /// `None` holds nothing back.
    after: Option<BlockId>,
    /// Of those who wait to prune. They are called when the lock moves.
    wakers: Vec<Waker>,
}

impl PruneLock {
    pub(super) fn set(&self, after: Option<BlockId>) {
        let wakers = {
            let mut state = self.state.lock();
            if std::mem::replace(&mut state.after, after) == after {
                return;
            }
            std::mem::take(&mut state.wakers)
        };
        wakers.into_iter().for_each(|wake| wake());
    }
}

impl Drop for PruneLock {
    fn drop(&mut self) {
        self.set(None);
    }
}

/// The indexes that follow a chain. One that is dropped leaves by itself.
pub struct Subscribers {
    clock: Arc<Clock>,
    queues: Mutex<Vec<Weak<Queue>>>,
    prune_locks: Mutex<Vec<Weak<Mutex<PruneLockState>>>>,
}

impl Subscribers {
    pub(in crate::chain) fn new(clock: Arc<Clock>) -> Self {
        Self {
            clock,
            queues: Mutex::default(),
            prune_locks: Mutex::default(),
        }
    }

    pub(super) fn tip_now(&self, block: BlockId) -> Tip {
        let time = self.clock.now();
        Tip { block, time }
    }

    /// A queue that starts with the active tip. The caller holds `index`, so it misses no later one.
    pub(super) fn subscribe(&self, index: &BlockIndex) -> Arc<Queue> {
        let queue = Arc::<Queue>::default();
        queue.push(Item::Tip(self.tip_now(index.active().tip())));
        self.queues.lock().push(Arc::downgrade(&queue));
        queue
    }

    /// Called in the step that moves the tip, so a reader who sees that tip finds it in the queues.
    pub(in crate::chain) fn tip_moved(&self, tip: BlockId) {
        self.push(&Item::Tip(self.tip_now(tip)));
    }

    pub fn notify(&self, notice: Notice) {
        self.push(&Item::Notice(notice));
    }

    /// Has each index's thread try again what it could not do.
    pub(in crate::chain) fn wake(&self) {
        for queue in self.queues.lock().iter().filter_map(Weak::upgrade) {
            queue.state.lock().is_due = true;
            queue.changed.notify_one();
        }
    }

    fn push(&self, item: &Item) {
        let deliver = |queue: Arc<Queue>| queue.push(item.clone());
        (self.queues.lock()).retain(|queue| queue.upgrade().map(deliver).is_some());
    }

    /// Keeps the blocks after `block` from being pruned.
    pub fn lock_pruning(&self, block: BlockId) -> PruneLock {
        let state = Arc::new(Mutex::new(PruneLockState {
            after: Some(block),
            wakers: Vec::new(),
        }));
        let mut locks = self.prune_locks.lock();
        locks.retain(|lock| lock.strong_count() > 0);
        locks.push(Arc::downgrade(&state));
        PruneLock { state }
    }

    /// Whether the live state's blocks below `first_held` may be deleted. If not, `wake` is called
    /// once that may have changed.
    pub fn allows_pruning(
        &self,
        index: &BlockIndex,
        first_held: Height,
        wake: impl FnOnce() + Send + 'static,
    ) -> bool {
        let live = index.live();
        // An index on a stale branch needs that branch's blocks too, to leave it.
        let is_in_the_way = |after: BlockId| {
            index.headers.get(after.hash).is_some_and(|entry| {
                let first_needed = index.headers.fork(entry, index.tip_of(live)).height + 1;
                first_needed.max(live.first_held()) < first_held
            })
        };
        for lock in self.prune_locks.lock().iter().filter_map(Weak::upgrade) {
            let mut lock = lock.lock();
            if lock.after.is_some_and(is_in_the_way) {
                lock.wakers.push(Box::new(wake));
                return false;
            }
        }
        true
    }
}
