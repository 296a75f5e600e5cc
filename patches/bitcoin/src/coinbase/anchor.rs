//! A header, its block's coinbase, and the merkle branch between them.

use bitcoin::block::Header;
use bitcoin::consensus::{Decodable, encode};
use bitcoin::hashes::Hash;
use bitcoin::io::Read;
use bitcoin::{Transaction, TxMerkleNode, Txid};
use secureprune_accumulator::Element;

use crate::coin::Coin;
use crate::encoding::{DecodeError, Output, at_most};
use crate::mutation::{next_level, parent};
use crate::transition::Changes;

/// No block holds a larger transaction.
const MAX_COINBASE_SIZE: u64 = 1_000_000;
/// Nor 2³² transactions.
const MAX_BRANCH: u64 = 32;

/// Shows that a header commits to an accumulator. Its branch always leads to the header's root; only
/// the header's work is left for the holder to check.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CoinbaseAnchor {
    header: Header,
    coinbase: Transaction,
    branch: Vec<TxMerkleNode>,
    txid: Txid,
    accumulator: Element,
}

impl CoinbaseAnchor {
    /// The anchor of a block whose first transaction is `coinbase`, and which has these `txids`.
    ///
    /// # Errors
    /// If the block is plain, its commitment does not decode, or the txids are not the header's.
    pub fn of_block(
        header: Header,
        coinbase: &Transaction,
        txids: &[Txid],
    ) -> Result<Self, DecodeError> {
        let mut level: Vec<_> = txids.iter().map(|txid| txid.to_byte_array()).collect();
        let mut branch = Vec::new();
        while let Some(sibling) = level.get(1) {
            branch.push(TxMerkleNode::from_byte_array(*sibling));
            level = next_level(&level);
        }
        let mut coinbase = coinbase.clone();
        (coinbase.input.iter_mut()).for_each(|input| input.witness.clear());
        Self::new((header, coinbase, branch))
    }

    /// The block's header.
    pub fn header(&self) -> &Header {
        &self.header
    }

    /// The txid of the block's coinbase.
    pub fn txid(&self) -> Txid {
        self.txid
    }

    /// The accumulator of the committed set.
    pub fn accumulator(&self) -> Element {
        self.accumulator
    }

    /// The coins that the coinbase makes, if its block is at `height`.
    pub fn coins(&self, height: u32) -> Vec<Coin> {
        Changes::of(std::slice::from_ref(&self.coinbase), &[self.txid], height).created
    }

    /// The wire bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put(&self.header);
        out.put(&self.coinbase);
        out.put_list(&self.branch, |out, hash| out.extend(hash.as_byte_array()));
        out
    }

    /// Takes the fields of an anchor from `reader`, for [`Self::new`].
    pub(crate) fn read_fields(reader: &mut impl Read) -> Result<Fields, encode::Error> {
        Ok((
            Decodable::consensus_decode(reader)?,
            Decodable::consensus_decode(reader)?,
            Decodable::consensus_decode(reader)?,
        ))
    }

    pub(crate) fn new((header, coinbase, branch): Fields) -> Result<Self, DecodeError> {
        let refuse = |why| Err(DecodeError::Malformed(why));
        let size = coinbase.total_size() as u64;
        at_most("the size of the coinbase", size, MAX_COINBASE_SIZE)?;
        at_most("the length of the branch", branch.len() as u64, MAX_BRANCH)?;
        if !coinbase.is_coinbase() {
            return refuse("the anchor's transaction is not a coinbase");
        }
        if !coinbase.input[0].witness.is_empty() {
            return refuse("the anchor's coinbase has a witness");
        }
        let txid = coinbase.compute_txid();
        let root = (branch.iter()).fold(txid.to_byte_array(), |left, right| {
            parent(&left, right.as_byte_array())
        });
        if root != header.merkle_root.to_byte_array() {
            return refuse("the anchor's coinbase and branch do not lead to its merkle root");
        }
        let Some(transition) = super::transition(&coinbase) else {
            return refuse("the anchor's coinbase has no commitment");
        };
        Ok(Self {
            accumulator: transition?.accumulator,
            header,
            coinbase,
            branch,
            txid,
        })
    }
}

type Fields = (Header, Transaction, Vec<TxMerkleNode>);
