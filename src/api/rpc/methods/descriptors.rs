//! Descriptors, which need no chain and no wallet.

use std::ops::RangeInclusive;

use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::constants::MAX_SCRIPT_ELEMENT_SIZE;
use bitcoin::opcodes::all::OP_CHECKMULTISIG;
use bitcoin::script::Builder;
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{Address, Network, PrivateKey, PublicKey, ScriptBuf, XOnlyPublicKey};

use crate::api::rpc::prelude::*;
use crate::formats::descriptor::{self, Descriptor};

const MAX_RANGE: i64 = 1_000_000;
const MAX_MULTISIG_KEYS: i64 = 20;

pub const METHODS: &[Method] = &[
    Method {
        name: "createmultisig",
        params: &[
            required("nrequired", Kind::Number),
            required("keys", Kind::Array),
            optional("address_type", Kind::String),
        ],
        about: "The address, script and descriptor that take nrequired signatures from these public \
                keys. The type is \"legacy\" (the default), \"p2sh-segwit\" or \"bech32\".",
        run: &createmultisig,
    },
    Method {
        name: "deriveaddresses",
        params: &[
            required("descriptor", Kind::String),
            optional("range", Kind::Any),
        ],
        about: "The addresses of a descriptor, which must have its checksum. A ranged one needs \
                range: the last index, or [first, last].",
        run: &deriveaddresses,
    },
    Method {
        name: "getdescriptorinfo",
        params: &[required("descriptor", Kind::String)],
        about: "A descriptor's checksum, its form without private keys, and what kind it is.",
        run: &getdescriptorinfo,
    },
];

/// Indexes of a ranged descriptor, written as the last or as `[first, last]`.
impl FromJson for RangeInclusive<u32> {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let invalid = |why| Err(Code::InvalidParameter.with(why));
        let (first, last) = match value.as_array().map(Vec::as_slice) {
            None if value.is_number() => (0, i64::from_json(value, name)?),
            Some([first, last]) if first.is_number() && last.is_number() => {
                (i64::from_json(first, name)?, i64::from_json(last, name)?)
            }
            _ => return invalid("Range must be specified as end or as [begin,end]"),
        };
        if first > last && value.is_array() {
            invalid("Range specified as [begin,end] must not have begin after end")
        } else if first < 0 {
            invalid("Range should be greater or equal than 0")
        } else if !(0..=i32::MAX.into()).contains(&last) {
            invalid("End of range is too high")
        } else if last - first >= MAX_RANGE {
            invalid("Range is too large")
        } else {
            Ok(first as u32..=last as u32)
        }
    }
}

/// For each path of a descriptor, its script types: `combo` has several, the others one.
fn paths(text: &str, descriptors: Vec<Descriptor>) -> Vec<Vec<Descriptor>> {
    let mut paths: Vec<Vec<Descriptor>> = Vec::new();
    for descriptor in descriptors {
        let is_first = !text.starts_with("combo(") || descriptor.public_text().starts_with("pk(");
        match paths.last_mut() {
            Some(path) if !is_first => path.push(descriptor),
            _ => paths.push(vec![descriptor]),
        }
    }
    paths
}

/// The one script that a descriptor pays a block's reward to.
pub fn reward_script(text: &str) -> RpcResult<ScriptBuf> {
    let paths = paths(text, descriptor::parse(text, false)?);
    let [types] = paths.as_slice() else {
        return Err(Code::InvalidParameter.with("Multipath descriptor not accepted"));
    };
    // Of `combo`'s types Core takes P2WPKH, or P2PKH for an uncompressed key.
    let descriptor = &types[types.len() / 2];
    if descriptor.is_ranged() {
        let why = "Ranged descriptor not accepted. Maybe pass through deriveaddresses first?";
        return Err(Code::InvalidParameter.with(why));
    }
    Ok(descriptor.script(0)?)
}

#[derive(Serialize)]
struct DescriptorInfo {
    descriptor: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    multipath_expansion: Option<Vec<String>>,
    checksum: String,
    isrange: bool,
    issolvable: bool,
    hasprivatekeys: bool,
}

fn getdescriptorinfo(_: &Context, params: Params) -> RpcResult<DescriptorInfo> {
    let text: String = params.get("descriptor")?;
    let paths = paths(&text, descriptor::parse(&text, false)?);
    let public = paths
        .iter()
        .map(|types| public_text(types))
        .collect::<RpcResult<Vec<_>>>()?;
    let first = &paths[0][0];
    Ok(DescriptorInfo {
        descriptor: public[0].clone(),
        multipath_expansion: (public.len() > 1).then_some(public),
        checksum: descriptor::checksum(without_checksum(&text))?,
        isrange: first.is_ranged(),
        issolvable: first.is_solvable(),
        hasprivatekeys: first.has_secrets(),
    })
}

fn without_checksum(text: &str) -> &str {
    text.split_once('#').map_or(text, |(body, _)| body)
}

/// The descriptor as it was written, paths and all, but with public keys and in lower case.
fn public_text(types: &[Descriptor]) -> RpcResult<String> {
    let mut text = without_checksum(&types[0].private_text()).to_owned();
    if types.len() > 1 {
        text = text.replacen("pk(", "combo(", 1);
    }
    let secp = Secp256k1::signing_only();
    let is_mark = |c: char| !c.is_ascii_alphanumeric();
    let (is_taproot, mut in_musig) = (text.contains("tr("), false);
    let pieces = text.split_inclusive(is_mark).map(|piece| {
        let word = piece.trim_end_matches(is_mark);
        let is_x_only = is_taproot && !in_musig;
        in_musig = word == "musig" || in_musig && !piece.ends_with(')');
        let public = if word.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            word.to_ascii_lowercase()
        } else if let Ok(key) = word.parse::<Xpriv>() {
            Xpub::from_priv(&secp, &key).to_string()
        } else if let Ok(key) = PrivateKey::from_wif(word) {
            match key.public_key(&secp) {
                key if is_x_only => XOnlyPublicKey::from(key).to_string(),
                key => key.to_string(),
            }
        } else if let Some(address) = parse_address(word) {
            address.to_string()
        } else {
            word.into()
        };
        public + &piece[word.len()..]
    });
    let body: String = pieces.collect();
    Ok(format!("{body}#{}", descriptor::checksum(&body)?))
}

#[derive(Serialize)]
#[serde(untagged)]
enum Derived {
    OnePath(Vec<Address>),
    Multipath(Vec<Vec<Address>>),
}

fn deriveaddresses(ctx: &Context, params: Params) -> RpcResult<Derived> {
    let text: String = params.get("descriptor")?;
    let range: Option<RangeInclusive<u32>> = params.get("range")?;
    let paths = paths(&text, descriptor::parse(&text, true)?);
    let invalid = |why| Err(Code::InvalidParameter.with(why));
    let range = match (range, paths[0][0].is_ranged()) {
        (Some(range), true) => range,
        (None, false) => 0..=0,
        (Some(_), false) => {
            return invalid("Range should not be specified for an un-ranged descriptor");
        }
        (None, true) => return invalid("Range must be specified for a ranged descriptor"),
    };
    let addresses = |types: &Vec<Descriptor>| {
        // `combo` starts with a bare key, which has no address.
        let types = &types[usize::from(types.len() > 1)..];
        let scripts = range
            .clone()
            .flat_map(|index| types.iter().map(move |d| d.script(index)));
        let addresses = scripts.map(|script| {
            ctx.check_running()?;
            Address::from_script(&script?, Network::Regtest).map_err(|_| {
                Code::InvalidAddressOrKey.with("Descriptor does not have a corresponding address")
            })
        });
        addresses.collect::<RpcResult<Vec<_>>>()
    };
    Ok(match paths.as_slice() {
        [only] => Derived::OnePath(addresses(only)?),
        several => Derived::Multipath(several.iter().map(addresses).collect::<RpcResult<_>>()?),
    })
}

impl FromJson for PublicKey {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let text = String::from_json(value, name)?;
        let why = match hex::decode(&text).unwrap_or_default().len() {
            0 => "be a hex string",
            33 | 65 => "be cryptographically valid.",
            _ => "have a length of either 33 or 65 bytes",
        };
        let invalid = |_| Code::InvalidAddressOrKey.with(format!("Pubkey \"{text}\" must {why}"));
        text.parse().map_err(invalid)
    }
}

#[derive(Serialize)]
struct Multisig {
    address: Address,
    #[serde(rename = "redeemScript")]
    script: ScriptBuf,
    descriptor: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<&'static str>,
}

fn createmultisig(_: &Context, params: Params) -> RpcResult<Multisig> {
    let required: i64 = params.get("nrequired")?;
    let keys: Vec<PublicKey> = params.get("keys")?;
    let kind = params.get_or("address_type", String::from("legacy"))?;
    if !["legacy", "p2sh-segwit", "bech32"].contains(&kind.as_str()) {
        return Err(Code::InvalidAddressOrKey.with(match kind.as_str() {
            "bech32m" => "createmultisig cannot create bech32m multisig addresses".into(),
            _ => format!("Unknown address type '{kind}'"),
        }));
    }
    let script = multisig_script(required, &keys)?;
    let listed = Vec::from_iter(keys.iter().map(PublicKey::to_string)).join(",");
    let multi = format!("multi({required},{listed})");
    let fits_segwit = keys.iter().all(|key| key.compressed);
    let (address, body) = match (kind.as_str(), fits_segwit) {
        ("bech32", true) => (
            Address::p2wsh(&script, Network::Regtest),
            format!("wsh({multi})"),
        ),
        ("p2sh-segwit", true) => (
            Address::p2shwsh(&script, Network::Regtest),
            format!("sh(wsh({multi}))"),
        ),
        _ => {
            let address = Address::p2sh(&script, Network::Regtest).map_err(|_| {
                Code::InvalidParameter.with(format!(
                    "redeemScript exceeds size limit: {} > {MAX_SCRIPT_ELEMENT_SIZE}",
                    script.len()
                ))
            });
            (address?, format!("sh({multi})"))
        }
    };
    let warning = "Unable to make chosen address type, please ensure no uncompressed public keys are present.";
    Ok(Multisig {
        address,
        script,
        descriptor: descriptor::with_checksum(&body),
        warnings: Vec::from_iter((!fits_segwit && kind != "legacy").then_some(warning)),
    })
}

fn multisig_script(required: i64, keys: &[PublicKey]) -> RpcResult<ScriptBuf> {
    let count = keys.len() as i64;
    Err(Code::InvalidParameter.with(if required < 1 {
        "a multisignature address must require at least one key to redeem".into()
    } else if count < required {
        format!(
            "not enough keys supplied (got {count} keys, but need at least {required} to redeem)"
        )
    } else if count > MAX_MULTISIG_KEYS {
        format!(
            "Number of keys involved in the multisignature address creation > \
             {MAX_MULTISIG_KEYS}\nReduce the number"
        )
    } else {
        let script = (keys.iter()).fold(Builder::new().push_int(required), Builder::push_key);
        return Ok(script
            .push_int(count)
            .push_opcode(OP_CHECKMULTISIG)
            .into_script());
    }))
}
