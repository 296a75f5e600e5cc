//! A block of either form.

use bitcoin::block::Header as StockHeader;
use bitcoin::{Transaction, TxMerkleNode, Txid};
use bitcoin_consensus_encoding::encode_to_vec;
use secureprune_accumulator::Transition;

use super::{Anchor, Form};
use crate::block::read_transactions;
use crate::coinbase::{self, CoinbaseAnchor};
use crate::encoding::{DecodeError, Input, Output, read_all};
use crate::mutation::{self, Mutation};

/// A block as peers relay it, with its commitment and the proofs of that.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "its transactions are far larger")]
pub enum Block {
    /// An extended block.
    Header(crate::Block),
    /// A Bitcoin block, committing or plain.
    Coinbase(bitcoin::Block),
}

impl Form {
    /// Decodes exactly `bytes`, applying no consensus rule.
    ///
    /// # Errors
    /// If they are not a block. From a peer that counts as a mutated block.
    pub fn decode_block(self, bytes: &[u8]) -> Result<Block, DecodeError> {
        match self {
            Self::Header => crate::Block::from_bytes(bytes).map(Block::Header),
            Self::Coinbase => read_all(bytes, |input| {
                Ok(Block::Coinbase(bitcoin::Block {
                    header: input.stock()?,
                    txdata: read_transactions(input)?,
                }))
            }),
        }
    }
}

impl Block {
    /// The 80 bytes that are mined and relayed. Their hash is the block's.
    pub fn header(&self) -> StockHeader {
        match self {
            Self::Header(block) => block.header.pow_header(),
            Self::Coinbase(block) => block.header,
        }
    }

    /// Sets the header's nonce.
    pub fn set_nonce(&mut self, nonce: u32) {
        match self {
            Self::Header(block) => block.header.base.nonce = nonce,
            Self::Coinbase(block) => block.header.nonce = nonce,
        }
    }

    /// The merkle root of the transactions alone.
    pub fn transaction_root(&self) -> TxMerkleNode {
        match self {
            Self::Header(block) => block.header.base.merkle_root,
            Self::Coinbase(block) => block.header.merkle_root,
        }
    }

    /// The transactions, coinbase first.
    pub fn transactions(&self) -> &[Transaction] {
        match self {
            Self::Header(block) => &block.transactions,
            Self::Coinbase(block) => &block.txdata,
        }
    }

    /// The first transaction, for mending its witness, which the block's hash does not cover.
    pub fn coinbase_mut(&mut self) -> Option<&mut Transaction> {
        match self {
            Self::Header(block) => block.transactions.first_mut(),
            Self::Coinbase(block) => block.txdata.first_mut(),
        }
    }

    /// Whether it has a commitment, true or false.
    pub fn commits(&self) -> bool {
        match self {
            Self::Header(_) => true,
            Self::Coinbase(block) => block.txdata.first().and_then(coinbase::find).is_some(),
        }
    }

    /// The accumulator's step, as the block states it. `None` for a plain block, and for one whose
    /// commitment does not decode, which is invalid.
    pub fn transition(&self) -> Option<Transition> {
        match self {
            Self::Header(block) => Some(block.transition()),
            Self::Coinbase(block) => coinbase::transition(block.txdata.first()?)?.ok(),
        }
    }

    /// Its anchor, if it has a [transition](Self::transition) and these are its `txids`.
    pub fn anchor(&self, txids: &[Txid]) -> Option<Anchor> {
        match self {
            Self::Header(block) => Some(block.header.into()),
            // A plain block is spared the work of a Merkle branch.
            Self::Coinbase(_) if !self.commits() => None,
            Self::Coinbase(block) => {
                let anchor = CoinbaseAnchor::of_block(block.header, block.txdata.first()?, txids);
                anchor.ok().map(Anchor::from)
            }
        }
    }

    /// The txids, if the transactions are those that the header commits to (Core's `IsBlockMutated`).
    ///
    /// # Errors
    /// If they are not. That says nothing about the block that the hash names.
    pub fn checked_txids(&self) -> Result<Vec<Txid>, Mutation> {
        let transactions = self.transactions();
        let txids: Vec<Txid> = transactions.iter().map(Transaction::compute_txid).collect();
        mutation::check(self.transaction_root(), transactions, &txids)?;
        Ok(txids)
    }

    /// The block as Bitcoin tools read it.
    pub fn to_stock(&self) -> bitcoin::Block {
        match self {
            Self::Header(block) => block.to_stock(),
            Self::Coinbase(block) => block.clone(),
        }
    }

    /// The wire bytes, with witnesses.
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Header(block) => block.to_bytes(),
            Self::Coinbase(block) => {
                let mut out = encode_to_vec(&block.header);
                out.put_list(&block.txdata, Output::put_transaction);
                out
            }
        }
    }
}
