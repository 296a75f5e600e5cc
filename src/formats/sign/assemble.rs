//! Putting an input's script and witness together from the signatures in its fields.

use std::collections::BTreeMap;

use bitcoin::hashes::{Hash, hash160};
use bitcoin::script::{Builder, PushBytes};
use bitcoin::{ScriptBuf, Sequence, TapLeafHash, Transaction, Witness, absolute, relative};
use miniscript::Tap;
use serde::Serialize;

use super::layers::{Inner, Layers, Lock, Signer, leaves, miniscript};
use super::satisfy::satisfy;
use crate::formats::json::Hex;
use crate::formats::psbt::{Fields, input};

type Stack<'a> = Vec<&'a [u8]>;

/// As long as the signatures that are made here, at most.
const MOCK_ECDSA: &[u8] = &[0; 71];
const MOCK_SCHNORR: &[u8] = &[0; 64];

/// An input's script and witness. Nothing has checked the signatures in them.
pub(super) struct Assembled {
    pub script_sig: ScriptBuf,
    pub witness: Witness,
    /// If not, they have the scripts and, for a multisig, the signatures so far.
    pub is_whole: bool,
}

/// What an input lacks, by the hashes of keys and scripts.
#[derive(Default, Serialize)]
pub struct Missing {
    #[serde(rename = "pubkeys", skip_serializing_if = "Vec::is_empty")]
    keys: Vec<hash160::Hash>,
    #[serde(rename = "redeemscript", skip_serializing_if = "Option::is_none")]
    redeem_script: Option<Hex>,
    #[serde(rename = "witnessscript", skip_serializing_if = "Option::is_none")]
    witness_script: Option<Hex>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    signatures: Vec<hash160::Hash>,
}

impl Missing {
    /// Whether nothing can be named, as for taproot or a script of an unknown form.
    pub fn is_nothing(&self) -> bool {
        let has_scripts = self.redeem_script.is_none() && self.witness_script.is_none();
        has_scripts && self.keys.is_empty() && self.signatures.is_empty()
    }

    pub fn is_only_signatures(&self) -> bool {
        self.keys.is_empty() && !self.signatures.is_empty()
    }
}

/// What one input has to satisfy its script with.
pub(super) struct Parts<'a> {
    tx: &'a Transaction,
    sequence: Sequence,
    fields: &'a Fields,
    /// The keys that the fields name, for scripts that have only a hash.
    keys: BTreeMap<hash160::Hash, &'a [u8]>,
    /// Whether to make up signatures of the right size for those that are missing.
    pretends: bool,
}

impl<'a> Parts<'a> {
    pub fn new(tx: &'a Transaction, position: usize, fields: &'a Fields) -> Self {
        let named = [input::PARTIAL_SIG, input::ORIGIN, input::TAP_ORIGIN];
        let named = named.into_iter().flat_map(|kind| fields.all(kind));
        let signed = (fields.all(input::TAP_SCRIPT_SIG)).filter_map(|(name, _)| name.get(..32));
        let keys = named.map(|(key, _)| key).chain(signed);
        Self {
            tx,
            sequence: tx.input[position].sequence,
            fields,
            keys: keys.map(|key| (Hash::hash(key), key)).collect(),
            pretends: false,
        }
    }

    /// As if everyone had signed, and every time lock had passed.
    pub fn pretending(self) -> Self {
        Self {
            pretends: true,
            ..self
        }
    }

    pub fn assemble(&self, layers: &Layers) -> Assembled {
        let (mut stack, is_whole) = match &layers.inner {
            Inner::Ecdsa(script) => self.unlock(&Lock::of(script, layers.is_segwit)),
            Inner::Taproot(_) => whole_or_nothing(self.unlock_taproot()),
            Inner::NoRedeemScript(_) | Inner::NoWitnessScript(_) => (Vec::new(), false),
            Inner::Unknown => (Vec::new(), true),
        };
        stack.extend(layers.witness_script.iter().map(|script| script.as_bytes()));
        let witness = match layers.is_segwit {
            true => Witness::from_slice(&std::mem::take(&mut stack)),
            false => Witness::new(),
        };
        stack.extend(layers.redeem_script.iter().map(|script| script.as_bytes()));
        Assembled {
            script_sig: stack
                .iter()
                .fold(Builder::new(), |s, i| push(s, i))
                .into_script(),
            witness,
            is_whole,
        }
    }

    pub fn missing(&self, layers: &Layers) -> Missing {
        let mut missing = Missing::default();
        match &layers.inner {
            Inner::NoRedeemScript(hash) => missing.redeem_script = Some(Hex::of(hash)),
            Inner::NoWitnessScript(hash) => missing.witness_script = Some(Hex::of(hash)),
            Inner::Ecdsa(script) => {
                for signer in Lock::of(script, layers.is_segwit).signers() {
                    let key = match &signer {
                        Signer::Shown(key) => Some(key.as_slice()),
                        Signer::Hashed(hash) => self.key(hash),
                    };
                    match key.map(|key| self.signature(key, None)) {
                        None => missing.keys.push(signer.hash()),
                        Some(None) => missing.signatures.push(signer.hash()),
                        Some(Some(_)) => {}
                    }
                }
            }
            Inner::Taproot(_) | Inner::Unknown => {}
        }
        missing
    }

    /// By this key: for a `leaf` of a taproot tree, or else ECDSA.
    pub fn signature(&self, key: &[u8], leaf: Option<TapLeafHash>) -> Option<&'a [u8]> {
        match leaf {
            Some(leaf) => (self.fields).find(input::TAP_SCRIPT_SIG, &[key, &leaf[..]].concat()),
            None => {
                (self.fields.find(input::PARTIAL_SIG, key)).or(self.pretends.then_some(MOCK_ECDSA))
            }
        }
    }

    pub fn key(&self, hash: &hash160::Hash) -> Option<&'a [u8]> {
        self.keys.get(hash).copied()
    }

    pub fn preimage(&self, kind: u8, hash: &[u8]) -> Option<&'a [u8]> {
        self.fields.find(kind, hash)
    }

    pub fn is_older(&self, wait: relative::LockTime) -> bool {
        let applies = self.tx.version.0.cast_unsigned() >= 2;
        self.pretends || applies && wait.is_implied_by_sequence(self.sequence)
    }

    pub fn is_after(&self, time: absolute::LockTime) -> bool {
        let applies = self.sequence.enables_absolute_lock_time();
        self.pretends || applies && time.is_implied_by(self.tx.lock_time)
    }

    /// The stack, and whether it is whole.
    fn unlock(&self, lock: &Lock) -> (Stack<'a>, bool) {
        let signature = |key: &[u8]| self.signature(key, None);
        whole_or_nothing(match lock {
            Lock::Multisig(required, keys) => {
                // `OP_CHECKMULTISIG` takes one item too many.
                let mut stack = vec![&[][..]];
                stack.extend(keys.iter().filter_map(|key| signature(key)).take(*required));
                let is_whole = stack.len() > *required;
                stack.resize(required + 1, &[]);
                return (stack, is_whole);
            }
            Lock::Key(key) => signature(key).map(|signature| vec![signature]),
            Lock::KeyHash(hash) => (self.key(hash)).and_then(|k| Some(vec![signature(k)?, k])),
            Lock::Legacy(script) => satisfy(script, None, self),
            Lock::Segwit(script) => satisfy(script, None, self),
            Lock::Unknown => None,
        })
    }

    /// By the key if that has signed, and otherwise by the leaf with the smallest witness.
    fn unlock_taproot(&self) -> Option<Stack<'a>> {
        let given = self.fields.get(input::TAP_KEY_SIG);
        if let Some(signature) = given.or(self.pretends.then_some(MOCK_SCHNORR)) {
            return Some(vec![signature]);
        }
        let stacks = leaves(self.fields).filter_map(|(control_block, script, leaf)| {
            let mut stack = satisfy(&miniscript::<Tap>(script)?, Some(leaf), self)?;
            stack.extend([script.as_bytes(), control_block]);
            Some(stack)
        });
        stacks.min_by_key(|stack| Witness::from_slice(stack).size())
    }
}

fn whole_or_nothing(stack: Option<Stack<'_>>) -> (Stack<'_>, bool) {
    stack.map_or((Vec::new(), false), |stack| (stack, true))
}

/// In the shortest form, as policy demands.
fn push(script: Builder, item: &[u8]) -> Builder {
    match (item, <&PushBytes>::try_from(item)) {
        ([number @ 1..=16], _) => script.push_int((*number).into()),
        ([0x81], _) => script.push_int(-1),
        (_, Ok(bytes)) => script.push_slice(bytes),
        (_, Err(_)) => script,
    }
}
