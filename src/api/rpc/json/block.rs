//! A block's transactions as Core writes them in JSON.

use std::collections::HashMap;
use std::sync::Arc;

use bitcoin::absolute::LockTime;
use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use bitcoin::{OutPoint, ScriptBuf, Sequence, Transaction, VarInt};
use secureprune_bitcoin::Coin;
use serde::Serialize;

use super::TxInfo;
use crate::base::disk::StoreError;
use crate::chain::{Chain, FullBlock};
use crate::consensus::Height;
use crate::formats::json::Hex;

/// A block's transactions. Genesis is always there, but has no extended form.
pub enum Body {
    Genesis(bitcoin::Block),
    Held(Arc<FullBlock>),
}

impl Body {
    pub fn held(&self) -> Option<&FullBlock> {
        match self {
            Self::Genesis(_) => None,
            Self::Held(block) => Some(block),
        }
    }

    pub fn transactions(&self) -> &[Transaction] {
        match self {
            Self::Genesis(block) => &block.txdata,
            Self::Held(held) => held.block.transactions(),
        }
    }

    /// The proof-of-work header, then the transactions.
    pub fn stock_bytes(&self) -> Vec<u8> {
        match self {
            Self::Genesis(block) => serialize(block),
            Self::Held(held) => serialize(&held.block.to_stock()),
        }
    }
}

/// What `getblock` adds to the header's fields, but for `tx`. Sizes are those of the stock form.
#[derive(Serialize)]
pub struct BlockSummary {
    strippedsize: usize,
    size: usize,
    weight: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    coinbase_tx: Option<CoinbaseSummary>,
}

#[derive(Serialize)]
struct CoinbaseSummary {
    version: u32,
    locktime: LockTime,
    sequence: Sequence,
    coinbase: ScriptBuf,
    #[serde(skip_serializing_if = "Option::is_none")]
    witness: Option<Hex>,
}

impl BlockSummary {
    pub fn of(transactions: &[Transaction]) -> Self {
        let frame = Header::SIZE + VarInt::from(transactions.len()).size();
        let total =
            |size: fn(&Transaction) -> usize| frame + transactions.iter().map(size).sum::<usize>();
        let (strippedsize, size) = (
            total(Transaction::base_size),
            total(Transaction::total_size),
        );
        let coinbase_tx = transactions.first().and_then(|tx| {
            let input = tx.input.first()?;
            Some(CoinbaseSummary {
                version: tx.version.0.cast_unsigned(),
                locktime: tx.lock_time,
                sequence: input.sequence,
                coinbase: input.script_sig.clone(),
                witness: input.witness.nth(0).map(Hex::of),
            })
        });
        Self {
            strippedsize,
            size,
            weight: 3 * strippedsize + size,
            coinbase_tx,
        }
    }
}

/// The coins that a block's inputs name. Empty where the block has no undo data.
#[derive(Default)]
pub struct Prevouts(HashMap<OutPoint, Coin>);

impl Prevouts {
    pub fn of(chain: &Chain, block: &FullBlock, height: Height) -> Result<Self, StoreError> {
        Ok(Self(chain.prevouts(block, height)?.unwrap_or_default()))
    }

    /// `tx` with its hex and, where its inputs are known, its fee; `in_full` adds those inputs.
    pub fn describe(&self, tx: &Transaction, in_full: bool) -> TxInfo {
        let coins = tx
            .input
            .iter()
            .map(|input| self.0.get(&input.previous_output));
        TxInfo::of(tx, coins.collect::<Option<Vec<_>>>().as_deref(), in_full)
    }
}
