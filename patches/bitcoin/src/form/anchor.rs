//! What ties an accumulator to a block hash.

use std::sync::Arc;

use bitcoin::block::Header as StockHeader;
use bitcoin::{BlockHash, Txid};
use secureprune_accumulator::Element;

use super::Form;
use crate::coinbase::CoinbaseAnchor;
use crate::encoding::{DecodeError, Input};
use crate::{Coin, Header};

/// What ties an accumulator to a block hash. Snapshots and coin proofs carry one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "a header is cheap to copy")]
pub enum Anchor {
    /// The extended header.
    Header(Header),
    /// The header, the coinbase and its branch.
    Coinbase(Arc<CoinbaseAnchor>),
}

impl From<Header> for Anchor {
    fn from(header: Header) -> Self {
        Self::Header(header)
    }
}

impl From<CoinbaseAnchor> for Anchor {
    fn from(anchor: CoinbaseAnchor) -> Self {
        Self::Coinbase(Arc::new(anchor))
    }
}

impl Anchor {
    /// The form of its chain.
    pub fn form(&self) -> Form {
        match self {
            Self::Header(_) => Form::Header,
            Self::Coinbase(_) => Form::Coinbase,
        }
    }

    /// The 80 bytes that are mined and relayed.
    pub fn pow_header(&self) -> StockHeader {
        match self {
            Self::Header(header) => header.pow_header(),
            Self::Coinbase(anchor) => *anchor.header(),
        }
    }

    /// The hash of its block.
    pub fn block_hash(&self) -> BlockHash {
        self.pow_header().block_hash()
    }

    /// The accumulator that its block commits to.
    pub fn accumulator(&self) -> Element {
        match self {
            Self::Header(header) => header.accumulator,
            Self::Coinbase(anchor) => anchor.accumulator(),
        }
    }

    /// The coins after its block, which is at `height`, that the accumulator leaves out.
    pub fn uncommitted_coins(&self, height: u32) -> Vec<Coin> {
        match self {
            Self::Header(_) => Vec::new(),
            Self::Coinbase(anchor) => anchor.coins(height),
        }
    }

    /// The transaction that makes those coins.
    pub fn uncommitted_txid(&self) -> Option<Txid> {
        match self {
            Self::Header(_) => None,
            Self::Coinbase(anchor) => Some(anchor.txid()),
        }
    }

    /// What [`Form::read_anchor`] reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Header(header) => header.to_bytes(),
            Self::Coinbase(anchor) => anchor.to_bytes(),
        }
    }
}

impl Form {
    /// Takes an anchor off the front of `input`.
    ///
    /// # Errors
    /// If it does not decode, or its parts do not fit together. Its proof of work is not checked.
    pub fn read_anchor(self, input: &mut &[u8]) -> Result<Anchor, DecodeError> {
        Ok(match self {
            Self::Header => Anchor::Header(input.decode()?),
            Self::Coinbase => CoinbaseAnchor::new(CoinbaseAnchor::read_fields(input)?)?.into(),
        })
    }
}
