//! Regtest networks of securePrune nodes.

pub mod compare;
mod report;
pub mod simulate;
