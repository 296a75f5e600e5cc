//! One map of a PSBT, and the types of its keys.

use std::collections::BTreeMap;

/// Of any map.
pub const PROPRIETARY: u8 = 0xfc;

/// The types in the map of the whole PSBT.
pub mod global {
    pub const UNSIGNED_TX: u8 = 0x00;
    pub const XPUB: u8 = 0x01;
    pub const VERSION: u8 = 0xfb;

    /// The known types, in the order in which Core writes them.
    pub const ORDER: &[u8] = &[UNSIGNED_TX, XPUB, VERSION, super::PROPRIETARY];
}

/// The types in an input's map.
pub mod input {
    pub const NON_WITNESS_UTXO: u8 = 0x00;
    pub const WITNESS_UTXO: u8 = 0x01;
    pub const PARTIAL_SIG: u8 = 0x02;
    pub const SIGHASH: u8 = 0x03;
    pub const REDEEM_SCRIPT: u8 = 0x04;
    pub const WITNESS_SCRIPT: u8 = 0x05;
    pub const ORIGIN: u8 = 0x06;
    pub const FINAL_SCRIPT_SIG: u8 = 0x07;
    pub const FINAL_WITNESS: u8 = 0x08;
    pub const RIPEMD160: u8 = 0x0a;
    pub const SHA256: u8 = 0x0b;
    pub const HASH160: u8 = 0x0c;
    pub const HASH256: u8 = 0x0d;
    pub const TAP_KEY_SIG: u8 = 0x13;
    pub const TAP_SCRIPT_SIG: u8 = 0x14;
    pub const TAP_LEAF: u8 = 0x15;
    pub const TAP_ORIGIN: u8 = 0x16;
    pub const TAP_INTERNAL_KEY: u8 = 0x17;
    pub const TAP_MERKLE_ROOT: u8 = 0x18;
    pub const MUSIG_KEYS: u8 = 0x1a;
    pub const MUSIG_NONCE: u8 = 0x1b;
    pub const MUSIG_SIG: u8 = 0x1c;

    /// The known types, in the order in which Core writes them.
    #[rustfmt::skip]
    pub const ORDER: &[u8] = &[
        NON_WITNESS_UTXO, WITNESS_UTXO, PARTIAL_SIG, SIGHASH, REDEEM_SCRIPT, WITNESS_SCRIPT, ORIGIN,
        RIPEMD160, SHA256, HASH160, HASH256, TAP_KEY_SIG, TAP_SCRIPT_SIG, TAP_LEAF, TAP_ORIGIN,
        TAP_INTERNAL_KEY, TAP_MERKLE_ROOT, MUSIG_KEYS, MUSIG_NONCE, MUSIG_SIG, FINAL_SCRIPT_SIG,
        FINAL_WITNESS, super::PROPRIETARY,
    ];

    /// Whether a field of this type is of no use once the input is final.
    pub fn serves_signing(kind: u8) -> bool {
        let lasts = matches!(
            kind,
            NON_WITNESS_UTXO | WITNESS_UTXO | FINAL_SCRIPT_SIG | FINAL_WITNESS | super::PROPRIETARY
        );
        !lasts && ORDER.contains(&kind)
    }
}

/// The types in an output's map.
pub mod output {
    pub const REDEEM_SCRIPT: u8 = 0x00;
    pub const WITNESS_SCRIPT: u8 = 0x01;
    pub const ORIGIN: u8 = 0x02;
    pub const TAP_INTERNAL_KEY: u8 = 0x05;
    pub const TAP_TREE: u8 = 0x06;
    pub const TAP_ORIGIN: u8 = 0x07;
    pub const MUSIG_KEYS: u8 = 0x08;

    /// The known types, in the order in which Core writes them.
    #[rustfmt::skip]
    pub const ORDER: &[u8] = &[
        REDEEM_SCRIPT, WITNESS_SCRIPT, ORIGIN, super::PROPRIETARY, TAP_INTERNAL_KEY, TAP_TREE,
        TAP_ORIGIN, MUSIG_KEYS,
    ];
}

/// A field: its type, the rest of its key, and its value. Every known type fits the key's first byte.
pub type Field<'a> = (u8, &'a [u8], &'a [u8]);

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Fields(BTreeMap<u8, BTreeMap<Vec<u8>, Vec<u8>>>);

impl Fields {
    /// The value of a type that has no more to its key.
    pub fn get(&self, kind: u8) -> Option<&[u8]> {
        self.find(kind, &[])
    }

    pub fn find(&self, kind: u8, key: &[u8]) -> Option<&[u8]> {
        self.0.get(&kind)?.get(key).map(Vec::as_slice)
    }

    /// The keys and values of one type.
    pub fn all(&self, kind: u8) -> impl Iterator<Item = (&[u8], &[u8])> {
        let pairs = self.0.get(&kind).into_iter().flatten();
        pairs.map(|(key, value)| (key.as_slice(), value.as_slice()))
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        let of_kind = |&kind| self.all(kind).map(move |(key, value)| (kind, key, value));
        self.0.keys().flat_map(of_kind)
    }

    /// Adds a field, unless there is one with this key.
    pub fn add(&mut self, kind: u8, key: &[u8], value: impl Into<Vec<u8>>) {
        let pairs = self.0.entry(kind).or_default();
        pairs.entry(key.into()).or_insert_with(|| value.into());
    }

    /// Adds or replaces the value of a type that has no more to its key.
    pub fn set(&mut self, kind: u8, value: impl Into<Vec<u8>>) {
        self.0.insert(kind, [(Vec::new(), value.into())].into());
    }

    /// Keeps only the types that `is_kept`.
    pub fn retain(&mut self, is_kept: impl Fn(u8) -> bool) {
        self.0.retain(|kind, _| is_kept(*kind));
    }

    /// Adds the fields of `other` that this lacks.
    pub fn merge(&mut self, other: &Self) {
        for (kind, key, value) in other.iter() {
            self.add(kind, key, value);
        }
    }
}
