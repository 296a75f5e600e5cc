//! The chain to copy, as it stood when the import began. Every call made here only reads.

use anyhow::{Context, Result, ensure};
use bitcoin::{Block, BlockHash, TxMerkleNode};
use secureprune_regtest::{Rpc, json};
use serde::Deserialize;

use crate::formats::muhash::MuHashDigest;

pub struct Source {
    rpc: Rpc,
    prune_height: u32,
    goal: CoinSet,
}

#[derive(Deserialize)]
struct ChainInfo {
    chain: String,
    #[serde(default)]
    pruneheight: u32,
}

#[derive(Deserialize)]
struct CoinSet {
    height: u32,
    bestblock: BlockHash,
    muhash: MuHashDigest,
}

/// The parts of a header that a copy keeps.
#[derive(Deserialize)]
pub struct Summary {
    pub hash: BlockHash,
    pub version: i32,
    pub time: u32,
    merkleroot: TxMerkleNode,
    /// Only from a securePrune node, whose `merkleroot` also covers the accumulator.
    txroot: Option<TxMerkleNode>,
}

impl Summary {
    pub fn transaction_root(&self) -> TxMerkleNode {
        self.txroot.unwrap_or(self.merkleroot)
    }
}

impl Source {
    /// Checks the node's chain and notes its coin set, so that it may go on mining meanwhile.
    pub fn connect(rpc: Rpc) -> Result<Self> {
        let info: ChainInfo = rpc
            .call_as("getblockchaininfo", json!([]))
            .context("cannot reach the source")?;
        ensure!(
            info.chain == "regtest",
            "the source is on the chain {:?}; only regtest can be imported",
            info.chain
        );
        let goal = rpc.call_as("gettxoutsetinfo", json!(["muhash"]))?;
        Ok(Self {
            rpc,
            prune_height: info.pruneheight,
            goal,
        })
    }

    pub fn url(&self) -> &str {
        self.rpc.url()
    }

    pub fn height(&self) -> u32 {
        self.goal.height
    }

    pub fn tip(&self) -> BlockHash {
        self.goal.bestblock
    }

    pub fn muhash(&self) -> MuHashDigest {
        self.goal.muhash
    }

    /// Fails unless the source holds every block after `height`.
    pub fn check_holds_after(&self, height: u32) -> Result<()> {
        let (first, needed) = (self.prune_height, height + 1);
        ensure!(
            first <= needed,
            "the source is pruned: it holds blocks from height {first}, and the import needs them \
             from height {needed}"
        );
        Ok(())
    }

    pub fn summary(&self, height: u32) -> Result<Summary> {
        Ok(self
            .rpc
            .call_as("getblockheader", json!([self.rpc.block_hash(height)?]))?)
    }

    pub fn block(&self, height: u32) -> Result<Block> {
        let block = self
            .rpc
            .block_hash(height)
            .and_then(|hash| self.rpc.block(hash));
        block.with_context(|| format!("cannot read block {height} from the source"))
    }
}
