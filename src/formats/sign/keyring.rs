//! What a signer has: private keys, and the solutions of scripts.

use std::borrow::Cow;
use std::collections::HashMap;

use bitcoin::hashes::{Hash, hash160};
use bitcoin::key::{Parity, TweakedPublicKey};
use bitcoin::secp256k1::SecretKey;
use bitcoin::{PrivateKey, PublicKey, Script, ScriptBuf, XOnlyPublicKey};

use crate::formats::descriptor::{Descriptor, SECP, Solution};

pub trait Keyring {
    fn solution(&self, script: &Script) -> Option<Solution>;

    /// The keys that may sign for `script`, whose input lists the public keys in `named`.
    fn secrets(&self, script: &Script, named: &[&[u8]]) -> Cow<'_, Secrets>;
}

/// Private keys, by the hash of the public key as a script would have it: in full, or x-only.
#[derive(Clone, Default)]
pub struct Secrets(HashMap<hash160::Hash, (PublicKey, SecretKey)>);

impl Secrets {
    pub(super) fn get(&self, hash: hash160::Hash) -> Option<(PublicKey, SecretKey)> {
        self.0.get(&hash).copied()
    }

    pub(super) fn of(&self, key: &[u8]) -> Option<SecretKey> {
        self.get(hash160::Hash::hash(key)).map(|(_, secret)| secret)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Extend<PrivateKey> for Secrets {
    fn extend<I: IntoIterator<Item = PrivateKey>>(&mut self, keys: I) {
        for key in keys {
            let public = key.public_key(&SECP);
            let x_only = XOnlyPublicKey::from(public.inner).serialize();
            for spelling in [&public.to_bytes()[..], &x_only] {
                (self.0).insert(hash160::Hash::hash(spelling), (public, key.inner));
            }
        }
    }
}

/// The redeem script and the witness script behind an output's script.
pub type InnerScripts = (Option<ScriptBuf>, Option<ScriptBuf>);

/// Keys and scripts that a caller has listed.
#[derive(Default)]
pub struct Listed {
    pub secrets: Secrets,
    pub scripts: HashMap<ScriptBuf, InnerScripts>,
}

impl Keyring for Listed {
    fn solution(&self, script: &Script) -> Option<Solution> {
        let (redeem_script, witness_script) = self.scripts.get(script)?.clone();
        Some(Solution {
            redeem_script,
            witness_script,
            ..Solution::default()
        })
    }

    fn secrets(&self, _: &Script, _: &[&[u8]]) -> Cow<'_, Secrets> {
        Cow::Borrowed(&self.secrets)
    }
}

/// A set of descriptors, such as a wallet's.
pub trait Descriptors {
    /// The descriptors that have `script`, each with its index there.
    fn having(&self, script: &Script) -> Vec<(&Descriptor, u32)>;
}

impl<D: Descriptors> Keyring for D {
    fn solution(&self, script: &Script) -> Option<Solution> {
        let mut having = self.having(script).into_iter();
        having.find_map(|(descriptor, index)| descriptor.solution(index))
    }

    /// A key also signs for a script of no descriptor here, if one has a script of that key alone.
    fn secrets(&self, script: &Script, named: &[&[u8]]) -> Cow<'_, Secrets> {
        let of = |script: &Script| {
            let having = self.having(script).into_iter();
            having.flat_map(|(descriptor, index)| descriptor.secrets(index))
        };
        let mut secrets = Secrets::default();
        secrets.extend(of(script));
        for key in named {
            if secrets.of(key).is_none() {
                secrets.extend(single_key_scripts(key).iter().flat_map(|script| of(script)));
            }
        }
        Cow::Owned(secrets)
    }
}

/// The usual scripts of one key, which may be x-only.
fn single_key_scripts(key: &[u8]) -> Vec<ScriptBuf> {
    let keys = match XOnlyPublicKey::from_slice(key) {
        Ok(key) => Vec::from([Parity::Even, Parity::Odd].map(|y| key.public_key(y).into())),
        Err(_) => Vec::from_iter(PublicKey::from_slice(key)),
    };
    let mut scripts = Vec::new();
    for key in &keys {
        scripts.push(ScriptBuf::new_p2pk(key));
        scripts.push(ScriptBuf::new_p2pkh(&key.pubkey_hash()));
        if let Ok(hash) = key.wpubkey_hash() {
            let segwit = ScriptBuf::new_p2wpkh(&hash);
            scripts.extend([segwit.to_p2sh(), segwit]);
        }
    }
    if let Some(key) = keys.first().map(|key| XOnlyPublicKey::from(key.inner)) {
        let untweaked = TweakedPublicKey::dangerous_assume_tweaked(key);
        scripts.push(ScriptBuf::new_p2tr(&SECP, key, None));
        scripts.push(ScriptBuf::new_p2tr_tweaked(untweaked));
    }
    scripts
}
