//! `getaddressinfo`, and the keys and scripts behind an address.

use bitcoin::bip32::Fingerprint;
use bitcoin::{Address, PublicKey, Script, ScriptBuf};
use miniscript::descriptor::{ShInner, WshInner};
use miniscript::{
    DefiniteDescriptorKey, Descriptor, Miniscript, ScriptContext, Terminal, ToPublicKey,
};

use super::wallet;
use crate::api::rpc::methods::address::fault_of;
use crate::api::rpc::prelude::*;
use crate::formats::descriptor::Definite;
use crate::formats::script::{AddressDetails, ScriptKind, ScriptType, classify};
use crate::wallet::{Owner, address_of};

pub const METHODS: &[Method] = &[Method {
    name: "getaddressinfo",
    params: &[required("address", Kind::String)],
    about: "What the wallet knows of an address: its script, descriptor, key origin and label.",
    run: &getaddressinfo,
}];

#[derive(Serialize)]
struct AddressInfo {
    address: Address,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptBuf,
    ismine: bool,
    solvable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    desc: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    parent_desc: Option<String>,
    iswatchonly: bool,
    #[serde(flatten)]
    details: AddressDetails,
    #[serde(flatten)]
    spending: Option<SpendingDetails>,
    ischange: bool,
    #[serde(flatten)]
    origin: Option<KeyOrigin>,
    labels: Vec<String>,
}

/// The key or the script behind an address, and behind the one that it wraps.
#[derive(Serialize)]
struct SpendingDetails {
    #[serde(skip_serializing_if = "Option::is_none")]
    script: Option<ScriptType>,
    #[serde(skip_serializing_if = "Option::is_none")]
    hex: Option<ScriptBuf>,
    #[serde(flatten)]
    multisig: Option<Multisig>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pubkey: Option<PublicKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    iscompressed: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    embedded: Option<Box<Embedded>>,
}

#[derive(Serialize)]
struct Multisig {
    sigsrequired: usize,
    pubkeys: Vec<Hex>,
}

/// The address whose script is inside a P2SH or P2WSH one.
#[derive(Serialize)]
struct Embedded {
    #[serde(flatten)]
    details: AddressDetails,
    #[serde(flatten)]
    spending: Option<SpendingDetails>,
    address: Address,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptBuf,
}

#[derive(Serialize)]
struct KeyOrigin {
    timestamp: u64,
    hdkeypath: String,
    hdmasterfingerprint: Fingerprint,
}

fn getaddressinfo(ctx: &Context, params: Params) -> RpcResult<AddressInfo> {
    let wallet = wallet(ctx)?;
    let text: String = params.get("address")?;
    let fault = || Code::InvalidAddressOrKey.with(fault_of(&text).0);
    let address = parse_address(&text).ok_or_else(fault)?;
    let script = address.script_pubkey();
    let state = wallet.lock()?;
    let owner = state.keys.owner(&script);
    let definite = owner.and_then(|owner| owner.definite());
    let key = definite.as_ref().and_then(only_key);
    let origin = owner.zip(key).map(|(owner, key)| {
        let path = key.full_derivation_path().unwrap_or_default();
        let steps: String = path.into_iter().map(|step| format!("/{step:#}")).collect();
        KeyOrigin {
            timestamp: owner.keychain.timestamp,
            hdkeypath: format!("m{steps}"),
            hdmasterfingerprint: key.master_fingerprint(),
        }
    });
    Ok(AddressInfo {
        ismine: owner.is_some(),
        solvable: owner.is_some_and(|owner| owner.descriptor().is_solvable()),
        desc: owner.and_then(own_descriptor),
        parent_desc: owner.and_then(|owner| Some(owner.keychain.sources(false).next()?.0)),
        iswatchonly: false,
        details: AddressDetails::of(&address),
        spending: definite.as_ref().and_then(spending_details),
        ischange: state.keys.is_change(&script),
        origin,
        labels: Vec::from_iter(state.keys.label(&script).map(String::from)),
        address,
        script_pubkey: script,
    })
}

/// The descriptor of one solvable script.
pub(super) fn own_descriptor(owner: Owner<'_>) -> Option<String> {
    let descriptor = owner.descriptor();
    descriptor
        .text_at(owner.index)
        .ok()
        .filter(|_| descriptor.is_solvable())
}

/// The key of a script that one key spends and nothing else does.
fn only_key(definite: &Definite) -> Option<&DefiniteDescriptorKey> {
    match definite {
        Descriptor::Pkh(pkh) => Some(pkh.as_inner()),
        Descriptor::Wpkh(wpkh) => Some(wpkh.as_inner()),
        Descriptor::Tr(tr) if tr.tap_tree().is_none() => Some(tr.internal_key()),
        Descriptor::Sh(sh) => match sh.as_inner() {
            ShInner::Wpkh(wpkh) => Some(wpkh.as_inner()),
            _ => None,
        },
        _ => None,
    }
}

fn spending_details(definite: &Definite) -> Option<SpendingDetails> {
    let wrapped = match definite {
        Descriptor::Tr(_) | Descriptor::Bare(_) => return None,
        Descriptor::Sh(sh) => match sh.as_inner() {
            ShInner::Wpkh(wpkh) => Some(Descriptor::Wpkh(wpkh.clone())),
            ShInner::Wsh(wsh) => Some(Descriptor::Wsh(wsh.clone())),
            ShInner::Ms(script) => as_p2pkh(script),
            _ => None,
        },
        Descriptor::Wsh(wsh) => match wsh.as_inner() {
            WshInner::Ms(script) => as_p2pkh(script),
            _ => None,
        },
        _ => None,
    };
    let (redeem_script, witness_script) = inner_scripts(definite);
    let script = redeem_script.or(witness_script);
    let pubkey = only_key(definite).map(ToPublicKey::to_public_key);
    let legacy_key = pubkey.filter(|_| matches!(definite, Descriptor::Pkh(_)));
    let embedded = wrapped.as_ref().and_then(embedded).map(Box::new);
    Some(SpendingDetails {
        script: script.as_deref().map(ScriptType::of),
        multisig: script.as_deref().and_then(multisig),
        hex: script,
        pubkey: pubkey.or_else(|| embedded.as_ref()?.spending.as_ref()?.pubkey),
        iscompressed: legacy_key.map(|key| key.compressed),
        embedded,
    })
}

/// `script` as a descriptor of its own, if it is `pkh(KEY)`.
fn as_p2pkh<C: ScriptContext>(script: &Miniscript<DefiniteDescriptorKey, C>) -> Option<Definite> {
    match &script.node {
        Terminal::Check(inner) => as_p2pkh(inner),
        Terminal::PkH(key) => Descriptor::new_pkh(key.clone()).ok(),
        _ => None,
    }
}

fn multisig(script: &Script) -> Option<Multisig> {
    let ScriptKind::Multisig { required, .. } = classify(script) else {
        return None;
    };
    let parts = script.instructions().flatten();
    let keys = parts.filter_map(|part| part.push_bytes().filter(|key| key.len() > 32).map(Hex::of));
    Some(Multisig {
        sigsrequired: required,
        pubkeys: keys.collect(),
    })
}

fn embedded(inner: &Definite) -> Option<Embedded> {
    let script_pubkey = inner.script_pubkey();
    let address = address_of(&script_pubkey)?;
    Some(Embedded {
        details: AddressDetails::of(&address),
        spending: spending_details(inner),
        address,
        script_pubkey,
    })
}

/// The redeem script and the witness script, where there are such.
pub(super) fn inner_scripts(definite: &Definite) -> (Option<ScriptBuf>, Option<ScriptBuf>) {
    match definite {
        Descriptor::Wsh(wsh) => (None, Some(wsh.inner_script())),
        Descriptor::Sh(sh) => match sh.as_inner() {
            ShInner::Wsh(wsh) => (Some(wsh.script_pubkey()), Some(wsh.inner_script())),
            _ => (Some(sh.inner_script()), None),
        },
        _ => (None, None),
    }
}
