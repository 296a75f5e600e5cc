//! Several linked nodes as one value.

mod builder;
mod capacity;
mod dir;
mod export;
mod feeder;
mod history;
mod layout;
mod links;
mod mining;
mod record;
mod sync;

use std::ops::{Index, IndexMut};
use std::path::PathBuf;
use std::sync::Arc;

pub use self::builder::{Engine, NetworkBuilder};
use self::dir::Home;
pub use self::dir::{NetworkDir, NetworkLock};
pub use self::export::{Export, ExportFormat};
pub use self::history::History;
use self::layout::Layout;
pub use self::layout::Topology;
use crate::harness::docker::{Images, Project};
use crate::harness::{Commitment, Error, Link, Node, NodeBuilder, Result};

/// Linked nodes, numbered from 0: `network[0]` is a [`Node`].
///
/// Dropping it ends every process or container and removes their files, unless it came from a [`NetworkDir`].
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
    layout: Layout,
    /// Only for a network on Docker.
    project: Option<Arc<Project>>,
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
            layout: Layout::default(),
            engine: Engine::default(),
            images: Images::default(),
        }
    }

    fn empty(template: NodeBuilder, layout: Layout) -> Self {
        Self {
            nodes: Vec::new(),
            sides: Vec::new(),
            template,
            layout,
            project: None,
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
        self.layout.topology
    }

    /// The number of links of each node, if the topology is random.
    pub fn degree(&self) -> Option<usize> {
        (self.topology() == Topology::Random).then_some(self.layout.degree)
    }

    /// What runs the nodes.
    pub fn engine(&self) -> Engine {
        self.project
            .as_ref()
            .map_or(Engine::Process, |_| Engine::Docker)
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
        capacity::check(self.nodes.len(), 1, self.engine(), settings.link)?;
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
        if let Some(project) = &self.project {
            return project.stop(&Vec::from_iter(0..self.nodes.len()));
        }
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
    fn inaugurate(&mut self, settings: &NetworkBuilder, members: Vec<NodeBuilder>) -> Result<()> {
        if settings.engine == Engine::Docker {
            let directory = self.home.as_ref().map(Home::path);
            self.project = Some(Project::create(settings.images.clone(), directory)?.into());
        }
        for member in members {
            self.enrol(member)?;
        }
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
        let mut settings = settings.numbered(number);
        if settings.is_core {
            settings.shaper.clone_from(&self.template.shaper);
        }
        let node = match (&self.project, &self.home) {
            (Some(project), _) => {
                let mut node = Node::settle(settings, project.folder(number))?;
                // The first failure is the one to report.
                node.contain(project, number)
                    .inspect_err(|_| drop(node.erase()))?;
                node
            }
            (None, Some(home)) => Node::settle(settings, home.datadir(number))?,
            (None, None) => settings.build()?,
        };
        let first = (0..number).find(|&it| self[it].pid().is_some());
        self.sides.push(first.map_or(0, |first| self.sides[first]));
        self.nodes.push(node);
        self.save()?;
        Ok(number)
    }

    /// Undoes [`Network::enrol`].
    fn expel_last(&mut self) -> Result<()> {
        self.sides.pop();
        let node = self.nodes.pop();
        if let Some(project) = &self.project {
            project.discard(self.nodes.len())?;
        }
        match node {
            Some(node) if self.home.is_some() || self.project.is_some() => {
                node.erase().and_then(|()| self.save())
            }
            _ => Ok(()),
        }
    }

    /// Starts all of these nodes, or leaves none of them newly started.
    fn start_these(&mut self, nodes: &[usize]) -> Result<()> {
        let stopped = Vec::from_iter(nodes.iter().copied().filter(|&n| !self[n].is_running()));
        if let Some(project) = self.project.clone() {
            let _guard = project.guard(&stopped)?;
            // The first failure is the one to report.
            return self
                .launch(&stopped)
                .inspect_err(|_| drop(project.remove(&stopped)));
        }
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
        self.cut_stale_links(nodes)?;
        match self.project.clone() {
            Some(project) => {
                nodes.iter().try_for_each(|&node| self[node].prepare())?;
                project.start(nodes)?;
            }
            None => nodes.iter().try_for_each(|&node| self[node].spawn())?,
        }
        // A node whose ports were taken has moved.
        self.save()?;
        nodes
            .iter()
            .try_for_each(|&node| self[node].wait_until_ready())?;
        self.relink()
    }

    /// Cuts all links between the groups, and links each within itself.
    ///
    /// The nodes that no group names form one more. On Docker, each group gets a network of its own.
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
