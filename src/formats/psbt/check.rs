//! The rules for each type of field (BIP174, BIP371 and BIP373).

use bitcoin::consensus::deserialize;
use bitcoin::secp256k1::PublicKey;
use bitcoin::{TxOut, Witness};

use super::fields::{Field, PROPRIETARY, global, input, output};
use super::{PsbtError, values};
use crate::formats::script::is_signature;

pub(super) type Verdict = Result<(), PsbtError>;

const KEY: usize = 33;
const HASH: usize = 32;
const MAX_TREE_DEPTH: u8 = 128;
pub(super) const WRONG_SIZE: &str = "Size of value was not the stated size";

pub(super) fn require(holds: bool, why: &str) -> Verdict {
    holds.then_some(()).ok_or_else(|| PsbtError(why.into()))
}

fn only_type(key: &[u8]) -> Verdict {
    require(key.is_empty(), "A key is more than its one byte type")
}

fn fixed(key: &[u8], value: &[u8], size: usize) -> Verdict {
    only_type(key)?;
    require(value.len() == size, WRONG_SIZE)
}

fn is_key(bytes: &[u8]) -> bool {
    PublicKey::from_slice(bytes).is_ok()
}

fn origin(key: &[u8], value: &[u8]) -> Verdict {
    require(is_key(key), "Invalid pubkey")?;
    let origin = values::read_origin(value);
    require(origin.is_some(), "Invalid length for HD key path")
}

fn tap_origin(map: &str, key: &[u8], value: &[u8]) -> Verdict {
    let why = |what| format!("{map} Taproot BIP32 keypath {what}");
    require(key.len() == HASH, &why("key is not at 33 bytes"))?;
    let origin = values::read_tap_origin(value);
    require(origin.is_some(), &why("has an invalid length"))
}

fn tap_signature(value: &[u8]) -> Verdict {
    let why = "Input Taproot signature is not 64 or 65 bytes";
    require(matches!(value.len(), 64 | 65), why)
}

fn musig_keys(map: &str, key: &[u8], value: &[u8]) -> Verdict {
    let why = |what| format!("{map} musig2 {what}");
    let wrong_size = why("participants pubkeys aggregate key is not 34 bytes");
    require(key.len() == KEY, &wrong_size)?;
    require(is_key(key), &why("aggregate pubkey is invalid"))?;
    let are_keys = value.chunks_exact(KEY).all(is_key);
    require(are_keys, &why("participant pubkey is invalid"))?;
    let wrong_size = why("participants pubkeys value size is not a multiple of 33");
    require(value.len().is_multiple_of(KEY), &wrong_size)
}

/// A participant's key, the aggregate key, and perhaps a leaf's hash.
fn musig_signer(what: &str, key: &[u8]) -> Verdict {
    let why = format!("Input musig2 {what} key is not expected size of 67 or 99 bytes");
    require([2 * KEY, 2 * KEY + HASH].contains(&key.len()), &why)?;
    let (participant, aggregate) = (&key[..KEY], &key[KEY..2 * KEY]);
    require(is_key(aggregate), "musig2 aggregate pubkey is invalid")?;
    require(is_key(participant), "musig2 participant pubkey is invalid")
}

fn proprietary(key: &[u8]) -> Verdict {
    let parts = values::read_proprietary(key);
    require(parts.is_some(), "A proprietary key is cut short")
}

/// Whether leaves at these depths, from the left, make up a whole binary tree.
fn is_whole_tree(depths: impl Iterator<Item = u8>) -> bool {
    // The depths of the finished subtrees that still lack their right sibling.
    let mut open = Vec::new();
    for mut depth in depths {
        if depth > MAX_TREE_DEPTH || open.last().is_some_and(|last| *last > depth || *last == 0) {
            return false;
        }
        while open.pop_if(|last| *last == depth).is_some() {
            depth -= 1;
        }
        open.push(depth);
    }
    open == [0]
}

/// The transactions are checked where they are read.
pub(super) fn global((kind, key, value): Field) -> Verdict {
    match kind {
        global::UNSIGNED_TX => only_type(key),
        global::XPUB => {
            let why = "Size of key was not the expected size for the type global xpub";
            require(key.len() == 78, why)?;
            origin(&key[key.len() - KEY..], value)
        }
        global::VERSION => {
            fixed(key, value, 4)?;
            let why = "Unsupported version number: only version 0 is read";
            require(value == [0; 4], why)
        }
        PROPRIETARY => proprietary(key),
        _ => Ok(()),
    }
}

pub(super) fn input((kind, key, value): Field) -> Verdict {
    use input::*;
    let hash = |size| require(key.len() == size, "A preimage's hash has the wrong size");
    match kind {
        NON_WITNESS_UTXO | REDEEM_SCRIPT | WITNESS_SCRIPT | FINAL_SCRIPT_SIG => only_type(key),
        WITNESS_UTXO => {
            only_type(key).and(require(deserialize::<TxOut>(value).is_ok(), WRONG_SIZE))
        }
        FINAL_WITNESS => {
            only_type(key).and(require(deserialize::<Witness>(value).is_ok(), WRONG_SIZE))
        }
        PARTIAL_SIG => {
            require(is_key(key), "Invalid pubkey")?;
            require(is_signature(value), "Signature is not a valid encoding")
        }
        SIGHASH => fixed(key, value, 4),
        ORIGIN => origin(key, value),
        RIPEMD160 | HASH160 => hash(20),
        SHA256 | HASH256 => hash(HASH),
        TAP_KEY_SIG => only_type(key).and(tap_signature(value)),
        TAP_SCRIPT_SIG => {
            let why = "Input Taproot script signature key is not 65 bytes";
            require(key.len() == 2 * HASH, why).and(tap_signature(value))
        }
        TAP_LEAF => {
            let why = "Input Taproot leaf script key's control block size is not valid";
            require(key.len() > HASH && key.len() % HASH == 1, why)?;
            let why = "Input Taproot leaf script must be at least 1 byte";
            require(!value.is_empty(), why)
        }
        TAP_ORIGIN => tap_origin("Input", key, value),
        TAP_INTERNAL_KEY | TAP_MERKLE_ROOT => fixed(key, value, HASH),
        MUSIG_KEYS => musig_keys("Input", key, value),
        MUSIG_NONCE => {
            musig_signer("pubnonce", key)?;
            let why = "Input musig2 pubnonce value is not 66 bytes";
            require(value.len() == 2 * KEY, why)
        }
        MUSIG_SIG => musig_signer("partial sig", key).and(require(value.len() == HASH, WRONG_SIZE)),
        PROPRIETARY => proprietary(key),
        _ => Ok(()),
    }
}

pub(super) fn output((kind, key, value): Field) -> Verdict {
    use output::*;
    match kind {
        REDEEM_SCRIPT | WITNESS_SCRIPT => only_type(key),
        ORIGIN => origin(key, value),
        TAP_INTERNAL_KEY => fixed(key, value, HASH),
        TAP_TREE => {
            only_type(key)?;
            require(!value.is_empty(), "Output Taproot tree must not be empty")?;
            let leaves = values::read_tree(value).unwrap_or_default();
            let why = "Output Taproot tree has a leaf with an invalid leaf version";
            require(leaves.iter().all(|(_, version, _)| version & 1 == 0), why)?;
            let is_whole = is_whole_tree(leaves.iter().map(|(depth, ..)| *depth));
            require(is_whole, "Output Taproot tree is malformed")
        }
        TAP_ORIGIN => tap_origin("Output", key, value),
        MUSIG_KEYS => musig_keys("Output", key, value),
        PROPRIETARY => proprietary(key),
        _ => Ok(()),
    }
}
