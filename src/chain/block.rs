//! A block with its hashes worked out, and the verdicts on one.

use std::borrow::Cow;

use bitcoin::block::Header;
use bitcoin::{BlockHash, OutPoint, Txid};
use secureprune_bitcoin::transition::Changes;
use secureprune_bitcoin::{DecodeError, Mutation};
use tracing::debug;

use crate::consensus::{Anchor, Block, BlockError, BlockId, Form, HeaderRefusal, Height};

/// A decoded block.
#[derive(Debug)]
pub struct FullBlock {
    pub block: Block,
    pub header: Header,
    pub hash: BlockHash,
    /// One for each transaction.
    pub txids: Vec<Txid>,
    /// The length of its encoding, accumulator and proofs included.
    pub size: usize,
}

impl FullBlock {
    pub(super) fn new(block: Block, txids: Vec<Txid>, size: usize) -> Self {
        let header = block.header();
        Self {
            hash: header.block_hash(),
            header,
            txids,
            block,
            size,
        }
    }

    /// Its parent, given its own place.
    pub(super) fn parent(&self, id: BlockId) -> BlockId {
        BlockId {
            hash: self.header.prev_blockhash,
            height: id.height - 1,
        }
    }

    /// None if it is plain.
    pub fn anchor(&self) -> Option<Anchor> {
        self.block.anchor(&self.txids)
    }

    /// The older coins that it spends, in input order.
    pub fn spent(&self) -> Vec<OutPoint> {
        self.changes(Height::GENESIS).spent
    }

    /// What it does to the coin set, as the block at `height`.
    pub fn changes(&self, height: Height) -> Changes {
        Changes::of(self.block.transactions(), &self.txids, height.to_u32())
    }
}

/// Why a block is not accepted.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Refusal {
    #[error("it does not decode: {0}")]
    Undecodable(DecodeError),
    #[error("it is mutated: {0}")]
    Mutated(Mutation),
    #[error("its accumulator proofs fail")]
    Proof,
    #[error(transparent)]
    Header(#[from] HeaderRefusal),
    #[error(transparent)]
    Invalid(#[from] BlockError),
}

impl Refusal {
    /// For a block whose proofs fail. Only in the coinbase form does its hash cover them.
    pub fn of_proofs(form: Form) -> Self {
        match form {
            Form::Header => Self::Proof,
            Form::Coinbase => BlockError::Accumulator.into(),
        }
    }

    /// Whether the fault is in bytes that the block hash does not cover. The hash is then not marked,
    /// and another copy of the block may be good.
    pub fn is_mutation(&self) -> bool {
        matches!(self, Self::Undecodable(_) | Self::Mutated(_) | Self::Proof)
    }

    /// The answer to `submitblock`: Bitcoin Core's, where it has the same rule.
    pub fn reason(&self) -> Cow<'static, str> {
        match self {
            Self::Undecodable(_) => "bad-encoding".into(),
            Self::Mutated(mutation) => mutation.reject_reason().into(),
            Self::Proof => "bad-accumulator-proof".into(),
            Self::Header(HeaderRefusal::UnknownParent(_)) => "prev-blk-not-found".into(),
            Self::Header(HeaderRefusal::TooEarly) => "time-too-new".into(),
            Self::Header(HeaderRefusal::Failed) => "duplicate-invalid".into(),
            Self::Header(HeaderRefusal::FailedParent) => "bad-prevblk".into(),
            Self::Header(HeaderRefusal::Invalid(error)) => error.reason(),
            Self::Invalid(error) => error.reason(),
        }
    }

    /// The reason and the details, as Core writes them.
    pub fn verdict(&self) -> String {
        let details = match self {
            Self::Undecodable(DecodeError::NonMinimalInteger) => {
                "non-canonical ReadCompactSize()".into()
            }
            Self::Undecodable(error) => error.to_string().into(),
            Self::Mutated(Mutation::MerkleRoot) => "hashMerkleRoot mismatch".into(),
            Self::Mutated(Mutation::RepeatedTransactions) => "duplicate transaction".into(),
            Self::Mutated(mutation) => mutation.to_string().into(),
            Self::Header(HeaderRefusal::TooEarly) => "block timestamp too far in the future".into(),
            Self::Header(HeaderRefusal::Invalid(error)) => error.details(),
            Self::Header(_) | Self::Proof => return self.reason().into(),
            Self::Invalid(error) => error.details(),
        };
        format!("{}, {details}", self.reason())
    }

    /// Logs that the block `hash` is not held. Any peer can cause this, so only `-debug` shows it.
    pub fn log(&self, hash: BlockHash) {
        match self {
            Self::Mutated(_) => debug!("Block mutated: {}; block {hash}", self.verdict()),
            _ => debug!("AcceptBlock FAILED ({}) for block {hash}", self.verdict()),
        }
    }
}

/// Logs why `header` is not in the tree.
pub(super) fn log_header(header: &Header, refusal: &HeaderRefusal) {
    debug!(
        "Refused header {}, {}",
        header.block_hash(),
        Refusal::from(refusal.clone()).verdict()
    );
}
