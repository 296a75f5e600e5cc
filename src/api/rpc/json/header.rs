//! Headers as Core writes them in JSON.

use bitcoin::block::{Header, Version};
use bitcoin::{BlockHash, TxMerkleNode};
use serde::Serialize;

use crate::chain::{BlockIndex, FullBlock};
use crate::consensus::{Entry, Height};
use crate::formats::json::{Float, Hex};

/// The fields that describe a header's target.
#[derive(Serialize)]
pub struct TargetInfo {
    pub bits: Hex,
    pub target: Hex,
    difficulty: Float,
}

impl TargetInfo {
    pub fn of(header: &Header) -> Self {
        Self {
            bits: Hex::of(header.bits.to_consensus().to_be_bytes()),
            target: Hex::of(header.target().to_be_bytes()),
            difficulty: Float(header.difficulty_float()),
        }
    }
}

/// The verbose form of `getblockheader`.
#[derive(Serialize)]
pub struct HeaderInfo {
    hash: BlockHash,
    /// -1 off the active chain.
    confirmations: i64,
    height: Height,
    version: Version,
    #[serde(rename = "versionHex")]
    version_hex: Hex,
    merkleroot: TxMerkleNode,
    time: u32,
    mediantime: u32,
    nonce: u32,
    #[serde(flatten)]
    target: TargetInfo,
    chainwork: Hex,
    #[serde(rename = "nTx")]
    n_tx: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    previousblockhash: Option<BlockHash>,
    #[serde(skip_serializing_if = "Option::is_none")]
    nextblockhash: Option<BlockHash>,
    #[serde(skip_serializing_if = "Option::is_none")]
    txroot: Option<TxMerkleNode>,
    #[serde(skip_serializing_if = "Option::is_none")]
    accumulator: Option<Hex>,
}

impl HeaderInfo {
    /// `held` is the block, if the node has it.
    pub fn of(index: &BlockIndex, entry: &Entry, held: Option<&FullBlock>) -> Self {
        let Entry {
            hash,
            header,
            height,
            ..
        } = *entry;
        let depth = index.depth(index.active(), entry.id());
        let next = depth.and_then(|_| index.at_height(height + 1));
        Self {
            hash,
            confirmations: depth.map_or(-1, |depth| i64::from(depth) + 1),
            height,
            version: header.version,
            version_hex: Hex::of(header.version.to_consensus().to_be_bytes()),
            merkleroot: header.merkle_root,
            time: header.time,
            mediantime: index.headers.median_time(entry),
            nonce: header.nonce,
            target: TargetInfo::of(&header),
            chainwork: Hex::of(entry.work.to_be_bytes()),
            n_tx: held.map_or(usize::from(height == Height::GENESIS), |block| {
                block.txids.len()
            }),
            previousblockhash: (height > Height::GENESIS).then_some(header.prev_blockhash),
            nextblockhash: next.map(|next| next.hash),
            txroot: held.map(|held| held.block.transaction_root()),
            accumulator: (held.and_then(|held| held.block.transition()))
                .map(|it| Hex::of(it.accumulator.as_bytes())),
        }
    }
}
