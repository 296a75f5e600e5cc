//! A script's type, address, descriptor and assembly text.

use bitcoin::opcodes::all::{OP_CHECKSIGADD, OP_CLTV, OP_CSV, OP_INVALIDOPCODE};
use bitcoin::opcodes::{Class, ClassifyContext, Opcode};
use bitcoin::script::{Instruction, read_scriptint_non_minimal};
use bitcoin::{Address, Network, PublicKey, Script, ScriptBuf, XOnlyPublicKey};
use miniscript::{ExtParams, Miniscript, Segwitv0};
use secureprune_bitcoin::is_coin;
use serde::Serialize;

use super::{ScriptKind, classify};
use crate::formats::descriptor::with_checksum;
use crate::formats::json::Hex;

/// Core's `scriptPubKey` object.
#[derive(Serialize)]
pub struct ScriptInfo {
    asm: String,
    pub desc: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    hex: Option<ScriptBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    address: Option<Address>,
    r#type: ScriptType,
}

impl ScriptInfo {
    pub fn of(script: &Script) -> Self {
        let address = Address::from_script(script, Network::Regtest).ok();
        Self {
            asm: asm(script, false),
            desc: with_checksum(&descriptor(script, address.as_ref())),
            hex: Some(script.into()),
            address,
            r#type: ScriptType::of(script),
        }
    }

    /// Of the P2WSH script that wraps `inner`. Its descriptor shows `inner` where one can.
    pub fn of_p2wsh(inner: &Script) -> Self {
        let mut info = Self::of(&inner.to_p2wsh());
        let allowed = match classify(inner) {
            ScriptKind::Multisig { .. } => ExtParams::sane().repeated_pk(),
            _ => ExtParams::sane(),
        };
        if let Ok(inner) = Miniscript::<PublicKey, Segwitv0>::parse_with_ext(inner, &allowed) {
            info.desc = with_checksum(&format!("wsh({inner})"));
        }
        info
    }

    pub fn without_hex(self) -> Self {
        Self { hex: None, ..self }
    }
}

/// The names of Core's `GetTxnOutputType`.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum ScriptType {
    Nonstandard,
    Anchor,
    Pubkey,
    Pubkeyhash,
    Scripthash,
    Multisig,
    Nulldata,
    WitnessV0Keyhash,
    WitnessV0Scripthash,
    WitnessV1Taproot,
    WitnessUnknown,
}

impl ScriptType {
    pub fn of(script: &Script) -> Self {
        match classify(script) {
            ScriptKind::Data => Self::Nulldata,
            ScriptKind::Multisig { .. } => Self::Multisig,
            ScriptKind::FutureWitness => Self::WitnessUnknown,
            ScriptKind::Unknown => Self::Nonstandard,
            ScriptKind::Ordinary if script.is_p2pk() => Self::Pubkey,
            ScriptKind::Ordinary if script.is_p2pkh() => Self::Pubkeyhash,
            ScriptKind::Ordinary if script.is_p2sh() => Self::Scripthash,
            ScriptKind::Ordinary if script.is_p2wpkh() => Self::WitnessV0Keyhash,
            ScriptKind::Ordinary if script.is_p2wsh() => Self::WitnessV0Scripthash,
            ScriptKind::Ordinary if script.is_p2tr() => Self::WitnessV1Taproot,
            ScriptKind::Ordinary => Self::Anchor,
        }
    }
}

/// What `validateaddress` and `getaddressinfo` say of the kind of an address.
#[derive(Serialize)]
pub struct AddressDetails {
    #[serde(skip_serializing_if = "Option::is_none")]
    isscript: Option<bool>,
    iswitness: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    witness_version: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    witness_program: Option<Hex>,
}

impl AddressDetails {
    pub fn of(address: &Address) -> Self {
        let kind = ScriptType::of(&address.script_pubkey());
        let is_key_hash = matches!(kind, ScriptType::Pubkeyhash | ScriptType::WitnessV0Keyhash);
        let program = address.witness_program();
        let shown = program.filter(|_| kind != ScriptType::Anchor);
        Self {
            isscript: (kind != ScriptType::WitnessUnknown).then_some(!is_key_hash),
            iswitness: program.is_some(),
            witness_version: shown.map(|program| program.version().to_num()),
            witness_program: shown.map(|program| Hex::of(program.program())),
        }
    }
}

/// The most telling descriptor that the script alone gives.
fn descriptor(script: &Script, address: Option<&Address>) -> String {
    let pushes = script
        .instructions()
        .flatten()
        .filter_map(|part| match part {
            Instruction::PushBytes(push) if push.len() > 32 => Some(push.as_bytes()),
            _ => None,
        });
    let keys: Vec<_> = pushes.collect();
    // Descriptors cannot hold hybrid keys, which start with 6 or 7.
    let plain_keys = keys.iter().all(|key| key[0] < 6);
    let keys = keys.iter().map(hex::encode).collect::<Vec<_>>().join(",");
    let taproot_key = script
        .is_p2tr()
        .then(|| XOnlyPublicKey::from_slice(&script.as_bytes()[2..]));
    match (classify(script), taproot_key, address) {
        (ScriptKind::Ordinary, ..) if script.is_p2pk() && plain_keys => format!("pk({keys})"),
        (ScriptKind::Multisig { required, .. }, ..) if plain_keys => {
            format!("multi({required},{keys})")
        }
        (_, Some(Ok(key)), _) => format!("rawtr({key})"),
        (.., Some(address)) => format!("addr({address})"),
        _ => format!("raw({script:x})"),
    }
}

/// Core's assembly text. In an input's script, `name_sighashes` spells out how signatures end.
pub fn asm(script: &Script, name_sighashes: bool) -> String {
    let name_sighashes = name_sighashes && is_coin(script);
    let words = script.instructions().map(|part| match part {
        Ok(Instruction::Op(op)) => opcode_name(op),
        Ok(Instruction::PushBytes(push)) => {
            let bytes = push.as_bytes();
            match (read_scriptint_non_minimal(bytes), signature(bytes)) {
                (Ok(number), _) => number.to_string(),
                (_, Some((der, sighash))) if name_sighashes => {
                    format!("{}[{sighash}]", hex::encode(der))
                }
                _ => hex::encode(bytes),
            }
        }
        Err(_) => "[error]".into(),
    });
    words.collect::<Vec<_>>().join(" ")
}

fn opcode_name(op: Opcode) -> String {
    match (op, op.classify(ClassifyContext::Legacy)) {
        (_, Class::PushNum(number)) => number.to_string(),
        (OP_CLTV, _) => "OP_CHECKLOCKTIMEVERIFY".into(),
        (OP_CSV, _) => "OP_CHECKSEQUENCEVERIFY".into(),
        _ if op.to_u8() > OP_CHECKSIGADD.to_u8() && op != OP_INVALIDOPCODE => "OP_UNKNOWN".into(),
        _ => op.to_string(),
    }
}

/// The hash types of signatures. Only taproot has the first.
pub const SIGHASH_TYPES: [(u8, &str); 7] = [
    (0x00, "DEFAULT"),
    (0x01, "ALL"),
    (0x02, "NONE"),
    (0x03, "SINGLE"),
    (0x81, "ALL|ANYONECANPAY"),
    (0x82, "NONE|ANYONECANPAY"),
    (0x83, "SINGLE|ANYONECANPAY"),
];

pub fn sighash_name(sighash: u8) -> Option<&'static str> {
    let known = SIGHASH_TYPES.iter().find(|(byte, _)| *byte == sighash);
    known.map(|(_, name)| *name)
}

/// Whether `bytes` are an ECDSA signature in strict DER, with a known hash type.
pub fn is_signature(bytes: &[u8]) -> bool {
    signature(bytes).is_some()
}

/// Splits an ECDSA signature in strict DER (BIP66) from the name of its hash type.
fn signature(bytes: &[u8]) -> Option<(&[u8], &'static str)> {
    let (sighash, der) = bytes.split_last()?;
    let [0x30, length, integers @ ..] = der else {
        return None;
    };
    let rest = skip_der_integer(integers).and_then(skip_der_integer)?;
    let name = sighash_name(*sighash).filter(|_| *sighash != 0)?;
    let whole = rest.is_empty() && usize::from(*length) == integers.len() && bytes.len() <= 73;
    whole.then_some((der, name))
}

/// What follows a positive integer in its shortest form.
fn skip_der_integer(bytes: &[u8]) -> Option<&[u8]> {
    let [0x02, length, rest @ ..] = bytes else {
        return None;
    };
    match rest.split_at_checked(usize::from(*length))? {
        ([] | [0x80..=0xff, ..] | [0, 0..=0x7f, ..], _) => None,
        (_, rest) => Some(rest),
    }
}
