//! One descriptor of a wallet, and one of its scripts.

use std::collections::BTreeMap;
use std::ops::Range;

use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::{PrivateKey, ScriptBuf};
use serde::{Deserialize, Serialize};

use super::records::Secret;
use crate::base::disk::StoreError;
use crate::formats::descriptor::{self, Definite, Descriptor, DescriptorError, InputSize, SECP};
use crate::wallet::WalletError;

/// A descriptor in a wallet.
pub struct Keychain {
    /// It has no private keys while the wallet is locked.
    pub descriptor: Descriptor,
    /// The descriptor without its private keys.
    pub public_text: String,
    pub(in crate::wallet) input_size: Option<InputSize>,
    /// When its keys were made: earlier blocks are not searched for history.
    pub timestamp: u64,
    /// New addresses of its type come from it.
    pub active: bool,
    /// It is for change.
    pub internal: bool,
    /// The indexes that are watched.
    pub range: Range<u32>,
    /// The first index that is neither handed out nor seen in use.
    pub next: u32,
    pub(super) secret: Option<Secret>,
    /// How it was imported. A `combo` is kept as one keychain for each of its script types.
    pub(super) came_alone: bool,
    pub(super) came_in_combo: bool,
    /// In an encrypted wallet, for a range of hardened steps: the stored descriptor of each index.
    pub(super) derived: Option<BTreeMap<u32, Descriptor>>,
}

/// An extended key as a descriptor was given it, before any steps.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct HdKey {
    pub xpub: Xpub,
    pub has_private: bool,
}

impl Keychain {
    /// The descriptors that it was imported as, each with whether that is active.
    pub fn sources(&self, private: bool) -> impl Iterator<Item = (String, bool)> + use<> {
        let text = match private {
            true => self.descriptor.private_text(),
            false => self.public_text.clone(),
        };
        let key = text.rsplit('(').next().and_then(|t| t.split(')').next());
        let combo = key.filter(|_| self.came_in_combo);
        let combo = combo.map(|key| (descriptor::with_checksum(&format!("combo({key})")), false));
        let alone = self.came_alone.then_some((text, self.active));
        alone.into_iter().chain(combo)
    }

    /// Whether the wallet has private keys for it, at hand or locked away.
    pub fn has_secrets(&self) -> bool {
        self.secret.is_some() || self.descriptor.has_secrets()
    }

    pub fn hd_keys(&self) -> Vec<HdKey> {
        match &self.secret {
            Some(secret) => secret.hd_keys.clone(),
            None => hd_keys(&self.descriptor),
        }
    }

    /// `None` also while the wallet is locked.
    pub fn xpriv(&self, xpub: &Xpub) -> Option<Xpriv> {
        let mut keys = extended_keys(&self.descriptor).into_iter();
        keys.find_map(|(public, private)| private.filter(|_| public == *xpub))
    }

    /// Whether it can make no more scripts until the wallet is unlocked.
    pub(super) fn is_capped(&self) -> bool {
        self.derived.is_some() && !self.descriptor.has_secrets()
    }

    pub(super) fn descriptor_for(&self, index: u32) -> &Descriptor {
        let derived = self.derived.as_ref().filter(|_| self.is_capped());
        (derived.and_then(|derived| derived.get(&index))).unwrap_or(&self.descriptor)
    }

    pub(super) fn script(&self, index: u32) -> Result<ScriptBuf, DescriptorError> {
        self.descriptor_for(index).script(index)
    }
}

/// What a wallet knows of one of its scripts.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub keychain: &'a Keychain,
    pub index: u32,
}

impl<'a> Owner<'a> {
    /// A descriptor that has the script at `index`, even while the wallet is locked.
    pub fn descriptor(&self) -> &'a Descriptor {
        self.keychain.descriptor_for(self.index)
    }

    /// How the script is spent, if that is known.
    pub fn definite(&self) -> Option<Definite> {
        self.descriptor().definite(self.index).ok().flatten()
    }

    /// The private keys that are at hand for the script.
    pub fn secrets(&self) -> impl Iterator<Item = PrivateKey> + use<'a> {
        self.keychain.descriptor.secrets(self.index)
    }
}

/// Reads a descriptor that the wallet has stored.
pub(super) fn parse_stored(text: &str) -> Result<Descriptor, WalletError> {
    let damaged = |_| StoreError::damaged("a wallet's keys file", "a descriptor is not single");
    let [descriptor] = descriptor::parse_stored(text)?
        .try_into()
        .map_err(damaged)?;
    Ok(descriptor)
}

pub(super) fn hd_keys(descriptor: &Descriptor) -> Vec<HdKey> {
    let describe = |(xpub, xpriv): (Xpub, Option<Xpriv>)| HdKey {
        xpub,
        has_private: xpriv.is_some(),
    };
    extended_keys(descriptor)
        .into_iter()
        .map(describe)
        .collect()
}

fn extended_keys(descriptor: &Descriptor) -> Vec<(Xpub, Option<Xpriv>)> {
    let read = |word: &str| match word.parse::<Xpriv>() {
        Ok(xpriv) => Some((Xpub::from_priv(&SECP, &xpriv), Some(xpriv))),
        Err(_) => Some((word.parse().ok()?, None)),
    };
    let text = descriptor.private_text();
    let words = text.split(|c: char| !c.is_ascii_alphanumeric());
    let keys = words.filter(|word| word.starts_with("tp"));
    keys.filter_map(read).collect()
}
