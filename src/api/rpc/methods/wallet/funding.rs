//! Adding inputs and change to a transaction that the caller has begun.

use std::collections::HashMap;

use bitcoin::{Amount, OutPoint, PublicKey, ScriptBuf, Transaction, Weight};

use super::sending::{fee, fee_sharers};
use super::signing::{add_utxos, encode_psbt};
use super::{invalid, wallet};
use crate::api::rpc::json;
use crate::api::rpc::methods::rawtransaction::unsigned;
use crate::api::rpc::prelude::*;
use crate::formats::descriptor::{self, InputSize};
use crate::mempool::FeeRate;
use crate::wallet::{AddressType, Fee, Funded, FundingError, Options, WEIGHTS, blank_psbt};

/// The weight of an input that has neither script nor witness, and of the largest transaction.
const INPUT_WEIGHTS: std::ops::RangeInclusive<u64> = 165..=400_000;

const OPTIONS: &[&str] = &[
    "add_inputs",
    "include_unsafe",
    "minconf",
    "maxconf",
    "changeAddress",
    "change_address",
    "changePosition",
    "change_position",
    "change_type",
    "includeWatching",
    "include_watching",
    "lockUnspents",
    "lock_unspents",
    "fee_rate",
    "feeRate",
    "subtractFeeFromOutputs",
    "subtract_fee_from_outputs",
    "input_weights",
    "conf_target",
    "estimate_mode",
    "replaceable",
    "solving_data",
    "max_tx_weight",
];

pub const METHODS: &[Method] = &[
    Method {
        name: "fundrawtransaction",
        params: &[
            required("hexstring", Kind::String),
            optional("options", Kind::Options(OPTIONS)),
            optional("iswitness", Kind::Bool),
        ],
        about: "Adds inputs and at most one change output, so that a transaction pays for itself. It \
                signs nothing. fee_rate is in sat/vB, and feeRate in BTC/kvB.",
        run: &fundrawtransaction,
    },
    Method {
        name: "walletcreatefundedpsbt",
        params: &[
            optional("inputs", Kind::Array),
            required("outputs", Kind::Any),
            optional("locktime", Kind::Number),
            optional("options", Kind::Options(OPTIONS)),
            optional("bip32derivs", Kind::Bool),
            optional("version", Kind::Number),
        ],
        about: "createrawtransaction and fundrawtransaction in one, answering with a PSBT.",
        run: &walletcreatefundedpsbt,
    },
];

impl From<FundingError> for RpcError {
    fn from(error: FundingError) -> Self {
        let code = match error {
            FundingError::RepeatedInput(_) => Code::InvalidParameter,
            _ => Code::Wallet,
        };
        code.with(error)
    }
}

/// The object in the parameter `name`, which may have only the `known` keys.
pub(super) fn options(
    params: &Params,
    name: &str,
    known: &[&str],
) -> RpcResult<Map<String, Value>> {
    let options = params.get_or(name, Map::new())?;
    match options.keys().find(|key| !known.contains(&key.as_str())) {
        Some(key) => Err(Code::Type.with(format!("Unexpected key {key}"))),
        None => Ok(options),
    }
}

#[derive(Serialize)]
struct FundedTx {
    hex: Hex,
    #[serde(flatten)]
    funding: Funding,
}

#[derive(Serialize)]
struct Funding {
    fee: Btc,
    /// -1 if there is no change.
    changepos: i64,
}

impl Funding {
    fn of(funded: &Funded) -> Self {
        Self {
            fee: funded.fee.into(),
            changepos: funded
                .change_position
                .map_or(-1, |position| position as i64),
        }
    }
}

fn fundrawtransaction(ctx: &Context, params: Params) -> RpcResult<FundedTx> {
    let wallet = wallet(ctx)?;
    let tx = decode_transaction(
        &params.get::<String>("hexstring")?,
        params.get("iswitness")?,
    )?;
    let options = read_options(&options(&params, "options", OPTIONS)?, &tx, true)?;
    let funded = wallet.fund(&tx, &options)?;
    Ok(FundedTx {
        hex: json::transaction_hex(&funded.tx),
        funding: Funding::of(&funded),
    })
}

#[derive(Serialize)]
struct FundedPsbt {
    psbt: String,
    #[serde(flatten)]
    funding: Funding,
}

fn walletcreatefundedpsbt(ctx: &Context, params: Params) -> RpcResult<FundedPsbt> {
    let wallet = wallet(ctx)?;
    let given = options(&params, "options", OPTIONS)?;
    let by_default = (!wallet.settings().replaceable).then_some(false);
    let replaceable = field::<Option<bool>>(&given, "replaceable")?.or(by_default);
    let tx = unsigned(&params, replaceable)?;
    let mut options = read_options(&given, &tx, tx.input.is_empty())?;
    options
        .input_weights
        .extend(input_weights(params.get_or("inputs", Vec::new())?)?);
    let funded = wallet.fund(&tx, &options)?;

    let mut psbt = blank_psbt(funded.tx.clone());
    let state = wallet.lock()?;
    add_utxos(&wallet, &state, &mut psbt)?;
    state.keys.describe(&mut psbt);
    Ok(FundedPsbt {
        psbt: encode_psbt(psbt, &params)?,
        funding: Funding::of(&funded),
    })
}

/// A member that has two spellings.
fn either<T: FromJson>(given: &Map<String, Value>, [new, old]: [&str; 2]) -> RpcResult<Option<T>> {
    field(given, if given.contains_key(new) { new } else { old })
}

fn read_options(
    given: &Map<String, Value>,
    tx: &Transaction,
    add_inputs: bool,
) -> RpcResult<Options> {
    let switch = |name, default| field::<Option<bool>>(given, name).map(|on| on.unwrap_or(default));
    let change_address: Option<String> = either(given, ["change_address", "changeAddress"])?;
    let not_valid =
        || Code::InvalidAddressOrKey.with("Change address must be a valid bitcoin address");
    let change_address = change_address
        .map(|text| parse_address(&text).ok_or_else(not_valid))
        .transpose()?;
    let change_type: Option<AddressType> = field(given, "change_type")?;
    if change_address.is_some() && change_type.is_some() {
        return Err(invalid(
            "Cannot specify both change address and address type options",
        ));
    }
    let change_position =
        either::<i64>(given, ["change_position", "changePosition"])?.map(|position| {
            let position = usize::try_from(position)
                .ok()
                .filter(|position| *position <= tx.output.len());
            position.ok_or_else(|| invalid("changePosition out of bounds"))
        });
    let sharers = either::<Vec<i64>>(
        given,
        ["subtract_fee_from_outputs", "subtractFeeFromOutputs"],
    )?;
    let least = u32::try_from(field::<Option<i32>>(given, "minconf")?.unwrap_or(0));
    let least = least.map_err(|_| invalid("Negative minconf"))?;
    let most = u32::try_from(field::<Option<i32>>(given, "maxconf")?.unwrap_or(i32::MAX)).ok();
    let most = most
        .filter(|most| *most >= least)
        .ok_or_else(|| invalid("maxconf can't be lower than minconf"))?;

    Ok(Options {
        fee: read_fee(given)?,
        subtract_from: fee_sharers(sharers.unwrap_or_default(), tx.output.len())?,
        replaceable: field(given, "replaceable")?,
        add_inputs: switch("add_inputs", add_inputs)?,
        include_unsafe: switch("include_unsafe", false)?,
        confirmations: least..=most,
        change_script: change_address.map(|address| address.script_pubkey()),
        change_type,
        change_position: change_position.transpose()?,
        input_weights: input_weights(
            field::<Option<Vec<Value>>>(given, "input_weights")?.unwrap_or_default(),
        )?,
        solving_data: solving_data(
            &field::<Option<_>>(given, "solving_data")?.unwrap_or_default(),
        )?,
        max_weight: max_weight(field(given, "max_tx_weight")?)?,
        lock_inputs: either(given, ["lock_unspents", "lockUnspents"])?.unwrap_or(false),
    })
}

fn read_fee(given: &Map<String, Value>) -> RpcResult<Fee> {
    let Some(per_kvb) = field::<Option<Amount>>(given, "feeRate")? else {
        return fee(|name| field(given, name));
    };
    match ["fee_rate", "conf_target", "estimate_mode"]
        .iter()
        .find(|key| given.contains_key(**key))
    {
        Some(key) => Err(invalid(format!("Cannot specify both {key} and feeRate"))),
        None => Ok(Fee::Rate(FeeRate::from_per_kvb(per_kvb))),
    }
}

fn max_weight(given: Option<i64>) -> RpcResult<u64> {
    let (least, most) = WEIGHTS.into_inner();
    let weight = given.map_or(Ok(most), u64::try_from).ok();
    weight
        .filter(|weight| WEIGHTS.contains(weight))
        .ok_or_else(|| {
            Code::Wallet.with(format!(
                "Maximum transaction weight must be between {least} and {most}"
            ))
        })
}

/// The scripts that the caller's `pubkeys`, `scripts` and `descriptors` show how to spend.
fn solving_data(given: &Map<String, Value>) -> RpcResult<HashMap<ScriptBuf, InputSize>> {
    let list = |name| field::<Option<Vec<String>>>(given, name).map(Option::unwrap_or_default);
    let bad = |text: &str, what| Code::InvalidAddressOrKey.with(format!("'{text}' is not {what}"));
    let mut solved = HashMap::new();
    for text in list("scripts")? {
        let script = ScriptBuf::from_hex(&text).map_err(|_| bad(&text, "hex"))?;
        solved.extend(InputSize::of_wrappers(&script));
    }
    let mut texts = list("descriptors")?;
    for text in list("pubkeys")? {
        let key: PublicKey = text.parse().map_err(|_| bad(&text, "a valid public key"))?;
        texts.push(format!("combo({key})"));
    }
    for text in texts {
        for descriptor in descriptor::parse(&text, false).map_err(invalid)? {
            let size = descriptor.template().and_then(InputSize::of);
            solved.extend(descriptor.script(0).ok().zip(size));
        }
    }
    Ok(solved)
}

/// The weights of those `inputs` that state one.
fn input_weights(inputs: Vec<Value>) -> RpcResult<HashMap<OutPoint, Weight>> {
    let stated = inputs.iter().filter(|input| !input["weight"].is_null());
    let weights = stated.map(|input| match u64::from_json(&input["weight"], "weight")? {
        weight if INPUT_WEIGHTS.contains(&weight) => Ok((
            OutPoint::from_json(input, "inputs")?,
            Weight::from_wu(weight),
        )),
        weight => Err(invalid(format!(
            "Invalid parameter, weight {weight} is outside {INPUT_WEIGHTS:?}"
        ))),
    });
    weights.collect()
}
