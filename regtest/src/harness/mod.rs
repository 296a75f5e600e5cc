//! Starting nodes, linking them and making payments on them. Nothing here knows of the experiments.

mod commitment;
mod docker;
mod error;
pub mod interrupt;
mod link;
mod lock;
pub(crate) mod machine;
mod network;
mod node;
mod parallel;
mod process;
mod rpc;
pub(crate) mod wait;
mod workload;

pub use commitment::Commitment;
pub use error::{Error, Result};
pub use link::{Bandwidth, InvalidLink, Link};
pub use network::{
    Engine, Export, ExportFormat, History, Network, NetworkBuilder, NetworkDir, NetworkLock,
    Topology,
};
pub use node::{Join, Node, NodeBuilder, Port, Snapshot, Status};
pub use rpc::{Auth, Rpc};
pub use wait::{PATIENCE, wait_for, wait_until, wait_within};
pub use workload::Workload;
