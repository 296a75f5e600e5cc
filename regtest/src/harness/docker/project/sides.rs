//! A Docker network for each side of a partition.

use std::collections::BTreeSet;

use super::{Project, remove_each};
use crate::harness::docker::client::docker;
use crate::harness::docker::service::service_name;
use crate::harness::docker::state::State;
use crate::harness::{Result, parallel};

impl Project {
    /// Sets each node's side of the partition. No container moves before [`Project::regroup`].
    pub(crate) fn set_sides(&self, sides: &[usize]) {
        let networks = sides.iter().map(|side| format!("{}-side{side}", self.name));
        self.known().networks = networks.collect();
    }

    /// The running nodes that are not on their side's network alone.
    pub(crate) fn misplaced(&self) -> Result<Vec<usize>> {
        let networks = self.known().networks.clone();
        self.pick(&Vec::from_iter(0..networks.len()), |node, state| {
            state.pid().is_some() && !self.own_networks(state).eq([&networks[node]])
        })
    }

    /// Moves these nodes to their sides' networks, where they get new addresses.
    pub(crate) fn regroup(&self, nodes: &[usize]) -> Result<()> {
        if nodes.is_empty() {
            return Ok(());
        }
        self.make_networks(nodes)?;
        let networks = self.known().networks.clone();
        let moved = parallel::each(nodes, |&node| {
            let (name, state) = (self.container_name(node), self.state(node)?);
            let new = &networks[node];
            let present = Vec::from_iter(state.iter().flat_map(|state| self.own_networks(state)));
            // In this order, a move that is cut short leaves the node's RPC in reach.
            if !present.contains(&new) {
                let words = ["network", "connect", "--alias", &service_name(node), new];
                docker("connect a node", &words, &[&name])?;
            }
            present
                .into_iter()
                .filter(|old| *old != new)
                .try_for_each(|old| {
                    docker("cut a node off", &["network", "disconnect", old], &[&name]).map(drop)
                })
        });
        self.changed(moved)?;
        let mut unused = self.list("network")?;
        unused.retain(|network| !networks.contains(network));
        // An engine has room for few networks. One stays if someone else's container is on it.
        let _ = remove_each("network", &unused);
        self.write_file().map(drop)
    }

    pub(super) fn make_networks(&self, nodes: &[usize]) -> Result<()> {
        let (present, networks) = (self.list("network")?, self.known().networks.clone());
        let wanted = BTreeSet::from_iter(nodes.iter().filter_map(|&node| networks.get(node)));
        for network in wanted.into_iter().filter(|it| !present.contains(it)) {
            docker(
                "make a network",
                &["network", "create", "--label", &self.label()],
                &[network],
            )?;
        }
        Ok(())
    }

    /// The user may have connected a node to other networks too.
    fn own_networks<'a>(&'a self, state: &'a State) -> impl Iterator<Item = &'a String> {
        state
            .networks
            .iter()
            .filter(|it| it.starts_with(&self.name))
    }
}
