//! Output descriptors as Core reads them: `miniscript`'s, and also `addr`, `raw` and `combo`,
//! hardened wildcards, and private keys with several paths.

use std::collections::HashMap;
use std::sync::LazyLock;

use bitcoin::bip32::{ChildNumber, KeySource, Xpriv, Xpub};
use bitcoin::secp256k1::{All, Secp256k1};
use bitcoin::{Address, Network, NetworkKind, PrivateKey, PublicKey, ScriptBuf};
use miniscript::descriptor::{
    DescriptorSecretKey, SinglePub, SinglePubKey, Wildcard, checksum::desc_checksum,
};
use miniscript::{
    DefiniteDescriptorKey, DescriptorPublicKey, ForEachKey, MiniscriptKey, ToPublicKey,
    TranslateErr, TranslatePk, Translator, translate_hash_clone,
};

/// The longest descriptor that is read.
const MAX_LENGTH: usize = 100_000;
/// The most paths that `<a;b;…>` may name.
const MAX_PATHS: usize = 100;

pub(super) static SECP: LazyLock<Secp256k1<All>> = LazyLock::new(Secp256k1::new);

type Template = miniscript::Descriptor<DescriptorPublicKey>;
/// A descriptor of one script, whose keys are plain and carry their origins.
pub type Definite = miniscript::Descriptor<DefiniteDescriptorKey>;

/// Why a descriptor cannot be used.
#[derive(Debug, Clone, thiserror::Error)]
pub enum DescriptorError {
    #[error("Missing checksum")]
    MissingChecksum,
    #[error("Multiple '#' symbols")]
    SeveralChecksums,
    #[error("Expected 8 character checksum, not {0} characters")]
    ChecksumLength(usize),
    #[error("Provided checksum '{given}' does not match computed checksum '{computed}'")]
    Checksum { given: String, computed: String },
    #[error("Invalid characters in payload")]
    Characters,
    #[error("The descriptor is longer than {MAX_LENGTH} characters")]
    TooLong,
    #[error("Multipath specifiers need the same number of paths, from 2 to {MAX_PATHS}")]
    Multipath,
    #[error("Address is not valid")]
    Address,
    #[error("Raw script is not hex")]
    Hex,
    #[error("A key in the descriptor is not valid on regtest: it belongs to the main network")]
    Network,
    #[error("Cannot derive script without private keys")]
    NeedsSecret,
    #[error("Invalid descriptor: {0}")]
    Invalid(String),
}

fn invalid(error: impl ToString) -> DescriptorError {
    DescriptorError::Invalid(error.to_string())
}

/// The checksum of a descriptor that has none yet.
pub fn checksum(body: &str) -> Result<String, DescriptorError> {
    desc_checksum(body).map_err(|_| DescriptorError::Characters)
}

/// Reads `text`. One with several paths gives a descriptor for each, and `combo` one for each of
/// its script types.
pub fn parse(text: &str, require_checksum: bool) -> Result<Vec<Descriptor>, DescriptorError> {
    let mut descriptors = Vec::new();
    for body in expand_paths(strip_checksum(text, require_checksum)?)? {
        let Some(key) = argument(&body, "combo") else {
            descriptors.push(Descriptor::new(body)?);
            continue;
        };
        descriptors.push(Descriptor::new(format!("pk({key})"))?);
        descriptors.push(Descriptor::new(format!("pkh({key})"))?);
        // An uncompressed key has no segwit forms.
        descriptors.extend(Descriptor::new(format!("wpkh({key})")));
        descriptors.extend(Descriptor::new(format!("sh(wpkh({key}))")));
    }
    Ok(descriptors)
}

fn strip_checksum(text: &str, required: bool) -> Result<&str, DescriptorError> {
    if text.len() > MAX_LENGTH {
        return Err(DescriptorError::TooLong);
    }
    match text.split_once('#') {
        None if required => Err(DescriptorError::MissingChecksum),
        None => checksum(text).map(|_| text),
        Some((_, given)) if given.contains('#') => Err(DescriptorError::SeveralChecksums),
        Some((_, given)) if given.len() != 8 => Err(DescriptorError::ChecksumLength(given.len())),
        Some((body, given)) => match checksum(body)? {
            computed if computed == given => Ok(body),
            computed => Err(DescriptorError::Checksum {
                given: given.into(),
                computed,
            }),
        },
    }
}

/// One text for each choice in the `<a;b>` of `body` (BIP389).
fn expand_paths(body: &str) -> Result<Vec<String>, DescriptorError> {
    let mut pieces = body.split('<');
    let mut texts = Vec::from_iter(pieces.next().map(String::from));
    for (position, piece) in pieces.enumerate() {
        let (choices, rest) = piece.split_once('>').ok_or(DescriptorError::Multipath)?;
        let choices: Vec<&str> = choices.split(';').collect();
        if position == 0 && choices.len() <= MAX_PATHS {
            texts = vec![texts.concat(); choices.len()];
        }
        if choices.len() < 2 || choices.len() != texts.len() {
            return Err(DescriptorError::Multipath);
        }
        for (text, choice) in texts.iter_mut().zip(choices) {
            text.extend([choice, rest]);
        }
    }
    Ok(texts)
}

/// What `function(…)` encloses.
fn argument<'a>(body: &'a str, function: &str) -> Option<&'a str> {
    body.strip_prefix(function)?
        .strip_prefix('(')?
        .strip_suffix(')')
}

fn with_checksum(body: &str) -> String {
    let checksum = checksum(body).expect("a parsed descriptor has only valid characters");
    format!("{body}#{checksum}")
}

/// In Core's spelling, which marks hardened steps with `h`.
fn print<Key: MiniscriptKey>(descriptor: &miniscript::Descriptor<Key>) -> String {
    with_checksum(&format!("{descriptor:#}").replace('\'', "h"))
}

/// One script, or one range of scripts.
#[derive(Clone)]
pub struct Descriptor {
    /// As it was given, private keys included.
    body: String,
    form: Form,
}

#[derive(Clone)]
enum Form {
    /// `addr` or `raw`: nothing is known of how to spend it.
    Script(ScriptBuf),
    Keys(Box<Template>, HashMap<DescriptorPublicKey, Key>),
}

impl Descriptor {
    fn new(body: String) -> Result<Self, DescriptorError> {
        let form = if let Some(address) = argument(&body, "addr") {
            let address = address.parse::<Address<_>>().ok();
            let address = address.and_then(|a| a.require_network(Network::Regtest).ok());
            Form::Script(address.ok_or(DescriptorError::Address)?.script_pubkey())
        } else if let Some(hex) = argument(&body, "raw") {
            Form::Script(ScriptBuf::from_hex(hex).map_err(|_| DescriptorError::Hex)?)
        } else {
            let (template, secrets) = Template::parse_descriptor(&SECP, &body).map_err(invalid)?;
            let mut named = Vec::new();
            template.for_each_key(|key| {
                named.push(key);
                true
            });
            let keys = named
                .into_iter()
                .map(|key| Ok((key.clone(), Key::new(key, secrets.get(key))?)));
            let keys = keys.collect::<Result<_, DescriptorError>>()?;
            Form::Keys(Box::new(template), keys)
        };
        Ok(Self { body, form })
    }

    /// The `miniscript` descriptor, unless this is `addr` or `raw`.
    pub fn template(&self) -> Option<&Template> {
        match &self.form {
            Form::Script(_) => None,
            Form::Keys(template, _) => Some(template),
        }
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        let keys = match &self.form {
            Form::Script(_) => None,
            Form::Keys(_, keys) => Some(keys.values()),
        };
        keys.into_iter().flatten()
    }

    pub fn is_ranged(&self) -> bool {
        self.template().is_some_and(Template::has_wildcard)
    }

    /// Whether it says how to spend its scripts, given the keys.
    pub fn is_solvable(&self) -> bool {
        self.template().is_some()
    }

    pub fn has_secrets(&self) -> bool {
        self.keys().any(Key::has_secret)
    }

    pub fn has_all_secrets(&self) -> bool {
        self.is_solvable() && self.keys().all(Key::has_secret)
    }

    /// With checksum and without private keys.
    pub fn public_text(&self) -> String {
        self.template().map_or_else(|| self.private_text(), print)
    }

    /// With checksum and whatever private keys it was given.
    pub fn private_text(&self) -> String {
        with_checksum(&self.body)
    }

    /// The text of this descriptor with the private keys of both it and `other`, which has the same
    /// public text.
    pub(super) fn merged_text(&self, other: &Self) -> String {
        let read = |d: &Self| Template::parse_descriptor(&SECP, &d.body).ok();
        match (read(self), read(other)) {
            (Some((template, mut secrets)), Some((_, more))) if !self.has_all_secrets() => {
                secrets.extend(more);
                template.to_string_with_secret(&secrets)
            }
            _ => self.private_text(),
        }
    }

    /// The descriptor of the script at `index` alone.
    pub fn text_at(&self, index: u32) -> Result<String, DescriptorError> {
        Ok(self
            .definite(index)?
            .as_ref()
            .map_or_else(|| self.private_text(), print))
    }

    /// The script at `index`, which means nothing unless the descriptor is ranged.
    pub fn script(&self, index: u32) -> Result<ScriptBuf, DescriptorError> {
        match &self.form {
            Form::Script(script) => Ok(script.clone()),
            Form::Keys(template, keys) => {
                let derived = translate(template, |key| keys[key].public(index))?;
                Ok(derived.script_pubkey())
            }
        }
    }

    /// How to spend the script at `index`, if that is known.
    pub fn definite(&self, index: u32) -> Result<Option<Definite>, DescriptorError> {
        let Form::Keys(template, keys) = &self.form else {
            return Ok(None);
        };
        let definite = translate(template, |key| {
            let public = keys[key].public(index)?;
            let single = SinglePub {
                origin: Some(origin(key, index)?),
                key: match **template {
                    Template::Tr(_) => SinglePubKey::XOnly(public.to_x_only_pubkey()),
                    _ => SinglePubKey::FullKey(public),
                },
            };
            DescriptorPublicKey::Single(single)
                .at_derivation_index(0)
                .map_err(invalid)
        });
        definite.map(Some)
    }

    /// The private keys that it holds for the script at `index`.
    pub fn secrets(&self, index: u32) -> impl Iterator<Item = PrivateKey> {
        self.keys().filter_map(move |key| key.secret(index).ok())
    }
}

fn origin(key: &DescriptorPublicKey, index: u32) -> Result<KeySource, DescriptorError> {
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
enum Key {
    Fixed(PublicKey, Option<PrivateKey>),
    Ranged(Xpub, Option<Xpriv>, Wildcard),
    /// A hardened step follows a public key.
    Underivable,
}

impl Key {
    fn new(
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

    fn has_secret(&self) -> bool {
        matches!(self, Self::Fixed(_, Some(_)) | Self::Ranged(_, Some(_), _))
    }

    fn public(&self, index: u32) -> Result<PublicKey, DescriptorError> {
        match self {
            Self::Fixed(key, _) => Ok(*key),
            Self::Ranged(xpub, _, Wildcard::Unhardened) => {
                let child = xpub.ckd_pub(&SECP, step(Wildcard::Unhardened, index)?);
                Ok(child.map_err(invalid)?.public_key.into())
            }
            _ => Ok(self.secret(index)?.public_key(&SECP)),
        }
    }

    fn secret(&self, index: u32) -> Result<PrivateKey, DescriptorError> {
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
fn translate<Key: ToPublicKey + SameHashes>(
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
trait SameHashes:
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
