//! Which nodes link to which.

use serde::{Deserialize, Serialize};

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
}

impl Topology {
    /// The links among `members`, which ascend, as (caller, listener). The later node calls.
    pub(super) fn links(self, members: &[usize]) -> Vec<(usize, usize)> {
        let last = members.len().saturating_sub(1);
        let linked = |later: usize, earlier: usize| match self {
            Self::Mesh => true,
            Self::Line => later == earlier + 1,
            Self::Ring => later == earlier + 1 || (later, earlier) == (last, 0),
        };
        (0..members.len())
            .flat_map(|later| (0..later).map(move |earlier| (later, earlier)))
            .filter(|&(later, earlier)| linked(later, earlier))
            .map(|(later, earlier)| (members[later], members[earlier]))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shape_has_its_links() {
        assert_eq!(Topology::Mesh.links(&[0, 1, 2]), [(1, 0), (2, 0), (2, 1)]);
        assert_eq!(Topology::Line.links(&[0, 2, 5]), [(2, 0), (5, 2)]);
        assert_eq!(
            Topology::Ring.links(&[0, 1, 2, 3]),
            [(1, 0), (2, 1), (3, 0), (3, 2)]
        );
    }

    #[test]
    fn a_small_ring_repeats_no_link() {
        assert_eq!(Topology::Ring.links(&[0, 1]), [(1, 0)]);
        assert!(Topology::Ring.links(&[0]).is_empty());
        assert!(Topology::Ring.links(&[]).is_empty());
    }
}
