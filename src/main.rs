//! The `secureprune` binary: the node and its tools.
//!
//! The modules lie in layers, which `docs/architecture.md` draws and `tests/layers.rs` enforces.

mod api;
mod base;
mod chain;
mod cli;
mod config;
mod consensus;
mod engine;
mod formats;
mod history;
mod mempool;
mod net;
mod node;
mod snapshot;
mod store;
mod tools;
mod wallet;

use std::process::ExitCode;

fn main() -> ExitCode {
    cli::run(std::env::args_os().collect()).unwrap_or_else(|error| {
        match error.downcast_ref() {
            // Core prints its request for a reindex with no caption.
            Some(engine::OpenError::WitnessesUnchecked(_)) => eprintln!("{error:#}"),
            _ => eprintln!("Error: {error:#}"),
        }
        ExitCode::FAILURE
    })
}
