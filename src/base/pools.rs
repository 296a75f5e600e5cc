//! Thread pools for long arithmetic.

use std::sync::LazyLock;

use rayon::{ThreadPool, ThreadPoolBuilder};

/// Rayon runs a task to its end, so a proof that takes seconds would hold up all that shares its
/// pool. Validation has the global pool, and these two have the rest.
static BACKGROUND: LazyLock<Option<ThreadPool>> = LazyLock::new(|| pool("background"));
static MINING: LazyLock<Option<ThreadPool>> = LazyLock::new(|| pool("mining"));

fn pool(name: &'static str) -> Option<ThreadPool> {
    ThreadPoolBuilder::new()
        .thread_name(move |_| name.into())
        .build()
        .ok()
}

fn run_in<T: Send>(pool: &Option<ThreadPool>, work: impl FnOnce() -> T + Send) -> T {
    match pool {
        Some(pool) => pool.install(work),
        None => work(),
    }
}

/// Runs long arithmetic on all cores without holding up validation or mining. It must take no lock.
pub fn in_background<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    run_in(&BACKGROUND, work)
}

/// Runs the arithmetic of mining a block on all cores, without holding up validation.
pub fn in_mining_pool<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    run_in(&MINING, work)
}
