//! What a securePrune node says about itself.

use std::fmt;

use bitcoin::BlockHash;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Node;
use crate::harness::Result;

/// A node's chain, snapshots and peers at one moment.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The height of the tip.
    pub height: u32,
    /// The hash of the tip.
    pub tip: BlockHash,
    /// The height of the first block held.
    pub prune_height: u32,
    /// How many blocks are held, not counting the genesis block.
    pub blocks_held: u32,
    /// The node's `size_on_disk`.
    pub disk_bytes: u64,
    /// How many peers are connected.
    pub peers: usize,
    /// The snapshots held, newest first.
    pub snapshots: Vec<Snapshot>,
    /// The join that is under way, if any.
    pub join: Option<Join>,
}

/// A snapshot that a node holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Snapshot {
    /// The height of its block.
    pub height: u32,
    /// How many coins it holds.
    pub coins: u64,
    /// Its size.
    pub bytes: u64,
    /// How many blocks follow its block.
    pub confirmations: u32,
    /// Whether those are enough to prune for it.
    pub confirmed: bool,
}

/// How far a node has come in joining from a snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Join {
    /// `waiting`, `downloading`, `verifying`, `validating`, or `rebuilding` from shares.
    pub state: String,
    /// What it lacks, while it is waiting.
    pub waiting_for: Option<String>,
    /// The height of the snapshot, once one is chosen.
    pub height: Option<u32>,
    /// The chunks that have arrived.
    pub chunks: Option<u64>,
    /// The chunks of the whole snapshot.
    pub chunks_total: Option<u64>,
}

impl fmt::Display for Join {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.waiting_for, self.height) {
            (Some(lack), _) => write!(f, "waiting for {lack}")?,
            (None, Some(height)) if self.state == "validating" => {
                write!(f, "validating the blocks after snapshot {height}")?;
            }
            (None, Some(height)) => write!(f, "{} snapshot {height}", self.state)?,
            (None, None) if self.state == "rebuilding" => f.write_str("rebuilding from shares")?,
            (None, None) => f.write_str(&self.state)?,
        }
        match (self.chunks, self.chunks_total) {
            (Some(done), Some(total)) if done < total => write!(f, ", chunk {done} of {total}"),
            _ => Ok(()),
        }
    }
}

#[derive(Deserialize)]
struct ChainInfo {
    blocks: u32,
    bestblockhash: BlockHash,
    #[serde(default)]
    pruneheight: u32,
    size_on_disk: u64,
}

#[derive(Default, Deserialize)]
struct SnapshotInfo {
    snapshots: Vec<Snapshot>,
    join: Option<Join>,
}

/// JSON-RPC's code for an unknown method.
pub(super) const NO_SUCH_METHOD: i64 = -32601;

impl Node {
    /// Asks the node how it stands. Bitcoin Core reports no snapshots and no join.
    pub fn status(&self) -> Result<Status> {
        let SnapshotInfo { snapshots, join } = match self.rpc.call_as("getsnapshotinfo", json!([]))
        {
            Err(error) if error.code() == Some(NO_SUCH_METHOD) => SnapshotInfo::default(),
            answer => answer?,
        };
        let chain: ChainInfo = self.rpc.call_as("getblockchaininfo", json!([]))?;
        Ok(Status {
            height: chain.blocks,
            tip: chain.bestblockhash,
            prune_height: chain.pruneheight,
            blocks_held: chain
                .blocks
                .saturating_sub(chain.pruneheight.saturating_sub(1)),
            disk_bytes: chain.size_on_disk,
            peers: self.rpc.call_as("getconnectioncount", json!([]))?,
            snapshots,
            join,
        })
    }
}
