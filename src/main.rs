//! The `secureprune` binary: the node and its tools.

mod chain;
mod cli;
mod coinproof;
mod config;
mod import;
mod light;
mod mempool;
mod miner;
mod net;
mod node;
mod prover;
mod prune;
mod rpc;
mod rules;
mod snapshot;
mod store;
mod wallet;
mod zmq;

use std::process::ExitCode;

fn main() -> ExitCode {
    cli::run(std::env::args_os().collect()).unwrap_or_else(|error| {
        eprintln!("Error: {error:#}");
        ExitCode::FAILURE
    })
}
