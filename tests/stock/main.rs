//! Tests against Bitcoin Core and real clients. `./run test-stock` builds Core and runs them.

#[path = "../common/mod.rs"]
pub mod common;

mod clients;
mod compare;
mod encryption;
mod import;
mod methods;
mod migration;
mod networks;
mod pair;
mod peers;
mod rest;
mod same_blocks;
mod tools;
mod vectors;
mod verdicts;
mod wallet;
