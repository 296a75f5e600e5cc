//! What keeping the history in shares costs.

use serde::Serialize;
use serde_json::json;

use super::field::Field;
use super::{Contestant, DiskSample};
use crate::experiments::newcomer::finish_joining;
use crate::harness::{Node, Result};

/// The resident with `-historyshare`, at the last worst moment.
#[derive(Serialize)]
pub(super) struct Shares {
    pub pruned_blocks: u32,
    pub pruned_block_bytes: u64,
    pub share_bytes: u64,
    /// Every file of that node.
    pub disk_bytes: u64,
}

impl Shares {
    /// `None` if it has pruned nothing yet.
    pub(super) fn weigh(field: &Field, height: u32) -> Result<Option<Self>> {
        let (node, archive) = (
            field.node(Contestant::Sharer),
            field.node(Contestant::Archive).rpc(),
        );
        node.wait_for_shares()?;
        let pruned_blocks = node.rpc().prune_height()?.saturating_sub(1);
        let mut pruned_block_bytes = 0;
        for pruned in 1..=pruned_blocks {
            let hex: String =
                archive.call_as("getextendedblock", json!([archive.block_hash(pruned)?]))?;
            pruned_block_bytes += hex.len() as u64 / 2;
        }
        let disk = DiskSample::take(Contestant::Sharer, height, node)?;
        let shares = Self {
            pruned_blocks,
            pruned_block_bytes,
            share_bytes: node
                .rpc()
                .call_field("gethistoryinfo", json!([]), "bytes")?,
            disk_bytes: disk.total,
        };
        Ok((pruned_blocks > 0).then_some(shares))
    }
}

/// K − 1 nodes that join by snapshot, and make their shares from the archive node's blocks. They are
/// linked to nobody afterwards.
pub(super) fn join_holders(field: &Field) -> Result<Vec<Node>> {
    let archive = field.node(Contestant::Archive);
    let height = archive.rpc().height()?;
    let join = |number| {
        let node = field
            .programs
            .builder(Contestant::Sharer)
            .numbered(number)
            .start()?;
        node.connect(archive)?;
        finish_joining(&node, height)?;
        node.wait_for_shares()?;
        node.disconnect(archive).map(|()| node)
    };
    (1..field.programs.history_share.into()).map(join).collect()
}
