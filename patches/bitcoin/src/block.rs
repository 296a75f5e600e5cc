//! The extended block.

use bitcoin::{BlockHash, Transaction, Txid};
use bitcoin_consensus_encoding::{
    ArrayDecoder, ArrayEncoder, Decoder3, Encode, Encoder3, PrefixedSliceEncoder, encode_to_vec,
};
use secureprune_accumulator::{Element, Transition};

use crate::encoding::{DecodeError, Input, Output, element, read_all, wire_type};
use crate::header::Header;
use crate::mutation::{self, Mutation};

/// More transactions than fit a block: each takes over ten of its million unwitnessed bytes.
const MAX_TRANSACTIONS: usize = 100_000;

/// What shows that a block's accumulator follows from its parent's. The block hash does not cover it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Proofs {
    /// A′: the accumulator with the spent coins taken out and the new ones not yet in.
    pub intermediate: Element,
    /// Shows that A′ and the spent coins give the parent's accumulator.
    pub delete: Element,
    /// Shows that A′ and the new coins give this block's accumulator.
    pub add: Element,
}

impl Proofs {
    /// Bytes in the encoding.
    pub const SIZE: usize = 3 * Element::SIZE;
}

impl From<Transition> for Proofs {
    fn from(step: Transition) -> Self {
        Self {
            intermediate: step.intermediate,
            delete: step.delete_proof,
            add: step.add_proof,
        }
    }
}

type ElementEncoder = ArrayEncoder<{ Element::SIZE }>;
type ElementDecoder = ArrayDecoder<{ Element::SIZE }>;

impl Encode for Proofs {
    type Encoder<'e> = Encoder3<ElementEncoder, ElementEncoder, ElementEncoder>;

    fn encoder(&self) -> Self::Encoder<'_> {
        let encoder = |element: &Element| ArrayEncoder::without_length_prefix(*element.as_bytes());
        Encoder3::new(
            encoder(&self.intermediate),
            encoder(&self.delete),
            encoder(&self.add),
        )
    }
}

wire_type!(
    Proofs,
    ProofsDecoder(Decoder3<ElementDecoder, ElementDecoder, ElementDecoder>),
    DecodeError::UnexpectedEnd,
    |(intermediate, delete, add)| Ok(Proofs {
        intermediate: element("the intermediate accumulator", &intermediate)?,
        delete: element("the deletion proof", &delete)?,
        add: element("the addition proof", &add)?,
    })
);

/// A block as peers relay it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Block {
    /// The header, with the accumulator after this block.
    pub header: Header,
    /// The proofs of the accumulator's step.
    pub proofs: Proofs,
    /// The transactions, coinbase first.
    pub transactions: Vec<Transaction>,
}

impl Block {
    /// The block hash.
    pub fn block_hash(&self) -> BlockHash {
        self.header.block_hash()
    }

    /// The proof-of-work header and the transactions, which stock parsers read and hash correctly.
    /// Its merkle field is not the root of its transactions.
    pub fn to_stock(&self) -> bitcoin::Block {
        bitcoin::Block {
            header: self.header.pow_header(),
            txdata: self.transactions.clone(),
        }
    }

    /// The accumulator's step, as the header and the proofs state it.
    pub fn transition(&self) -> Transition {
        Transition {
            intermediate: self.proofs.intermediate,
            accumulator: self.header.accumulator,
            delete_proof: self.proofs.delete,
            add_proof: self.proofs.add,
        }
    }

    /// The txid of each transaction, in order.
    pub fn compute_txids(&self) -> Vec<Txid> {
        self.transactions
            .iter()
            .map(Transaction::compute_txid)
            .collect()
    }

    /// Checks that the transactions are those that the header commits to, as Bitcoin Core's
    /// `IsBlockMutated` does. This comes before any other rule on the body.
    ///
    /// # Errors
    /// If they are not. That says nothing about the block that the hash names.
    pub fn check_mutation(&self) -> Result<(), Mutation> {
        self.checked_txids().map(drop)
    }

    /// [`Block::check_mutation`], returning the txids that it had to compute.
    ///
    /// # Errors
    /// As [`Block::check_mutation`].
    pub fn checked_txids(&self) -> Result<Vec<Txid>, Mutation> {
        let txids = self.compute_txids();
        mutation::check(self.header.base.merkle_root, &self.transactions, &txids)?;
        Ok(txids)
    }

    /// The wire bytes, with witnesses.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = encode_to_vec(&self.header);
        out.put(&self.proofs);
        out.put_list(&self.transactions, Output::put_transaction);
        out
    }

    /// Decodes exactly `bytes`, applying no consensus rule.
    ///
    /// There is no streaming decoder: rust-bitcoin's refuses some invalid transactions, and a
    /// node must tell an invalid block from bytes that do not decode.
    ///
    /// # Errors
    /// If they are not a block. From a peer that counts as a mutated block.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        read_all(bytes, |input| {
            Ok(Self {
                header: input.decode()?,
                proofs: input.decode()?,
                transactions: read_transactions(input)?,
            })
        })
    }

    /// The hash of an encoded block, whether or not it decodes. `None` if it has no whole header.
    pub fn peek_hash(bytes: &[u8]) -> Option<BlockHash> {
        Header::peek_pow_header(bytes).map(|header| header.block_hash())
    }

    /// Whether `bytes` are a block in Bitcoin's own form, with no accumulator or proofs.
    pub fn is_stock_form(bytes: &[u8]) -> bool {
        bytes
            .get(bitcoin::block::Header::SIZE..)
            .is_some_and(|body| read_all(body, read_transactions).is_ok())
    }
}

pub(crate) fn read_transactions(input: &mut &[u8]) -> Result<Vec<Transaction>, DecodeError> {
    input.list(
        "the number of transactions",
        MAX_TRANSACTIONS,
        Input::transaction,
    )
}

impl Encode for Block {
    type Encoder<'e> = Encoder3<
        <Header as Encode>::Encoder<'e>,
        <Proofs as Encode>::Encoder<'e>,
        PrefixedSliceEncoder<'e, Transaction>,
    >;

    fn encoder(&self) -> Self::Encoder<'_> {
        let transactions = PrefixedSliceEncoder::new(&self.transactions);
        Encoder3::new(self.header.encoder(), self.proofs.encoder(), transactions)
    }
}
