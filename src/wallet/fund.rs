//! Paying for a transaction with given coins: fee and change follow from its exact size.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Weight};
use rand::Rng;
use rand::seq::SliceRandom;

use super::backlog::Backlog;
use super::{AddressType, FundingError};
use crate::formats::descriptor::InputSize;
use crate::mempool::{FeeRate, Policy};

/// The least and the most that a standard transaction weighs.
pub const WEIGHTS: RangeInclusive<u64> = 260..=400_000;
/// BIP431's limits: on a transaction of version 3, and on one that has an unconfirmed parent.
const MAX_VERSION_3_WEIGHT: u64 = 40_000;
const MAX_VERSION_3_CHILD_WEIGHT: u64 = 4_000;
/// An input with an empty script and an empty witness.
pub(super) const BARE_INPUT: Weight = Weight::from_wu(41 * 4 + 1);

/// A coin that could be an input.
#[derive(Debug, Clone)]
pub(super) struct Candidate {
    pub outpoint: OutPoint,
    pub output: TxOut,
    pub size: InputSize,
    /// How many transactions in the mempool its spender would be linked to. `u64::MAX` if too many.
    pub linked: u64,
}

impl Candidate {
    /// The type of address that an observer takes it for, once it is spent.
    pub fn kind(&self) -> AddressType {
        let script = &self.output.script_pubkey;
        if script.is_p2tr() {
            AddressType::Bech32m
        } else if script.is_witness_program() {
            AddressType::Bech32
        } else if self.size.has_witness {
            AddressType::P2shSegwit
        } else {
            AddressType::Legacy
        }
    }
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
    /// The unconfirmed ancestors that do not pay that rate.
    pub backlog: Backlog,
    /// What spending a coin is expected to cost later.
    pub long_term_rate: FeeRate,
    /// Change must be worth spending at this rate.
    pub discard_rate: FeeRate,
    /// The virtual size of an input that spends the change.
    pub change_spend_size: u64,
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
    /// What this choice of coins costs, now and later, in satoshis. It ranks as Core's waste does.
    pub(super) waste: i64,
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
        } else if self.rate.fee(self.weight(&self.preset, None).div_ceil(4)) > self.max_fee {
            Err(FundingError::FeeTooHigh)
        } else {
            Ok(())
        }
    }

    /// Funds the transaction from the preset inputs and all of `added`.
    pub fn complete(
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
        let limit = max_weight(self.tx, &inputs, self.max_weight);
        if self.weight(&inputs, change.as_ref()) > limit {
            return Err(self.overweight(&added, change.as_ref(), limit));
        }
        let mut tx = self.tx.clone();
        let due = self.fee(&inputs, change.as_ref());
        let mut fee = surplus - change.as_ref().map_or(Amount::ZERO, |change| change.value);
        let mut cost = fee;
        if !self.subtract_from.is_empty() {
            self.share_fee(&mut tx.output, due, fee)?;
            cost += due;
            fee = due;
        } else if fee < due {
            let fixed = self.rate.fee(self.frame_size());
            return Err(FundingError::InsufficientForFee(fixed));
        }
        if fee > self.max_fee {
            return Err(FundingError::FeeTooHigh);
        }
        if change.is_some() {
            cost += self.discard_rate.fee(self.change_spend_size);
        }
        let saved = (self.long_term_rate).fee(self.weight(&inputs, None).div_ceil(4));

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
            waste: cost.to_sat().cast_signed() - saved.to_sat().cast_signed(),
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
        let at_discard_rate = Policy {
            dust_fee: self.discard_rate,
            ..self.policy.clone()
        };
        if change.value <= self.discard_rate.fee(self.change_spend_size)
            || at_discard_rate.is_dust(&change)
        {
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

    pub fn paid(&self) -> Amount {
        self.tx.output.iter().map(|output| output.value).sum()
    }

    fn fee(&self, inputs: &[Candidate], change: Option<&TxOut>) -> Amount {
        self.rate.fee(self.weight(inputs, change).div_ceil(4)) + self.bump(inputs)
    }

    /// What the unconfirmed ancestors of `coins` lack of the rate.
    pub fn bump<'c>(&self, coins: impl IntoIterator<Item = &'c Candidate>) -> Amount {
        (self.backlog).bump(coins.into_iter().map(|coin| coin.outpoint.txid))
    }

    /// The most that the signed transaction can weigh.
    pub fn weight(&self, inputs: &[Candidate], change: Option<&TxOut>) -> u64 {
        signed_weight(inputs, self.tx.output.iter().chain(change))
    }

    /// The virtual size of all but the inputs and the change, with the segwit marker.
    fn frame_size(&self) -> u64 {
        self.weight(&[], None) / 4 + 1
    }

    /// Says what keeps the preset inputs and `added` from fitting into `limit`.
    fn overweight(&self, added: &[Candidate], change: Option<&TxOut>, limit: u64) -> FundingError {
        let frame = self.frame_size() * 4;
        if added.is_empty() {
            FundingError::TooLarge
        } else if frame >= limit {
            FundingError::NoRoomForInputs
        } else if change.is_some_and(|change| frame + change.weight().to_wu() > limit) {
            FundingError::NoRoomForChange
        } else if self.weight(added, change) > limit {
            FundingError::InputsTooLarge
        } else {
            FundingError::TooLargeWithPreset
        }
    }
}

/// The most that a transaction weighs once its `inputs` are signed.
pub(super) fn signed_weight<'a>(
    inputs: &[Candidate],
    outputs: impl IntoIterator<Item = &'a TxOut>,
) -> u64 {
    let unsigned = Transaction {
        version: Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn::default(); inputs.len()],
        output: outputs.into_iter().cloned().collect(),
    };
    let has_witness = inputs.iter().any(|coin| coin.size.has_witness);
    let framing = if has_witness { 2 + inputs.len() } else { 0 };
    let satisfactions = inputs.iter().map(|coin| coin.size.satisfaction.to_wu());
    (unsigned.base_size() * 4 + framing) as u64 + satisfactions.sum::<u64>()
}

pub(super) fn is_version_3(tx: &Transaction) -> bool {
    tx.version == Version(3)
}

/// The most that `tx` may weigh when it spends `inputs`, if the caller allows `wanted`.
pub(super) fn max_weight(tx: &Transaction, inputs: &[Candidate], wanted: u64) -> u64 {
    if !is_version_3(tx) {
        wanted
    } else if inputs.iter().any(|coin| coin.linked > 0) {
        wanted.min(MAX_VERSION_3_CHILD_WEIGHT)
    } else {
        wanted.min(MAX_VERSION_3_WEIGHT)
    }
}
