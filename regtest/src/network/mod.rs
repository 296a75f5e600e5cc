//! Several linked nodes as one value.

mod builder;
mod layout;

use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};
use std::path::PathBuf;

use bitcoin::{Address, BlockHash, Txid};

pub use self::builder::NetworkBuilder;
pub use self::layout::Topology;
use crate::wait::explain;
use crate::{Error, Node, NodeBuilder, Result, Workload, wait_until};

/// The seed of the keys that take a network's block rewards. Stored chains depend on it.
const FAUCET_SEED: u64 = u64::from_be_bytes(*b"spfaucet");

/// Linked nodes on loopback, numbered from 0: `network[0]` is a [`Node`].
///
/// Dropping it ends every process and removes their files.
///
/// # Panics
///
/// Indexing, and each method that takes a node's number, panics if there is no such node.
#[derive(Debug)]
pub struct Network {
    nodes: Vec<Node>,
    /// For each node, its side of the partition.
    sides: Vec<usize>,
    template: NodeBuilder,
    topology: Topology,
    faucet: Address,
}

impl Network {
    /// Begins to describe a network whose nodes run `program`: a path, or a name on the `PATH`.
    pub fn builder(program: impl Into<PathBuf>) -> NetworkBuilder {
        let template = Node::builder(program);
        NetworkBuilder {
            template,
            nodes: 3,
            archives: 0,
            topology: Topology::default(),
        }
    }

    fn empty(template: NodeBuilder, topology: Topology) -> Self {
        let faucet = Workload::new(FAUCET_SEED).address();
        Self {
            nodes: Vec::new(),
            sides: Vec::new(),
            template,
            topology,
            faucet,
        }
    }

    /// All the nodes, stopped ones too.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The settings that the nodes share, to vary for [`Network::add_with`].
    pub fn template(&self) -> NodeBuilder {
        self.template.clone()
    }

    /// Mines on one node, and waits until the nodes that it can reach have the blocks.
    pub fn mine(&self, node: usize, blocks: u32) -> Result<Vec<BlockHash>> {
        let hashes = self[node].rpc().mine_to(blocks, &self.faucet)?;
        self.wait_for_sync()?;
        Ok(hashes)
    }

    /// Starts and links an empty node, and returns its number while it is still joining.
    ///
    /// In a partition it takes the side of the first running node.
    pub fn add(&mut self) -> Result<usize> {
        self.add_with(self.template())
    }

    /// As [`Network::add`], with other settings.
    pub fn add_with(&mut self, settings: NodeBuilder) -> Result<usize> {
        let index = self.enrol(settings.start()?);
        self.relink()?;
        Ok(index)
    }

    /// Stops a node cleanly. A line or a ring closes over the gap.
    pub fn stop(&mut self, node: usize) -> Result<()> {
        self[node].stop()?;
        self.relink()
    }

    /// Starts a node that was stopped or killed, and links it again.
    pub fn start(&mut self, node: usize) -> Result<()> {
        self[node].start()?;
        self.relink()
    }

    /// Cuts all links between the groups, and links each within itself.
    ///
    /// The nodes that no group names form one more.
    pub fn partition(&mut self, groups: &[&[usize]]) -> Result<()> {
        let mut sides = vec![0; self.nodes.len()];
        for (side, group) in (1..).zip(groups) {
            for &node in *group {
                if std::mem::replace(&mut sides[node], side) != 0 {
                    return Err(Error::Invalid(format!(
                        "the partition names node{node} twice"
                    )));
                }
            }
        }
        self.sides = sides;
        self.relink()
    }

    /// Ends a partition, and restores any link that has broken.
    pub fn heal(&mut self) -> Result<()> {
        self.partition(&[])
    }

    /// Waits until the running nodes on each side of any partition share a tip.
    ///
    /// Chains of equal work do not settle until one of them grows.
    pub fn wait_for_sync(&self) -> Result<()> {
        for group in self.groups() {
            let mut tips = Vec::new();
            wait_until("the nodes to share a tip", || {
                tips = group
                    .iter()
                    .map(|&node| self[node].rpc().tip())
                    .collect::<Result<_>>()?;
                Ok(tips.iter().all(|tip| *tip == tips[0]))
            })
            .map_err(explain(|| self.describe(&group)))?;
        }
        Ok(())
    }

    /// Waits until a node's mempool holds these transactions.
    pub fn wait_for_mempool(&self, node: usize, txids: &[Txid]) -> Result<()> {
        wait_until(&format!("payments to reach node{node}"), || {
            let mempool = self[node].rpc().mempool()?;
            Ok(txids.iter().all(|txid| mempool.contains(txid)))
        })
    }

    fn enrol(&mut self, node: Node) -> usize {
        let side = self.running().next().map_or(0, |first| self.sides[first]);
        self.sides.push(side);
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    fn start_all(&mut self) -> Result<()> {
        self.nodes.iter_mut().try_for_each(Node::spawn)?;
        self.nodes.iter_mut().try_for_each(Node::wait_until_ready)?;
        self.relink()
    }

    fn running(&self) -> impl Iterator<Item = usize> {
        (0..self.nodes.len()).filter(|&node| self[node].pid().is_some())
    }

    /// The running nodes, by side.
    fn groups(&self) -> Vec<Vec<usize>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for node in self.running() {
            groups.entry(self.sides[node]).or_default().push(node);
        }
        groups.into_values().collect()
    }

    /// Makes the links those of the topology. It cuts first, so nothing crosses a new partition.
    fn relink(&self) -> Result<()> {
        let wanted: Vec<_> = self
            .groups()
            .iter()
            .flat_map(|g| self.topology.links(g))
            .collect();
        for (caller, listener) in Topology::Mesh.links(&self.running().collect::<Vec<_>>()) {
            if !wanted.contains(&(caller, listener)) {
                self[caller].disconnect(&self[listener])?;
            }
        }
        wanted
            .into_iter()
            .try_for_each(|(caller, listener)| self[caller].connect(&self[listener]))
    }

    fn describe(&self, group: &[usize]) -> String {
        let describe = |&node: &usize| {
            let rpc = self[node].rpc();
            match rpc.height().and_then(|height| Ok((height, rpc.tip()?))) {
                Ok((height, tip)) => format!("\nnode{node} is at height {height}, on {tip}"),
                Err(error) => format!("\nnode{node}: {error}"),
            }
        };
        group.iter().map(describe).collect()
    }
}

impl Index<usize> for Network {
    type Output = Node;

    fn index(&self, node: usize) -> &Node {
        &self.nodes[node]
    }
}

impl IndexMut<usize> for Network {
    fn index_mut(&mut self, node: usize) -> &mut Node {
        &mut self.nodes[node]
    }
}
