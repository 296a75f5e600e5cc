//! The commitment form: where a block carries the accumulator, and which coins that covers.
//!
//! The rest of the node reads and writes blocks, anchors, snapshots and coin proofs through these
//! types, and does not know their bytes. Each is an enum with one variant for each form, so the
//! compiler lists what another form has to answer. `docs/protocol.md` defines the header form.

use std::io::Read;

use bitcoin::block::Header;
use bitcoin::consensus::deserialize_partial;
use bitcoin::{BlockHash, Transaction, TxMerkleNode, Txid};
use secureprune_accumulator::poe::Claim;
use secureprune_accumulator::{Absence, Element, Membership, Prime, Transition};
use secureprune_bitcoin::coinproof::{AbsenceProof, CoinProof, UnspentProof};
use secureprune_bitcoin::snapshot::{ChunkInfo, FileError, FileHead, Manifest};
use secureprune_bitcoin::transition::{self, Changes};
use secureprune_bitcoin::{self as extended, Coin, DecodeError, Mutation, Proofs};

use super::Height;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// The header holds the accumulator of all the coins after its block.
    Header,
}

impl Form {
    /// Decodes a block as peers send it, and applies no rule.
    pub fn decode_block(self, bytes: &[u8]) -> Result<Block, DecodeError> {
        match self {
            Self::Header => extended::Block::from_bytes(bytes).map(Block::Header),
        }
    }

    /// The header that an encoded block starts with, whether or not the rest decodes.
    pub fn peek_header(self, bytes: &[u8]) -> Option<Header> {
        match self {
            Self::Header => extended::Header::peek_pow_header(bytes),
        }
    }

    /// The length of the block that `bytes` may start with. Most other bytes are turned down at once,
    /// so a file can be searched at every offset.
    pub fn block_length(self, bytes: &[u8]) -> Option<usize> {
        let start = match self {
            Self::Header => extended::Header::SIZE + Proofs::SIZE,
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

    /// The header in `bytes`, if they are exactly this form's own encoding of one.
    pub fn decode_header(self, bytes: &[u8]) -> Option<Header> {
        match self {
            Self::Header => self
                .peek_header(bytes)
                .filter(|_| bytes.len() == extended::Header::SIZE),
        }
    }

    /// Whether `bytes` are a Bitcoin block that lacks what this form adds.
    pub fn lacks_commitment(self, bytes: &[u8]) -> bool {
        match self {
            Self::Header => extended::Block::is_stock_form(bytes),
        }
    }

    /// Makes a block of `transactions` that commits to `transition`. The merkle root of `header` is
    /// that of the transactions.
    pub fn seal(
        self,
        header: Header,
        transactions: Vec<Transaction>,
        transition: Transition,
    ) -> Block {
        match self {
            Self::Header => Block::Header(extended::Block {
                header: extended::Header {
                    base: header,
                    accumulator: transition.accumulator,
                },
                proofs: transition.into(),
                transactions,
            }),
        }
    }

    /// S_d and S_a: the coins by which the block at `height` moves the accumulator.
    pub fn committed_changes(
        self,
        transactions: &[Transaction],
        txids: &[Txid],
        height: Height,
    ) -> Changes {
        match self {
            Self::Header => Changes::of(transactions, txids, height.to_u32()),
        }
    }

    /// Takes an anchor off the front of `input`.
    pub fn read_anchor(self, input: &mut &[u8]) -> Option<Anchor> {
        match self {
            Self::Header => {
                let bytes = input.split_off(..extended::Header::SIZE)?;
                extended::Header::from_bytes(bytes).ok().map(Anchor::Header)
            }
        }
    }

    /// Reads what comes before the chunks of a snapshot file.
    pub fn read_snapshot_head(self, reader: impl Read) -> Result<FileHead, FileError> {
        match self {
            Self::Header => FileHead::read(reader),
        }
    }
}

/// A block with its commitment and the proofs of that.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Block {
    Header(extended::Block),
}

impl Block {
    /// The 80 bytes that are mined and relayed. Their hash is the block's.
    pub fn header(&self) -> Header {
        match self {
            Self::Header(block) => block.header.pow_header(),
        }
    }

    pub fn set_nonce(&mut self, nonce: u32) {
        match self {
            Self::Header(block) => block.header.base.nonce = nonce,
        }
    }

    /// The merkle root of the transactions alone.
    pub fn transaction_root(&self) -> TxMerkleNode {
        match self {
            Self::Header(block) => block.header.base.merkle_root,
        }
    }

    /// The coinbase comes first.
    pub fn transactions(&self) -> &[Transaction] {
        match self {
            Self::Header(block) => &block.transactions,
        }
    }

    /// For mending its witness, which the block's hash does not cover.
    pub fn coinbase_mut(&mut self) -> Option<&mut Transaction> {
        match self {
            Self::Header(block) => block.transactions.first_mut(),
        }
    }

    pub fn anchor(&self) -> Anchor {
        match self {
            Self::Header(block) => Anchor::Header(block.header),
        }
    }

    pub fn proofs(&self) -> &Proofs {
        match self {
            Self::Header(block) => &block.proofs,
        }
    }

    /// The same block with the proofs of `transition`, which has its accumulator. The hash stays.
    pub fn with_proofs(self, transition: Transition) -> Self {
        match self {
            Self::Header(block) => Self::Header(extended::Block {
                proofs: transition.into(),
                ..block
            }),
        }
    }

    /// The txids, if the transactions are those that the header commits to (Core's `IsBlockMutated`).
    pub fn checked_txids(&self) -> Result<Vec<Txid>, Mutation> {
        match self {
            Self::Header(block) => block.checked_txids(),
        }
    }

    /// What its two proofs must show, given its parent's accumulator and the primes of
    /// [`Form::committed_changes`].
    pub fn claims<'a>(
        &self,
        previous: &Element,
        spent: &'a [Prime],
        added: &'a [Prime],
    ) -> [Claim<'a>; 2] {
        match self {
            Self::Header(block) => transition::claims(block, previous, spent, added),
        }
    }

    /// The block as Bitcoin tools read it.
    pub fn to_stock(&self) -> bitcoin::Block {
        match self {
            Self::Header(block) => block.to_stock(),
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Header(block) => block.to_bytes(),
        }
    }
}

/// What ties an accumulator to a block hash. Snapshots and coin proofs carry one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Anchor {
    Header(extended::Header),
}

impl Anchor {
    pub fn of_manifest(manifest: &Manifest) -> Self {
        Self::Header(manifest.header)
    }

    pub fn block_hash(&self) -> BlockHash {
        match self {
            Self::Header(header) => header.block_hash(),
        }
    }

    pub fn accumulator(&self) -> Element {
        match self {
            Self::Header(header) => header.accumulator,
        }
    }

    /// The accumulator at a block. Genesis has no anchor, and no coins.
    pub fn accumulator_of(anchor: Option<&Self>) -> Element {
        anchor.map_or(Element::GENERATOR, Self::accumulator)
    }

    /// What [`Form::read_anchor`] reads.
    pub fn to_bytes(&self) -> Vec<u8> {
        match self {
            Self::Header(header) => header.to_bytes().to_vec(),
        }
    }

    /// The manifest of the snapshot at this block.
    pub fn manifest(&self, height: Height, coins: u64, chunks: Vec<ChunkInfo>) -> Manifest {
        match *self {
            Self::Header(header) => Manifest {
                header,
                height: height.to_u32(),
                coins,
                chunks,
            },
        }
    }

    pub fn unspent_proof(&self, membership: Membership, coins: Vec<Coin>) -> CoinProof {
        match *self {
            Self::Header(header) => CoinProof::Unspent(UnspentProof {
                header,
                membership,
                coins,
            }),
        }
    }

    pub fn absence_proof(&self, absence: Absence, coin: Coin) -> CoinProof {
        match *self {
            Self::Header(header) => CoinProof::Absent(AbsenceProof {
                header,
                absence,
                coin,
            }),
        }
    }
}
