//! A script's type, address, descriptor and assembly text.

use bitcoin::opcodes::all::{OP_CHECKSIGADD, OP_CLTV, OP_CSV, OP_INVALIDOPCODE};
use bitcoin::opcodes::{Class, ClassifyContext, Opcode};
use bitcoin::script::{Instruction, read_scriptint_non_minimal};
use bitcoin::{Address, Network, Script, XOnlyPublicKey};
use secureprune_bitcoin::is_coin;
use serde_json::{Value, json};

use super::{ScriptKind, classify};
use crate::formats::descriptor::checksum;

pub fn script_pubkey(script: &Script) -> Value {
    let address = Address::from_script(script, Network::Regtest).ok();
    let body = descriptor(script, address.as_ref());
    let sum = checksum(&body).expect("hex and addresses are in the descriptor alphabet");
    let mut json =
        json!({ "asm": asm(script, false), "desc": format!("{body}#{sum}"), "hex": script });
    if let Some(address) = address {
        json["address"] = address.to_string().into();
    }
    json["type"] = type_name(script).into();
    json
}

fn type_name(script: &Script) -> &'static str {
    match classify(script) {
        ScriptKind::Data => "nulldata",
        ScriptKind::Multisig { .. } => "multisig",
        ScriptKind::FutureWitness => "witness_unknown",
        ScriptKind::Unknown => "nonstandard",
        ScriptKind::Ordinary if script.is_p2pk() => "pubkey",
        ScriptKind::Ordinary if script.is_p2pkh() => "pubkeyhash",
        ScriptKind::Ordinary if script.is_p2sh() => "scripthash",
        ScriptKind::Ordinary if script.is_p2wpkh() => "witness_v0_keyhash",
        ScriptKind::Ordinary if script.is_p2wsh() => "witness_v0_scripthash",
        ScriptKind::Ordinary if script.is_p2tr() => "witness_v1_taproot",
        ScriptKind::Ordinary => "anchor",
    }
}

/// What `validateaddress` and `getaddressinfo` say of the kind of an address.
pub fn address_details(address: &Address) -> Value {
    let kind = type_name(&address.script_pubkey());
    let mut json = json!({});
    if kind != "witness_unknown" {
        json["isscript"] = (!matches!(kind, "pubkeyhash" | "witness_v0_keyhash")).into();
    }
    json["iswitness"] = address.witness_program().is_some().into();
    if let Some(program) = address.witness_program().filter(|_| kind != "anchor") {
        json["witness_version"] = program.version().to_num().into();
        json["witness_program"] = hex::encode(program.program()).into();
    }
    json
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

/// Splits an ECDSA signature in strict DER (BIP66) from the name of its hash type.
fn signature(bytes: &[u8]) -> Option<(&[u8], &'static str)> {
    let (sighash, der) = bytes.split_last()?;
    let [0x30, length, integers @ ..] = der else {
        return None;
    };
    let rest = skip_der_integer(integers).and_then(skip_der_integer)?;
    let name = match sighash {
        0x01 => "ALL",
        0x02 => "NONE",
        0x03 => "SINGLE",
        0x81 => "ALL|ANYONECANPAY",
        0x82 => "NONE|ANYONECANPAY",
        0x83 => "SINGLE|ANYONECANPAY",
        _ => return None,
    };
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
