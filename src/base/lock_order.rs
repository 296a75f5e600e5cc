//! The order of the locks that most threads share.
//!
//! A wrong order hangs the node only if another thread comes at the worst moment. So a build for
//! tests panics at every wrong order, whether or not one comes.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

const IS_CHECKED: bool = cfg!(any(test, feature = "failpoints"));

/// A thread that holds one of these may not wait for an earlier one.
#[derive(Debug, Clone, Copy)]
pub enum Rank {
    PeerLogic,
    Writer,
    Mempool,
    BlockIndex,
}

thread_local! {
    static HELD: [Cell<u32>; 4] = const { [const { Cell::new(0) }; 4] };
}

/// This thread's claim on a lock.
struct Claim(Rank, PhantomData<*const ()>);

impl Claim {
    #[track_caller]
    fn new(rank: Rank) -> Self {
        if IS_CHECKED {
            let held = HELD.with(|held| held.each_ref().map(Cell::get));
            let is_in_order = held[rank as usize + 1..].iter().all(|count| *count == 0);
            assert!(is_in_order, "{rank:?} is locked under a later lock");
            HELD.with(|held| held[rank as usize].update(|count| count + 1));
        }
        Self(rank, PhantomData)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if IS_CHECKED {
            HELD.with(|held| held[self.0 as usize].update(|count| count - 1));
        }
    }
}

/// The guard of a lock that has a rank.
pub struct Held<G> {
    guard: G,
    _claim: Claim,
}

impl<G> Held<G> {
    #[track_caller]
    pub fn take(rank: Rank, lock: impl FnOnce() -> G) -> Self {
        let _claim = Claim::new(rank);
        let guard = lock();
        Self { guard, _claim }
    }
}

impl<T> Held<MutexGuard<'_, T>> {
    /// Lets those who wait for the lock go first.
    pub fn unlock_fair(self) {
        MutexGuard::unlock_fair(self.guard);
    }

    pub fn wait_for(&mut self, condition: &Condvar, longest: Duration) {
        condition.wait_for(&mut self.guard, longest);
    }
}

impl<G: Deref> Deref for Held<G> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.guard
    }
}

impl<G: DerefMut> DerefMut for Held<G> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.guard
    }
}

pub struct RankedMutex<T>(Rank, Mutex<T>);

impl<T> RankedMutex<T> {
    pub fn new(rank: Rank, value: T) -> Self {
        Self(rank, Mutex::new(value))
    }

    #[track_caller]
    pub fn lock(&self) -> Held<MutexGuard<'_, T>> {
        Held::take(self.0, || self.1.lock())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[should_panic = "Writer is locked under a later lock"]
    fn an_earlier_lock_is_refused_only_while_a_later_one_is_held() {
        let [writer, mempool] = [Rank::Writer, Rank::Mempool].map(|it| RankedMutex::new(it, ()));
        let in_order = std::panic::AssertUnwindSafe(|| {
            drop((writer.lock(), mempool.lock()));
            drop(writer.lock());
        });
        assert!(std::panic::catch_unwind(in_order).is_ok());
        drop((mempool.lock(), writer.lock()));
    }
}
