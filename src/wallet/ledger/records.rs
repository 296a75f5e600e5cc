//! What a wallet keeps of each transaction.

use std::collections::BTreeMap;
use std::sync::Arc;

use bitcoin::{Amount, BlockHash, OutPoint, Transaction, TxOut, Txid};
use serde::{Deserialize, Serialize};

use crate::consensus::{BlockId, Entry, Height};

/// Where a transaction is confirmed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    pub block: BlockHash,
    pub height: Height,
    pub time: u32,
    /// Unknown if the block was pruned before the wallet saw it.
    pub index: Option<u32>,
}

impl Place {
    pub(in crate::wallet) fn of(entry: &Entry) -> Self {
        Self {
            block: entry.hash,
            height: entry.height,
            time: entry.header.time,
            index: None,
        }
    }

    pub(in crate::wallet) fn id(&self) -> BlockId {
        BlockId {
            hash: self.block,
            height: self.height,
        }
    }
}

/// A transaction that pays the wallet or spends from it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct WalletTx {
    #[serde(with = "crate::wallet::history::hex_transaction")]
    pub tx: Arc<Transaction>,
    /// The outputs of ours that it spends, by input.
    pub debits: BTreeMap<u32, TxOut>,
    pub place: Option<Place>,
    /// The block that spent one of its inputs otherwise.
    pub conflict: Option<Place>,
    pub abandoned: bool,
    /// When the wallet first saw it.
    pub received: u64,
    /// Its rank among the wallet's transactions, by when they were first seen.
    pub order: u64,
    pub comment: Option<String>,
    pub to: Option<String>,
    /// Core's smart time, where that is not `received`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<u64>,
    /// Where it was confirmed in blocks that have left the chain. They may be deleted, or come back.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub former: Vec<Place>,
    /// The last `conflict` that has left the chain.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub former_conflict: Option<Place>,
    /// The payment whose fee it was made to raise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<Txid>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<Txid>,
}

impl WalletTx {
    /// When it was made, as far as the wallet can tell.
    pub fn time(&self) -> u64 {
        self.time.unwrap_or(self.received)
    }

    pub(super) fn confirm(&mut self, place: Place) {
        self.former.retain(|former| former.block != place.block);
        (self.place, self.conflict, self.abandoned) = (Some(place), None, false);
    }

    /// Whether it is the reward of a block that the chain up to `tip` has passed over. A chain that
    /// is behind the wallet may yet reach that block.
    pub fn is_stale_reward(&self, tip: Height) -> bool {
        self.tx.is_coinbase()
            && self.place.is_none()
            && (self.abandoned || self.former.iter().all(|place| place.height <= tip))
    }

    /// What it takes from the wallet.
    pub fn debit(&self) -> Amount {
        self.debits.values().map(|output| output.value).sum()
    }

    /// Whether every input is the wallet's.
    pub fn is_all_ours(&self) -> bool {
        self.debits.len() == self.tx.input.len()
    }

    /// The fee, which is known only if every input is the wallet's.
    pub fn fee(&self) -> Option<Amount> {
        let outputs = self.tx.output.iter().map(|output| output.value).sum();
        self.debit()
            .checked_sub(outputs)
            .filter(|_| self.is_all_ours())
    }

    pub fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.tx.input.iter().map(|input| input.previous_output)
    }
}

/// A payment to the wallet in a block that it could not read, known only from the coins that it made.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Receipt {
    pub txid: Txid,
    /// Those of the wallet's outputs that it has seen, by index.
    pub outputs: BTreeMap<u32, TxOut>,
    pub is_coinbase: bool,
    pub place: Option<Place>,
    /// As in [`WalletTx`].
    pub former: Vec<Place>,
    /// The block whose coins showed it. Without that block, they may have been false.
    pub basis: Place,
    pub received: u64,
    pub time: u64,
    /// Its rank among transactions and receipts.
    pub order: u64,
}

/// When the wallet comes upon a transaction.
#[derive(Debug, Clone, Copy)]
pub struct Sighting {
    pub now: u64,
    /// For an old block: the latest time stamp in the chain up to it.
    pub chain_time: Option<u32>,
}

impl Sighting {
    pub fn live(now: u64) -> Self {
        let chain_time = None;
        Self { now, chain_time }
    }
}
