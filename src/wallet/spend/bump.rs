//! Replacing a payment with one that pays a higher fee.
//!
//! The replacement spends every input of the original. So however often a payment is replaced, any
//! two versions of it conflict, and it cannot be made twice.

use bitcoin::script::Instruction;
use bitcoin::{Amount, OutPoint, Transaction, TxIn, TxOut, Txid, Weight, ecdsa};

use super::{BumpError, Limits, Options, Remarks};
use crate::mempool::FeeRate;
use crate::wallet::fund::signed_weight;
use crate::wallet::{Fee, State, Wallet, WalletError, WalletTx};

/// The least that the wallet adds to the rate of its own accord, in satoshis for 1,000 virtual bytes.
/// As in Core, it is well above the default `-incrementalrelayfee`, since other nodes may ask more.
const LEAST_STEP: Amount = Amount::from_sat(5000);
/// The longest ECDSA signature that is relayed, with its sighash type.
const LONGEST_SIGNATURE: usize = 72;

/// How to replace a payment.
pub struct Bump {
    pub txid: Txid,
    pub fee: Fee,
    pub replaceable: bool,
    /// In place of the original's.
    pub outputs: Option<Vec<TxOut>>,
    /// The output that pays the higher fee. By default it is the wallet's change.
    pub change_index: Option<usize>,
}

/// A funded replacement, not yet signed.
pub struct Replacement {
    pub tx: Transaction,
    pub old_fee: Amount,
    pub fee: Amount,
}

impl Wallet {
    /// Makes, signs and sends the replacement.
    pub fn bump(&self, bump: &Bump) -> Result<(Txid, Replacement), WalletError> {
        let mut state = self.lock()?;
        if state.keys.is_watch_only() {
            return Err(BumpError::WatchOnly.into());
        }
        state.keys.check_unlocked()?;
        let replacement = self.replacement(&mut state, bump, false)?;
        let tx = self.signed(&state, replacement.tx.clone())?;
        let original = state.ledger.get(&bump.txid);
        let remarks = original.map_or_else(Remarks::default, |original| Remarks {
            comment: original.comment.clone(),
            to: original.to.clone(),
        });
        let txid = self.submit(&mut state, tx.ok_or(BumpError::Unsigned)?, remarks)?;
        state.mark_replaced(bump.txid, txid);
        Ok((txid, replacement))
    }

    /// Funds the replacement. The original may have other people's inputs only if `is_shared`.
    pub fn replacement(
        &self,
        state: &mut State,
        bump: &Bump,
        is_shared: bool,
    ) -> Result<Replacement, WalletError> {
        if bump.outputs.is_some() && bump.change_index.is_some() {
            return Err(BumpError::OutputsAndChange.into());
        }
        let known = state.ledger.get(&bump.txid).cloned();
        let known = known.ok_or(WalletError::UnknownTransaction)?;
        let original = &*known.tx;
        if bump.change_index >= Some(original.output.len()) {
            return Err(BumpError::ChangeIndex.into());
        }
        let mut options = Options {
            limits: Limits::Core,
            replaceable: Some(bump.replaceable),
            // An unconfirmed coin might descend from the original.
            confirmations: 1..=u32::MAX,
            ..Options::new(bump.fee)
        };
        let mut spent = Amount::ZERO;
        for input in &original.input {
            let outpoint = input.previous_output;
            let coin = self.coin(outpoint)?.ok_or(BumpError::Spent(outpoint))?;
            spent += coin.output.value;
            if state.input_size(&coin.output.script_pubkey).is_none() {
                (options.input_weights).insert(outpoint, weight_when_signed_again(input));
            }
        }
        self.check_replaceable(state, bump.txid, &known)?;
        if !is_shared && !known.is_all_ours() {
            return Err(BumpError::ForeignInputs.into());
        }
        let old_fee = (original.output.iter()).try_fold(spent, |left, o| left.checked_sub(o.value));
        let old_fee = old_fee.unwrap_or_default();

        let mut tx = self.unsigned_again(state, original, &options);
        tx.output = bump.outputs.clone().unwrap_or(tx.output);
        let rate = match bump.fee {
            Fee::Rate(rate) => {
                self.check_outbids(state, &tx, rate, old_fee, &options)?;
                let checked = self.sending_rate(state, &options);
                checked.map_err(|error| BumpError::Funding(error.into()))?.0
            }
            Fee::Estimate { .. } => {
                let least = self.next_rate(old_fee, original.vsize() as u64);
                least.max(self.fee_rate(state, &options).0)
            }
        };

        // Of several outputs that look like change, the others keep their amounts.
        let is_change = |output: &TxOut| state.keys.is_change(&output.script_pubkey);
        match (bump.change_index).or_else(|| tx.output.iter().rposition(is_change)) {
            Some(_) if tx.output.len() == 1 => options.subtract_from = vec![0],
            Some(index) => options.change_script = Some(tx.output.remove(index).script_pubkey),
            None => {}
        }
        let funded = (self.fund_at(state, &tx, rate, &options)).map_err(|error| match error {
            WalletError::Funding(error) => BumpError::Funding(error.into()).into(),
            other => other,
        })?;
        Ok(Replacement {
            tx: funded.tx,
            old_fee,
            fee: funded.fee,
        })
    }

    /// A replacement would undo the original's descendants, and it is too late once that is mined.
    fn check_replaceable(
        &self,
        state: &State,
        txid: Txid,
        known: &WalletTx,
    ) -> Result<(), BumpError> {
        let outputs = || (0..known.tx.output.len() as u32).map(|vout| OutPoint { txid, vout });
        let mempool = self.engine.mempool.lock();
        if outputs().any(|output| state.is_spent(&output)) {
            Err(BumpError::WalletDescendants)
        } else if outputs().any(|output| mempool.spender(&output).is_some()) {
            Err(BumpError::MempoolDescendants)
        } else if state.confirmations(known) != 0 {
            Err(BumpError::Settled)
        } else {
            (known.replaced_by).map_or(Ok(()), |by| Err(BumpError::Replaced { txid, by }))
        }
    }

    /// `original` without its signatures. Its time locks stay, since a script may need them.
    fn unsigned_again(
        &self,
        state: &State,
        original: &Transaction,
        options: &Options,
    ) -> Transaction {
        let input = |input: &TxIn| TxIn {
            previous_output: input.previous_output,
            sequence: Some(input.sequence)
                .filter(|sequence| sequence.is_relative_lock_time())
                .unwrap_or(self.sequence(options)),
            ..TxIn::default()
        };
        Transaction {
            version: original.version,
            lock_time: if original.is_lock_time_enabled() {
                original.lock_time
            } else {
                self.lock_time(state)
            },
            input: original.input.iter().map(input).collect(),
            output: original.output.clone(),
        }
    }

    /// Checks that `tx` at `rate` would pay for its own relay on top of `old_fee` (BIP125's rule 4).
    fn check_outbids(
        &self,
        state: &State,
        tx: &Transaction,
        rate: FeeRate,
        old_fee: Amount,
        options: &Options,
    ) -> Result<(), WalletError> {
        let coins = self.presets(state, tx, options)?;
        let weight = signed_weight(&coins, &tx.output);
        let (fee, most) = (self.total_fee(rate, weight, &coins), self.settings.max_fee);
        let incremental = self.engine.mempool.lock().policy().incremental_fee;
        let step = incremental.fee(weight.div_ceil(4));
        if fee < old_fee + step {
            Err(BumpError::FeeTooLow { fee, old_fee, step }.into())
        } else if fee > most {
            Err(BumpError::FeeTooHigh { fee, most }.into())
        } else {
            Ok(())
        }
    }

    /// The lowest rate that the wallet picks to replace `vsize` virtual bytes that paid `old_fee`.
    fn next_rate(&self, old_fee: Amount, vsize: u64) -> FeeRate {
        let incremental = self.engine.mempool.lock().policy().incremental_fee;
        let rounding = FeeRate::from_per_kvb(Amount::ONE_SAT);
        FeeRate::of(old_fee, vsize) + rounding + incremental.max(FeeRate::from_per_kvb(LEAST_STEP))
    }
}

/// The most that a signed `input` weighs with new signatures, which may be longer.
fn weight_when_signed_again(input: &TxIn) -> Weight {
    let growth = |item: &[u8]| match ecdsa::Signature::from_slice(item) {
        Ok(_) => LONGEST_SIGNATURE.saturating_sub(item.len()) as u64,
        Err(_) => 0,
    };
    let pushes = input.script_sig.instructions().flatten();
    let in_script = pushes.map(|part| match part {
        Instruction::PushBytes(bytes) => growth(bytes.as_bytes()),
        Instruction::Op(_) => 0,
    });
    input.segwit_weight()
        + Weight::from_non_witness_data_size(in_script.sum())
        + Weight::from_witness_data_size(input.witness.iter().map(growth).sum())
}
