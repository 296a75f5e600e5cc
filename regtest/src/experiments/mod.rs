//! The demo, the comparison with Bitcoin Core, the paper's experiment by a model and on real nodes, and their reports.

pub mod compare;
pub mod demo;
mod disk;
pub mod emulate;
mod newcomer;
mod progress;
mod report;
pub mod simulate;
