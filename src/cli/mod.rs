//! The command line: one module for each subcommand.

mod choices;
mod compare;
mod confirmations;
mod demo;
mod emulate;
mod health;
mod import;
mod light;
mod node;
mod regtest;
mod rpc;
mod shape;
mod simulate;
mod snapshot;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;
use rustix::fs::Mode;

/// A pruning node that can still bootstrap a newcomer.
///
/// With bitcoind's flags and no subcommand, as in `secureprune -regtest`, it runs a node.
#[derive(Parser)]
#[command(name = "secureprune", version)]
enum Command {
    /// Run a node; takes bitcoind's flags
    Node(node::Args),
    /// Call a running node's JSON-RPC
    Rpc(rpc::Args),
    /// Check that a node takes calls; takes that node's flags
    Health(health::Args),
    /// Watch pruned nodes bootstrap newcomers
    Demo(demo::Args),
    /// Manage a local network of nodes
    Regtest(regtest::Args),
    /// Run a node behind a slow link
    Shape(shape::Args),
    /// Work with snapshot files
    Snapshot(snapshot::Args),
    /// Follow headers only, and check coin proofs against them
    Light(light::Args),
    /// Copy a running Bitcoin Core regtest chain
    Import(import::Args),
    /// Measure securePrune beside Bitcoin Core
    Compare(compare::Args),
    /// Run the paper's network experiment, by a model
    Simulate(simulate::Args),
    /// Run it on real nodes, beside the model
    Emulate(emulate::Args),
    /// Count the confirmations that hold off an attacker
    Confirmations(confirmations::Args),
}

impl Command {
    /// Whether it makes a data directory, which only its owner may read. The others write reports.
    fn writes_private_files(&self) -> bool {
        matches!(
            self,
            Self::Node(_) | Self::Demo(_) | Self::Regtest(_) | Self::Light(_) | Self::Import(_)
        )
    }
}

/// Runs the command that `args` names. The first argument is the program's name.
pub fn run(args: Vec<OsString>) -> anyhow::Result<ExitCode> {
    let command = Command::parse_from(with_implied_node(args));
    if command.writes_private_files() {
        rustix::process::umask(Mode::RWXG | Mode::RWXO);
    }
    match command {
        Command::Node(args) => node::run(args),
        Command::Rpc(args) => rpc::run(args),
        Command::Health(args) => health::run(args),
        Command::Shape(args) => shape::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Regtest(args) => regtest::run(args),
        Command::Snapshot(args) => snapshot::run(args),
        Command::Light(args) => light::run(args),
        Command::Import(args) => import::run(args),
        Command::Compare(args) => compare::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Emulate(args) => emulate::run(args),
        Command::Confirmations(args) => confirmations::run(args),
    }
}

/// Inserts `node` where the first argument is one of bitcoind's flags.
fn with_implied_node(mut args: Vec<OsString>) -> Vec<OsString> {
    let own_flags = ["-h", "--help", "-V", "--version"];
    let implied = args.get(1).is_some_and(|first| {
        first.as_encoded_bytes().starts_with(b"-") && !own_flags.iter().any(|flag| first == flag)
    });
    if implied {
        args.insert(1, "node".into());
    }
    args
}
