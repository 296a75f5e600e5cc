//! The coins that a workload holds.

use std::collections::{HashSet, VecDeque};

use bitcoin::constants::COINBASE_MATURITY;
use bitcoin::{Amount, OutPoint, TxOut, Txid};
use rand::Rng;

#[derive(Clone)]
pub(super) struct Coin {
    pub(super) outpoint: OutPoint,
    pub(super) output: TxOut,
}

/// Coins, sorted by when they may be spent.
#[derive(Clone, Default)]
pub(super) struct Purse {
    confirmed: Vec<Coin>,
    /// Oldest first, which keeps chains of unconfirmed payments short.
    unconfirmed: VecDeque<Coin>,
    /// Block rewards with their heights, lowest first.
    immature: VecDeque<(u32, Coin)>,
}

impl Purse {
    pub(super) fn add_confirmed(&mut self, coin: Coin) {
        self.confirmed.push(coin);
    }

    pub(super) fn add_unconfirmed(&mut self, coin: Coin) {
        self.unconfirmed.push_back(coin);
    }

    /// Rewards must come in order of height.
    pub(super) fn add_reward(&mut self, height: u32, coin: Coin) {
        self.immature.push_back((height, coin));
    }

    pub(super) fn confirm(&mut self, mined: &HashSet<Txid>) {
        let (confirmed, waiting) = self
            .unconfirmed
            .drain(..)
            .partition(|coin| mined.contains(&coin.outpoint.txid));
        self.unconfirmed = waiting;
        self.confirmed.extend::<VecDeque<_>>(confirmed);
    }

    /// Releases the rewards that the block after `tip` may spend.
    pub(super) fn mature(&mut self, tip: u32) {
        let ripe = self
            .immature
            .partition_point(|(height, _)| ripe_at(*height) <= tip);
        self.confirmed
            .extend(self.immature.drain(..ripe).map(|(_, coin)| coin));
    }

    /// The rewards that are not yet spendable, each with the tip that makes it so.
    pub(super) fn ripening(&self) -> impl Iterator<Item = (u32, Amount)> {
        self.immature
            .iter()
            .map(|(height, coin)| (ripe_at(*height), coin.output.value))
    }

    pub(super) fn remove(&mut self, spent: &HashSet<OutPoint>) {
        if !spent.is_empty() {
            self.confirmed
                .retain(|coin| !spent.contains(&coin.outpoint));
            self.unconfirmed
                .retain(|coin| !spent.contains(&coin.outpoint));
        }
    }

    pub(super) fn spendable(&self) -> impl Iterator<Item = &Coin> {
        self.confirmed.iter().chain(&self.unconfirmed)
    }

    pub(super) fn len(&self) -> usize {
        self.confirmed.len() + self.unconfirmed.len()
    }

    pub(super) fn balance(&self) -> Amount {
        self.spendable().map(|coin| coin.output.value).sum()
    }

    /// Picks places in [`Purse::spendable`]: confirmed coins at random, then the oldest others.
    pub(super) fn pick(&self, count: usize, rng: &mut impl Rng) -> Vec<usize> {
        let confirmed = self.confirmed.len();
        let mut places = rand::seq::index::sample(rng, confirmed, count.min(confirmed)).into_vec();
        places.extend(confirmed..count.min(self.len()));
        places
    }

    /// The places of all spendable coins, the most valuable first.
    pub(super) fn by_value(&self) -> Vec<usize> {
        let mut places: Vec<_> = (0..self.len()).collect();
        places.sort_by_key(|&place| std::cmp::Reverse(self.get(place).output.value));
        places
    }

    pub(super) fn get(&self, place: usize) -> &Coin {
        self.confirmed
            .get(place)
            .unwrap_or_else(|| &self.unconfirmed[place - self.confirmed.len()])
    }

    /// Removes the coins at these distinct places, and returns them.
    pub(super) fn take(&mut self, mut places: Vec<usize>) -> Vec<Coin> {
        // From the back, so that no removal moves a coin that is still to be taken.
        places.sort_unstable_by(|a, b| b.cmp(a));
        let take = |place: usize| match place.checked_sub(self.confirmed.len()) {
            Some(index) => self.unconfirmed.remove(index),
            None => Some(self.confirmed.swap_remove(place)),
        };
        places.into_iter().filter_map(take).collect()
    }
}

/// The lowest tip on which the reward of the block at `height` can be spent.
pub(super) fn ripe_at(height: u32) -> u32 {
    height.saturating_add(COINBASE_MATURITY - 1)
}
