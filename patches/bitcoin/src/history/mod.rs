//! Coded shares of old blocks, any K of which give the blocks back.
//!
//! A chain is cut into [`Epoch`]s, and each epoch into [`Stripe`]s of whole blocks. A node that has a
//! stripe codes it, and keeps the [`Piece`] of its own [`ShareId`]. Its pieces of one epoch are its
//! *share* of that epoch. K pieces with the same [`Roots`] [`rebuild`] the stripe.

mod code;
mod file;
mod holding;
mod piece;
mod stripe;

use std::num::NonZeroU32;
use std::ops::RangeInclusive;

pub use self::code::{Code, ShareId};
pub use self::file::{Place, Table};
pub use self::holding::{Coverage, Holding, coverage};
pub use self::piece::{Piece, Root, Roots};
pub use self::stripe::{MAX_STRIPE_SIZE, RebuildError, Stripe, rebuild};

/// The blocks in an epoch of regtest. It is the same for all nodes, whatever their Δs.
pub const EPOCH_LENGTH: NonZeroU32 = NonZeroU32::new(100).expect("it is not zero");

/// A run of blocks that is shared as a whole. The first begins at height 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch {
    first: u32,
    length: NonZeroU32,
}

impl Epoch {
    /// The epoch of the block at `height`, where each has `length` blocks. For genesis it is the first.
    pub fn containing(height: u32, length: NonZeroU32) -> Self {
        let before = height.saturating_sub(1);
        let first = before - before % length + 1;
        Self { first, length }
    }

    /// The height of its first block.
    pub fn first(self) -> u32 {
        self.first
    }

    /// The height of its last block.
    pub fn last(self) -> u32 {
        self.first.saturating_add(self.length.get() - 1)
    }

    /// The heights of its blocks.
    pub fn heights(self) -> RangeInclusive<u32> {
        self.first..=self.last()
    }

    /// This epoch, and then all later ones.
    pub fn onward(self) -> impl Iterator<Item = Self> {
        let firsts = (self.first..=u32::MAX).step_by(self.length.get() as usize);
        firsts.map(move |first| Self { first, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn epochs_end_on_multiples_of_their_length() {
        let heights = |height| Epoch::containing(height, EPOCH_LENGTH).heights();
        assert_eq!([0, 1, 100].map(heights), [1..=100, 1..=100, 1..=100]);
        assert_eq!(heights(101), 101..=200);
        assert_eq!(heights(u32::MAX), 4_294_967_201..=u32::MAX);
        let mut later = Epoch::containing(150, EPOCH_LENGTH).onward();
        assert_eq!(later.nth(1).map(Epoch::heights), Some(201..=300));
    }
}
