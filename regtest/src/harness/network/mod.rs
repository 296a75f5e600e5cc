//! Several linked nodes as one value.

mod builder;
mod dir;
mod feeder;
mod history;
mod layout;
mod links;
mod mining;
mod record;
mod sync;

use std::ops::{Index, IndexMut};
use std::path::PathBuf;

pub use self::builder::NetworkBuilder;
use self::dir::Home;
pub use self::dir::{NetworkDir, NetworkLock};
pub use self::history::History;
pub use self::layout::Topology;
use crate::harness::{Commitment, Error, Node, NodeBuilder, Result};

/// Linked nodes on loopback, numbered from 0: `network[0]` is a [`Node`].
///
/// Dropping it ends every process and removes their files, unless it came from a [`NetworkDir`].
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
    /// Only for a network that outlives this value.
    home: Option<Home>,
}

impl Network {
    /// Begins to describe a network whose nodes run `program`: a path, or a name on the `PATH`.
    pub fn builder(program: impl Into<PathBuf>) -> NetworkBuilder {
        let template = Node::builder(program);
        NetworkBuilder {
            template,
            nodes: 3,
            archives: 0,
            cores: Vec::new(),
            topology: Topology::default(),
        }
    }

    fn empty(template: NodeBuilder, topology: Topology) -> Self {
        Self {
            nodes: Vec::new(),
            sides: Vec::new(),
            template,
            topology,
            home: None,
        }
    }

    /// All the nodes, stopped ones too.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The numbers of the nodes that are not stopped.
    pub fn running(&self) -> Vec<usize> {
        (0..self.nodes.len())
            .filter(|&node| self[node].pid().is_some())
            .collect()
    }

    /// The shape of the links.
    pub fn topology(&self) -> Topology {
        self.topology
    }

    /// The form of the chain.
    pub fn commitment(&self) -> Commitment {
        self.template.named_commitment().unwrap_or_default()
    }

    /// The settings that the securePrune nodes share, to vary for [`Network::add_with`].
    pub fn template(&self) -> NodeBuilder {
        self.template.clone()
    }

    /// Starts and links an empty node, and returns its number while it is still joining.
    ///
    /// In a partition it takes the side of the first running node.
    pub fn add(&mut self) -> Result<usize> {
        self.add_with(self.template())
    }

    /// As [`Network::add`], with other settings, such as those of [`Node::core`].
    pub fn add_with(&mut self, settings: NodeBuilder) -> Result<usize> {
        if settings.is_core {
            builder::admit_core(&self.template)?;
        }
        let node = self.enrol(settings)?;
        if let Err(cause) = self.start(node) {
            // The first failure is the one to report.
            let _ = self.expel_last();
            return Err(cause);
        }
        Ok(node)
    }

    /// Stops a node cleanly. A line or a ring closes over the gap.
    pub fn stop(&mut self, node: usize) -> Result<()> {
        self[node].stop()?;
        self.relink()
    }

    /// Starts a node unless it is running, and links it again.
    pub fn start(&mut self, node: usize) -> Result<()> {
        self.start_these(&[node])
    }

    /// Starts every node that is not running, and links them again.
    pub fn start_all(&mut self) -> Result<()> {
        self.start_these(&Vec::from_iter(0..self.nodes.len()))
    }

    /// Stops every node cleanly, all at once. One that fails to does not spare the others.
    pub fn stop_all(&mut self) -> Result<()> {
        let mut outcomes = Vec::from_iter(self.nodes.iter().map(|_| Ok(())));
        std::thread::scope(|scope| {
            for (node, outcome) in self.nodes.iter_mut().zip(&mut outcomes) {
                scope.spawn(|| *outcome = node.stop());
            }
        });
        outcomes.into_iter().collect()
    }

    /// Starts a new network. If its nodes took the coinbase form from their environment, that
    /// becomes a flag, since later starts may have another environment.
    fn inaugurate(&mut self) -> Result<()> {
        self.start_all()?;
        let form = self.nodes.first().map(|node| node.rpc().commitment());
        if let Some(Ok(Some(form))) = form
            && form != self.commitment()
        {
            self.template = self.template().commitment(form);
            for node in self.nodes.iter_mut().filter(|node| !node.is_core()) {
                node.set_flags([form.flag()]);
            }
            self.save()?;
        }
        Ok(())
    }

    /// Adds a node that is not yet started.
    fn enrol(&mut self, settings: NodeBuilder) -> Result<usize> {
        let number = self.nodes.len();
        let settings = settings.numbered(number);
        let node = match &self.home {
            Some(home) => Node::settle(settings, home.datadir(number))?,
            None => settings.build()?,
        };
        self.sides
            .push(self.running().first().map_or(0, |&first| self.sides[first]));
        self.nodes.push(node);
        self.save()?;
        Ok(number)
    }

    /// Undoes [`Network::enrol`].
    fn expel_last(&mut self) -> Result<()> {
        self.sides.pop();
        match self.nodes.pop() {
            Some(node) if self.home.is_some() => node.erase().and_then(|()| self.save()),
            _ => Ok(()),
        }
    }

    /// Starts all of these nodes, or leaves none of them newly started.
    fn start_these(&mut self, nodes: &[usize]) -> Result<()> {
        let stopped = Vec::from_iter(nodes.iter().copied().filter(|&n| !self[n].is_running()));
        let outcome = self.launch(&stopped);
        for node in stopped {
            match outcome {
                Err(_) => self[node].kill(),
                Ok(()) if self.home.is_some() => self[node].detach(),
                Ok(()) => {}
            }
        }
        outcome
    }

    fn launch(&mut self, nodes: &[usize]) -> Result<()> {
        nodes.iter().try_for_each(|&node| self[node].spawn())?;
        // A node whose ports were taken has moved.
        self.save()?;
        nodes
            .iter()
            .try_for_each(|&node| self[node].wait_until_ready())?;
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
        self.save()?;
        self.relink()
    }

    /// Ends a partition, and restores any link that has broken.
    pub fn heal(&mut self) -> Result<()> {
        self.partition(&[])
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
