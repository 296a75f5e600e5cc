//! What a network is started with.

use super::{Network, Topology};
use crate::harness::{Error, NodeBuilder, Result};

/// The settings of a [`Network`]. Make one with [`Network::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct NetworkBuilder {
    pub(super) template: NodeBuilder,
    pub(super) nodes: usize,
    pub(super) archives: usize,
    pub(super) topology: Topology,
}

impl NetworkBuilder {
    /// How many nodes there are, archive nodes included. The default is 3.
    pub fn nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    /// Makes the last `archives` of the nodes keep every block. The default is none.
    pub fn archives(self, archives: usize) -> Self {
        Self { archives, ..self }
    }

    /// How the nodes are linked. The default is a mesh.
    pub fn topology(self, topology: Topology) -> Self {
        Self { topology, ..self }
    }

    /// Takes a snapshot every `interval` blocks (Δs), and prunes `confirmations` (k) later.
    pub fn snapshots(self, interval: u32, confirmations: u32) -> Self {
        Self {
            template: self.template.snapshots(interval, confirmations),
            ..self
        }
    }

    /// Gives every node a flag in bitcoind's spelling.
    pub fn flag(self, flag: impl Into<String>) -> Self {
        Self {
            template: self.template.flag(flag),
            ..self
        }
    }

    /// Starts the nodes, and waits until they are linked.
    pub fn start(self) -> Result<Network> {
        let mut network = Network::empty(self.template.clone(), self.topology);
        for settings in self.members()? {
            network.enrol(settings)?;
        }
        network.start_all()?;
        Ok(network)
    }

    /// The settings of each node.
    pub(super) fn members(&self) -> Result<Vec<NodeBuilder>> {
        let Some(pruned) = self.nodes.checked_sub(self.archives) else {
            let (archives, nodes) = (self.archives, self.nodes);
            return Err(Error::Invalid(format!(
                "{nodes} nodes cannot include {archives} archives"
            )));
        };
        let settings = |index| match self.template.clone() {
            template if index < pruned => template,
            template => template.archive(),
        };
        Ok((0..self.nodes).map(settings).collect())
    }
}
