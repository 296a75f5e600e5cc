//! Partially signed transactions of version 0 (BIP174).
//!
//! Each map is kept as the bytes that it came in. rust-bitcoin's `Psbt` is not used: it refuses
//! some that Core takes, lets faulty MuSig2 fields pass, and compresses keys that were not.

mod check;
mod describe;
mod fields;
pub mod values;
mod wire;

use std::collections::HashSet;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Witness, WitnessVersion};
use bitcoin::{absolute::LockTime, transaction::Version};
use rand::Rng;
use rand::seq::SliceRandom;

pub use describe::{describe_input, describe_output};
pub use fields::{Fields, PROPRIETARY, global, input, output};
pub use wire::in_order;

use super::transaction::{decode_legacy, encode_legacy};

/// Why a text is no PSBT.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct PsbtError(String);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Psbt {
    /// Its inputs have no scripts and no witnesses.
    pub tx: Transaction,
    /// All but the transaction and the version.
    pub global: Fields,
    /// One for each of the transaction's.
    pub inputs: Vec<Fields>,
    pub outputs: Vec<Fields>,
}

/// The script and the witness of an input that is final.
fn final_parts(fields: &Fields) -> (&Script, Witness) {
    let script = fields.get(input::FINAL_SCRIPT_SIG).unwrap_or_default();
    let witness = (fields.get(input::FINAL_WITNESS)).and_then(|bytes| deserialize(bytes).ok());
    (Script::from_bytes(script), witness.unwrap_or_default())
}

/// Whether an input has its final script or witness, be they valid or not.
pub fn is_final(fields: &Fields) -> bool {
    let (script, witness) = final_parts(fields);
    !script.is_empty() || !witness.is_empty()
}

/// The hash type that an input asks its signers for.
pub fn sighash_type(fields: &Fields) -> Option<u32> {
    deserialize(fields.get(input::SIGHASH)?).ok()
}

/// The transaction whose output an input spends.
pub fn parent(fields: &Fields) -> Option<Transaction> {
    decode_legacy(fields.get(input::NON_WITNESS_UTXO)?)
}

pub fn set_parent(fields: &mut Fields, parent: &Transaction) {
    fields.set(input::NON_WITNESS_UTXO, encode_legacy(parent));
}

/// The output that an input says it spends, which no txid vouches for.
pub fn witness_utxo(fields: &Fields) -> Option<TxOut> {
    deserialize(fields.get(input::WITNESS_UTXO)?).ok()
}

pub fn set_witness_utxo(fields: &mut Fields, spent: &TxOut) {
    fields.set(input::WITNESS_UTXO, serialize(spent));
}

impl Psbt {
    /// A blank PSBT of `tx`, whose signatures are dropped.
    pub fn new(mut tx: Transaction) -> Self {
        for input in &mut tx.input {
            (input.script_sig, input.witness) = (ScriptBuf::new(), Witness::new());
        }
        Self {
            global: Fields::default(),
            inputs: vec![Fields::default(); tx.input.len()],
            outputs: vec![Fields::default(); tx.output.len()],
            tx,
        }
    }

    /// The output that each input spends, where the PSBT says.
    pub fn spent(&self) -> Vec<Option<TxOut>> {
        let spent = |(fields, input): (&Fields, &TxIn)| match parent(fields) {
            Some(parent) => (parent.output.into_iter()).nth(input.previous_output.vout as usize),
            None => witness_utxo(fields),
        };
        self.inputs.iter().zip(&self.tx.input).map(spent).collect()
    }

    /// The transaction with whatever final scripts and witnesses there are.
    pub fn extract(&self) -> Transaction {
        let mut tx = self.tx.clone();
        for (input, fields) in tx.input.iter_mut().zip(&self.inputs) {
            let (script, witness) = final_parts(fields);
            (input.script_sig, input.witness) = (script.into(), witness);
        }
        tx
    }

    /// Drops the inputs' whole transactions if no signer needs them. That takes taproot throughout,
    /// with signatures that cover every amount.
    pub fn drop_needless_parents(&mut self) {
        let covers_all = |fields: &Fields| {
            let version = witness_utxo(fields).and_then(|o| o.script_pubkey.witness_version());
            version.is_some_and(|version| version != WitnessVersion::V0)
                && sighash_type(fields).is_none_or(|sighash| sighash & 0x80 == 0)
        };
        if self.inputs.iter().all(covers_all) {
            for fields in &mut self.inputs {
                fields.retain(|kind| kind != input::NON_WITNESS_UTXO);
            }
        }
    }

    /// Adds what only `other` has. `None` if that is of another transaction.
    pub fn combine(mut self, other: &Self) -> Option<Self> {
        self.global.merge(&other.global);
        let own = self.inputs.iter_mut().chain(&mut self.outputs);
        for (own, others) in own.zip(other.inputs.iter().chain(&other.outputs)) {
            own.merge(others);
        }
        (self.tx == other.tx).then_some(self)
    }

    /// One PSBT with the inputs and outputs of all the `parts`, shuffled, and without the
    /// signatures that this spoils. Fails with a coin that would be spent twice.
    pub fn join(parts: Vec<Self>, random: &mut impl Rng) -> Result<Self, OutPoint> {
        use input::*;
        let (mut global, mut inputs, mut outputs) = (Fields::default(), Vec::new(), Vec::new());
        let (mut version, mut lock_time) = (1, u32::MAX);
        for part in parts {
            version = version.max(part.tx.version.0.cast_unsigned());
            lock_time = lock_time.min(part.tx.lock_time.to_consensus_u32());
            global.merge(&part.global);
            inputs.extend(part.tx.input.into_iter().zip(part.inputs));
            outputs.extend(part.tx.output.into_iter().zip(part.outputs));
        }
        let mut seen = HashSet::new();
        for (input, fields) in &mut inputs {
            if !seen.insert(input.previous_output) {
                return Err(input.previous_output);
            }
            let ecdsa = [PARTIAL_SIG, FINAL_SCRIPT_SIG, FINAL_WITNESS];
            let schnorr = [TAP_KEY_SIG, TAP_SCRIPT_SIG, MUSIG_NONCE, MUSIG_SIG];
            fields.retain(|kind| !ecdsa.contains(&kind) && !schnorr.contains(&kind));
        }
        inputs.shuffle(random);
        outputs.shuffle(random);
        let (input, inputs) = inputs.into_iter().unzip();
        let (output, outputs) = outputs.into_iter().unzip();
        let tx = Transaction {
            version: Version(version.cast_signed()),
            lock_time: LockTime::from_consensus(lock_time),
            input,
            output,
        };
        Ok(Self {
            tx,
            global,
            inputs,
            outputs,
        })
    }
}
