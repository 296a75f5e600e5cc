//! What a network is started with.

use std::path::PathBuf;

use super::{Network, Topology};
use crate::harness::{Commitment, Error, Node, NodeBuilder, Result};

/// The settings of a [`Network`]. Make one with [`Network::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct NetworkBuilder {
    pub(super) template: NodeBuilder,
    pub(super) nodes: usize,
    pub(super) archives: usize,
    /// The nodes of Bitcoin Core, which come after the others.
    pub(super) cores: Vec<NodeBuilder>,
    pub(super) topology: Topology,
}

impl NetworkBuilder {
    /// How many securePrune nodes there are, archive nodes included. The default is 3.
    pub fn nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    /// Makes the last `archives` of the nodes keep every block. The default is none.
    pub fn archives(self, archives: usize) -> Self {
        Self { archives, ..self }
    }

    /// Runs the chain in this form, on nodes that are added later too.
    pub fn commitment(self, commitment: Commitment) -> Self {
        Self {
            template: self.template.commitment(commitment),
            ..self
        }
    }

    /// Adds `count` nodes of Bitcoin Core, numbered after the others. They keep every block, and
    /// get none of the flags.
    ///
    /// They need the coinbase form, so that becomes the default, and the header form is refused.
    pub fn core(mut self, count: usize, bitcoind: impl Into<PathBuf>) -> Self {
        self.cores.extend(vec![Node::core(bitcoind); count]);
        if count > 0 && self.template.value("commitment").is_none() {
            return self.commitment(Commitment::Coinbase);
        }
        self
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

    /// Has each pruned node keep a different share of the old blocks, any `needed` (K) of which
    /// rebuild them.
    pub fn history_share(self, needed: u16) -> Self {
        Self {
            template: self.template.history_share(needed),
            ..self
        }
    }

    /// Gives every securePrune node a flag in bitcoind's spelling.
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
        network.inaugurate()?;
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
        if !self.cores.is_empty() {
            admit_core(&self.template)?;
        }
        let settings = |index| match self.template.clone() {
            template if index < pruned => template,
            template => template.archive(),
        };
        let ours = (0..self.nodes).map(settings);
        Ok(ours.chain(self.cores.iter().cloned()).collect())
    }
}

/// Fails unless Bitcoin Core can be a peer of nodes with these settings.
pub(super) fn admit_core(template: &NodeBuilder) -> Result<()> {
    if template.named_commitment() == Some(Commitment::Coinbase) {
        return Ok(());
    }
    Err(Error::Invalid(
        "Bitcoin Core nodes need the coinbase form: they cannot read the blocks of the header form"
            .into(),
    ))
}
