//! The keys of a descriptor, at one index of its range.

use bitcoin::bip32::{ChildNumber, KeySource, Xpriv, Xpub};
use bitcoin::{NetworkKind, PrivateKey, PublicKey};
use miniscript::descriptor::{DescriptorSecretKey, SinglePubKey, Wildcard};
use miniscript::{
    DefiniteDescriptorKey, DescriptorPublicKey, MiniscriptKey, ToPublicKey, TranslateErr,
    TranslatePk, Translator, translate_hash_clone,
};

use super::{DescriptorError, SECP, Template, invalid};

/// Where the key at `index` comes from.
pub(super) fn origin(key: &DescriptorPublicKey, index: u32) -> Result<KeySource, DescriptorError> {
    let path = key.full_derivation_path().unwrap_or_default();
    let path = match key {
        DescriptorPublicKey::XPub(xkey) if key.has_wildcard() => {
            path.child(step(xkey.wildcard, index)?)
        }
        _ => path,
    };
    Ok((key.master_fingerprint(), path))
}

fn step(wildcard: Wildcard, index: u32) -> Result<ChildNumber, DescriptorError> {
    let step = match wildcard {
        Wildcard::Hardened => ChildNumber::from_hardened_idx(index),
        _ => ChildNumber::from_normal_idx(index),
    };
    step.map_err(invalid)
}

/// A key of a descriptor, derived as far as its wildcard.
#[derive(Clone)]
pub(super) enum Key {
    Fixed(PublicKey, Option<PrivateKey>),
    Ranged(Xpub, Option<Xpriv>, Wildcard),
    /// A hardened step follows a public key.
    Underivable,
}

impl Key {
    pub(super) fn new(
        public: &DescriptorPublicKey,
        secret: Option<&DescriptorSecretKey>,
    ) -> Result<Self, DescriptorError> {
        let regtest = |network| match network {
            NetworkKind::Test => Ok(()),
            NetworkKind::Main => Err(DescriptorError::Network),
        };
        let (xpub, xpriv, wildcard) = match (public, secret) {
            (_, Some(DescriptorSecretKey::Single(single))) => {
                regtest(single.key.network)?;
                return Ok(Self::Fixed(single.key.public_key(&SECP), Some(single.key)));
            }
            (_, Some(DescriptorSecretKey::XPrv(key))) => {
                let xpriv = key
                    .xkey
                    .derive_priv(&SECP, &key.derivation_path)
                    .map_err(invalid)?;
                (Xpub::from_priv(&SECP, &xpriv), Some(xpriv), key.wildcard)
            }
            (DescriptorPublicKey::Single(single), _) => {
                let key = match single.key {
                    SinglePubKey::FullKey(key) => key,
                    SinglePubKey::XOnly(key) => key.to_public_key(),
                };
                return Ok(Self::Fixed(key, None));
            }
            (DescriptorPublicKey::XPub(key), _) => {
                regtest(key.xkey.network)?;
                let Ok(xpub) = key.xkey.derive_pub(&SECP, &key.derivation_path) else {
                    return Ok(Self::Underivable);
                };
                (xpub, None, key.wildcard)
            }
            (DescriptorPublicKey::MultiXPub(_), _) => return Err(DescriptorError::Multipath),
        };
        regtest(xpub.network)?;
        Ok(match wildcard {
            Wildcard::None => Self::Fixed(xpub.public_key.into(), xpriv.map(Xpriv::to_priv)),
            _ => Self::Ranged(xpub, xpriv, wildcard),
        })
    }

    pub(super) fn has_secret(&self) -> bool {
        matches!(self, Self::Fixed(_, Some(_)) | Self::Ranged(_, Some(_), _))
    }

    pub(super) fn public(&self, index: u32) -> Result<PublicKey, DescriptorError> {
        match self {
            Self::Fixed(key, _) => Ok(*key),
            Self::Ranged(xpub, _, Wildcard::Unhardened) => {
                let child = xpub.ckd_pub(&SECP, step(Wildcard::Unhardened, index)?);
                Ok(child.map_err(invalid)?.public_key.into())
            }
            _ => Ok(self.secret(index)?.public_key(&SECP)),
        }
    }

    pub(super) fn secret(&self, index: u32) -> Result<PrivateKey, DescriptorError> {
        match self {
            Self::Fixed(_, Some(key)) => Ok(*key),
            Self::Ranged(_, Some(xpriv), wildcard) => {
                let child = xpriv.derive_priv(&SECP, &[step(*wildcard, index)?]);
                Ok(child.map_err(invalid)?.to_priv())
            }
            _ => Err(DescriptorError::NeedsSecret),
        }
    }
}

/// `template` with each key replaced by `map`'s answer.
pub(super) fn translate<Key: ToPublicKey + SameHashes>(
    template: &Template,
    map: impl Fn(&DescriptorPublicKey) -> Result<Key, DescriptorError>,
) -> Result<miniscript::Descriptor<Key>, DescriptorError> {
    struct Map<F>(F);
    impl<Key: SameHashes, F> Translator<DescriptorPublicKey, Key, DescriptorError> for Map<F>
    where
        F: Fn(&DescriptorPublicKey) -> Result<Key, DescriptorError>,
    {
        fn pk(&mut self, key: &DescriptorPublicKey) -> Result<Key, DescriptorError> {
            self.0(key)
        }
        translate_hash_clone!(DescriptorPublicKey, Key, DescriptorError);
    }
    template
        .translate_pk(&mut Map(map))
        .map_err(|error| match error {
            TranslateErr::TranslatorErr(error) => error,
            TranslateErr::OuterError(error) => invalid(error),
        })
}

/// A key type whose descriptors hold hashes in the same types as the template's.
pub(super) trait SameHashes:
    MiniscriptKey<
        Sha256 = bitcoin::hashes::sha256::Hash,
        Hash256 = miniscript::hash256::Hash,
        Ripemd160 = bitcoin::hashes::ripemd160::Hash,
        Hash160 = bitcoin::hashes::hash160::Hash,
    >
{
}

impl SameHashes for PublicKey {}
impl SameHashes for DefiniteDescriptorKey {}
