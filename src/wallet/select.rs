//! Choosing the coins of a payment. A few selections are tried, and the least wasteful one wins.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bdk_wallet::coin_selection::{
    BranchAndBoundCoinSelection, CoinSelectionAlgorithm, LargestFirstCoinSelection,
};
use bdk_wallet::{Utxo, WeightedUtxo};
use bitcoin::{Amount, OutPoint, Script, ScriptBuf, Sequence, TxOut, Weight, psbt};
use rand::Rng;

use super::fund::{BARE_INPUT, Candidate, Funded, Order};
use super::{AddressType, FundingError};
use crate::mempool::{FeeRate, MAX_CLUSTER_COUNT};

/// The most unconfirmed transactions that a coin may be linked to and still be spent.
pub(super) const MOST_LINKED: u64 = MAX_CLUSTER_COUNT as u64 - 1;
/// Coins are tried in turn by how many unconfirmed transactions are linked to them, at most.
const CLUSTER_TIERS: [u64; 4] = [0, 8, MOST_LINKED, u64::MAX];
/// The most coins of one address that are spent together, as in Core.
const MAX_GROUP: usize = 100;
/// Change of this much is worth spending at any likely rate.
const AMPLE_CHANGE: Amount = Amount::from_sat(50_000);
/// The weight of the segwit marker.
const MARKER: u64 = 2;

/// Coins that are spent together or not at all.
pub(super) struct Group<'a> {
    coins: Vec<&'a Candidate>,
    /// The tier from which it is offered.
    linked: u64,
}

impl<'a> Group<'a> {
    fn new(coins: Vec<&'a Candidate>) -> Self {
        let linked = coins.iter().map(|coin| coin.linked).max().unwrap_or(0);
        Self { coins, linked }
    }

    pub fn singles(coins: &'a [Candidate]) -> Vec<Self> {
        coins.iter().map(|coin| Self::new(vec![coin])).collect()
    }

    pub fn by_address(coins: &'a [Candidate]) -> Vec<Self> {
        let mut by_script: BTreeMap<&Script, Vec<&Candidate>> = BTreeMap::new();
        for coin in coins {
            let script = &coin.output.script_pubkey;
            by_script.entry(script).or_default().push(coin);
        }
        let mut groups = Vec::new();
        for coins in by_script.into_values() {
            for (rank, chunk) in coins.chunks(MAX_GROUP).enumerate() {
                let mut group = Self::new(chunk.to_vec());
                // What is left beside full groups is a last resort.
                if rank > 0 && chunk.len() < MAX_GROUP {
                    group.linked = group.linked.max(MOST_LINKED);
                }
                groups.push(group);
            }
        }
        groups
    }
}

/// A group at one fee rate.
struct Priced<'a> {
    coins: &'a [&'a Candidate],
    weight: Weight,
    /// Its value, less what its unconfirmed ancestors are owed.
    value: Amount,
    /// That, less the fee for its own weight.
    net: Amount,
}

impl Order<'_> {
    /// Tries confirmed coins first, then those of ever longer unconfirmed chains. It also says how
    /// long those were allowed to be.
    pub fn fund_from(
        &self,
        groups: &[Group<'_>],
        rng: &mut impl Rng,
    ) -> Result<(Funded, u64), FundingError> {
        let (mut outcome, mut tried) = (Err(FundingError::Insufficient), None);
        for tier in CLUSTER_TIERS {
            let offered = Vec::from_iter(groups.iter().filter(|group| group.linked <= tier));
            if outcome.is_err() && tried.replace(offered.len()) != Some(offered.len()) {
                outcome = self
                    .select_alike(&offered, rng)
                    .map(|funded| (funded, tier));
            }
        }
        outcome
    }

    /// Adds coins of one address type if those are enough, since a mixture tells an observer which
    /// types the wallet uses.
    fn select_alike(
        &self,
        groups: &[&Group<'_>],
        rng: &mut impl Rng,
    ) -> Result<Funded, FundingError> {
        if let Ok(funded) = self.complete(Vec::new(), rng) {
            return Ok(funded);
        }
        let of_kind = |kind| {
            let alike = groups.iter().filter(|group| group.coins[0].kind() == kind);
            Vec::from_iter(alike.copied())
        };
        let parts = AddressType::ALL.map(of_kind).into_iter();
        let funded = parts
            .filter(|part| (1..groups.len()).contains(&part.len()))
            .filter_map(|part| self.select(&part, rng).ok());
        let best = funded.min_by_key(|funded| funded.waste);
        best.map_or_else(|| self.select(groups, rng), Ok)
    }

    /// Funds the transaction from the preset inputs and as many of `groups` as it takes.
    fn select(&self, groups: &[&Group<'_>], rng: &mut impl Rng) -> Result<Funded, FundingError> {
        let mut priced: Vec<Priced<'_>> = groups.iter().filter_map(|g| self.price(g)).collect();
        let everything = coins_of(&priced);
        priced.retain(|group| group.net > Amount::ZERO);
        priced.sort_by_key(|group| Reverse(group.net));
        let target = self.target(everything.len());

        // The first wins a tie, so a large coin is not broken where a smaller one will do.
        let ample = |group: &&Priced<'_>| group.net >= target + AMPLE_CHANGE;
        let smallest = priced.iter().rfind(ample);
        let mut plans = Vec::from_iter(smallest.map(|group| coins_of([group])));
        plans.push(self.exact_match(&priced, target, rng));
        plans.push(enough_of(&priced, target));
        if self.rate < self.long_term_rate {
            plans.push(enough_of(priced.iter().rev(), target));
        }
        let outcomes = plans.into_iter().map(|plan| self.complete(plan, rng));
        let best = outcomes.min_by_key(|outcome| outcome.as_ref().map_or(i64::MAX, |f| f.waste));
        let best = best.unwrap_or(Err(FundingError::Insufficient));
        // Coins that cannot each pay for a parent may manage it together.
        best.or_else(|error| match (self.complete(everything, rng), error) {
            (outcome, FundingError::Insufficient) => outcome,
            (outcome, error) => outcome.or(Err(error)),
        })
    }

    /// The rate that the coins must cover: none, if the recipients pay the fee.
    fn selection_rate(&self) -> FeeRate {
        if self.subtract_from.is_empty() {
            self.rate
        } else {
            FeeRate::ZERO
        }
    }

    /// `None` if the group does not pay for its own weight.
    fn price<'a>(&self, group: &'a Group<'_>) -> Option<Priced<'a>> {
        let (value, weight, bump) = self.measure(group.coins.iter().copied());
        let fee = self.selection_rate().fee(weight.to_vbytes_ceil());
        let less = |cost| value.checked_sub(cost).unwrap_or_default();
        (value > fee).then(|| Priced {
            coins: &group.coins,
            weight,
            value: less(bump),
            net: less(bump + fee),
        })
    }

    /// What `coins` bring, weigh, and must cover for their ancestors.
    fn measure<'a>(
        &self,
        coins: impl Iterator<Item = &'a Candidate> + Clone,
    ) -> (Amount, Weight, Amount) {
        let owing = coins.clone().filter(|_| self.subtract_from.is_empty());
        (
            coins.clone().map(|coin| coin.output.value).sum(),
            coins.map(|coin| BARE_INPUT + coin.size.satisfaction).sum(),
            self.bump(owing),
        )
    }

    /// What the added coins must bring, after their own costs. There are `offered` of them.
    fn target(&self, offered: usize) -> Amount {
        // Two more bytes for the count of inputs, which may outgrow one.
        let count = 2 * u64::from(self.preset.len() + offered > 252);
        let (value, weight, bump) = self.measure(self.preset.iter());
        let vsize = (self.weight(&[], None) + MARKER + weight.to_wu()).div_ceil(4) + count;
        let due = self.paid() + self.selection_rate().fee(vsize) + bump;
        let missing = due.checked_sub(value).unwrap_or_default();
        missing.max(Amount::ONE_SAT)
    }

    /// BDK's search for coins that need no change. Failing that, it takes the largest.
    fn exact_match(
        &self,
        groups: &[Priced<'_>],
        target: Amount,
        rng: &mut impl Rng,
    ) -> Vec<Candidate> {
        let per_kwu = self.selection_rate().per_kvb().to_sat().div_ceil(4);
        let search = BranchAndBoundCoinSelection::<LargestFirstCoinSelection>::default();
        let found = search.coin_select(
            Vec::new(),
            (0..).zip(groups).map(weighted).collect(),
            bitcoin::FeeRate::from_sat_per_kwu(per_kwu),
            target,
            Script::new(),
            rng,
        );
        let Ok(found) = found else {
            return coins_of(groups);
        };
        let positions = found.selected.iter().map(|utxo| utxo.outpoint().vout);
        coins_of(positions.filter_map(|position| groups.get(position as usize)))
    }
}

fn coins_of<'a>(groups: impl IntoIterator<Item = &'a Priced<'a>>) -> Vec<Candidate> {
    let coins = groups.into_iter().flat_map(|group| group.coins);
    coins.copied().cloned().collect()
}

/// The first of `groups` that reach `target`, or all.
fn enough_of<'a>(
    groups: impl IntoIterator<Item = &'a Priced<'a>>,
    target: Amount,
) -> Vec<Candidate> {
    let mut sum = Amount::ZERO;
    coins_of(groups.into_iter().take_while(|group| {
        let is_needed = sum < target;
        sum += group.net;
        is_needed
    }))
}

/// A group as one coin, named by its position. BDK's own coins come with their whole transaction,
/// which a pruned node lacks; a foreign coin needs only its output.
fn weighted((position, group): (u32, &Priced<'_>)) -> WeightedUtxo {
    let output = TxOut {
        value: group.value,
        script_pubkey: ScriptBuf::new(),
    };
    WeightedUtxo {
        satisfaction_weight: group.weight - BARE_INPUT,
        utxo: Utxo::Foreign {
            outpoint: OutPoint {
                vout: position,
                ..OutPoint::null()
            },
            sequence: Sequence::MAX,
            psbt_input: Box::new(psbt::Input {
                witness_utxo: Some(output),
                ..psbt::Input::default()
            }),
        },
    }
}
