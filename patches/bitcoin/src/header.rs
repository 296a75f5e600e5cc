//! The extended header, and the ordinary Bitcoin header that carries its proof of work.

use bitcoin::block::{Header as StockHeader, HeaderDecoder as StockHeaderDecoder, HeaderEncoder};
use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, Target, TxMerkleNode};
use bitcoin_consensus_encoding::{ArrayDecoder, ArrayRefEncoder, Decoder2, Encode, Encoder2};
use secureprune_accumulator::{Element, tagged_hash};

use crate::encoding::{DecodeError, Input, element, wire_type};

/// A block's header: Bitcoin's 80 bytes, then the accumulator of the coins after the block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// Bitcoin's fields. `merkle_root` is the root of the transactions, so this header's own hash
    /// is *not* the block hash: see [`Header::pow_header`].
    pub base: StockHeader,
    /// The accumulator of the coin set after this block.
    pub accumulator: Element,
}

impl Header {
    /// Bytes in an encoded header.
    pub const SIZE: usize = StockHeader::SIZE + Element::SIZE;

    /// The 80-byte header that is mined and relayed. Its merkle field commits to both the
    /// transactions and the accumulator.
    pub fn pow_header(&self) -> StockHeader {
        commit(self.base, self.accumulator.as_bytes())
    }

    /// The block hash: that of the proof-of-work header.
    pub fn block_hash(&self) -> BlockHash {
        self.pow_header().block_hash()
    }

    /// The proof-of-work header of an encoded header or block, whether or not the rest decodes.
    /// `None` if `bytes` are shorter than a header.
    pub fn peek_pow_header(mut bytes: &[u8]) -> Option<StockHeader> {
        Some(commit(bytes.stock().ok()?, &bytes.array().ok()?))
    }
}

fn commit(base: StockHeader, accumulator: &[u8; Element::SIZE]) -> StockHeader {
    let leaves = [
        base.merkle_root.to_byte_array(),
        tagged_hash("accumulator", &[accumulator]),
    ];
    StockHeader {
        merkle_root: TxMerkleNode::hash(leaves.as_flattened()),
        ..base
    }
}

/// Whether a proof-of-work header meets the target that it states, and regtest allows that target.
pub fn has_valid_work(header: &StockHeader) -> bool {
    let target = header.target();
    // Negative and overflowing values do not survive the round trip.
    target.to_compact_lossy() == header.bits
        && target <= Target::MAX_ATTAINABLE_REGTEST
        && target.is_met_by(header.block_hash())
}

impl Encode for Header {
    type Encoder<'e> = Encoder2<HeaderEncoder<'e>, ArrayRefEncoder<'e, { Element::SIZE }>>;

    fn encoder(&self) -> Self::Encoder<'_> {
        let accumulator = ArrayRefEncoder::without_length_prefix(self.accumulator.as_bytes());
        Encoder2::new(self.base.encoder(), accumulator)
    }
}

wire_type!(
    Header,
    HeaderDecoder(Decoder2<StockHeaderDecoder, ArrayDecoder<{ Element::SIZE }>>),
    DecodeError::UnexpectedEnd,
    |(base, bytes)| Ok(Header {
        base,
        accumulator: element("the accumulator", &bytes)?
    })
);
