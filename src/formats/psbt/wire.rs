//! A PSBT's bytes, in base64.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bitcoin::VarInt;
use bitcoin::consensus::deserialize_partial;
use bitcoin::hashes::{Hash, hash160};

use super::check::{self, Verdict, WRONG_SIZE, require};
use super::fields::{Field, Fields, global, input, output};
use super::values::{put_sized, take_sized};
use super::{Psbt, PsbtError, is_final};
use crate::formats::transaction::{decode_extended, decode_legacy, encode_legacy};

const MAGIC: &[u8] = b"psbt\xff";

fn fault(why: &str) -> PsbtError {
    PsbtError(why.into())
}

fn read_map(bytes: &mut &[u8], check: fn(Field) -> Verdict) -> Result<Fields, PsbtError> {
    let mut next =
        || take_sized(bytes).ok_or_else(|| fault("The PSBT ends in the middle of a map"));
    let mut fields = Fields::default();
    while let whole @ [kind, key @ ..] = next()? {
        let has_type = deserialize_partial::<VarInt>(whole).is_ok();
        require(has_type, "A key has no valid type")?;
        require(fields.find(*kind, key).is_none(), "Duplicate Key")?;
        let value = next()?;
        check((*kind, key, value))?;
        fields.add(*kind, key, value);
    }
    Ok(fields)
}

fn write_map<'a>(bytes: &mut Vec<u8>, fields: impl Iterator<Item = Field<'a>>, order: &[u8]) {
    let mut fields: Vec<_> = fields.collect();
    // The sort is stable, and what is unknown comes last.
    fields.sort_by_key(|(kind, ..)| order.iter().position(|k| k == kind).unwrap_or(order.len()));
    for (kind, key, value) in fields {
        put_sized(bytes, &[&[kind], key].concat());
        put_sized(bytes, value);
    }
    bytes.push(0);
}

/// An input's fields, with those of each type in Core's order, so that it would write the same bytes.
pub fn in_order(fields: &Fields) -> Vec<Field<'_>> {
    let mut sorted: Vec<_> = fields.iter().collect();
    sorted.sort_by_cached_key(|&(kind, key, value)| match kind {
        input::PARTIAL_SIG => (kind, hash160::Hash::hash(key)[..].to_vec()),
        input::TAP_LEAF => (kind, value.to_vec()),
        // By the aggregate key and the leaf, which follow the participant's key.
        input::MUSIG_NONCE | input::MUSIG_SIG => (kind, key.iter().skip(33).copied().collect()),
        _ => (kind, Vec::new()),
    });
    sorted
}

impl Psbt {
    pub fn decode(text: &str) -> Result<Self, PsbtError> {
        let bytes = BASE64.decode(text).map_err(|_| fault("invalid base64"))?;
        let bytes = bytes.strip_prefix(MAGIC);
        let mut bytes = bytes.ok_or_else(|| fault("Invalid PSBT magic bytes"))?;
        let mut global = read_map(&mut bytes, check::global)?;
        let tx = global.get(global::UNSIGNED_TX);
        let tx = tx.ok_or_else(|| fault("No unsigned transaction was provided"))?;
        let tx = decode_legacy(tx).ok_or_else(|| fault(WRONG_SIZE))?;
        require(
            tx.input.iter().all(|input| input.script_sig.is_empty()),
            "Unsigned tx does not have empty scriptSigs and scriptWitnesses.",
        )?;
        global.retain(|kind| !matches!(kind, global::UNSIGNED_TX | global::VERSION));

        let mut inputs = Vec::new();
        for spent in tx.input.iter().map(|input| input.previous_output) {
            let mut fields = read_map(&mut bytes, check::input)?;
            if let Some(parent) = fields.get(input::NON_WITNESS_UTXO) {
                let parent = decode_extended(parent).ok_or_else(|| fault(WRONG_SIZE))?;
                let why = "Non-witness UTXO does not match outpoint hash";
                require(parent.compute_txid() == spent.txid, why)?;
                let why = "Input specifies output index that does not exist";
                require((spent.vout as usize) < parent.output.len(), why)?;
                // Its witnesses prove nothing, so Core leaves them out.
                fields.set(input::NON_WITNESS_UTXO, encode_legacy(&parent));
            }
            inputs.push(fields);
        }
        let outputs = (tx.output.iter()).map(|_| read_map(&mut bytes, check::output));
        let outputs = outputs.collect::<Result<_, _>>()?;
        require(bytes.is_empty(), "extra data after PSBT")?;
        Ok(Self {
            tx,
            global,
            inputs,
            outputs,
        })
    }

    pub fn encode(&self) -> String {
        let mut bytes = MAGIC.to_vec();
        let tx = encode_legacy(&self.tx);
        let all = self
            .global
            .iter()
            .chain([(global::UNSIGNED_TX, &[][..], &*tx)]);
        write_map(&mut bytes, all, global::ORDER);
        for fields in &self.inputs {
            let is_final = is_final(fields);
            let is_needed = |(kind, ..): &Field| !(is_final && input::serves_signing(*kind));
            let needed = in_order(fields).into_iter().filter(is_needed);
            write_map(&mut bytes, needed, input::ORDER);
        }
        for fields in &self.outputs {
            write_map(&mut bytes, fields.iter(), output::ORDER);
        }
        BASE64.encode(bytes)
    }
}
