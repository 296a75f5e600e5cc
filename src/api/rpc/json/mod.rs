//! Blocks, transactions and scripts as Core writes them in JSON.

mod block;

use bitcoin::consensus::{Encodable, serialize};
use bitcoin::hashes::Hash;
use bitcoin::{Transaction, TxIn, Wtxid};
use serde_json::{Value, json};

pub use self::block::{Body, Prevouts, block_summary, float, header, target};
use crate::formats::amount::btc;
use crate::formats::script;
pub use crate::formats::script::{address_details, script_pubkey};

/// Adds the members of the object `more` to the object `base`.
pub fn extend(base: &mut Value, more: Value) {
    if let (Value::Object(base), Value::Object(more)) = (base, more) {
        base.extend(more);
    }
}

/// A transaction's bytes. With no inputs, rust-bitcoin adds the segwit marker, and Core does not.
fn transaction_bytes(tx: &Transaction) -> Vec<u8> {
    let mut bytes = serialize(tx);
    if tx.input.is_empty() {
        bytes.drain(4..6);
    }
    bytes
}

pub fn wtxid(tx: &Transaction) -> Wtxid {
    Wtxid::hash(&transaction_bytes(tx))
}

pub fn transaction_hex(tx: &Transaction) -> String {
    hex::encode(transaction_bytes(tx))
}

/// The consensus encoding of `value`, in hex.
pub fn encoded(value: &impl Encodable) -> Value {
    hex::encode(serialize(value)).into()
}

/// The answer of `decoderawtransaction`.
pub fn transaction(tx: &Transaction) -> Value {
    let size = transaction_bytes(tx).len();
    let weight = 3 * tx.base_size() + size;
    let inputs: Vec<_> = tx
        .input
        .iter()
        .map(|txin| input(txin, tx.is_coinbase()))
        .collect();
    let outputs = tx.output.iter().enumerate().map(|(n, output)| {
        json!({ "value": btc(output.value), "n": n, "scriptPubKey": script_pubkey(&output.script_pubkey) })
    });
    json!({
        "txid": tx.compute_txid(),
        "hash": wtxid(tx),
        "version": tx.version.0.cast_unsigned(),
        "size": size,
        "vsize": weight.div_ceil(4),
        "weight": weight,
        "locktime": tx.lock_time.to_consensus_u32(),
        "vin": inputs,
        "vout": outputs.collect::<Value>(),
    })
}

fn input(input: &TxIn, is_coinbase: bool) -> Value {
    let script = &input.script_sig;
    let mut json = if is_coinbase {
        json!({ "coinbase": script })
    } else {
        json!({
            "txid": input.previous_output.txid,
            "vout": input.previous_output.vout,
            "scriptSig": { "asm": script::asm(script, true), "hex": script },
        })
    };
    if !input.witness.is_empty() {
        json["txinwitness"] = input.witness.iter().map(hex::encode).collect();
    }
    json["sequence"] = input.sequence.0.into();
    json
}
