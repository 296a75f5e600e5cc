//! From the script of a coin down to the script that checks its signatures.

use bitcoin::hashes::{Hash, hash160};
use bitcoin::script::Instruction;
use bitcoin::taproot::{LeafVersion, TAPROOT_LEAF_TAPSCRIPT};
use bitcoin::{PublicKey, Script, ScriptBuf, TapLeafHash};
use miniscript::{
    ExtParams, Legacy, Miniscript, ScriptContext, Segwitv0, Tap, Terminal, ToPublicKey,
};

use crate::formats::psbt::{Fields, input};
use crate::formats::script::{ScriptKind, classify};

/// The scripts of an input, as far as its fields have those that fit.
pub(super) struct Layers {
    pub redeem_script: Option<ScriptBuf>,
    pub witness_script: Option<ScriptBuf>,
    /// Whether the coin, or its redeem script, is a witness program.
    pub is_segwit: bool,
    pub inner: Inner,
}

pub(super) enum Inner {
    /// A script that checks ECDSA signatures, which cover it.
    Ecdsa(ScriptBuf),
    /// The output key.
    Taproot(Vec<u8>),
    /// The hash of the script that is missing.
    NoRedeemScript(Vec<u8>),
    NoWitnessScript(Vec<u8>),
    /// A witness program of another kind, such as an anchor.
    Unknown,
}

impl Layers {
    pub fn of(spent: &Script, fields: &Fields) -> Self {
        let script = |kind| fields.get(kind).map(Script::from_bytes);
        let redeem_script = script(input::REDEEM_SCRIPT).filter(|s| s.to_p2sh() == *spent);
        let program = redeem_script.unwrap_or(spent);
        let witness_script = script(input::WITNESS_SCRIPT).filter(|s| s.to_p2wsh() == *program);
        let inner = if let Some(script) = witness_script {
            Inner::Ecdsa(script.into())
        } else if let Some(script) = program.p2wpkh_script_code() {
            Inner::Ecdsa(script)
        } else if program.is_p2wsh() {
            Inner::NoWitnessScript(program.as_bytes()[2..].into())
        } else if program.is_p2sh() {
            Inner::NoRedeemScript(program.as_bytes()[2..22].into())
        } else if spent.is_p2tr() {
            Inner::Taproot(spent.as_bytes()[2..].into())
        } else if program.is_witness_program() {
            Inner::Unknown
        } else {
            Inner::Ecdsa(program.into())
        };
        Self {
            redeem_script: redeem_script.map(Into::into),
            witness_script: witness_script.map(Into::into),
            is_segwit: program.is_witness_program(),
            inner,
        }
    }
}

/// What a script that checks ECDSA signatures asks for.
pub(super) enum Lock<'a> {
    Key(&'a [u8]),
    KeyHash(hash160::Hash),
    Multisig(usize, Vec<&'a [u8]>),
    Legacy(Miniscript<PublicKey, Legacy>),
    Segwit(Miniscript<PublicKey, Segwitv0>),
    Unknown,
}

impl<'a> Lock<'a> {
    pub fn of(script: &'a Script, is_segwit: bool) -> Self {
        let lock = if let ScriptKind::Multisig { required, .. } = classify(script) {
            let keys = pushes(script).filter(|push| push.len() > 32);
            Some(Self::Multisig(required, keys.collect()))
        } else if script.is_p2pk() {
            pushes(script).next().map(Self::Key)
        } else if script.is_p2pkh() {
            let hash = pushes(script).find_map(|push| Hash::from_slice(push).ok());
            hash.map(Self::KeyHash)
        } else if is_segwit {
            miniscript(script).map(Self::Segwit)
        } else {
            miniscript(script).map(Self::Legacy)
        };
        lock.unwrap_or(Self::Unknown)
    }

    pub fn signers(&self) -> Vec<Signer> {
        match self {
            Self::Key(key) => vec![Signer::Shown(key.to_vec())],
            Self::KeyHash(hash) => vec![Signer::Hashed(*hash)],
            Self::Multisig(_, keys) => keys.iter().map(|k| Signer::Shown(k.to_vec())).collect(),
            Self::Legacy(script) => signers(script, |key| key.to_bytes()),
            Self::Segwit(script) => signers(script, |key| key.to_bytes()),
            Self::Unknown => Vec::new(),
        }
    }
}

/// A key whose signature a script can use.
pub(super) enum Signer {
    Shown(Vec<u8>),
    /// The script has only its hash.
    Hashed(hash160::Hash),
}

impl Signer {
    pub fn hash(&self) -> hash160::Hash {
        match self {
            Self::Shown(key) => Hash::hash(key),
            Self::Hashed(hash) => *hash,
        }
    }
}

pub(super) fn miniscript<Ctx: ScriptContext>(script: &Script) -> Option<Miniscript<Ctx::Key, Ctx>> {
    Miniscript::parse_with_ext(script, &ExtParams::allow_all()).ok()
}

pub(super) fn leaf_signers(script: &Script) -> Vec<Signer> {
    let script = miniscript::<Tap>(script);
    script.map_or_else(Vec::new, |s| signers(&s, |key| key.serialize().into()))
}

fn signers<Key: ToPublicKey, Ctx: ScriptContext>(
    script: &Miniscript<Key, Ctx>,
    spell: impl Fn(Key) -> Vec<u8>,
) -> Vec<Signer> {
    let hashed = script.iter().filter_map(|part| match part.node {
        Terminal::RawPkH(hash) => Some(Signer::Hashed(hash)),
        _ => None,
    });
    let shown = script.iter_pk().map(spell).map(Signer::Shown);
    shown.chain(hashed).collect()
}

/// The control block, script and hash of each tapscript that an input lists.
pub(super) fn leaves(fields: &Fields) -> impl Iterator<Item = (&[u8], &Script, TapLeafHash)> {
    fields.all(input::TAP_LEAF).filter_map(|(control, leaf)| {
        let script = Script::from_bytes(leaf.strip_suffix(&[TAPROOT_LEAF_TAPSCRIPT])?);
        let hash = TapLeafHash::from_script(script, LeafVersion::TapScript);
        Some((control, script, hash))
    })
}

pub(super) fn pushes(script: &Script) -> impl Iterator<Item = &[u8]> {
    let parts = script.instructions().flatten();
    parts.filter_map(|part| match part {
        Instruction::PushBytes(bytes) => Some(bytes.as_bytes()),
        Instruction::Op(_) => None,
    })
}
