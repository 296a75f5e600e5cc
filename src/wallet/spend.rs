//! The wallet's choices for a payment: which coins may be used, and where change goes.

pub mod error;

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, Script, ScriptBuf, Sequence, Transaction, TxOut, Txid, Weight};

use super::backlog::Backlog;
use super::balance::Unspent;
use super::fund::{BARE_INPUT, Candidate, Funded, Order, WEIGHTS};
use super::select::{Group, MOST_LINKED};
use super::{AddressType, Fee, FundingError, State, Wallet, WalletError, check_signed};
use crate::formats::descriptor::InputSize;
use crate::mempool::{FeeRate, Mempool};

/// The virtual size that Core assumes for an input that it cannot work out: P2WPKH inside P2SH.
const UNKNOWN_INPUT_SIZE: u64 = 91;

/// How to fund a transaction.
#[derive(Debug, Clone)]
pub struct Options {
    pub fee: Fee,
    /// The outputs that share the fee: distinct, and within the transaction.
    pub subtract_from: Vec<usize>,
    /// `None` leaves it to `-walletrbf`.
    pub replaceable: Option<bool>,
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
            replaceable: None,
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
        // Held until the wallet knows that the coins are spent.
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
        if let Fee::Rate(given) = options.fee {
            self.check_rate(given)?;
        }
        let (rate, reason) = self.fee_rate(&state, options);
        let mut tx = self.fund_at(&mut state, &unfunded, rate, options)?.tx;
        let spent: Vec<_> = tx
            .input
            .iter()
            .map(|i| state.ledger.output(&i.previous_output).cloned())
            .collect();
        state.keys.sign(&mut tx, &spent, None);
        if check_signed(&tx, &spent).iter().any(Result::is_err) {
            return Err(WalletError::Unsigned);
        }
        Ok((self.commit(&mut state, tx, remarks)?, reason))
    }

    /// Adds inputs and change to `tx`, and signs nothing.
    pub fn fund(&self, tx: &Transaction, options: &Options) -> Result<Funded, WalletError> {
        let mut state = self.lock()?;
        let (rate, _) = self.fee_rate(&state, options);
        let funded = self.fund_at(&mut state, tx, rate, options)?;
        if options.lock_inputs {
            for input in &funded.tx.input {
                state.locks.entry(input.previous_output).or_insert(false);
            }
        }
        Ok(funded)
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
        let preset: Vec<Candidate> = preset.collect::<Result<_, _>>()?;
        let change_script =
            (options.change_script.clone()).or_else(|| state.keys.peek(change_type, true).ok());
        let change_size = change_script.as_ref().and_then(|s| state.input_size(s));
        let mut candidates = self.candidates(state, tx, options);
        let backlog = {
            let mempool = self.engine.mempool.lock();
            candidates.retain_mut(|coin| coin.linked == 0 || self.link(coin, tx, &mempool));
            let unconfirmed = candidates.iter().filter(|coin| coin.linked > 0);
            let parents = unconfirmed.chain(&preset).map(|coin| coin.outpoint.txid);
            let replaced = preset.iter().filter_map(|c| mempool.spender(&c.outpoint));
            let replaced = Vec::from_iter(replaced);
            Backlog::of(&mempool, rate, BTreeSet::from_iter(parents), &replaced)
        };
        let order = Order {
            tx,
            preset,
            subtract_from: &options.subtract_from,
            rate,
            backlog,
            long_term_rate: self.settings.long_term_fee,
            discard_rate: self.discard_rate(),
            change_spend_size: change_size.map_or(UNKNOWN_INPUT_SIZE, |size| {
                (BARE_INPUT + size.satisfaction).to_vbytes_ceil()
            }),
            max_fee: self.settings.max_fee,
            max_weight: options.max_weight,
            sequence: if self.signals(options) {
                Sequence::ENABLE_RBF_NO_LOCKTIME
            } else {
                Sequence::ENABLE_LOCKTIME_NO_RBF
            },
            change_script,
            change_position: options.change_position,
            policy: &policy,
        };
        order.check()?;
        let funded = self
            .choose_coins(&order, &candidates)
            .map_err(|error| match error {
                FundingError::Insufficient | FundingError::InsufficientForFee
                    if !options.add_inputs =>
                {
                    FundingError::PresetTooSmall
                }
                other => other,
            })?;
        if funded.change_position.is_some() && options.change_script.is_none() {
            state.keys.issue(change_type, None)?;
        }
        Ok(funded)
    }

    /// Spends each address's coins together if that is asked for, or costs little enough.
    fn choose_coins(&self, order: &Order<'_>, coins: &[Candidate]) -> Result<Funded, FundingError> {
        let settings = &self.settings;
        let fund = |groups: &[Group<'_>]| match order.fund_from(groups, &mut rand::thread_rng())? {
            (_, linked) if linked > MOST_LINKED && settings.reject_long_chains => {
                Err(FundingError::ChainTooLong)
            }
            (funded, _) => Ok(funded),
        };
        let groups = Group::by_address(coins);
        if settings.avoid_partial_spends {
            return fund(&groups);
        }
        let plain = fund(&Group::singles(coins))?;
        let allowance = (settings.max_grouping_fee)
            .filter(|_| groups.len() < coins.len() && plain.fee > Amount::ZERO);
        let grouped = allowance.and_then(|allowance| {
            (fund(&groups).ok()).filter(|grouped| grouped.fee <= plain.fee + allowance)
        });
        Ok(grouped.unwrap_or(plain))
    }

    /// The coins that may be added to `tx`.
    fn candidates(&self, state: &State, tx: &Transaction, options: &Options) -> Vec<Candidate> {
        let preset: BTreeSet<OutPoint> = tx.input.iter().map(|i| i.previous_output).collect();
        let is_allowed = |coin: &Unspent<'_>| {
            options.add_inputs
                && (coin.safe || options.include_unsafe && self.settings.spend_unconfirmed)
                && options.confirmations.contains(&coin.confirmations)
                && !preset.contains(&coin.outpoint)
        };
        let candidate = |coin: Unspent<'_>| {
            Some(Candidate {
                outpoint: coin.outpoint,
                output: coin.output.clone(),
                size: state.input_size(&coin.output.script_pubkey)?,
                linked: u64::from(coin.confirmations == 0),
            })
        };
        let allowed = state.available().filter(is_allowed);
        allowed.filter_map(candidate).collect()
    }

    /// Counts what an unconfirmed `coin` is linked to, and says whether `child` may spend it.
    fn link(&self, coin: &mut Candidate, child: &Transaction, mempool: &Mempool) -> bool {
        let (parent, settings) = (coin.outpoint.txid, &self.settings);
        let linked = mempool.cluster(&parent).count;
        let is_full = linked >= settings.max_linked.min(mempool.policy().cluster_count)
            || linked >= settings.max_ancestors
                && mempool.ancestors(parent).len() as u64 >= settings.max_ancestors;
        coin.linked = if is_full { u64::MAX } else { linked };
        let is_v3 = |tx: &Transaction| tx.version == Version(3);
        (mempool.get(&parent)).is_none_or(|parent| is_v3(&parent.tx) == is_v3(child))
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
            linked: 0,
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
}
