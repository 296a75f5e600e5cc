//! Blocks, snapshots and coin proofs in either commitment form, for a program that serves both.
//!
//! A chain has one form, and its nodes must know which. A block of the header form may have a coinbase
//! that looks like a commitment, and nobody checks that one. So refuse an [`Anchor`] of the other form.

mod anchor;
mod block;
mod step;

use std::fmt;
use std::str::FromStr;

use bitcoin::Transaction;
use bitcoin::block::Header as StockHeader;
use bitcoin::consensus::deserialize_partial;
use bitcoin::p2p::Magic;

pub use self::anchor::Anchor;
pub use self::block::Block;
pub use self::step::Effect;
use crate::encoding::Input;
use crate::message::MAGIC;
use crate::{Header, Proofs};

/// A manifest of either form.
pub type Manifest = crate::snapshot::Manifest<Anchor>;
/// The head of a snapshot file of either form.
pub type FileHead = crate::snapshot::FileHead<Anchor>;
/// A coin proof of either form.
pub type CoinProof = crate::coinproof::CoinProof<Anchor>;

/// Where a block carries the accumulator, and which coins that covers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Form {
    /// Every header holds the accumulator of all the coins after its block.
    #[default]
    Header,
    /// Blocks are Bitcoin's, and some hold the accumulator in an output: see [`crate::coinbase`].
    Coinbase,
}

impl Form {
    /// Both forms.
    pub const ALL: [Self; 2] = [Self::Header, Self::Coinbase];

    /// `header` or `coinbase`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Header => "header",
            Self::Coinbase => "coinbase",
        }
    }

    /// How the peer messages of its regtest network start.
    pub fn magic(self) -> Magic {
        match self {
            Self::Header => Magic::from_bytes(MAGIC),
            Self::Coinbase => Magic::REGTEST,
        }
    }

    /// The proof-of-work header that an encoded block starts with, whether or not the rest decodes.
    pub fn peek_header(self, mut bytes: &[u8]) -> Option<StockHeader> {
        match self {
            Self::Header => Header::peek_pow_header(bytes),
            Self::Coinbase => bytes.stock().ok(),
        }
    }

    /// The proof-of-work header in `bytes`, if they are exactly this form's own encoding of a header.
    pub fn decode_header(self, bytes: &[u8]) -> Option<StockHeader> {
        let size = match self {
            Self::Header => Header::SIZE,
            Self::Coinbase => StockHeader::SIZE,
        };
        self.peek_header(bytes).filter(|_| bytes.len() == size)
    }

    /// The length of the block that `bytes` may start with. Most other bytes are turned down at once,
    /// so a file can be searched at every offset.
    pub fn block_length(self, bytes: &[u8]) -> Option<usize> {
        let start = match self {
            Self::Header => Header::SIZE + Proofs::SIZE,
            Self::Coinbase => StockHeader::SIZE,
        };
        let transactions = bytes.get(start..)?;
        // After their count and the coinbase's version, markers and count of inputs comes a null
        // outpoint, which ends like this.
        let is_null = |window: &[u8]| window == [0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff];
        transactions
            .get(34..48)?
            .windows(8)
            .find(|it| is_null(it))?;
        let (_, length) = deserialize_partial::<Vec<Transaction>>(transactions).ok()?;
        Some(start + length)
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A text that is not the [name](Form::name) of a form.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected header or coinbase")]
#[non_exhaustive]
pub struct UnknownForm;

impl FromStr for Form {
    type Err = UnknownForm;

    fn from_str(text: &str) -> Result<Self, UnknownForm> {
        let mut forms = Self::ALL.into_iter();
        forms.find(|form| form.name() == text).ok_or(UnknownForm)
    }
}
