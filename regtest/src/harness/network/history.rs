//! Whether a network can still give every block.

use secureprune_bitcoin::history::coverage;
use serde::Serialize;

use super::Network;
use crate::harness::{Node, Result};

/// What some nodes can give between them of the longest chain that one of them has.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct History {
    /// Each block is held by one of them, or enough have different shares of it.
    pub recoverable: bool,
    /// For each run of heights where that is not so, what it lacks.
    pub lacking: Vec<String>,
}

impl History {
    /// Asks `nodes`, and counts the blocks from height `first` on. A node on another branch counts for
    /// nothing.
    pub fn of<'a>(nodes: impl IntoIterator<Item = &'a Node>, first: u32) -> Result<Self> {
        let heights = nodes
            .into_iter()
            .map(|node| Ok((node.rpc().height()?, node)));
        let heights: Vec<_> = heights.collect::<Result<_>>()?;
        let (mut holdings, mut last) = (Vec::new(), 0);
        if let Some(&(top, best)) = heights.iter().max_by_key(|(height, _)| *height) {
            last = top;
            for (height, node) in heights {
                if node.rpc().block_hash(height)? == best.rpc().block_hash(height)? {
                    holdings.extend(node.holdings()?);
                }
            }
        }
        let runs = coverage(holdings, first.max(1)..=last).into_iter();
        let lacking = Vec::from_iter(runs.filter(|it| !it.is_enough()).map(|it| it.to_string()));
        Ok(Self {
            recoverable: lacking.is_empty(),
            lacking,
        })
    }
}

impl Network {
    /// Whether its nodes are set to keep shares.
    pub fn keeps_shares(&self) -> bool {
        let mut values = self
            .nodes
            .iter()
            .map(|it| it.settings().value("historyshare"));
        values.any(|value| value.is_some_and(|needed| needed != "0"))
    }
}
