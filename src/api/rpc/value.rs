//! Typed values out of JSON, with the errors that Core gives for each.

use bitcoin::opcodes::all::OP_NOP10;
use bitcoin::script::Instruction;
use bitcoin::{
    Address, Amount, BlockHash, Network, NetworkKind, OutPoint, PrivateKey, Script, Transaction,
    Txid,
};
use secureprune_bitcoin::MAX_SCRIPT_SIZE;
use serde_json::{Map, Value};

use super::error::{Code, RpcError, RpcResult};
use super::method::Param;
use crate::formats::amount::fixed_point;
use crate::formats::json::Hex;
use crate::formats::psbt::Psbt;
use crate::formats::transaction::{decode_extended, decode_legacy};
use crate::formats::wif;

const MAX_PUSH_BYTES: usize = 520;

/// A type that a parameter can be read as. `name` is the parameter's, for errors.
pub trait FromJson: Sized {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self>;
}

/// The member `name` of `object`, where a missing one reads as null.
pub fn field<T: FromJson>(object: &Map<String, Value>, name: &str) -> RpcResult<T> {
    T::from_json(object.get(name).unwrap_or(&Value::Null), name)
}

/// Refuses an object with other members than the `known` ones, as Core's `RPCTypeCheckObj` does.
pub fn check_fields(object: &Map<String, Value>, known: &[Param]) -> RpcResult<()> {
    check_types(object, known)?;
    let is_unknown = |key: &&String| !known.iter().any(|field| field.is_called(key));
    match object.keys().find(is_unknown) {
        Some(key) => Err(Code::Type.with(format!("Unexpected key {key}"))),
        None => Ok(()),
    }
}

/// Checks the `known` members of an object that may have others.
pub fn check_types(object: &Map<String, Value>, known: &[Param]) -> RpcResult<()> {
    for field in known {
        let (name, expected) = (field.name(), field.kind.name());
        match object.get(name).filter(|value| !value.is_null()) {
            None if field.required => return Err(Code::Type.with(format!("Missing {name}"))),
            Some(value) if !field.kind.admits(value) => {
                return Err(Code::Type.with(format!(
                    "JSON value of type {} for field {name} is not of expected type {expected}",
                    type_name(value)
                )));
            }
            _ => {}
        }
    }
    Ok(())
}

fn type_name(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "bool",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

pub fn wrong_type(value: &Value, expected: &str) -> RpcError {
    let actual = type_name(value);
    Code::Type.with(format!(
        "JSON value of type {actual} is not of expected type {expected}"
    ))
}

fn text(value: &Value) -> RpcResult<&str> {
    value.as_str().ok_or_else(|| wrong_type(value, "string"))
}

impl FromJson for Value {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        Ok(value.clone())
    }
}

impl FromJson for bool {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        value.as_bool().ok_or_else(|| wrong_type(value, "bool"))
    }
}

impl FromJson for String {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        text(value).map(Into::into)
    }
}

impl FromJson for Map<String, Value> {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        value
            .as_object()
            .cloned()
            .ok_or_else(|| wrong_type(value, "object"))
    }
}

impl<T: FromJson> FromJson for Option<T> {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        (!value.is_null())
            .then(|| T::from_json(value, name))
            .transpose()
    }
}

impl<T: FromJson> FromJson for Vec<T> {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let items = value.as_array().ok_or_else(|| wrong_type(value, "array"))?;
        items.iter().map(|item| T::from_json(item, name)).collect()
    }
}

macro_rules! integers {
    ($($integer:ty)*) => {$(
        impl FromJson for $integer {
            fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
                let number = value.as_number().ok_or_else(|| wrong_type(value, "number"))?;
                number.as_str().parse().map_err(|_| Code::Misc.with("JSON integer out of range"))
            }
        }
    )*};
}
integers!(i32 i64 u32 u64 usize);

impl FromJson for Amount {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        Ok(Self::from_sat(fixed_point(value, 8)?))
    }
}

fn not_hex(name: &str, text: &str) -> RpcError {
    Code::InvalidParameter.with(format!("{name} must be hexadecimal string (not '{text}')"))
}

fn hash<T: std::str::FromStr>(value: &Value, name: &str) -> RpcResult<T> {
    let text = text(value)?;
    text.parse().map_err(|_| match text.len() {
        64 => not_hex(name, text),
        length => Code::InvalidParameter.with(format!(
            "{name} must be of length 64 (not {length}, for '{text}')"
        )),
    })
}

impl FromJson for Txid {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        hash(value, name)
    }
}

impl FromJson for BlockHash {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        hash(value, name)
    }
}

/// At least one byte, written in hex.
impl FromJson for Hex {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let text = text(value)?;
        let bytes = hex::decode(text).ok().filter(|bytes| !bytes.is_empty());
        bytes.map(Self).ok_or_else(|| not_hex(name, text))
    }
}

/// Written `{"txid": …, "vout": …}`.
impl FromJson for OutPoint {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let object = Map::from_json(value, name)?;
        let txid = field(&object, "txid")?;
        let invalid = |why| Code::InvalidParameter.with(format!("Invalid parameter, {why}"));
        if !value["vout"].is_number() {
            return Err(invalid("missing vout key"));
        }
        let vout = u32::try_from(field::<i32>(&object, "vout")?);
        Ok(Self {
            txid,
            vout: vout.map_err(|_| invalid("vout cannot be negative"))?,
        })
    }
}

/// The regtest address that `text` spells.
pub fn parse_address(text: &str) -> Option<Address> {
    text.parse::<Address<_>>()
        .ok()?
        .require_network(Network::Regtest)
        .ok()
}

impl FromJson for Address {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        let text = text(value)?;
        parse_address(text).ok_or_else(|| {
            Code::InvalidAddressOrKey.with(format!("Invalid Bitcoin address: {text}"))
        })
    }
}

/// In the wallet import format, for a test network.
impl FromJson for PrivateKey {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        let key = wif::decode(text(value)?);
        let key = key.filter(|key| key.network == NetworkKind::Test);
        key.ok_or_else(|| Code::InvalidAddressOrKey.with("Invalid private key"))
    }
}

impl FromJson for Psbt {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        let psbt = Self::decode(text(value)?);
        psbt.map_err(|why| Code::Deserialization.with(format!("TX decode failed {why}")))
    }
}

/// A transaction that is meant to be valid, and so has inputs.
impl FromJson for Transaction {
    fn from_json(value: &Value, _: &str) -> RpcResult<Self> {
        decode_transaction(text(value)?, Some(true)).map_err(|_| {
            Code::Deserialization.with("TX decode failed. Make sure the tx has at least one input.")
        })
    }
}

/// Decodes a transaction that may have no inputs, whose count then looks like the segwit marker.
/// `is_witness` says which reading to try; without it the more plausible of the two is taken.
pub fn decode_transaction(text: &str, is_witness: Option<bool>) -> RpcResult<Transaction> {
    let bytes = hex::decode(text).unwrap_or_default();
    let extended = (is_witness != Some(false)).then(|| decode_extended(&bytes));
    let legacy = (is_witness != Some(true)).then(|| decode_legacy(&bytes));
    [extended, legacy]
        .into_iter()
        .flatten()
        .flatten()
        .min_by_key(|tx| !has_sane_scripts(tx))
        .ok_or_else(|| Code::Deserialization.with("TX decode failed"))
}

fn has_sane_scripts(tx: &Transaction) -> bool {
    let inputs = tx
        .input
        .iter()
        .filter(|_| !tx.is_coinbase())
        .map(|input| &input.script_sig);
    let mut scripts = inputs.chain(tx.output.iter().map(|output| &output.script_pubkey));
    scripts.all(|script| is_well_formed(script))
}

/// Whether the script is of a size and has only opcodes that could ever run.
pub fn is_well_formed(script: &Script) -> bool {
    script.len() <= MAX_SCRIPT_SIZE
        && script.instructions().all(|part| match part {
            Ok(Instruction::PushBytes(push)) => push.len() <= MAX_PUSH_BYTES,
            Ok(Instruction::Op(op)) => op.to_u8() <= OP_NOP10.to_u8(),
            Err(_) => false,
        })
}
