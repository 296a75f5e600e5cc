//! Making payments: funding a transaction, signing it and sending it.

mod bump;
mod coins;
mod commit;
pub mod error;
mod simulate;
mod sweep;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeInclusive;

use bitcoin::absolute::LockTime;
use bitcoin::transaction::Version;
use bitcoin::{Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxOut, Txid, Weight};
use tracing::debug;

pub use bump::{Bump, Replacement};
pub use error::{BumpError, SweepError};
pub use sweep::Sweep;

use super::backlog::Backlog;
use super::fund::{BARE_INPUT, Candidate, Funded, Order, WEIGHTS};
use super::select::{Group, MOST_LINKED};
use super::{AddressType, Fee, FundingError, State, Wallet, WalletError};
use crate::formats::descriptor::InputSize;
use crate::formats::sign::check_signed;
use crate::mempool::FeeRate;

/// The virtual size that Core assumes for an input that it cannot work out: P2WPKH inside P2SH.
const UNKNOWN_INPUT_SIZE: u64 = 91;
/// A tip that is older than this, in seconds, is probably not the network's.
const CURRENT_TIP_AGE: u64 = 8 * 3600;

/// How to fund a transaction.
#[derive(Debug, Clone)]
pub struct Options {
    pub fee: Fee,
    pub limits: Limits,
    /// The outputs that share the fee: distinct, and within the transaction.
    pub subtract_from: Vec<usize>,
    /// `None` leaves it to `-walletrbf`.
    pub replaceable: Option<bool>,
    pub add_inputs: bool,
    pub include_unsafe: bool,
    /// Leave the coins of an address that has been spent from, and spend the others' together.
    /// `None` leaves it to the wallet's flag.
    pub avoid_reuse: Option<bool>,
    pub confirmations: RangeInclusive<u32>,
    pub change_script: Option<ScriptBuf>,
    pub change_type: Option<AddressType>,
    /// At most the number of outputs.
    pub change_position: Option<usize>,
    /// The whole weight of given inputs, for those that the wallet cannot work out.
    pub input_weights: BTreeMap<OutPoint, Weight>,
    /// How other people's scripts are spent.
    pub solving_data: HashMap<ScriptBuf, InputSize>,
    pub max_weight: u64,
    pub lock_inputs: bool,
}

impl Options {
    pub fn new(fee: Fee) -> Self {
        Self {
            fee,
            limits: Limits::Mempool,
            subtract_from: Vec::new(),
            replaceable: None,
            add_inputs: true,
            include_unsafe: false,
            avoid_reuse: None,
            confirmations: 0..=u32::MAX,
            change_script: None,
            change_type: None,
            change_position: None,
            input_weights: BTreeMap::new(),
            solving_data: HashMap::new(),
            max_weight: *WEIGHTS.end(),
            lock_inputs: false,
        }
    }
}

/// What bounds a payment's rate and its unconfirmed chain, where no flag does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Limits {
    /// Only what this node's mempool takes.
    Mempool,
    /// Also Core's defaults, which are what older nodes relay: 1 sat/vB, and 25 transactions.
    Core,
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
        state.keys.check_unlocked()?;
        if state.keys.is_watch_only() {
            return Err(WalletError::WatchOnly);
        }
        let unfunded = Transaction {
            version: Version::TWO,
            lock_time: self.lock_time(&state),
            input: Vec::new(),
            output: outputs,
        };
        let (rate, reason) = self.sending_rate(&state, options)?;
        let funded = self.fund_at(&mut state, &unfunded, rate, options)?;
        let tx = self.signed(&state, funded.tx)?;
        let tx = tx.ok_or(WalletError::Unsigned)?;
        Ok((self.submit(&mut state, tx, remarks)?, reason))
    }

    /// Adds inputs and change to `tx` at any rate, and signs nothing.
    pub fn fund(&self, tx: &Transaction, options: &Options) -> Result<Funded, WalletError> {
        let mut state = self.lock()?;
        let (rate, _) = self.fee_rate(&state, options);
        self.fund_at(&mut state, tx, rate, options)
    }

    /// Adds inputs and change to `tx`, at a rate that is high enough to be sent.
    pub fn fund_to_send(
        &self,
        state: &mut State,
        tx: &Transaction,
        options: &Options,
    ) -> Result<Transaction, WalletError> {
        let (rate, _) = self.sending_rate(state, options)?;
        Ok(self.fund_at(state, tx, rate, options)?.tx)
    }

    /// `tx` with the wallet's signatures, if those complete it.
    pub fn signed(
        &self,
        state: &State,
        mut tx: Transaction,
    ) -> Result<Option<Transaction>, WalletError> {
        let spent = (tx.input.iter()).map(|input| self.spent_output(state, input.previous_output));
        let spent: Vec<_> = spent.collect::<Result<_, _>>()?;
        state.keys.sign(&mut tx, &spent, None);
        Ok((check_signed(&tx, &spent).iter().all(Result::is_ok)).then_some(tx))
    }

    /// The tip's height, so that a miner gains nothing by replacing the tip. A height that lags
    /// behind the network's would only tell whose transaction it is, so an old tip gives none.
    pub fn lock_time(&self, state: &State) -> LockTime {
        let oldest = self.engine.clock.now().saturating_sub(CURRENT_TIP_AGE);
        let chain = self.engine.chain.read();
        (chain.headers.get(state.tip.hash))
            .filter(|tip| u64::from(tip.header.time) >= oldest)
            .and_then(|tip| LockTime::from_height(tip.height.to_u32()).ok())
            .unwrap_or(LockTime::ZERO)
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
        let preset = self.presets(state, tx, options)?;
        let change_script =
            (options.change_script.clone()).or_else(|| state.keys.peek(change_type, true).ok());
        let change_size = change_script.as_ref().and_then(|s| state.input_size(s));
        let candidates = self.candidates(state, tx, options);
        let order = Order {
            tx,
            backlog: self.backlog(rate, &preset, &candidates),
            preset,
            subtract_from: &options.subtract_from,
            rate,
            long_term_rate: self.settings.long_term_fee,
            discard_rate: self.discard_rate(),
            change_spend_size: change_size.map_or(UNKNOWN_INPUT_SIZE, |size| {
                (BARE_INPUT + size.satisfaction).to_vbytes_ceil()
            }),
            max_fee: self.settings.max_fee,
            max_weight: options.max_weight,
            sequence: self.sequence(options),
            change_script,
            change_position: options.change_position,
            policy: &policy,
        };
        order.check()?;
        let together = state.avoids_reuse(options) || self.settings.avoid_partial_spends;
        let funded =
            self.choose_coins(&order, &candidates, together)
                .map_err(|error| match error {
                    FundingError::Insufficient | FundingError::InsufficientForFee(_)
                        if !options.add_inputs =>
                    {
                        FundingError::PresetTooSmall
                    }
                    other => other,
                })?;
        if funded.change_position.is_some() && options.change_script.is_none() {
            state.keys.issue(change_type, None)?;
        }
        if options.lock_inputs {
            state.lock_inputs(&funded.tx);
        }
        Ok(funded)
    }

    /// The ancestors of `preset` and `others` that do not pay `rate`. Whatever else spends a coin
    /// of `preset` will be replaced, and so helps no ancestor.
    fn backlog(&self, rate: FeeRate, preset: &[Candidate], others: &[Candidate]) -> Backlog {
        let mempool = self.engine.mempool.lock();
        let unconfirmed = preset.iter().chain(others).filter(|coin| coin.linked > 0);
        let parents = BTreeSet::from_iter(unconfirmed.map(|coin| coin.outpoint.txid));
        let replaced = preset.iter().filter_map(|c| mempool.spender(&c.outpoint));
        Backlog::of(&mempool, rate, parents, &Vec::from_iter(replaced))
    }

    /// That of the inputs that the wallet adds.
    fn sequence(&self, options: &Options) -> Sequence {
        if self.signals(options) {
            Sequence::ENABLE_RBF_NO_LOCKTIME
        } else {
            Sequence::ENABLE_LOCKTIME_NO_RBF
        }
    }

    /// Spends each address's coins `together` if that is asked for, or costs little enough.
    fn choose_coins(
        &self,
        order: &Order<'_>,
        coins: &[Candidate],
        together: bool,
    ) -> Result<Funded, FundingError> {
        let settings = &self.settings;
        let fund = |groups: &[Group<'_>]| match order.fund_from(groups, &mut rand::thread_rng())? {
            (_, linked) if linked > MOST_LINKED && settings.reject_long_chains => {
                Err(FundingError::ChainTooLong)
            }
            funded => Ok(funded),
        };
        let groups = Group::by_address(coins);
        if together {
            return Ok(fund(&groups)?.0);
        }
        let (plain, tier) = fund(&Group::singles(coins))?;
        let allowance = (settings.max_grouping_fee)
            .filter(|_| groups.len() < coins.len() && plain.fee > Amount::ZERO);
        let (allowance, grouped) = match allowance.map(|most| (most, fund(&groups))) {
            // Privacy is no reason to lean on a longer unconfirmed chain.
            Some((most, Ok((grouped, linked)))) if linked <= tier => (most, grouped),
            _ => return Ok(plain),
        };
        let fees = [plain.fee, grouped.fee].map(Amount::to_sat);
        let (chosen, name) = if grouped.fee <= plain.fee + allowance {
            (grouped, "grouped")
        } else {
            (plain, "non-grouped")
        };
        debug!(
            "Wallet {:?}: Fee non-grouped = {}, grouped = {}, using {name}",
            self.name, fees[0], fees[1]
        );
        Ok(chosen)
    }
}

impl State {
    fn avoids_reuse(&self, options: &Options) -> bool {
        options.avoid_reuse.unwrap_or(self.keys.avoids_reuse())
    }

    /// Keeps the coins that `tx` spends from being chosen, until the wallet is unloaded.
    fn lock_inputs(&mut self, tx: &Transaction) {
        for input in &tx.input {
            self.locks.entry(input.previous_output).or_insert(false);
        }
    }
}
