//! What one share keeps of one stripe.

use std::ops::RangeInclusive;

use secureprune_accumulator::tagged_hash;

use super::code::Hash;
use super::{EPOCH_LENGTH, MAX_STRIPE_SIZE, ShareId};
use crate::Proofs;
use crate::encoding::{DecodeError, Input, at_most, read_all};

/// A commitment to every share's shard of some data, and to the heights that the data is of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Root(pub [u8; 32]);

/// What a piece claims to be a piece of.
///
/// In the header form no block hash covers a block's proofs, so a node that rebuilds old blocks cannot
/// tell true proofs from false ones. They have a root of their own, so that it still ends with true
/// shares of all the rest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Roots {
    /// Of all that the block hashes cover.
    pub bodies: Root,
    /// Of the blocks' [`Proofs`], in the header form.
    pub proofs: Option<Root>,
}

/// One share's part of a [`Stripe`](super::Stripe), with the branches that lead to its [`Roots`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Piece {
    pub(super) share: ShareId,
    pub(super) first: u32,
    pub(super) blocks: u32,
    pub(super) bodies: Part,
    pub(super) proofs: Option<Part>,
}

/// A shard of `length` bytes of data.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Part {
    pub length: usize,
    pub shard: Vec<u8>,
    branch: Vec<Hash>,
}

impl Part {
    pub fn of(share: ShareId, data: &[u8]) -> Self {
        let (shard, branch) = share.encode(data);
        Self {
            length: data.len(),
            shard,
            branch,
        }
    }

    fn read(share: ShareId, length: usize, input: &mut &[u8]) -> Result<Self, DecodeError> {
        let code = share.code();
        let shard = input.bytes(code.shard_size(length))?.to_vec();
        let branch = (0..code.depth()).map(|_| input.array());
        Ok(Self {
            length,
            shard,
            branch: branch.collect::<Result<_, _>>()?,
        })
    }
}

impl Piece {
    /// The share that it belongs to.
    pub fn share(&self) -> ShareId {
        self.share
    }

    /// The heights of its stripe's blocks.
    pub fn heights(&self) -> RangeInclusive<u32> {
        self.first..=self.first + (self.blocks - 1)
    }

    /// Hashes the piece. A change to any byte of it changes a root.
    pub fn roots(&self) -> Roots {
        let root = |tag, part: &Part| {
            let needed = (self.share.code().needed() as u16).to_le_bytes();
            let numbers = [self.first, self.blocks, part.length as u32].map(u32::to_le_bytes);
            let top = self.share.top(&part.shard, &part.branch);
            Root(tagged_hash(tag, &[&needed, numbers.as_flattened(), &top]))
        };
        Roots {
            bodies: root("bodies", &self.bodies),
            proofs: self.proofs.as_ref().map(|part| root("proofs", part)),
        }
    }

    /// The length of its encoding.
    pub fn size(&self) -> usize {
        let size = |part: &Part| part.shard.len() + 32 * part.branch.len();
        17 + self.parts().map(size).sum::<usize>()
    }

    /// The wire bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.size());
        self.write(&mut out);
        out
    }

    /// Decodes exactly `bytes`.
    ///
    /// # Errors
    /// If they are anything but the encoding of a piece.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        read_all(bytes, Self::read)
    }

    pub(crate) fn read(input: &mut &[u8]) -> Result<Self, DecodeError> {
        let share = ShareId::read(input)?;
        let (first, blocks, length): (u32, u32, u32) =
            (input.stock()?, input.stock()?, input.stock()?);
        at_most("the block count", blocks.into(), EPOCH_LENGTH.get().into())?;
        at_most("the stripe's size", length.into(), MAX_STRIPE_SIZE as u64)?;
        if first == 0 || blocks == 0 || length == 0 || first.checked_add(blocks - 1).is_none() {
            return Err(DecodeError::Malformed(
                "no stripe has these heights and size",
            ));
        }
        let has_proofs = at_most("the flag for proofs", input.stock::<u8>()?.into(), 1)? == 1;
        let bodies = Part::read(share, length as usize, input)?;
        let proofs = has_proofs.then(|| Part::read(share, blocks as usize * Proofs::SIZE, input));
        Ok(Self {
            share,
            first,
            blocks,
            bodies,
            proofs: proofs.transpose()?,
        })
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        self.share.write(out);
        let numbers = [self.first, self.blocks, self.bodies.length as u32];
        out.extend(numbers.map(u32::to_le_bytes).as_flattened());
        out.push(self.proofs.is_some().into());
        for part in self.parts() {
            out.extend(&part.shard);
            out.extend(part.branch.as_flattened());
        }
    }

    fn parts(&self) -> impl Iterator<Item = &Part> {
        std::iter::once(&self.bodies).chain(&self.proofs)
    }
}
