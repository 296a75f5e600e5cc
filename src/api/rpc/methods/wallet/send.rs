//! Paying with the full set of options. What the wallet cannot sign alone comes back as a PSBT.

use bitcoin::{Sequence, Transaction, Txid};
use serde_json::json;

use super::funding::{build, psbt_of};
use super::funding::{member_or, options, read_options, stated_weights};
use super::{invalid, wallet};
use crate::api::rpc::json::transaction_hex;
use crate::api::rpc::prelude::*;
use crate::wallet::spend::{Limits, Sweep};
use crate::wallet::{FundingError, Options, State, Wallet, WalletError};

const SEND_OPTIONS: &[&str] = &[
    "add_inputs",
    "include_unsafe",
    "minconf",
    "maxconf",
    "add_to_wallet",
    "change_address",
    "change_position",
    "change_type",
    "fee_rate",
    "include_watching",
    "inputs",
    "locktime",
    "lock_unspents",
    "psbt",
    "subtract_fee_from_outputs",
    "max_tx_weight",
    "conf_target",
    "estimate_mode",
    "replaceable",
    "solving_data",
];

const SENDALL_OPTIONS: &[&str] = &[
    "add_to_wallet",
    "fee_rate",
    "include_watching",
    "inputs",
    "locktime",
    "lock_unspents",
    "psbt",
    "send_max",
    "minconf",
    "maxconf",
    "version",
    "conf_target",
    "estimate_mode",
    "replaceable",
    "solving_data",
];

/// Options of `fundrawtransaction` that these methods take in another form, and what to say of each.
#[rustfmt::skip]
const MISPLACED: [(&str, &str); 6] = [
    ("feeRate", "Use fee_rate (sat/vB) instead of feeRate"),
    ("changeAddress", "Use change_address instead of changeAddress"),
    ("changePosition", "Use change_position instead of changePosition"),
    ("lockUnspents", "Use lock_unspents instead of lockUnspents"),
    ("subtractFeeFromOutputs", "Use subtract_fee_from_outputs instead of subtractFeeFromOutputs"),
    ("input_weights", "Input weights should be specified in inputs rather than in options."),
];

pub const METHODS: &[Method] = &[
    Method {
        name: "send",
        params: &[
            required("outputs", Kind::Any),
            optional("conf_target", Kind::Number),
            optional("estimate_mode", Kind::String),
            optional("fee_rate", Kind::Amount),
            optional("options", Kind::Options(SEND_OPTIONS)),
            optional("version", Kind::Number),
        ],
        about: "Funds, signs and sends a payment to outputs, each {address: amount} or {\"data\": \
                hex}. If the wallet cannot sign it alone, the answer has a PSBT.",
        run: &send,
    },
    Method {
        name: "sendall",
        params: &[
            required("recipients", Kind::Array),
            optional("conf_target", Kind::Number),
            optional("estimate_mode", Kind::String),
            optional("fee_rate", Kind::Amount),
            optional("options", Kind::Options(SENDALL_OPTIONS)),
        ],
        about: "Spends all of the wallet's coins, or the given inputs, with no change. A recipient \
                is {address: amount}, or an address that gets an equal share of the rest.",
        run: &sendall,
    },
];

#[derive(Serialize)]
struct Sent {
    #[serde(skip_serializing_if = "Option::is_none")]
    psbt: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    txid: Option<Txid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hex: Option<Hex>,
    complete: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// What both methods read in the same way.
struct Request {
    /// The given inputs and outputs.
    tx: Transaction,
    options: Options,
    has_lock_time: bool,
    /// Whether a complete transaction is sent, rather than handed back.
    commits: bool,
}

fn send(ctx: &Context, params: Params) -> RpcResult<Sent> {
    let wallet = wallet(ctx)?;
    let given = merged_options(&params, SEND_OPTIONS)?;
    let request = Request::read(
        &wallet,
        &given,
        &params.get("outputs")?,
        params.get("version")?,
    )?;
    // Held until the wallet knows that the coins are spent.
    let mut state = wallet.lock()?;
    let tx = wallet.fund_to_send(&mut state, &request.tx, &request.options)?;
    request.finish(&wallet, &mut state, tx)
}

fn sendall(ctx: &Context, params: Params) -> RpcResult<Sent> {
    let wallet = wallet(ctx)?;
    let given = merged_options(&params, SENDALL_OPTIONS)?;
    let (mut recipients, mut sharers): (Vec<Value>, _) = (params.get("recipients")?, Vec::new());
    for (position, recipient) in recipients.iter_mut().enumerate() {
        if let Some(address) = recipient.as_str() {
            *recipient = json!({address: 0});
            sharers.push(position);
        }
    }
    if sharers.is_empty() {
        return Err(invalid(
            "Must provide at least one address without a specified amount",
        ));
    }
    check_choice_of_coins(&given)?;
    let version = field(&given, "version")?;
    let mut request = Request::read(&wallet, &given, &recipients.into(), version)?;
    // An empty list of inputs is not a wish to spend everything.
    request.options.add_inputs = !given.contains_key("inputs");
    request.options.avoid_reuse = Some(false);
    let sweep = Sweep {
        tx: request.tx.clone(),
        sharers,
        only_economic: member_or(&given, "send_max", false)?,
    };
    let mut state = wallet.lock()?;
    let tx = (wallet.sweep(&mut state, sweep, &request.options)).map_err(|error| match error {
        WalletError::Funding(
            FundingError::RateTooLow { .. } | FundingError::MixedVersions { .. },
        ) => invalid(error),
        other => other.into(),
    })?;
    request.finish(&wallet, &mut state, tx)
}

/// `sendall` takes either a list of coins or a rule for them.
fn check_choice_of_coins(given: &Map<String, Value>) -> RpcResult<()> {
    let (has, least) = (
        |key| given.contains_key(key),
        member_or(given, "minconf", 0_i32)?,
    );
    if least < 0 {
        let why = format!("Invalid minconf (minconf cannot be negative): {least}");
        Err(invalid(why))
    } else if has("inputs") && has("send_max") {
        Err(invalid("Cannot combine send_max with specific inputs."))
    } else if has("inputs") && (has("minconf") || has("maxconf")) {
        Err(invalid(
            "Cannot combine minconf or maxconf with specific inputs.",
        ))
    } else {
        Ok(())
    }
}

/// The options that are not null, with the parameters for the fee among them.
fn merged_options(params: &Params, known: &[&str]) -> RpcResult<Map<String, Value>> {
    let unchecked = params.get_or("options", Map::new())?;
    if let Some((_, advice)) = MISPLACED
        .iter()
        .find(|(key, _)| unchecked.contains_key(*key))
    {
        return Err(invalid(advice));
    }
    let mut given = options(params, "options", known)?;
    given.retain(|_, value| !value.is_null());
    for (names, twice) in [
        (
            &["conf_target", "estimate_mode"][..],
            "Pass conf_target and estimate_mode either as arguments or in the options object, but not both",
        ),
        (
            &["fee_rate"],
            "Pass the fee_rate either as an argument, or in the options object, but not both",
        ),
    ] {
        let is_in_options = names.iter().any(|name| given.contains_key(*name));
        for name in names {
            match params.get::<Option<Value>>(name)? {
                Some(_) if is_in_options => return Err(invalid(twice)),
                value => given.extend(value.map(|value| (name.to_string(), value))),
            }
        }
    }
    Ok(given)
}

impl Request {
    fn read(
        wallet: &Wallet,
        given: &Map<String, Value>,
        outputs: &Value,
        version: Option<u32>,
    ) -> RpcResult<Self> {
        let inputs: Vec<Value> = member_or(given, "inputs", Vec::new())?;
        let lock_time: Option<i64> = field(given, "locktime")?;
        let by_default = (!wallet.settings().replaceable).then_some(false);
        let replaceable = field::<Option<bool>>(given, "replaceable")?.or(by_default);
        let tx = build(&inputs, outputs, lock_time, replaceable, version)?;
        let options = Options {
            limits: Limits::Core,
            input_weights: stated_weights(&inputs)?,
            ..read_options(given, &tx, inputs.is_empty())?
        };
        Ok(Self {
            tx,
            options,
            has_lock_time: lock_time.is_some(),
            commits: member_or(given, "add_to_wallet", true)? && !member_or(given, "psbt", false)?,
        })
    }

    /// Signs the funded `tx`, and sends it or hands it back.
    fn finish(&self, wallet: &Wallet, state: &mut State, mut tx: Transaction) -> RpcResult<Sent> {
        let usual = [
            Sequence::ENABLE_RBF_NO_LOCKTIME,
            Sequence::ENABLE_LOCKTIME_NO_RBF,
        ];
        if !self.has_lock_time && tx.input.iter().all(|input| usual.contains(&input.sequence)) {
            tx.lock_time = wallet.lock_time(state);
        }
        if self.commits
            && let Some(signed) = wallet.signed(state, tx.clone())?
        {
            let txid = signed.compute_txid();
            let refusal = wallet.submit_or_keep(state, signed)?;
            let warning = refusal.map(|reject| {
                format!("The mempool refused the transaction, which waits in the wallet: {reject}")
            });
            return Ok(Sent {
                psbt: None,
                txid: Some(txid),
                hex: None,
                complete: true,
                warnings: Vec::from_iter(warning),
            });
        }
        let (psbt, signed) = psbt_of(wallet, state, &tx, true, true)?;
        Ok(Sent {
            psbt: Some(psbt),
            txid: signed.as_ref().map(Transaction::compute_txid),
            hex: signed.as_ref().map(transaction_hex),
            complete: signed.is_some(),
            warnings: Vec::new(),
        })
    }
}
