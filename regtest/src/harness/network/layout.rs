//! Which nodes link to which.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use bitcoin::hashes::siphash24;
use serde::{Deserialize, Serialize};

/// Of a random topology. With fewer it could not be whole, and a node has room for few more.
pub(super) const DEGREES: RangeInclusive<usize> = 2..=100;

/// The shape of a network's links.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Topology {
    /// Every node links to every other.
    #[default]
    Mesh,
    /// Each node links to the one before it.
    Line,
    /// A line whose ends are linked.
    Ring,
    /// Each node has a given number of links, to nodes chosen as if at random. It is never split.
    Random,
}

/// A topology, with the number of links that each node has if that is random.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Layout {
    pub topology: Topology,
    pub degree: usize,
}

/// As (caller, listener). The later node calls.
type Pair = (usize, usize);

impl Default for Layout {
    fn default() -> Self {
        Self {
            topology: Topology::default(),
            degree: 8,
        }
    }
}

impl Layout {
    /// The links among `members`, which ascend.
    pub(super) fn links(self, members: &[usize]) -> Vec<Pair> {
        let last = members.len().saturating_sub(1);
        let linked = |later: usize, earlier: usize| match self.topology {
            Topology::Mesh | Topology::Random => true,
            Topology::Line => later == earlier + 1,
            Topology::Ring => later == earlier + 1 || (later, earlier) == (last, 0),
        };
        let pairs = (0..members.len())
            .flat_map(|later| (0..later).map(move |earlier| (later, earlier)))
            .filter(|&(later, earlier)| linked(later, earlier))
            .map(|(later, earlier)| (members[later], members[earlier]))
            .collect();
        match self.topology {
            Topology::Random => thin_out(pairs, members, self.degree),
            _ => pairs,
        }
    }
}

/// Those of all `pairs` that give each member `degree` links, as far as the numbers allow.
///
/// Each choice goes by a hash of the nodes' numbers. So the same nodes always get the same links, and
/// one that comes or goes changes only a few of them.
fn thin_out(mut pairs: Vec<Pair>, members: &[usize], degree: usize) -> Vec<Pair> {
    let rank = |(a, b): Pair| siphash24::Hash::hash_to_u64_with_keys(a as u64, b as u64, &[]);
    let pair = |a: usize, b: usize| (a.max(b), a.min(b));
    let mut order = members.to_vec();
    order.sort_by_key(|&node| rank((node, node)));
    let ring = order.iter().zip(order.iter().cycle().skip(1));
    let ring = BTreeSet::from_iter(ring.filter(|(a, b)| a != b).map(|(&a, &b)| pair(a, b)));
    let mut room = vec![degree; members.last().map_or(0, |last| last + 1)];
    let mut links = BTreeSet::new();
    pairs.sort_by_cached_key(|&it| (!ring.contains(&it), rank(it)));
    for &(a, b) in &pairs {
        if room[a] > 0 && room[b] > 0 {
            (room[a], room[b]) = (room[a] - 1, room[b] - 1);
            links.insert((a, b));
        }
    }
    // Those with room left are linked to each other already, so two of them split another link.
    let short = order
        .iter()
        .flat_map(|&node| std::iter::repeat_n(node, room[node]));
    for two in Vec::from_iter(short).chunks_exact(2) {
        let is_new = |a, b| a != b && !links.contains(&pair(a, b));
        let spare = pairs
            .iter()
            .filter(|it| links.contains(it) && !ring.contains(it));
        let mut ways = spare.flat_map(|&(x, y)| [(x, y), (y, x)]);
        if let Some((x, y)) = ways.find(|&(x, y)| is_new(two[0], x) && is_new(two[1], y)) {
            links.remove(&pair(x, y));
            links.extend([pair(two[0], x), pair(two[1], y)]);
        }
    }
    Vec::from_iter(links)
}

#[cfg(test)]
mod tests {
    use super::Topology::{Line, Mesh, Random, Ring};
    use super::*;

    fn links(
        topology: Topology,
        degree: usize,
        members: impl IntoIterator<Item = usize>,
    ) -> Vec<Pair> {
        Layout { topology, degree }.links(&Vec::from_iter(members))
    }

    #[test]
    fn each_shape_has_its_links() {
        assert_eq!(links(Mesh, 2, 0..3), [(1, 0), (2, 0), (2, 1)]);
        assert_eq!(links(Line, 2, [0, 2, 5]), [(2, 0), (5, 2)]);
        assert_eq!(links(Ring, 2, 0..4), [(1, 0), (2, 1), (3, 0), (3, 2)]);
    }

    #[test]
    fn a_small_network_repeats_no_link() {
        for topology in [Ring, Random] {
            assert_eq!(links(topology, 8, 0..2), [(1, 0)]);
            assert!(links(topology, 8, 0..1).is_empty());
            assert!(links(topology, 8, 0..0).is_empty());
        }
        assert_eq!(links(Random, 8, 0..9), links(Mesh, 8, 0..9));
    }

    #[test]
    fn a_random_network_has_its_degree_and_is_whole() {
        for (nodes, degree) in (10..60)
            .chain([200])
            .flat_map(|n| [2, 3, 4, 8].map(|d| (n, d)))
        {
            let links = links(Random, degree, 0..nodes);
            assert_eq!(
                links.len(),
                nodes * degree / 2,
                "{nodes} nodes of degree {degree}"
            );
            let peers = |node| {
                let both_ways = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
                both_ways.filter_map(move |(near, far)| (near == node).then_some(far))
            };
            assert!((0..nodes).all(|node| peers(node).count() <= degree));
            let (mut reached, mut pending) = (BTreeSet::from([0]), vec![0]);
            while let Some(node) = pending.pop() {
                pending.extend(peers(node).filter(|&far| reached.insert(far)));
            }
            assert_eq!(reached.len(), nodes);
        }
    }

    #[test]
    fn a_newcomer_leaves_most_random_links_alone() {
        let (before, after) = (links(Random, 8, 0..200), links(Random, 8, 0..201));
        let cut = before.iter().filter(|link| !after.contains(link)).count();
        assert!(cut < before.len() / 20, "{cut}");
    }
}
