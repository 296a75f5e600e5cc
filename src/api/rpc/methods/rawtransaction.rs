//! Making and reading transactions and scripts, which needs no chain.

use std::collections::HashSet;

use bitcoin::absolute::LockTime;
use bitcoin::hashes::Hash;
use bitcoin::opcodes::{Class, ClassifyContext};
use bitcoin::script::{Instruction, PushBytesBuf};
use bitcoin::transaction::Version;
use bitcoin::{
    Address, Amount, Network, OutPoint, Script, ScriptBuf, Sequence, Transaction, TxIn, TxOut,
    WPubkeyHash,
};
use secureprune_bitcoin::is_coin;

use crate::api::rpc::json::{self, DecodedTx};
use crate::api::rpc::method::Param;
use crate::api::rpc::prelude::*;
use crate::api::rpc::value::is_well_formed;
use crate::formats::script::{ScriptInfo, ScriptType};

/// The parameters that describe a new transaction.
pub(super) const PARTS: &[Param] = &[
    required("inputs", Kind::Array),
    required("outputs", Kind::Any),
    optional("locktime", Kind::Number),
    optional("replaceable", Kind::Bool),
    optional("version", Kind::Number),
];

pub const METHODS: &[Method] = &[
    Method {
        name: "createrawtransaction",
        params: PARTS,
        about: "An unsigned transaction, in hex. Each input is {\"txid\", \"vout\", \"sequence\"}, \
                and each output {address: amount} or {\"data\": hex}.",
        run: &createrawtransaction,
    },
    Method {
        name: "decoderawtransaction",
        params: &[
            required("hexstring", Kind::String),
            optional("iswitness", Kind::Bool),
        ],
        about: "The fields of a transaction that is given in hex.",
        run: &decoderawtransaction,
    },
    Method {
        name: "decodescript",
        params: &[required("hexstring", Kind::String)],
        about: "A script's type and assembly text, and the P2SH and segwit addresses that wrap it.",
        run: &decodescript,
    },
];

fn invalid(why: &str) -> RpcError {
    Code::InvalidParameter.with(format!("Invalid parameter, {why}"))
}

fn createrawtransaction(_: &Context, params: Params) -> RpcResult<Hex> {
    Ok(json::transaction_hex(&unsigned(
        &params,
        params.get("replaceable")?,
    )?))
}

/// The transaction that the parameters `inputs`, `outputs`, `locktime` and `version` describe.
pub fn unsigned(params: &Params, replaceable: Option<bool>) -> RpcResult<Transaction> {
    build(
        &params.get_or("inputs", Vec::new())?,
        &params.get("outputs")?,
        params.get("locktime")?,
        replaceable,
        params.get("version")?,
    )
}

/// An unsigned transaction, from its parts as a caller gives them.
pub fn build(
    inputs: &[Value],
    paid: &Value,
    lock_time: Option<i64>,
    replaceable: Option<bool>,
    version: Option<u32>,
) -> RpcResult<Transaction> {
    let lock_time = u32::try_from(lock_time.unwrap_or(0));
    let lock_time = lock_time.map_err(|_| invalid("locktime out of range"))?;
    let version = version.unwrap_or(2);
    if !(1..=3).contains(&version) {
        return Err(invalid("version out of range(1~3)"));
    }
    let sequence = match (replaceable, lock_time) {
        (None | Some(true), _) => Sequence::ENABLE_RBF_NO_LOCKTIME,
        (Some(false), 0) => Sequence::MAX,
        (Some(false), _) => Sequence::ENABLE_LOCKTIME_NO_RBF,
    };
    let tx = Transaction {
        version: Version(version.cast_signed()),
        lock_time: LockTime::from_consensus(lock_time),
        input: inputs
            .iter()
            .map(|json| input(json, sequence))
            .collect::<RpcResult<_>>()?,
        output: outputs(paid)?,
    };
    if replaceable == Some(true) && !tx.input.is_empty() && !tx.is_explicitly_rbf() {
        return Err(Code::InvalidParameter.with(
            "Invalid parameter combination: Sequence number(s) contradict replaceable option",
        ));
    }
    Ok(tx)
}

fn input(json: &Value, mut sequence: Sequence) -> RpcResult<TxIn> {
    let previous_output = OutPoint::from_json(json, "inputs")?;
    if json["sequence"].is_number() {
        let given = u32::try_from(i64::from_json(&json["sequence"], "sequence")?);
        sequence = Sequence(given.map_err(|_| invalid("sequence number is out of range"))?);
    }
    Ok(TxIn {
        previous_output,
        sequence,
        ..TxIn::default()
    })
}

/// Reads outputs: an object of `address: amount` and `"data": hex`, or an array of one-key objects.
pub fn outputs(json: &Value) -> RpcResult<Vec<TxOut>> {
    let pairs: Vec<(String, Value)> = match json {
        Value::Null => return Err(invalid("output argument must be non-null")),
        Value::Object(pairs) => pairs.clone().into_iter().collect(),
        list => Vec::from_json(list, "outputs")?
            .into_iter()
            .map(only_pair)
            .collect::<RpcResult<_>>()?,
    };
    let mut seen = HashSet::new();
    let mut outputs = Vec::new();
    for (key, value) in pairs {
        if key == "data" {
            if !seen.insert(None) {
                return Err(invalid("duplicate key: data"));
            }
            let digits = value.as_number().map(|digits| digits.as_str().into());
            let Hex(data) = Hex::from_json(&digits.unwrap_or(value), "Data")?;
            let data = PushBytesBuf::try_from(data).map_err(|_| invalid("data is too long"))?;
            outputs.push(TxOut {
                value: Amount::ZERO,
                script_pubkey: ScriptBuf::new_op_return(data),
            });
        } else {
            let value = Amount::from_json(&value, &key)?;
            let script_pubkey =
                Address::from_json(&key.as_str().into(), "outputs")?.script_pubkey();
            if !seen.insert(Some(script_pubkey.clone())) {
                return Err(invalid(&format!("duplicated address: {key}")));
            }
            outputs.push(TxOut {
                value,
                script_pubkey,
            });
        }
    }
    Ok(outputs)
}

fn only_pair(json: Value) -> RpcResult<(String, Value)> {
    let Value::Object(object) = json else {
        return Err(invalid("key-value pair not an object as expected"));
    };
    let mut pairs = object.into_iter();
    let only = pairs.next().filter(|_| pairs.len() == 0);
    only.ok_or_else(|| invalid("key-value pair must contain exactly one key"))
}

fn decoderawtransaction(_: &Context, params: Params) -> RpcResult<DecodedTx> {
    let hex: String = params.get("hexstring")?;
    let tx = decode_transaction(&hex, params.get("iswitness")?)?;
    Ok(DecodedTx::of(&tx))
}

#[derive(Serialize)]
struct DecodedScript {
    #[serde(flatten)]
    info: ScriptInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    p2sh: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    segwit: Option<SegwitForm>,
}

#[derive(Serialize)]
struct SegwitForm {
    #[serde(flatten)]
    info: ScriptInfo,
    #[serde(rename = "p2sh-segwit")]
    wrapped: Address,
}

fn decodescript(_: &Context, params: Params) -> RpcResult<DecodedScript> {
    let script = match params.get::<String>("hexstring")? {
        text if text.is_empty() => ScriptBuf::new(),
        text => Hex::from_json(&text.into(), "argument")?.0.into(),
    };
    let can_wrap = can_wrap(&script);
    Ok(DecodedScript {
        info: ScriptInfo::of(&script).without_hex(),
        p2sh: can_wrap.then(|| p2sh_address(&script)),
        segwit: segwit_form(&script).filter(|_| can_wrap),
    })
}

fn p2sh_address(script: &Script) -> Address {
    Address::p2sh_from_hash(script.script_hash(), Network::Regtest)
}

/// Whether `script` could serve as a redeem script, and is not meant for taproot.
fn can_wrap(script: &Script) -> bool {
    use ScriptType::{Anchor, Scripthash, WitnessUnknown, WitnessV1Taproot};
    let is_for_tapscript = |part| match part {
        Instruction::Op(op) => op.classify(ClassifyContext::TapScript) == Class::SuccessOp,
        Instruction::PushBytes(_) => false,
    };
    let kind = ScriptType::of(script);
    !matches!(
        kind,
        Anchor | Scripthash | WitnessUnknown | WitnessV1Taproot
    ) && is_coin(script)
        && is_well_formed(script)
        && !script.instructions().flatten().any(is_for_tapscript)
}

/// The segwit output with the same conditions as `script`.
fn segwit_form(script: &Script) -> Option<SegwitForm> {
    let parts = Vec::from_iter(script.instructions().flatten());
    let mut pushes = parts
        .iter()
        .filter_map(|p| Some(p.push_bytes()?.as_bytes()));
    let key_hash = match ScriptType::of(script) {
        ScriptType::Pubkey => Some(WPubkeyHash::hash(pushes.find(|key| key.len() == 33)?)),
        ScriptType::Pubkeyhash => Some(WPubkeyHash::from_slice(pushes.next()?).ok()?),
        ScriptType::Multisig if pushes.all(|key| key.len() <= 33) => None,
        ScriptType::Nonstandard => None,
        _ => return None,
    };
    let (info, program) = match key_hash.map(|hash| ScriptBuf::new_p2wpkh(&hash)) {
        Some(program) => (ScriptInfo::of(&program), program),
        None => (ScriptInfo::of_p2wsh(script), script.to_p2wsh()),
    };
    Some(SegwitForm {
        info,
        wrapped: p2sh_address(&program),
    })
}
