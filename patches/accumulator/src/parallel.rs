//! Threads for long jobs.
//!
//! A job of seconds on rayon's pool would make every short job wait for its end. These get threads
//! of their own, and the operating system shares the cores between them.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::{panic, thread};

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
        // If the system refuses a thread, the others do its share.
        let spawn = |_| {
            thread::Builder::new()
                .name("accumulator".into())
                .spawn_scoped(scope, work)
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
