//! The bytes of a transaction that may have no inputs yet, whose count then looks like the segwit
//! marker.

use bitcoin::consensus::{Decodable, deserialize, serialize};
use bitcoin::{Transaction, absolute};

/// rust-bitcoin takes the segwit marker before no inputs at all, and Core does not. Core takes a
/// marker of zero as a transaction with neither inputs nor outputs.
pub fn decode_extended(bytes: &[u8]) -> Option<Transaction> {
    let spending = deserialize(bytes)
        .ok()
        .filter(|tx: &Transaction| !tx.input.is_empty());
    spending.or_else(|| decode_legacy(bytes).filter(|t| t.input.is_empty() && t.output.is_empty()))
}

/// Reads the form without witnesses.
pub fn decode_legacy(mut bytes: &[u8]) -> Option<Transaction> {
    let tx = Transaction {
        version: Decodable::consensus_decode(&mut bytes).ok()?,
        input: Decodable::consensus_decode(&mut bytes).ok()?,
        output: Decodable::consensus_decode(&mut bytes).ok()?,
        lock_time: absolute::LockTime::consensus_decode(&mut bytes).ok()?,
    };
    bytes.is_empty().then_some(tx)
}

/// Writes the form without witnesses.
pub fn encode_legacy(tx: &Transaction) -> Vec<u8> {
    let parts = [
        serialize(&tx.version),
        serialize(&tx.input),
        serialize(&tx.output),
        serialize(&tx.lock_time),
    ];
    parts.concat()
}
