//! Paying for a transaction: BDK chooses the coins, and fee and change follow from its exact size.

use std::collections::{HashMap, HashSet};
use std::ops::RangeInclusive;

use bdk_wallet::coin_selection::{
    BranchAndBoundCoinSelection, CoinSelectionAlgorithm, LargestFirstCoinSelection,
};
use bdk_wallet::{Utxo, WeightedUtxo};
use bitcoin::transaction::Version;
use bitcoin::{
    Amount, OutPoint, Script, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Weight, psbt,
};
use rand::Rng;
use rand::seq::SliceRandom;

use super::FundingError;
use crate::formats::descriptor::InputSize;
use crate::mempool::{FeeRate, Policy};

/// The least and the most that a standard transaction weighs.
pub const WEIGHTS: RangeInclusive<u64> = 260..=400_000;
/// An input with an empty script and an empty witness.
pub(super) const BARE_INPUT: Weight = Weight::from_wu(41 * 4 + 1);
/// The segwit marker, and the most that rounding up to virtual bytes adds.
const MARGIN: u64 = 2 + 3;

/// A coin that could be an input.
#[derive(Debug, Clone)]
pub(super) struct Candidate {
    pub outpoint: OutPoint,
    pub output: TxOut,
    pub size: InputSize,
}

/// Everything that funding needs, with the wallet's choices already made.
pub(super) struct Order<'a> {
    /// The outputs, and the inputs that must be kept.
    pub tx: &'a Transaction,
    /// One for each of those inputs.
    pub preset: Vec<Candidate>,
    /// The outputs that share the fee. If there are none, the wallet pays it.
    pub subtract_from: &'a [usize],
    pub rate: FeeRate,
    pub max_fee: Amount,
    pub max_weight: u64,
    pub sequence: Sequence,
    pub change_script: Option<ScriptBuf>,
    pub change_position: Option<usize>,
    pub policy: &'a Policy,
}

/// A transaction that pays for itself, once it is signed.
#[derive(Debug)]
pub struct Funded {
    pub tx: Transaction,
    pub fee: Amount,
    pub change_position: Option<usize>,
}

impl Order<'_> {
    /// Checks what does not depend on the coins, which also keeps all later sums in range.
    pub fn check(&self) -> Result<(), FundingError> {
        let mut inputs = HashSet::new();
        if let Some(repeated) = self
            .preset
            .iter()
            .find(|coin| !inputs.insert(coin.outpoint))
        {
            return Err(FundingError::RepeatedInput(repeated.outpoint));
        }
        let total = self
            .tx
            .output
            .iter()
            .try_fold(Amount::ZERO, |sum, o| sum.checked_add(o.value));
        if self.tx.output.is_empty() {
            Err(FundingError::NoRecipients)
        } else if total.is_none_or(|total| total > Amount::MAX_MONEY) {
            Err(FundingError::Insufficient)
        } else if self
            .tx
            .output
            .iter()
            .any(|output| self.policy.is_dust(output))
        {
            Err(FundingError::Dust)
        } else if self.weight(&self.preset, None) > self.max_weight {
            Err(FundingError::TooLarge)
        } else if self.fee(&self.preset, None) > self.max_fee {
            Err(FundingError::FeeTooHigh)
        } else {
            Ok(())
        }
    }

    /// Funds the transaction from the preset inputs and as many of `optional` as it takes.
    pub fn fund(&self, optional: &[Candidate], rng: &mut impl Rng) -> Result<Funded, FundingError> {
        let exact = BranchAndBoundCoinSelection::<LargestFirstCoinSelection>::default();
        // An exact match may take too many coins, and BDK's estimate may miss by a few satoshis.
        let chosen = self.select(&exact, optional, rng);
        self.complete(chosen, rng).or_else(|_| {
            let chosen = self.select(&LargestFirstCoinSelection, optional, rng);
            self.complete(chosen, rng)
        })
    }

    /// The coins to add: all that are worth spending, if BDK finds them too few.
    fn select(
        &self,
        algorithm: &impl CoinSelectionAlgorithm,
        optional: &[Candidate],
        rng: &mut impl Rng,
    ) -> Vec<Candidate> {
        let rate = if self.subtract_from.is_empty() {
            self.rate
        } else {
            FeeRate::ZERO
        };
        let pays_its_way = |coin: &&Candidate| {
            coin.output.value > rate.fee((BARE_INPUT + coin.size.satisfaction).to_vbytes_ceil())
        };
        let usable: Vec<&Candidate> = optional.iter().filter(pays_its_way).collect();
        // Two more bytes for the count of inputs, which may outgrow one.
        let count = if self.preset.len() + usable.len() > 252 {
            2
        } else {
            0
        };
        let target = self.paid() + rate.fee((self.weight(&[], None) + MARGIN).div_ceil(4) + count);
        let selection = algorithm.coin_select(
            self.preset.iter().map(weighted).collect(),
            usable.iter().copied().map(weighted).collect(),
            bitcoin::FeeRate::from_sat_per_kwu(rate.per_kvb().to_sat().div_ceil(4)),
            target.max(Amount::ONE_SAT),
            self.change_script.as_deref().unwrap_or(Script::new()),
            rng,
        );
        let by_outpoint: HashMap<OutPoint, &Candidate> =
            usable.iter().map(|c| (c.outpoint, *c)).collect();
        let chosen = selection.map_or(usable, |selection| {
            let outpoints = selection.selected.iter().map(Utxo::outpoint);
            outpoints
                .filter_map(|outpoint| by_outpoint.get(&outpoint).copied())
                .collect()
        });
        chosen.into_iter().cloned().collect()
    }

    fn complete(
        &self,
        mut added: Vec<Candidate>,
        rng: &mut impl Rng,
    ) -> Result<Funded, FundingError> {
        added.shuffle(rng);
        let inputs = [&self.preset[..], &added].concat();
        let available: Amount = inputs.iter().map(|coin| coin.output.value).sum();
        let surplus = available
            .checked_sub(self.paid())
            .filter(|_| !inputs.is_empty());
        let surplus = surplus.ok_or(FundingError::Insufficient)?;

        let change = self.change(&inputs, surplus)?;
        if self.weight(&inputs, change.as_ref()) > self.max_weight {
            return Err(FundingError::TooLarge);
        }
        let mut tx = self.tx.clone();
        let due = self.fee(&inputs, change.as_ref());
        let mut fee = surplus - change.as_ref().map_or(Amount::ZERO, |change| change.value);
        if !self.subtract_from.is_empty() {
            self.share_fee(&mut tx.output, due, fee)?;
            fee = due;
        } else if fee < due {
            return Err(FundingError::InsufficientForFee);
        }
        if fee > self.max_fee {
            return Err(FundingError::FeeTooHigh);
        }

        tx.input.extend(added.iter().map(|coin| TxIn {
            previous_output: coin.outpoint,
            sequence: self.sequence,
            ..TxIn::default()
        }));
        let change_position = change.map(|change| {
            let position = self
                .change_position
                .unwrap_or_else(|| rng.gen_range(0..=tx.output.len()));
            tx.output.insert(position, change);
            position
        });
        Ok(Funded {
            tx,
            fee,
            change_position,
        })
    }

    /// The output that takes back `surplus`, less the wallet's fee, unless it would be dust.
    fn change(&self, inputs: &[Candidate], surplus: Amount) -> Result<Option<TxOut>, FundingError> {
        let script_pubkey = self.change_script.clone().unwrap_or_default();
        let mut change = TxOut {
            value: surplus,
            script_pubkey,
        };
        if self.subtract_from.is_empty() {
            change.value = surplus
                .checked_sub(self.fee(inputs, Some(&change)))
                .unwrap_or_default();
        }
        if change.value == Amount::ZERO || self.policy.is_dust(&change) {
            return Ok(None);
        }
        self.change_script
            .as_ref()
            .map(|_| Some(change))
            .ok_or(FundingError::NoChangeAddress)
    }

    /// Takes `due` from the outputs that share the fee, and gives them the `left_over` that was too
    /// small for change. The first one bears the remainder.
    fn share_fee(
        &self,
        outputs: &mut [TxOut],
        due: Amount,
        left_over: Amount,
    ) -> Result<(), FundingError> {
        let total = due.to_sat().cast_signed() - left_over.to_sat().cast_signed();
        let count = self.subtract_from.len() as i64;
        for (rank, position) in self.subtract_from.iter().enumerate() {
            let share = total / count + if rank == 0 { total % count } else { 0 };
            let output = &mut outputs[*position];
            let left = output.value.to_sat().checked_add_signed(-share);
            output.value = Amount::from_sat(left.ok_or(FundingError::FeeAboveAmount)?);
            if self.policy.is_dust(output) {
                return Err(FundingError::DustAfterFee);
            }
        }
        Ok(())
    }

    fn paid(&self) -> Amount {
        self.tx.output.iter().map(|output| output.value).sum()
    }

    fn fee(&self, inputs: &[Candidate], change: Option<&TxOut>) -> Amount {
        self.rate.fee(self.weight(inputs, change).div_ceil(4))
    }

    /// The most that the signed transaction can weigh.
    fn weight(&self, inputs: &[Candidate], change: Option<&TxOut>) -> u64 {
        let unsigned = Transaction {
            version: Version::TWO,
            lock_time: self.tx.lock_time,
            input: vec![TxIn::default(); inputs.len()],
            output: self.tx.output.iter().chain(change).cloned().collect(),
        };
        let has_witness = inputs.iter().any(|coin| coin.size.has_witness);
        let framing = if has_witness { 2 + inputs.len() } else { 0 };
        let satisfactions: u64 = inputs
            .iter()
            .map(|coin| coin.size.satisfaction.to_wu())
            .sum();
        (unsigned.base_size() * 4 + framing) as u64 + satisfactions
    }
}

/// BDK's own coins come with their whole transaction, which a pruned node lacks; a foreign coin
/// needs only its output.
fn weighted(coin: &Candidate) -> WeightedUtxo {
    let psbt_input = psbt::Input {
        witness_utxo: Some(coin.output.clone()),
        ..psbt::Input::default()
    };
    WeightedUtxo {
        satisfaction_weight: coin.size.satisfaction,
        utxo: Utxo::Foreign {
            outpoint: coin.outpoint,
            sequence: Sequence::MAX,
            psbt_input: Box::new(psbt_input),
        },
    }
}
