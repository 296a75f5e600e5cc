//! The links that a network has, and those that it should have.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::Network;
use crate::harness::{Result, parallel};

/// For each (caller, listener) that is connected, whether the handshake is done.
pub(super) struct Links(BTreeMap<(usize, usize), bool>);

impl Links {
    pub(super) fn neighbours(&self, node: usize) -> impl Iterator<Item = usize> {
        let both_ways = self.0.keys().flat_map(|&(a, b)| [(a, b), (b, a)]);
        both_ways
            .filter(move |&(near, _)| near == node)
            .map(|(_, far)| far)
    }

    pub(super) fn without(&self, nodes: &[usize]) -> Self {
        let mut links = self.0.clone();
        links.retain(|(a, b), _| !nodes.contains(a) && !nodes.contains(b));
        Self(links)
    }

    /// The nodes that `node`'s blocks can reach, nearest first, itself included.
    pub(super) fn reach(&self, node: usize) -> Vec<usize> {
        let mut reached = vec![node];
        let mut visited = 0;
        while let Some(&near) = reached.get(visited) {
            for far in self.neighbours(near) {
                if !reached.contains(&far) {
                    reached.push(far);
                }
            }
            visited += 1;
        }
        reached
    }
}

impl Network {
    /// The running nodes, by their side of the partition. Without one, there is one group.
    pub fn groups(&self) -> Vec<Vec<usize>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for node in self.running() {
            groups.entry(self.sides[node]).or_default().push(node);
        }
        let mut groups = Vec::from_iter(groups.into_values());
        groups.sort_unstable();
        groups
    }

    pub(super) fn links(&self) -> Result<Links> {
        let running = self.running();
        let numbers: HashMap<_, _> = running
            .iter()
            .flat_map(|&node| self[node].addresses().map(move |address| (address, node)))
            .collect();
        let mut links = BTreeMap::new();
        for caller in running {
            for (address, ready) in self[caller].peer_addresses()? {
                links.extend(
                    numbers
                        .get(&address)
                        .map(|&listener| ((caller, listener), ready)),
                );
            }
        }
        Ok(Links(links))
    }

    /// Makes the links those of the topology. It cuts first, so nothing crosses a new partition.
    pub(super) fn relink(&self) -> Result<()> {
        let groups = self.groups();
        let wanted = BTreeSet::from_iter(groups.iter().flat_map(|it| self.layout.links(it)));
        // A container that moves loses its address, and its peers would never hear of that.
        let moving = self.project.as_ref().map(|it| it.misplaced());
        let moving = moving.transpose()?.unwrap_or_default();
        let links = self.links()?;
        let Links(mut kept) = links.without(&moving);
        kept.retain(|link, _| wanted.contains(link));
        let cut = Vec::from_iter(links.0.into_keys().filter(|link| !kept.contains_key(link)));
        parallel::each(&cut, |&(caller, listener)| {
            self[caller].disconnect(&self[listener])
        })?;
        if let Some(project) = &self.project {
            project.regroup(&moving)?;
        }
        let mut missing = BTreeMap::<_, Vec<_>>::new();
        for link in wanted.iter().filter(|link| kept.get(link) != Some(&true)) {
            missing.entry(link.0).or_default().push(&self[link.1]);
        }
        parallel::each(&Vec::from_iter(missing), |(caller, listeners)| {
            self[*caller].connect_all(listeners)
        })
    }

    /// The end of a slow link comes late, so its remains could pass for a link to a node's next run.
    pub(super) fn cut_stale_links(&self, stopped: &[usize]) -> Result<()> {
        if self.nodes.iter().all(|node| node.link().is_perfect()) {
            return Ok(());
        }
        parallel::each(&self.running(), |&caller| {
            stopped
                .iter()
                .try_for_each(|&node| self[caller].forget(&self[node]))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_reach_along_links_in_either_direction() {
        let links = Links([((1, 0), true), ((2, 1), true), ((4, 3), true)].into());
        assert_eq!(links.reach(0), [0, 1, 2]);
        assert_eq!(links.reach(4), [4, 3]);
        assert_eq!(links.reach(5), [5]);
        assert_eq!(links.without(&[1]).reach(0), [0]);
    }
}
