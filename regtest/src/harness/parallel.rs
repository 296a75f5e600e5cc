//! Waiting for many nodes side by side.

use std::sync::Mutex;
use std::thread;

use super::Result;

/// The work is mostly waiting, so there are more threads than cores.
const THREADS: usize = 32;

/// Does `work` on each item. After a failure, which it returns, no more are begun.
pub(crate) fn each<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<()> + Sync) -> Result<()> {
    let state = Mutex::new((items.iter(), Ok(())));
    let lock = || state.lock().expect("no work is done under the lock");
    let next = || Some(lock()).filter(|state| state.1.is_ok())?.0.next();
    thread::scope(|scope| {
        for _ in 0..items.len().min(THREADS) {
            scope.spawn(|| {
                if let Err(failure) = std::iter::from_fn(next).try_for_each(&work) {
                    lock().1 = Err(failure);
                }
            });
        }
    });
    std::mem::replace(&mut lock().1, Ok(()))
}
