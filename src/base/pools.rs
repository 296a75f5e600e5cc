//! Thread pools for long arithmetic.
//!
//! Rayon runs a task to its end, so a proof that takes seconds would hold up all that shares its pool.
//! Validation has the global pool, and the three here have the rest.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::Duration;

use rayon::{ThreadPool, ThreadPoolBuilder};

use super::disk::StoreError;
use super::{Shutdown, failpoint};

/// How often the owner of a [`Task`] looks at whether it should still wait.
const PATIENCE: Duration = Duration::from_millis(10);

static BACKGROUND: LazyLock<Option<ThreadPool>> = LazyLock::new(|| pool("background"));
static MINING: LazyLock<Option<ThreadPool>> = LazyLock::new(|| pool("mining"));
static PROVING: LazyLock<Option<ThreadPool>> = LazyLock::new(|| pool("proving"));

fn pool(name: &'static str) -> Option<ThreadPool> {
    ThreadPoolBuilder::new()
        .thread_name(move |_| name.into())
        .build()
        .ok()
}

/// Runs `work` on all cores without holding up validation. It must take no lock, and must end soon
/// once the node is to stop. What cannot do that is a [`Task`].
pub fn in_background<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    match &*BACKGROUND {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

/// Runs `own` on this thread, and meanwhile `other` [`in_background`].
pub fn alongside<A, B: Send>(own: impl FnOnce() -> A, other: impl FnOnce() -> B + Send) -> (A, B) {
    let Some(pool) = &*BACKGROUND else {
        return (own(), other());
    };
    let mut second = None;
    let first = pool.in_place_scope(|scope| {
        scope.spawn(|_| second = Some(other()));
        own()
    });
    (first, second.expect("a scope waits for what it spawns"))
}

/// Where a [`Task`] runs.
#[derive(Clone, Copy)]
pub enum Pool {
    /// For blocks.
    Mining,
    /// For everything that can wait: snapshots, coin proofs and checks of the coins.
    Proving,
}

/// Arithmetic that the node need not see to its end.
///
/// One multiplication of a large set's primes takes seconds, and nothing can interrupt it. So a task
/// owns its inputs and changes nothing but its result, and a node that stops just leaves it behind.
pub struct Task<T> {
    result: Receiver<thread::Result<T>>,
    is_abandoned: Arc<AtomicBool>,
}

impl Pool {
    /// Starts `work`, which may use all cores. Its argument says whether the task has been dropped,
    /// for work that is able to give up.
    pub fn start<T: Send + 'static>(
        self,
        work: impl FnOnce(&(dyn Fn() -> bool + Sync)) -> T + Send + 'static,
    ) -> Task<T> {
        let (pool, step) = match self {
            Self::Mining => (&*MINING, "task.mining"),
            Self::Proving => (&*PROVING, "task.proving"),
        };
        let (sender, result) = mpsc::channel();
        let is_abandoned = Arc::<AtomicBool>::default();
        let flag = Arc::clone(&is_abandoned);
        let run = move || {
            // A test can hold the task here. There is no disk to fail.
            let _ = failpoint::hit(step);
            let is_abandoned = || flag.load(Ordering::Relaxed);
            if !is_abandoned() {
                let _ = sender.send(panic::catch_unwind(AssertUnwindSafe(|| {
                    work(&is_abandoned)
                })));
            }
        };
        match pool {
            Some(pool) => pool.spawn(run),
            None => rayon::spawn(run),
        }
        Task {
            result,
            is_abandoned,
        }
    }
}

impl<T> Task<T> {
    /// The result, unless the node is to stop first. No task may wait for another.
    pub fn wait(self, shutdown: &Shutdown) -> Result<T, StoreError> {
        self.wait_unless(|| shutdown.is_requested())
            .ok_or(StoreError::Interrupted)
    }

    /// The result, unless `stop` returns true first.
    pub fn wait_unless(self, stop: impl Fn() -> bool) -> Option<T> {
        while !stop() {
            match self.result.recv_timeout(PATIENCE) {
                Ok(Ok(result)) => return Some(result),
                Ok(Err(cause)) => panic::resume_unwind(cause),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        None
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stop_ends_the_wait_for_a_task_and_tells_it_so() {
        let shutdown = Arc::<Shutdown>::default();
        assert_eq!(Pool::Proving.start(|_| 7).wait(&shutdown).unwrap(), 7);

        let ((release, released), (report, reported)) = (mpsc::channel(), mpsc::channel());
        let stopping = Arc::clone(&shutdown);
        let task = Pool::Proving.start(move |is_abandoned| {
            let before = is_abandoned();
            stopping.request();
            let () = released.recv().unwrap();
            report.send([before, is_abandoned()]).unwrap();
        });
        let interrupted = shutdown.check(task.wait(&shutdown));
        release.send(()).unwrap();
        assert!(matches!(interrupted, Err(StoreError::Interrupted)));
        assert_eq!(reported.recv().unwrap(), [false, true]);
        assert_eq!(shutdown.wait(), Ok(()));
    }
}
