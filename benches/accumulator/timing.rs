//! The stopwatch.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use rayon::ThreadPoolBuilder;

/// A job is repeated until it has taken this many seconds in all.
const BUDGET: f64 = 1.0;
const TURNS: usize = 4;

/// The seconds that `job` takes, and its result.
pub fn once<T>(job: impl FnOnce() -> T) -> (f64, T) {
    let start = Instant::now();
    let result = black_box(job());
    (start.elapsed().as_secs_f64(), result)
}

/// The fastest run of `job` on so many threads. It runs three times or more, unless that would
/// take over ten seconds. Other programs can only add time, so the least is the truest.
pub fn fastest<T: Send>(threads: usize, mut job: impl FnMut() -> T + Send) -> Result<(f64, T)> {
    let pool = ThreadPoolBuilder::new().num_threads(threads).build()?;
    Ok(pool.install(|| {
        let (mut best, result) = once(&mut job);
        let (mut runs, mut total) = (1, best);
        while total < BUDGET || (runs < 3 && total + best < 10.0 * BUDGET) {
            let (seconds, _) = once(&mut job);
            (best, runs, total) = (best.min(seconds), runs + 1, total + seconds);
        }
        (best, result)
    }))
}

/// The fastest runs of two jobs on one thread. They take turns, so that both meet the machine's
/// quiet and busy moments.
pub fn fastest_of_both<A: Send, B: Send>(
    mut first: impl FnMut() -> A + Send,
    mut second: impl FnMut() -> B + Send,
) -> Result<((f64, A), (f64, B))> {
    let (mut a, mut b) = (fastest(1, &mut first)?, fastest(1, &mut second)?);
    for _ in 1..TURNS {
        a.0 = a.0.min(fastest(1, &mut first)?.0);
        b.0 = b.0.min(fastest(1, &mut second)?.0);
    }
    Ok((a, b))
}
