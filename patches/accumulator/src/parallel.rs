//! Threads for long jobs.
//!
//! A job of seconds on rayon's pool would make every short job wait for its end. These get threads
//! of their own, and the operating system shares the cores between them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{panic, thread};

use rayon::{ThreadPool, ThreadPoolBuilder};

static HELPERS: Helpers = Helpers::new();

/// Threads that are kept from one job to the next, each as a pool of one.
///
/// glibc hands its heaps to new threads in turn, and each heap keeps much of what is freed in it.
/// With a new thread for each job, every heap would end up holding one job's scratch memory.
struct Helpers {
    idle: Mutex<Vec<ThreadPool>>,
}

impl Helpers {
    const fn new() -> Helpers {
        Helpers {
            idle: Mutex::new(Vec::new()),
        }
    }

    /// Runs `work` on the helper that came free last, or else on a new one.
    ///
    /// The caller must not be one of rayon's threads, which take up other tasks while they wait.
    /// Such a task may need a product that the same thread is in the middle of working out.
    fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let start = || {
            let builder = ThreadPoolBuilder::new().num_threads(1);
            builder.thread_name(|_| "accumulator".into()).build().ok()
        };
        let last = lock(&self.idle).pop();
        let Some(helper) = last.or_else(start) else {
            return work();
        };
        let result = helper.install(work);
        lock(&self.idle).push(helper);
        result
    }
}

/// Locks a mutex whose contents are valid between any two statements.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How many threads a job may use: the size of the current rayon pool.
pub(crate) fn threads() -> usize {
    rayon::current_num_threads()
}

/// `task` of each index below `count`, in order, on up to `threads` threads with the caller's.
pub(crate) fn map<T: Send>(
    threads: usize,
    count: usize,
    task: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    if threads.min(count) <= 1 {
        return (0..count).map(task).collect();
    }
    let next = AtomicUsize::new(0);
    let work = || -> Vec<(usize, T)> {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        indices
            .take_while(|&index| index < count)
            .map(|index| (index, task(index)))
            .collect()
    };
    let mut results = thread::scope(|scope| {
        // These threads only wait for a helper. If the system refuses one, the others do its share.
        let spawn = |_| {
            thread::Builder::new()
                .spawn_scoped(scope, || HELPERS.run(work))
                .ok()
        };
        let workers: Vec<_> = (1..threads.min(count)).filter_map(spawn).collect();
        let mut results = work();
        for worker in workers {
            results.extend(
                worker
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause)),
            );
        }
        results
    });
    results.sort_unstable_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn a_helper_is_used_again_but_never_for_two_jobs_at_once() {
        let helpers = Helpers::new();
        let id = || thread::current().id();
        let first = helpers.run(id);
        assert_ne!(first, id());
        assert_eq!(helpers.run(id), first);

        let both = Barrier::new(2);
        let meet = || {
            both.wait();
            id()
        };
        let (one, other) = thread::scope(|scope| {
            let other = scope.spawn(|| helpers.run(meet));
            (helpers.run(meet), other.join().unwrap())
        });
        assert_ne!(one, other);
        assert!([one, other].contains(&first));
        assert!([one, other].contains(&helpers.run(id)));
    }

    #[test]
    fn nested_tasks_all_run_at_once_and_keep_their_order() {
        let all = Barrier::new(6);
        let results = map(2, 2, |outer| {
            map(3, 3, |inner| {
                all.wait();
                3 * outer + inner
            })
        });
        assert_eq!(results, [[0, 1, 2], [3, 4, 5]]);
    }
}
