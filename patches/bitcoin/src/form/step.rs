//! Which coins a block's proofs cover.

use secureprune_accumulator::Prime;

use super::Form;
use crate::Coin;
use crate::coinbase::{Backlog, Side, Step};

/// What a block does to the coin set, by the primes of its [`Changes`](crate::transition::Changes).
#[derive(Debug, Clone, Copy)]
pub struct Effect<'a> {
    /// Whether it [commits](super::Block::commits).
    pub commits: bool,
    /// The older coins that it spends.
    pub spent: &'a [Prime],
    /// The first of the coins that it makes: as many as [`Form::deferred`] says.
    pub deferred: &'a [Prime],
    /// The others.
    pub created: &'a [Prime],
}

impl Form {
    /// How many of the coins that a block makes, from the first on, its own commitment cannot cover.
    pub fn deferred(self, created: &[Coin]) -> usize {
        match self {
            Self::Header => 0,
            Self::Coinbase => created.iter().take_while(|coin| coin.is_coinbase).count(),
        }
    }

    /// Carries `backlog` over a block. If the block commits, returns what its proofs must cover: the
    /// arguments of [`Transition::claims`](secureprune_accumulator::Transition::claims).
    ///
    /// In the header form the backlog stays empty.
    pub fn step(self, backlog: &mut Backlog, block: Effect<'_>) -> Option<Step> {
        match self {
            Self::Header => Some(Step {
                spent: block.spent.to_vec(),
                added: block.created.to_vec(),
            }),
            Self::Coinbase => {
                backlog.record(Side::Spent, block.spent.iter().copied());
                backlog.record(Side::Added, block.created.iter().copied());
                let step = block.commits.then(|| std::mem::take(backlog).into());
                backlog.record(Side::Added, block.deferred.iter().copied());
                step
            }
        }
    }
}
