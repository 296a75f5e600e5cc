//! The demo, the comparison with Bitcoin Core, the paper's simulation, and their reports.

pub mod compare;
pub mod demo;
mod report;
pub mod simulate;
