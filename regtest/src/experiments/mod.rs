//! The demo, the comparison with Bitcoin Core, the paper's experiment by a model and on real nodes, and their reports.

pub mod compare;
pub mod demo;
mod disk;
pub mod emulate;
mod newcomer;
mod progress;
mod report;
pub mod simulate;

/// Time stamps rise by a second in every six blocks, and may be at most two hours ahead of the clock.
const MAX_BLOCKS: u32 = 40_000;
