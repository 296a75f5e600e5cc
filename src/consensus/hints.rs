//! A block's hints: where each of its new coins' primes lies, so that finding one takes no search.

use secureprune_accumulator::Prime;
use secureprune_bitcoin::{Coin, HintedCoin};

/// One hint for each coin that a block adds, in order; or none, where they are not known.
///
/// Those from a peer are only a claim. `docs/joining.md` says when they are used.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Hints(Vec<u16>);

impl Hints {
    pub const NONE: Self = Self(Vec::new());

    /// From a peer's message, or from the disk.
    pub fn from_raw(hints: Vec<u16>) -> Self {
        Self(hints)
    }

    pub fn into_raw(self) -> Vec<u16> {
        self.0
    }

    pub fn as_raw(&self) -> &[u16] {
        &self.0
    }

    pub fn of(coins: &[HintedCoin]) -> Self {
        Self(coins.iter().map(|coin| coin.hint).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether there are any, and one for each of `coins`.
    pub fn cover(&self, coins: &[Coin]) -> bool {
        !self.is_empty() && self.0.len() == coins.len()
    }

    /// The numbers that they name for `coins`. A false hint names one that is not the coin's prime.
    pub fn primes<'a>(&'a self, coins: &'a [Coin]) -> impl Iterator<Item = Prime> + 'a {
        let hinted = coins.iter().zip(&self.0);
        hinted.map(|(coin, hint)| Prime::from_hint(&coin.digest(), *hint))
    }

    /// Whether there are any, and they are not those of `primes`.
    pub fn contradict(&self, primes: &[Prime]) -> bool {
        !self.is_empty() && !primes.iter().map(Prime::hint).eq(self.0.iter().copied())
    }
}
