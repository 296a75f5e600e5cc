//! Making and reading transactions, which needs no chain.

use std::collections::HashSet;

use bitcoin::absolute::LockTime;
use bitcoin::script::PushBytesBuf;
use bitcoin::transaction::Version;
use bitcoin::{Address, Amount, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut};

use crate::api::rpc::json::{self, DecodedTx};
use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[
    Method {
        name: "createrawtransaction",
        params: &[
            required("inputs", Kind::Array),
            required("outputs", Kind::Any),
            optional("locktime", Kind::Number),
            optional("replaceable", Kind::Bool),
            optional("version", Kind::Number),
        ],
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
    let lock_time = u32::try_from(params.get_or("locktime", 0_i64)?);
    let lock_time = lock_time.map_err(|_| invalid("locktime out of range"))?;
    let version: u32 = params.get_or("version", 2)?;
    if !(1..=3).contains(&version) {
        return Err(invalid("version out of range(1~3)"));
    }
    let sequence = match (replaceable, lock_time) {
        (None | Some(true), _) => Sequence::ENABLE_RBF_NO_LOCKTIME,
        (Some(false), 0) => Sequence::MAX,
        (Some(false), _) => Sequence::ENABLE_LOCKTIME_NO_RBF,
    };
    let inputs: Vec<Value> = params.get_or("inputs", Vec::new())?;
    let tx = Transaction {
        version: Version(version.cast_signed()),
        lock_time: LockTime::from_consensus(lock_time),
        input: inputs
            .iter()
            .map(|json| input(json, sequence))
            .collect::<RpcResult<_>>()?,
        output: outputs(&params.get("outputs")?)?,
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
