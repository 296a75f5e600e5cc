//! Block heights, as a type apart from counts of blocks, time stamps and indexes.

use std::fmt;
use std::ops::{Add, Sub};

use secureprune_bitcoin::Coin;
use serde::{Deserialize, Serialize};

/// A block's distance from genesis.
///
/// A height plus or minus a number of blocks is a height, and the difference of two heights is a
/// number of blocks. All of these saturate, since a peer or a file can claim any height.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Height(u32);

impl Height {
    pub const GENESIS: Self = Self(0);
    /// Above every block, for "no limit".
    pub const MAX: Self = Self(u32::MAX);

    pub const fn new(height: u32) -> Self {
        Self(height)
    }

    /// The height of the block that made `coin`.
    pub fn of(coin: &Coin) -> Self {
        Self(coin.height)
    }

    /// For bytes, and for the library crates, which take plain numbers.
    pub const fn to_u32(self) -> u32 {
        self.0
    }
}

impl Add<u32> for Height {
    type Output = Self;

    fn add(self, blocks: u32) -> Self {
        Self(self.0.saturating_add(blocks))
    }
}

impl Sub<u32> for Height {
    type Output = Self;

    fn sub(self, blocks: u32) -> Self {
        Self(self.0.saturating_sub(blocks))
    }
}

impl Sub for Height {
    type Output = u32;

    fn sub(self, earlier: Self) -> u32 {
        self.0.saturating_sub(earlier.0)
    }
}

/// For RPC, where -1 may stand for no block.
impl From<Height> for i64 {
    fn from(height: Height) -> Self {
        height.0.into()
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_saturates_and_json_is_a_plain_number() {
        let (three, five) = (Height::new(3), Height::new(5));
        assert_eq!((three + 2, five - 2, five - three), (five, three, 2));
        assert_eq!((three - 5, three - five), (Height::GENESIS, 0));
        assert_eq!(Height::MAX + 1, Height::MAX);
        assert_eq!(serde_json::to_string(&five).unwrap(), "5");
    }
}
