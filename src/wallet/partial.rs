//! An input of a raw transaction that is not fully signed: what is worth keeping of it.

use std::collections::BTreeMap;

use bitcoin::script::{Builder, Instruction, PushBytes};
use bitcoin::secp256k1::{self, Message};
use bitcoin::sighash::SighashCache;
use bitcoin::{PublicKey, Script, ScriptBuf, Transaction, TxIn, TxOut, Witness, ecdsa, psbt};

use crate::formats::descriptor::SECP;
use crate::formats::script::{ScriptKind, classify};

/// The scripts of an input, as far as they are known, and its good signatures for a multisig.
pub(super) struct Partial<'a> {
    spent: &'a TxOut,
    redeem_script: Option<ScriptBuf>,
    witness_script: Option<ScriptBuf>,
    signatures: BTreeMap<secp256k1::PublicKey, ecdsa::Signature>,
}

impl<'a> Partial<'a> {
    /// Reads the input at `position`, of which the wallet knows what `described` says.
    pub fn of(
        tx: &Transaction,
        position: usize,
        spent: &'a TxOut,
        described: &psbt::Input,
    ) -> Self {
        let input = &tx.input[position];
        let items = Vec::from_iter(pushes(&input.script_sig));
        let shown = (items.last().map(|last| Script::from_bytes(last)))
            .filter(|script| script.to_p2sh() == spent.script_pubkey);
        let redeem_script = described.redeem_script.as_deref().or(shown);
        let program = redeem_script.unwrap_or(&spent.script_pubkey);
        let shown = (input.witness.last().map(Script::from_bytes))
            .filter(|script| script.to_p2wsh() == *program);
        let mut partial = Self {
            spent,
            redeem_script: redeem_script.map(Into::into),
            witness_script: (described.witness_script.as_deref().or(shown)).map(Into::into),
            signatures: BTreeMap::new(),
        };
        let keys = partial.multisig().map_or_else(Vec::new, |(_, keys)| keys);
        let mut hashes = SighashCache::new(tx);
        let items = items.into_iter().chain(&input.witness);
        let signatures = items.filter_map(|item| ecdsa::Signature::from_slice(item).ok());
        for signature in signatures.take(keys.len()) {
            let (script, kind) = (partial.script(), signature.sighash_type);
            let message = if partial.witness_script.is_some() {
                let hash = hashes.p2wsh_signature_hash(position, script, spent.value, kind);
                hash.ok().map(Message::from)
            } else {
                let hash = hashes.legacy_signature_hash(position, script, kind.to_u32());
                hash.ok().map(Message::from)
            };
            let has_signed = |key: &&secp256k1::PublicKey| {
                message.is_some_and(|m| SECP.verify_ecdsa(&m, &signature.signature, key).is_ok())
            };
            let signers = keys.iter().filter(has_signed);
            (partial.signatures).extend(signers.map(|key| (*key, signature)));
        }
        partial
    }

    /// The innermost script that is known.
    fn script(&self) -> &Script {
        let inner = self.witness_script.as_ref().or(self.redeem_script.as_ref());
        inner.unwrap_or(&self.spent.script_pubkey)
    }

    /// How many signatures it takes, and from which keys.
    fn multisig(&self) -> Option<(usize, Vec<secp256k1::PublicKey>)> {
        let ScriptKind::Multisig { required, .. } = classify(self.script()) else {
            return None;
        };
        let keys = pushes(self.script()).filter_map(|key| PublicKey::from_slice(key).ok());
        Some((required, keys.map(|key| key.inner).collect()))
    }

    /// Makes `input` anew from its scripts, its good signatures and those in `signed`.
    pub fn write(mut self, signed: &psbt::Input, input: &mut TxIn) {
        for (key, signature) in &signed.partial_sigs {
            self.signatures.entry(key.inner).or_insert(*signature);
        }
        let mut stack = Vec::new();
        if let Some((required, keys)) = self.multisig() {
            let signatures = keys.iter().filter_map(|key| self.signatures.get(key));
            stack.push(Vec::new());
            stack.extend(signatures.take(required).map(|sig| sig.to_vec()));
            stack.resize(required + 1, Vec::new());
        }
        if let Some(script) = self.witness_script {
            stack.push(script.into_bytes());
            input.witness = Witness::from_slice(&std::mem::take(&mut stack));
        } else if !self.spent.script_pubkey.is_p2tr() {
            input.witness.clear();
        }
        stack.extend(self.redeem_script.map(ScriptBuf::into_bytes));
        let items = stack.iter();
        input.script_sig = items
            .filter_map(|item| <&PushBytes>::try_from(item.as_slice()).ok())
            .fold(Builder::new(), Builder::push_slice)
            .into_script();
    }
}

fn pushes(script: &Script) -> impl Iterator<Item = &[u8]> {
    let parts = script.instructions().flatten();
    parts.filter_map(|part| match part {
        Instruction::PushBytes(bytes) => Some(bytes.as_bytes()),
        Instruction::Op(_) => None,
    })
}
