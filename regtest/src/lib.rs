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
//! - [`Workload`] makes signed payments from a seed, with no wallet on any node.

pub mod compare;
mod error;
pub mod interrupt;
mod lock;
mod network;
mod node;
mod report;
mod rpc;
pub mod simulate;
mod wait;
mod workload;

pub use bitcoin;
pub use serde_json::{Value, json};

pub use error::{Error, Result};
pub use network::{Network, NetworkBuilder, NetworkDir, NetworkLock, Topology};
pub use node::{Join, Node, NodeBuilder, Port, Snapshot, Status};
pub use rpc::{Auth, Rpc};
pub use wait::{PATIENCE, wait_for, wait_until, wait_within};
pub use workload::Workload;
