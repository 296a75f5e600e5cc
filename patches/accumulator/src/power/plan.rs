//! Choosing how [`buckets`](super::buckets) cuts up a power, by a model of its cost.

use crate::backend::Arithmetic;

/// Caps the buckets of one window at 7 MB.
const MAX_WIDTH: usize = 14;

/// The most entries that a [`Plan`] takes as one.
const MAX_STEP: usize = 4;

/// Caps a thread's buckets, where it takes several windows in one pass.
const MAX_BUCKET_BYTES: usize = 20_000_000;

/// The most threads in one pass.
const MAX_CREW: usize = 2;

/// How a power is cut up.
#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// It takes only every so many entries, and pieces so many times as long. That pays where each
    /// entry has to be prepared.
    pub(super) step: usize,
    pub(super) windows: usize,
    /// The passes over the table, which share the windows evenly.
    pub(super) passes: usize,
    /// The threads that share the entries of one pass as they go, each with buckets of its own. So an
    /// entry is prepared once for all of them, and a slow thread holds up no other.
    pub(super) crew: usize,
    pub(super) threads: usize,
}

impl Plan {
    /// The fastest for an exponent of `length` bits.
    pub(super) fn best<A: Arithmetic>(stride: usize, length: usize, threads: usize) -> Plan {
        let mut plans = Vec::new();
        for crew in (1..=MAX_CREW).filter(|crew| threads.is_multiple_of(*crew)) {
            for (step, width) in (1..=MAX_STEP).flat_map(|s| (1..=MAX_WIDTH).map(move |w| (s, w))) {
                let windows = (step * stride).div_ceil(width);
                let most = (MAX_BUCKET_BYTES / (A::RESIDUE_SIZE << width)).max(1);
                let fewest = windows.div_ceil(most).next_multiple_of(threads / crew);
                let plan = |passes| Plan {
                    step,
                    windows,
                    passes,
                    crew,
                    threads,
                };
                plans.extend([windows, fewest.min(windows)].map(plan));
            }
        }
        // With nothing to prepare, one window a pass keeps the buckets few and the threads busy.
        plans.retain(|plan| {
            plan.share::<A>() < 1.0 || (plan.passes, plan.crew) == (plan.windows, 1)
        });
        let cost = |plan: &Plan| plan.products::<A>(stride, length) as u64;
        plans
            .into_iter()
            .min_by_key(cost)
            .expect("one window a pass is always left")
    }

    /// The time of one entry in one window, counted in products.
    fn share<A: Arithmetic>(&self) -> f64 {
        let together = self.windows.div_ceil(self.passes);
        A::cost_of_each(together) / together as f64
    }

    /// The time of all threads, idle or not, counted in products.
    pub(super) fn products<A: Arithmetic>(&self, stride: usize, length: usize) -> f64 {
        let (stride, share, crew) = (self.step * stride, self.share::<A>(), self.crew as f64);
        let buckets = (1 << stride.div_ceil(self.windows)) as f64;
        // A bucket's first factor is a copy. Summing up takes a product for each, and one for each digit.
        let window =
            share * length.div_ceil(stride) as f64 + (crew * (1.0 - share) + 1.0) * buckets;
        let passes = self.passes.next_multiple_of(self.threads / self.crew);
        // The windows are joined on one thread.
        window * (passes * self.windows.div_ceil(self.passes)) as f64
            + (stride * self.threads) as f64
    }
}
