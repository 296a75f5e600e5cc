//! From blocks to pieces, and back.

use secureprune_accumulator::Element;

use super::piece::Part;
use super::{EPOCH_LENGTH, Piece, ShareId};
use crate::encoding::{DecodeError, Input, read_all};
use crate::form::Form;
use crate::{Header, Proofs};

/// The most bytes in a stripe, without its proofs. Any valid block fits.
pub const MAX_STRIPE_SIZE: usize = 1 << 22;

/// Blocks of one epoch that are coded together. Each stripe takes as many as fit.
#[derive(Debug, Clone)]
pub struct Stripe {
    form: Form,
    first: u32,
    blocks: u32,
    bodies: Vec<u8>,
    proofs: Vec<u8>,
}

/// Why some pieces give no blocks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RebuildError {
    /// They are not K different pieces of one stripe.
    #[error("the pieces do not fit together")]
    Pieces,
    /// They are, and whoever made that stripe did not make it of blocks.
    #[error("the stripe does not hold its blocks: {0}")]
    Stripe(#[from] DecodeError),
}

impl Stripe {
    /// An empty stripe, for the blocks from height `first` on.
    pub fn new(form: Form, first: u32) -> Self {
        Self {
            form,
            first,
            blocks: 0,
            bodies: Vec::new(),
            proofs: Vec::new(),
        }
    }

    /// Adds the next encoded block. False if it must begin the next stripe, or can be no block.
    #[must_use]
    pub fn push(&mut self, block: &[u8]) -> bool {
        let (start, size) = place_of_proofs(self.form);
        let Some(proofs) = block.get(start..start + size) else {
            return false;
        };
        let length = block.len() - size;
        let fits = self.bodies.len() + 4 + length <= MAX_STRIPE_SIZE
            && self.blocks < EPOCH_LENGTH.get()
            && self.first > 0
            && self.first.checked_add(self.blocks).is_some();
        if fits {
            self.bodies.extend((length as u32).to_le_bytes());
            self.bodies.extend(&block[..start]);
            self.bodies.extend(&block[start + size..]);
            self.proofs.extend(proofs);
            self.blocks += 1;
        }
        fits
    }

    /// The piece that `share` keeps, unless the stripe is empty. This codes and hashes the pieces of
    /// [all shares](super::Code::shares), in a few megabytes of memory.
    pub fn piece(&self, share: ShareId) -> Option<Piece> {
        (self.blocks > 0).then(|| Piece {
            share,
            first: self.first,
            blocks: self.blocks,
            bodies: Part::of(share, &self.bodies),
            proofs: (self.form == Form::Header).then(|| Part::of(share, &self.proofs)),
        })
    }
}

/// The encoded blocks of the stripe that K `pieces` are of. Give it pieces with the same
/// [`Roots`](super::Roots), and check the blocks against their headers.
///
/// Where only the roots of the bodies agree, turn `with_proofs` off. Blocks of the header form then
/// have the element 1 for each proof.
///
/// # Errors
/// If the pieces give no blocks at all.
pub fn rebuild(
    form: Form,
    pieces: &[Piece],
    with_proofs: bool,
) -> Result<Vec<Vec<u8>>, RebuildError> {
    let model = pieces.first().ok_or(RebuildError::Pieces)?;
    let (code, count) = (model.share.code(), model.blocks as usize);
    let decode = |part: fn(&Piece) -> Option<&Part>| {
        let length = part(model)?.length;
        let shards = pieces.iter().map(|piece| {
            let is_alike = piece.share.code() == code && piece.heights() == model.heights();
            let part = part(piece).filter(|part| is_alike && part.length == length)?;
            Some((piece.share.index(), part.shard.as_slice()))
        });
        code.decode(&shards.collect::<Option<Vec<_>>>()?, length)
    };
    let (start, size) = place_of_proofs(form);
    let bodies = decode(|piece| Some(&piece.bodies)).ok_or(RebuildError::Pieces)?;
    let proofs = match with_proofs && size > 0 {
        true => decode(|piece| piece.proofs.as_ref()).ok_or(RebuildError::Pieces)?,
        false => (Element::ONE.as_bytes()).repeat(count * size / Element::SIZE),
    };
    Ok(read_all(&bodies, |input| {
        let blocks = (0..count).map(|place| {
            let length = input.stock::<u32>()? as usize;
            let mut body = input.bytes(length)?;
            Ok([body.bytes(start)?, &proofs[place * size..][..size], body].concat())
        });
        blocks.collect()
    })?)
}

/// Where the bytes that its hash does not cover begin in a block, and how many they are.
fn place_of_proofs(form: Form) -> (usize, usize) {
    match form {
        Form::Header => (Header::SIZE, Proofs::SIZE),
        Form::Coinbase => (0, 0),
    }
}
