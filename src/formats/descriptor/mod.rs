//! Output descriptors as Core reads them: `miniscript`'s, and also `addr`, `raw`, `rawtr`,
//! `combo`, `musig`, every `sortedmulti`, hardened wildcards, and private keys with several paths.

mod fault;
mod group;
mod key;
mod keyed;
mod read;
mod size;
mod solution;
mod text;

use std::collections::HashMap;
use std::sync::LazyLock;

use bitcoin::key::TweakedPublicKey;
use bitcoin::secp256k1::{All, Secp256k1};
use bitcoin::{Address, Network, PrivateKey, ScriptBuf};
use miniscript::descriptor::DescriptorSecretKey;
use miniscript::{DefiniteDescriptorKey, DescriptorPublicKey, ToPublicKey};

use super::wif;
use key::Key;
use keyed::Keyed;
use read::Variation;
pub use size::InputSize;
pub use solution::Solution;
use text::{PUNCTUATION, argument, expand_paths, map_words, strip_checksum};
pub use text::{checksum, with_checksum};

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
    /// A mistake for which Core has words.
    #[error("{0}")]
    Mistake(String),
}

fn invalid(error: impl ToString) -> DescriptorError {
    DescriptorError::Invalid(error.to_string())
}

/// Reads `text`. One with several paths gives a descriptor for each, and `combo` one for each of
/// its script types.
pub fn parse(text: &str, require_checksum: bool) -> Result<Vec<Descriptor>, DescriptorError> {
    let body = strip_checksum(text, require_checksum)?;
    let mut words = body.split(|c: char| !c.is_ascii_alphanumeric());
    match words.find(|word| wif::has_false_mark(word)) {
        Some(key) => Err(DescriptorError::Mistake(format!(
            "key '{key}' is not valid"
        ))),
        None => parse_body(body),
    }
}

/// As [`parse`], for a text that a wallet holds. It may have a key that would no longer be taken.
pub fn parse_stored(text: &str) -> Result<Vec<Descriptor>, DescriptorError> {
    parse_body(strip_checksum(text, false)?)
}

fn parse_body(body: &str) -> Result<Vec<Descriptor>, DescriptorError> {
    let mut descriptors = Vec::new();
    for body in expand_paths(body)? {
        let explain = |error| match error {
            DescriptorError::Invalid(_) => {
                fault::fault(&body).map_or(error, DescriptorError::Mistake)
            }
            _ => error,
        };
        let Some(key) = argument(&body, "combo") else {
            descriptors.push(Descriptor::new(body.clone()).map_err(explain)?);
            continue;
        };
        descriptors.push(Descriptor::new(format!("pk({key})")).map_err(explain)?);
        descriptors.push(Descriptor::new(format!("pkh({key})"))?);
        // An uncompressed key has no segwit forms.
        descriptors.extend(Descriptor::new(format!("wpkh({key})")));
        descriptors.extend(Descriptor::new(format!("sh(wpkh({key}))")));
    }
    Ok(descriptors)
}

/// With a checksum, and `h` for hardened steps.
fn as_core_writes(body: &str) -> String {
    with_checksum(&body.replace('\'', "h"))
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
    Keys(Box<Keyed>),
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
        } else {
            Form::Keys(Box::new(Keyed::read(&body)?))
        };
        Ok(Self { body, form })
    }

    fn keyed(&self) -> Option<&Keyed> {
        match &self.form {
            Form::Script(_) => None,
            Form::Keys(keyed) => Some(keyed),
        }
    }

    /// A `miniscript` descriptor with the same type of address and size of input, unless this
    /// is `addr` or `raw`. Its scripts may differ: `rawtr` has a `tr`, `musig` a stand-in, and
    /// sorting may be left out.
    pub fn template(&self) -> Option<&Template> {
        self.keyed().map(|keyed| &keyed.template)
    }

    fn keys(&self) -> impl Iterator<Item = &Key> {
        self.keyed().into_iter().flat_map(|k| k.keys.values())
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
        let text = self.keyed().map(Keyed::text);
        text.map_or_else(|| self.private_text(), |text| as_core_writes(&text))
    }

    /// With checksum and whatever private keys it was given.
    pub fn private_text(&self) -> String {
        with_checksum(&self.body)
    }

    /// The text of this descriptor with the private keys of both it and `other`, which has the same
    /// public text.
    pub fn merged_text(&self, other: &Self) -> String {
        let public = |word: &str| {
            word.parse::<DescriptorSecretKey>()
                .ok()?
                .to_public(&SECP)
                .ok()
        };
        let words = [self, other].map(|d| d.body.split(PUNCTUATION));
        let secrets: HashMap<_, _> = (words.into_iter().flatten())
            .filter_map(|word| Some((public(word)?, word)))
            .collect();
        with_checksum(&map_words(&self.body, |word| {
            Some(secrets.get(&word.parse().ok()?)?.to_string())
        }))
    }

    /// The descriptor of the script at `index` alone.
    pub fn text_at(&self, index: u32) -> Result<String, DescriptorError> {
        let Some(keyed) = self.keyed() else {
            return Ok(self.private_text());
        };
        let variation = match keyed.variation {
            Variation::Untweaked => Variation::Untweaked,
            // The keys are in their order by now.
            _ => Variation::None,
        };
        Ok(as_core_writes(&variation.print(&keyed.definite(index)?)))
    }

    /// The script at `index`, which means nothing unless the descriptor is ranged.
    pub fn script(&self, index: u32) -> Result<ScriptBuf, DescriptorError> {
        let keyed = match &self.form {
            Form::Script(script) => return Ok(script.clone()),
            Form::Keys(keyed) => keyed,
        };
        Ok(match (&keyed.variation, keyed.derived(index)?) {
            (Variation::Untweaked, miniscript::Descriptor::Tr(tr)) => {
                let key = tr.internal_key().to_x_only_pubkey();
                ScriptBuf::new_p2tr_tweaked(TweakedPublicKey::dangerous_assume_tweaked(key))
            }
            (_, derived) => derived.script_pubkey(),
        })
    }

    /// The script at `index` in `miniscript`'s terms, which have no `addr`, `raw` or `rawtr`.
    pub fn definite(&self, index: u32) -> Result<Option<Definite>, DescriptorError> {
        let keyed = self.keyed();
        let keyed = keyed.filter(|keyed| !matches!(keyed.variation, Variation::Untweaked));
        keyed.map(|keyed| keyed.definite(index)).transpose()
    }

    /// How to spend the script at `index`, if that is known.
    pub fn solution(&self, index: u32) -> Option<Solution> {
        self.keyed()?.solution(index).ok()
    }

    /// The private keys that it holds for the script at `index`.
    pub fn secrets(&self, index: u32) -> impl Iterator<Item = PrivateKey> {
        self.keys().filter_map(move |key| key.secret(index).ok())
    }
}
