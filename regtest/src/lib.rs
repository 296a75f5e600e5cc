//! Regtest networks of securePrune nodes, for tests, demos and measurements.
//!
//! Everything here drives real processes from outside, by flags and JSON-RPC, so a [`Node`] can
//! be Bitcoin Core's `bitcoind` as well as `secureprune`.
//!
//! ```no_run
#![doc = include_str!("../examples/partition.rs")]
//! ```
//!
//! - [`Network`] is a set of linked nodes that mines, splits, heals and cleans up on drop.
//! - [`NetworkDir`] keeps a network on disk, so that it outlasts the program.
//! - [`Node`] owns one process, and [`Rpc`] talks to it.
//! - [`Engine`] puts a network's nodes in containers, and [`Export`] writes it as a file for Docker.
//! - [`Link`] is the latency and the bandwidth between a node and its peers.
//! - [`Commitment`] chooses the form of the chain. In the coinbase form, Core can be among the nodes.
//! - [`Workload`] makes signed payments from a seed, with no wallet on any node.
//!
//! The experiments [`demo`], [`compare`], [`simulate`] and [`emulate`] are what the subcommands of those
//! names run.

mod experiments;
mod harness;

pub use bitcoin;
pub use serde_json::{Value, json};

pub use experiments::{compare, demo, emulate, simulate};
pub use harness::{
    Auth, Bandwidth, Commitment, Engine, Error, Export, ExportFormat, History, InvalidLink, Join,
    Link, Network, NetworkBuilder, NetworkDir, NetworkLock, Node, NodeBuilder, PATIENCE, Port,
    Result, Rpc, Snapshot, Status, Topology, Workload, interrupt, wait_for, wait_until,
    wait_within,
};
