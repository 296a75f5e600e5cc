//! Making pruned blocks out of what peers have sent, and keeping them.

use bitcoin::BlockHash;
use secureprune_bitcoin::history::{self, Piece};

use crate::base::disk::StoreError;
use crate::chain::FullBlock;
use crate::consensus::{BlockId, Height, Params};
use crate::engine::Engine;
use crate::history::Stay;

pub enum HistoryJob {
    /// Reads our own piece of the block's stripe.
    ReadPiece(BlockHash),
    /// Checks that `material` gives this block.
    Open(BlockId, Material),
    Store(Vec<(BlockId, Vec<u8>, Stay)>),
}

pub enum Material {
    Block(Vec<u8>),
    /// K of them, with the same roots; or without `with_proofs`, the same root of the bodies.
    Pieces {
        pieces: Vec<Piece>,
        with_proofs: bool,
    },
}

pub enum HistoryOutcome {
    PieceRead(BlockHash, Option<Piece>),
    /// The block with the rest of its stripe. `None` if the material is false.
    Opened(BlockHash, Option<Vec<(BlockId, Vec<u8>)>>),
    Stored(Vec<BlockId>),
}

impl HistoryJob {
    pub fn run(self, engine: &Engine) -> Result<HistoryOutcome, StoreError> {
        Ok(match self {
            Self::ReadPiece(block) => HistoryOutcome::PieceRead(block, engine.own_piece(block)),
            Self::Open(block, material) => {
                HistoryOutcome::Opened(block.hash, open(engine.chain.params(), block, material))
            }
            Self::Store(blocks) => {
                engine.restore_blocks(&blocks)?;
                HistoryOutcome::Stored(blocks.iter().map(|(block, ..)| *block).collect())
            }
        })
    }
}

/// The later blocks of a true stripe may be on another branch, so only `wanted` must be one of ours.
fn open(params: &Params, wanted: BlockId, material: Material) -> Option<Vec<(BlockId, Vec<u8>)>> {
    let (first, blocks) = match material {
        Material::Block(bytes) => (wanted.height, vec![bytes]),
        Material::Pieces {
            pieces,
            with_proofs,
        } => (
            Height::new(*pieces.first()?.heights().start()),
            history::rebuild(params.form, &pieces, with_proofs).ok()?,
        ),
    };
    let check = |(place, bytes): (u32, Vec<u8>)| {
        let height = first + place;
        let hash = FullBlock::authentic(params, height, &bytes)?.hash;
        Some((BlockId { hash, height }, bytes))
    };
    let blocks: Vec<_> = (0..).zip(blocks).map(check).collect::<Option<_>>()?;
    (blocks.iter().any(|(block, _)| *block == wanted)).then_some(blocks)
}
