//! Bitcoin Core's interfaces to a node.

pub mod rpc;
pub mod zmq;
