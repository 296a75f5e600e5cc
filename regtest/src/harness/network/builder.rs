//! What a network is started with.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;

use super::layout::{DEGREES, Layout};
use super::{Network, Topology, capacity};
use crate::harness::docker::Images;
use crate::harness::{Bandwidth, Commitment, Error, Node, NodeBuilder, Result};

/// What runs a network's nodes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Engine {
    /// Each is a process on loopback.
    #[default]
    Process,
    /// Each is a container with an address of its own, started through Compose. They run
    /// [images](NetworkBuilder::image), and not the programs that the builder was given.
    Docker,
}

/// The settings of a [`Network`]. Make one with [`Network::builder`].
#[derive(Debug, Clone)]
#[must_use]
pub struct NetworkBuilder {
    pub(super) template: NodeBuilder,
    pub(super) nodes: usize,
    pub(super) archives: usize,
    /// The nodes of Bitcoin Core, which come after the others.
    pub(super) cores: Vec<NodeBuilder>,
    pub(super) layout: Layout,
    pub(super) engine: Engine,
    pub(super) images: Images,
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
    pub fn topology(mut self, topology: Topology) -> Self {
        self.layout.topology = topology;
        self
    }

    /// Makes the topology random, with from 2 to 100 links for each node. Otherwise a random one has 8.
    pub fn degree(mut self, degree: usize) -> Self {
        self.layout.degree = degree;
        self.topology(Topology::Random)
    }

    /// Gives each node's [`Link`](crate::Link) this latency, of at most 5 s. That goes for Core too.
    pub fn latency(mut self, latency: Duration) -> Self {
        self.template = self.template.latency(latency);
        self
    }

    /// Limits each node's [`Link`](crate::Link) to this rate. That goes for Core too.
    pub fn bandwidth(mut self, bandwidth: Bandwidth) -> Self {
        self.template = self.template.bandwidth(bandwidth);
        self
    }

    /// What runs the nodes. The default is processes.
    pub fn engine(self, engine: Engine) -> Self {
        Self { engine, ..self }
    }

    /// The image of the securePrune containers. The default is `secureprune`. It is never pulled.
    pub fn image(mut self, name: impl Into<String>) -> Self {
        self.images.ours = name.into();
        self
    }

    /// The same for Bitcoin Core's. The default is `secureprune-core`.
    pub fn core_image(mut self, name: impl Into<String>) -> Self {
        self.images.core = name.into();
        self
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
        let (template, members) = self.plan()?;
        let mut network = Network::empty(template, self.layout);
        network.inaugurate(&self, members)?;
        Ok(network)
    }

    /// The settings of later nodes and of each first one, if this machine can hold them.
    pub(super) fn plan(&self) -> Result<(NodeBuilder, Vec<NodeBuilder>)> {
        let nodes = self.nodes.saturating_add(self.cores.len());
        capacity::check(0, nodes, self.engine, self.template.link)?;
        let mut settings = self.clone();
        // A container is always told its form, so the one that it would inherit must become a flag.
        let defaults = std::env::var("SECUREPRUNE_ARGS").unwrap_or_default();
        if self.engine == Engine::Docker
            && self.template.value("commitment").is_none()
            && defaults.contains("commitment=coinbase")
        {
            settings = settings.commitment(Commitment::Coinbase);
        }
        Ok((settings.template.clone(), settings.members()?))
    }

    /// The settings of each node.
    pub(super) fn members(&self) -> Result<Vec<NodeBuilder>> {
        self.template.check_link()?;
        if !DEGREES.contains(&self.layout.degree) {
            let (least, most) = DEGREES.into_inner();
            return Err(Error::Invalid(format!(
                "the degree must be from {least} to {most}"
            )));
        }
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
        let NodeBuilder { link, shaper, .. } = &self.template;
        let cores = self
            .cores
            .iter()
            .map(|core| core.clone().behind(*link, shaper));
        Ok(ours.chain(cores).collect())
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
