//! The wallet's choices for a payment: fee rate, which coins may be used, and where change goes.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{OutPoint, Script, ScriptBuf, Sequence, Transaction, TxOut, Txid, Weight};

use super::balance::Unspent;
use super::fund::{BARE_INPUT, Candidate, Funded, Order, WEIGHTS};
use super::{AddressType, FundingError, State, Wallet, WalletError};
use crate::formats::descriptor::InputSize;
use crate::mempool::{FeeRate, MAX_CLUSTER_COUNT};

/// The target when the caller names none, in blocks.
const DEFAULT_TARGET: u32 = 6;
/// Coins are tried in turn by how many unconfirmed transactions are linked to them, at most.
const CLUSTER_TIERS: [u64; 3] = [0, 8, MAX_CLUSTER_COUNT as u64 - 1];

/// What the caller says about the fee.
#[derive(Debug, Clone, Copy)]
pub enum Fee {
    Rate(FeeRate),
    Estimate {
        target: Option<u32>,
        conservative: bool,
    },
}

/// How to fund a transaction.
#[derive(Debug, Clone)]
pub struct Options {
    pub fee: Fee,
    /// The outputs that share the fee: distinct, and within the transaction.
    pub subtract_from: Vec<usize>,
    pub replaceable: bool,
    pub add_inputs: bool,
    pub include_unsafe: bool,
    pub confirmations: RangeInclusive<u32>,
    pub change_script: Option<ScriptBuf>,
    pub change_type: Option<AddressType>,
    /// At most the number of outputs.
    pub change_position: Option<usize>,
    /// The whole weight of given inputs, for those that the wallet cannot work out.
    pub input_weights: HashMap<OutPoint, Weight>,
    /// How other people's scripts are spent.
    pub solving_data: HashMap<ScriptBuf, InputSize>,
    pub max_weight: u64,
    pub lock_inputs: bool,
}

impl Options {
    pub fn new(fee: Fee) -> Self {
        Self {
            fee,
            subtract_from: Vec::new(),
            replaceable: true,
            add_inputs: true,
            include_unsafe: false,
            confirmations: 0..=u32::MAX,
            change_script: None,
            change_type: None,
            change_position: None,
            input_weights: HashMap::new(),
            solving_data: HashMap::new(),
            max_weight: *WEIGHTS.end(),
            lock_inputs: false,
        }
    }
}

/// The sender's remarks, which stay in the wallet.
#[derive(Debug, Default)]
pub struct Remarks {
    pub comment: Option<String>,
    pub to: Option<String>,
}

impl Wallet {
    /// Pays `outputs`, and returns the transaction with the source of its fee rate.
    pub fn send(
        &self,
        outputs: Vec<TxOut>,
        options: &Options,
        remarks: Remarks,
    ) -> Result<(Txid, &'static str), WalletError> {
        // The state learns that the coins are spent only when it is next locked.
        let _one_at_a_time = self.spending.lock();
        let mut state = self.lock()?;
        if state.keys.is_watch_only() {
            return Err(WalletError::WatchOnly);
        }
        let unfunded = Transaction {
            version: Version::TWO,
            // As in Core, so that a miner gains nothing by replacing the tip.
            lock_time: LockTime::from_height(state.tip.height.to_u32()).unwrap_or(LockTime::ZERO),
            input: Vec::new(),
            output: outputs,
        };
        let (rate, reason) = self.fee_rate(&state, options.fee)?;
        let mut tx = self.fund_at(&mut state, &unfunded, rate, options)?.tx;
        let spent: Vec<_> = tx
            .input
            .iter()
            .map(|i| state.ledger.output(&i.previous_output).cloned())
            .collect();
        if !state.keys.sign(&mut tx, &spent, None) {
            return Err(WalletError::Unsigned);
        }
        drop(state);

        let txid = self.broadcast(tx)?;
        if remarks.comment.is_some() || remarks.to.is_some() {
            let mut state = self.lock()?;
            state.ledger.update(txid, |known| {
                (known.comment, known.to) = (remarks.comment, remarks.to)
            });
            state.save()?;
        }
        Ok((txid, reason))
    }

    /// Adds inputs and change to `tx`, and signs nothing.
    pub fn fund(&self, tx: &Transaction, options: &Options) -> Result<Funded, WalletError> {
        let _one_at_a_time = self.spending.lock();
        let mut state = self.lock()?;
        let (rate, _) = self.fee_rate(&state, options.fee)?;
        let funded = self.fund_at(&mut state, tx, rate, options)?;
        if options.lock_inputs {
            for input in &funded.tx.input {
                state.locks.entry(input.previous_output).or_insert(false);
            }
        }
        Ok(funded)
    }

    /// The rate, and its source in Core's words.
    fn fee_rate(&self, state: &State, fee: Fee) -> Result<(FeeRate, &'static str), FundingError> {
        let (mempool, now) = (self.engine.mempool.lock(), self.engine.clock.now());
        let least = mempool.min_fee_rate(now);
        let (rate, reason) = match (fee, state.pay_fee) {
            (Fee::Rate(given), _) if given < least => {
                return Err(FundingError::RateTooLow { given, least });
            }
            (Fee::Rate(given), _) => return Ok((given, "PayTxFee set")),
            (Fee::Estimate { target: None, .. }, Some(set)) => {
                return Ok((set.max(least), "PayTxFee set"));
            }
            (
                Fee::Estimate {
                    target,
                    conservative,
                },
                _,
            ) => {
                match mempool
                    .estimate_fee(target.unwrap_or(DEFAULT_TARGET), conservative, now)
                    .rate
                {
                    Some(rate) => (rate, "Target 85% Threshold"),
                    None => (self.settings.fallback_fee, "Fallback fee"),
                }
            }
        };
        let least = least.max(FeeRate::ONE_PER_VBYTE);
        Ok(if rate < least {
            (least, "Minimum Required Fee")
        } else {
            (rate, reason)
        })
    }

    fn fund_at(
        &self,
        state: &mut State,
        tx: &Transaction,
        rate: FeeRate,
        options: &Options,
    ) -> Result<Funded, WalletError> {
        let policy = self.engine.mempool.lock().policy().clone();
        let change_type = options
            .change_type
            .unwrap_or_else(|| self.change_type(state, tx));
        let preset = tx
            .input
            .iter()
            .map(|input| self.preset(state, input.previous_output, options));
        let order = Order {
            tx,
            preset: preset.collect::<Result<_, _>>()?,
            subtract_from: &options.subtract_from,
            rate,
            max_fee: self.settings.max_fee,
            max_weight: options.max_weight,
            sequence: if options.replaceable {
                Sequence::ENABLE_RBF_NO_LOCKTIME
            } else {
                Sequence::ENABLE_LOCKTIME_NO_RBF
            },
            change_script: options
                .change_script
                .clone()
                .or_else(|| state.keys.peek(change_type, true).ok()),
            change_position: options.change_position,
            policy: &policy,
        };
        order.check()?;
        let funded = self.choose_coins(state, &order, options)?;
        if funded.change_position.is_some() && options.change_script.is_none() {
            state.keys.issue(change_type, None)?;
        }
        Ok(funded)
    }

    /// Tries confirmed coins first, then those of ever longer unconfirmed chains.
    fn choose_coins(
        &self,
        state: &State,
        order: &Order<'_>,
        options: &Options,
    ) -> Result<Funded, FundingError> {
        let rng = &mut rand::thread_rng();
        if !options.add_inputs {
            return order.fund(&[], rng).map_err(|error| match error {
                FundingError::Insufficient | FundingError::InsufficientForFee => {
                    FundingError::PresetTooSmall
                }
                other => other,
            });
        }
        let usable = |coin: &Unspent<'_>| {
            (coin.safe || options.include_unsafe)
                && options.confirmations.contains(&coin.confirmations)
                && order
                    .preset
                    .iter()
                    .all(|preset| preset.outpoint != coin.outpoint)
        };
        let (mut usable, mut unconfirmed): (Vec<_>, Vec<_>) = state
            .available()
            .filter(usable)
            .partition(|coin| coin.confirmations > 0);
        let mut linked = HashMap::new();
        let mut outcome = Err(FundingError::Insufficient);
        for limit in CLUSTER_TIERS.into_iter().chain([u64::MAX]) {
            let known = usable.len();
            usable.extend(unconfirmed.extract_if(.., |coin| {
                let txid = coin.outpoint.txid;
                limit > 0
                    && *linked
                        .entry(txid)
                        .or_insert_with(|| self.linked_to(txid, order.tx))
                        <= limit
            }));
            if limit > 0 && usable.len() == known {
                continue;
            }
            let candidates: Vec<_> = usable
                .iter()
                .filter_map(|coin| state.candidate(coin))
                .collect();
            outcome = order.fund(&candidates, rng);
            match outcome {
                Ok(_) if limit == u64::MAX => return Err(FundingError::ChainTooLong),
                Ok(_) => break,
                Err(_) => {}
            }
        }
        outcome
    }

    /// How many transactions in the mempool `child` would be linked to by spending from `parent`.
    fn linked_to(&self, parent: Txid, child: &Transaction) -> u64 {
        let mempool = self.engine.mempool.lock();
        let is_v3 = |tx: &Transaction| tx.version == Version(3);
        let allowed = mempool
            .get(&parent)
            .is_none_or(|parent| is_v3(&parent.tx) == is_v3(child));
        if allowed {
            mempool.cluster(&parent).count
        } else {
            u64::MAX
        }
    }

    /// An input that the caller has chosen, which need not be the wallet's.
    fn preset(
        &self,
        state: &State,
        outpoint: OutPoint,
        options: &Options,
    ) -> Result<Candidate, WalletError> {
        let output = self
            .spent_output(state, outpoint)?
            .ok_or(FundingError::UnknownInput(outpoint))?;
        let script = &output.script_pubkey;
        let stated = options
            .input_weights
            .get(&outpoint)
            .map(|weight| InputSize {
                satisfaction: weight.checked_sub(BARE_INPUT).unwrap_or(Weight::ZERO),
                has_witness: true,
            });
        let size = stated
            .or_else(|| state.input_size(script))
            .or_else(|| options.solving_data.get(script).copied())
            .ok_or(FundingError::UnsolvableInput(outpoint))?;
        Ok(Candidate {
            outpoint,
            output,
            size,
        })
    }

    /// The output at `outpoint`, from the wallet, the mempool or the coin set.
    pub fn spent_output(
        &self,
        state: &State,
        outpoint: OutPoint,
    ) -> Result<Option<TxOut>, WalletError> {
        if let Some(output) = state.ledger.output(&outpoint) {
            return Ok(Some(output.clone()));
        }
        let unconfirmed = self.engine.mempool.lock().coin(&outpoint);
        let coin =
            unconfirmed.map_or_else(|| self.engine.chain.coin(outpoint), |coin| Ok(Some(coin)))?;
        Ok(coin.map(|coin| coin.output))
    }

    /// Change looks like one of the payments where the wallet can make it so, as in Core.
    fn change_type(&self, state: &State, tx: &Transaction) -> AddressType {
        use AddressType::{Bech32, Bech32m, Legacy, P2shSegwit};
        let default = self.settings.address_type;
        let pays =
            |test: fn(&Script) -> bool| tx.output.iter().any(|output| test(&output.script_pubkey));
        let choices = [
            (Legacy, default == Legacy),
            (Bech32m, pays(Script::is_p2tr)),
            (Bech32, pays(Script::is_p2wpkh)),
            (P2shSegwit, pays(Script::is_p2sh)),
            (Legacy, pays(Script::is_p2pkh)),
            (Bech32m, true),
            (Bech32, true),
            (P2shSegwit, true),
            (Legacy, true),
        ];
        let found = choices
            .into_iter()
            .find(|(kind, fits)| *fits && state.keys.peek(*kind, true).is_ok());
        self.settings
            .change_type
            .or(found.map(|(kind, _)| kind))
            .unwrap_or(default)
    }
}

impl State {
    /// `None` unless the wallet knows how `script` is spent.
    fn input_size(&self, script: &Script) -> Option<InputSize> {
        self.keys.owner(script)?.keychain.input_size
    }

    fn candidate(&self, coin: &Unspent<'_>) -> Option<Candidate> {
        Some(Candidate {
            outpoint: coin.outpoint,
            output: coin.output.clone(),
            size: self.input_size(&coin.output.script_pubkey)?,
        })
    }
}
