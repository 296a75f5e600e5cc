//! Output descriptors as Core reads them: `miniscript`'s, and also `addr`, `raw`, `rawtr`,
//! `combo`, hardened wildcards, and private keys with several paths.

mod key;
mod size;
mod text;

use std::collections::HashMap;
use std::sync::LazyLock;

use bitcoin::key::TweakedPublicKey;
use bitcoin::secp256k1::{All, Secp256k1};
use bitcoin::{Address, Network, PrivateKey, ScriptBuf};
use miniscript::descriptor::{SinglePub, SinglePubKey};
use miniscript::{
    DefiniteDescriptorKey, DescriptorPublicKey, ForEachKey, MiniscriptKey, ToPublicKey,
};

use key::{Key, origin, translate};
pub use size::InputSize;
pub use text::checksum;
use text::{argument, expand_paths, strip_checksum, with_checksum};

/// The longest descriptor that is read.
const MAX_LENGTH: usize = 100_000;
/// The most paths that `<a;b;…>` may name.
const MAX_PATHS: usize = 100;

pub static SECP: LazyLock<Secp256k1<All>> = LazyLock::new(Secp256k1::new);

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
    #[error(
        "Multipath specifiers, one to a key, need the same number of distinct paths, from 2 to {MAX_PATHS}"
    )]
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
    /// `addr`, `raw` or `rawtr`: nothing is known of how to spend it.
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
            let script = ScriptBuf::from_hex(hex).ok().filter(|s| !s.is_empty());
            Form::Script(script.ok_or(DescriptorError::Hex)?)
        } else if let Some(key) = argument(&body, "rawtr") {
            let key = key
                .parse()
                .map_err(|_| invalid("rawtr takes an x-only public key in hex"))?;
            Form::Script(ScriptBuf::new_p2tr_tweaked(
                TweakedPublicKey::dangerous_assume_tweaked(key),
            ))
        } else {
            let (template, secrets) = Template::parse_descriptor(&SECP, &body).map_err(invalid)?;
            // A key may be repeated as both private and public, which shows only in the public text.
            template.to_string().parse::<Template>().map_err(invalid)?;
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

    /// The `miniscript` descriptor, unless this is `addr`, `raw` or `rawtr`.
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
    pub fn merged_text(&self, other: &Self) -> String {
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
