//! Reading the options that the methods for paying share.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use bitcoin::{Amount, OutPoint, PublicKey, ScriptBuf, Transaction, Weight};

use super::super::invalid;
use crate::api::rpc::methods::fees::{confirmation_target, is_conservative};
use crate::api::rpc::prelude::*;
use crate::api::rpc::value::check_fields;
use crate::formats::descriptor::{self, InputSize};
use crate::mempool::FeeRate;
use crate::wallet::{AddressType, Fee, Options, WEIGHTS, address_of};

/// The weight of an input that has neither script nor witness, and of the largest transaction.
const INPUT_WEIGHTS: RangeInclusive<u64> = 165..=400_000;

/// The object in the parameter `name`, which may have only the `known` keys.
pub fn options(params: &Params, name: &str, known: &[&str]) -> RpcResult<Map<String, Value>> {
    let options = params.get_or(name, Map::new())?;
    match options.keys().find(|key| !known.contains(&key.as_str())) {
        Some(key) => Err(Code::Type.with(format!("Unexpected key {key}"))),
        None => Ok(options),
    }
}

/// A member that may be missing.
pub fn member_or<T: FromJson>(given: &Map<String, Value>, name: &str, default: T) -> RpcResult<T> {
    Ok(field::<Option<T>>(given, name)?.unwrap_or(default))
}

/// A member that has two spellings.
fn either<T: FromJson>(given: &Map<String, Value>, [new, old]: [&str; 2]) -> RpcResult<Option<T>> {
    field(given, if given.contains_key(new) { new } else { old })
}

/// How to fund `tx`. `add_inputs` is the default of that option.
pub fn read_options(
    given: &Map<String, Value>,
    tx: &Transaction,
    add_inputs: bool,
) -> RpcResult<Options> {
    let change_address: Option<String> = either(given, ["change_address", "changeAddress"])?;
    let not_valid =
        || Code::InvalidAddressOrKey.with("Change address must be a valid bitcoin address");
    let change_address = change_address
        .map(|text| parse_address(&text).ok_or_else(not_valid))
        .transpose()?;
    let change_type = field::<Option<String>>(given, "change_type")?.map(|name| {
        let unknown = |_| Code::InvalidAddressOrKey.with(format!("Unknown change type '{name}'"));
        name.parse::<AddressType>().map_err(unknown)
    });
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
    let sharers = either::<Vec<Value>>(
        given,
        ["subtract_fee_from_outputs", "subtractFeeFromOutputs"],
    )?;
    let payee = |address: &str| {
        let mut addresses = tx.output.iter().map(|o| address_of(&o.script_pubkey));
        addresses.position(|paid| paid.is_some() && paid == parse_address(address))
    };

    Ok(Options {
        subtract_from: fee_sharers(&sharers.unwrap_or_default(), tx.output.len(), payee)?,
        replaceable: field(given, "replaceable")?,
        add_inputs: member_or(given, "add_inputs", add_inputs)?,
        include_unsafe: member_or(given, "include_unsafe", false)?,
        confirmations: confirmations(given)?,
        change_script: change_address.map(|address| address.script_pubkey()),
        change_type: change_type.transpose()?,
        change_position: change_position.transpose()?,
        input_weights: input_weights(&member_or(given, "input_weights", Vec::new())?)?,
        solving_data: solving_data(&member_or(given, "solving_data", Map::new())?)?,
        max_weight: max_weight(field(given, "max_tx_weight")?)?,
        lock_inputs: either(given, ["lock_unspents", "lockUnspents"])?.unwrap_or(false),
        ..Options::new(read_fee(given)?)
    })
}

fn confirmations(given: &Map<String, Value>) -> RpcResult<RangeInclusive<u32>> {
    let least = member_or(given, "minconf", 0_i32)?;
    let most = member_or(given, "maxconf", i32::MAX)?;
    if least < 0 {
        Err(invalid("Negative minconf"))
    } else if most < least {
        let why = format!("maxconf can't be lower than minconf: {most} < {least}");
        Err(invalid(why))
    } else {
        Ok(least.cast_unsigned()..=most.cast_unsigned())
    }
}

/// The positions, among so many `outputs`, of those that share the fee. Each of `sharers` is a
/// position, or an address that `payee` finds.
pub fn fee_sharers(
    sharers: &[Value],
    outputs: usize,
    payee: impl Fn(&str) -> Option<usize>,
) -> RpcResult<Vec<usize>> {
    let fault = |why| {
        invalid(format!(
            "Invalid parameter 'subtract fee from output', {why}"
        ))
    };
    let mut shares = vec![false; outputs];
    for sharer in sharers {
        let position = match sharer {
            Value::Number(_) => i64::from_json(sharer, "position")?,
            Value::String(address) => payee(address)
                .ok_or_else(|| fault(format!("destination {address} not found in tx outputs")))?
                as i64,
            Value::Bool(_) => return Err(fault("invalid value type: bool".into())),
            other => return Err(fault(format!("invalid value type: {other}"))),
        };
        let why = match usize::try_from(position).map(|position| shares.get_mut(position)) {
            Err(_) => "negative position",
            Ok(None) => "position too large",
            Ok(Some(true)) => "duplicated position",
            Ok(Some(share)) => {
                *share = true;
                continue;
            }
        };
        return Err(fault(format!("{why}: {position}")));
    }
    Ok((0..outputs).filter(|position| shares[*position]).collect())
}

/// The fee that the options ask for.
pub fn read_fee(given: &Map<String, Value>) -> RpcResult<Fee> {
    for (name, kind) in [
        ("conf_target", Kind::Number),
        ("estimate_mode", Kind::String),
    ] {
        let member = Map::from_iter([(name.into(), field(given, name)?)]);
        check_fields(&member, &[optional(name, kind)])?;
    }
    let Some(per_kvb) = field::<Option<Amount>>(given, "feeRate")? else {
        return fee(|name| field(given, name));
    };
    if given.contains_key("fee_rate") {
        Err(invalid(
            "Cannot specify both fee_rate (sat/vB) and feeRate (BTC/kvB)",
        ))
    } else if given.contains_key("conf_target") {
        Err(target_and_rate("feeRate"))
    } else if given.contains_key("estimate_mode") {
        Err(invalid("Cannot specify both estimate_mode and feeRate"))
    } else {
        Ok(Fee::Rate(FeeRate::from_per_kvb(per_kvb)))
    }
}

fn target_and_rate(rate: &str) -> RpcError {
    invalid(format!(
        "Cannot specify both conf_target and {rate}. Please provide either a confirmation target \
         in blocks for automatic fee estimation, or an explicit fee rate."
    ))
}

/// Reads `fee_rate`, `conf_target` and `estimate_mode`, which `get` looks up.
pub fn fee(get: impl Fn(&str) -> RpcResult<Value>) -> RpcResult<Fee> {
    let (rate, target) = (get("fee_rate")?, get("conf_target")?);
    let mode = Option::<String>::from_json(&get("estimate_mode")?, "estimate_mode")?;
    let mode = mode.filter(|mode| !mode.eq_ignore_ascii_case("unset"));
    if rate.is_null() {
        let conservative = mode.map(|mode| is_conservative(Some(&mode))).transpose()?;
        let target = Option::from_json(&target, "conf_target")?
            .map(confirmation_target)
            .transpose()?;
        Ok(Fee::Estimate {
            target,
            conservative,
        })
    } else if !target.is_null() {
        Err(target_and_rate("fee_rate"))
    } else if mode.is_some() {
        Err(invalid("Cannot specify both estimate_mode and fee_rate"))
    } else {
        let per_kvb = Amount::from_sat(fixed_point(&rate, 3)?);
        Ok(Fee::Rate(FeeRate::from_per_kvb(per_kvb)))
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
    let list = |name| member_or::<Vec<String>>(given, name, Vec::new());
    let mut solved = HashMap::new();
    for text in list("scripts")? {
        let not_hex = |_| Code::InvalidAddressOrKey.with(format!("'{text}' is not hex"));
        let script = ScriptBuf::from_hex(&text).map_err(not_hex)?;
        solved.extend(InputSize::of_wrappers(&script));
    }
    let mut texts = list("descriptors")?;
    for text in list("pubkeys")? {
        texts.push(format!("combo({})", public_key(&text)?));
    }
    for text in texts {
        let unparsed = |why| invalid(format!("Unable to parse descriptor '{text}': {why}"));
        for descriptor in descriptor::parse(&text, false).map_err(unparsed)? {
            let size = descriptor.template().and_then(InputSize::of);
            solved.extend(descriptor.script(0).ok().zip(size));
        }
    }
    Ok(solved)
}

fn public_key(text: &str) -> RpcResult<PublicKey> {
    text.parse().map_err(|_| {
        let need = match hex::decode(text).map(|bytes| bytes.len()) {
            Err(_) => "be a hex string",
            Ok(33 | 65) => "be cryptographically valid.",
            Ok(_) => "have a length of either 33 or 65 bytes",
        };
        Code::InvalidAddressOrKey.with(format!("Pubkey \"{text}\" must {need}"))
    })
}

/// The weights of those `inputs` that state one.
pub fn stated_weights(inputs: &[Value]) -> RpcResult<BTreeMap<OutPoint, Weight>> {
    let stated = inputs.iter().filter(|input| !input["weight"].is_null());
    stated.map(input_weight).collect()
}

fn input_weights(inputs: &[Value]) -> RpcResult<BTreeMap<OutPoint, Weight>> {
    inputs.iter().map(input_weight).collect()
}

fn input_weight(input: &Value) -> RpcResult<(OutPoint, Weight)> {
    let outpoint = OutPoint::from_json(input, "inputs")?;
    let (least, most) = INPUT_WEIGHTS.into_inner();
    let weight = Option::<i64>::from_json(&input["weight"], "weight")?;
    let why = match weight.map(|weight| u64::try_from(weight).unwrap_or(0)) {
        None => "missing weight key".into(),
        Some(weight) if weight < least => format!("weight cannot be less than {least}"),
        Some(weight) if weight > most => {
            format!("weight cannot be greater than the maximum standard tx weight of {most}")
        }
        Some(weight) => return Ok((outpoint, Weight::from_wu(weight))),
    };
    Err(invalid(format!("Invalid parameter, {why}")))
}
