//! Handing out, describing and labelling addresses.

use std::collections::BTreeSet;

use bitcoin::{Address, Script, ScriptBuf};
use miniscript::descriptor::ShInner;
use miniscript::{DefiniteDescriptorKey, Descriptor, ToPublicKey};

use super::{Label, invalid, put, wallet};
use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::formats::descriptor::Definite;
use crate::formats::script::{ScriptKind, classify};
use crate::wallet::{AddressType, Owner, State, address_of};

pub const METHODS: &[Method] = &[
    Method {
        name: "getnewaddress",
        params: &[
            optional("label", Kind::String),
            optional("address_type", Kind::String),
        ],
        about: "A fresh address to be paid at. The types are legacy, p2sh-segwit, bech32 and bech32m.",
        run: getnewaddress,
    },
    Method {
        name: "getrawchangeaddress",
        params: &[optional("address_type", Kind::String)],
        about: "A fresh address for the change of a transaction that you put together yourself.",
        run: getrawchangeaddress,
    },
    Method {
        name: "getaddressinfo",
        params: &[required("address", Kind::String)],
        about: "What the wallet knows of an address: its script, descriptor, key origin and label.",
        run: getaddressinfo,
    },
    Method {
        name: "setlabel",
        params: &[
            required("address", Kind::String),
            required("label", Kind::String),
        ],
        about: "Gives an address a label.",
        run: setlabel,
    },
    Method {
        name: "listlabels",
        params: &[optional("purpose", Kind::String)],
        about: "The labels in use: all, or those of \"receive\" or \"send\" addresses.",
        run: listlabels,
    },
    Method {
        name: "getaddressesbylabel",
        params: &[required("label", Kind::String)],
        about: "The addresses that have a label.",
        run: getaddressesbylabel,
    },
];

impl FromJson for AddressType {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let text = String::from_json(value, name)?;
        text.parse()
            .map_err(|why: String| Code::InvalidAddressOrKey.with(why))
    }
}

fn getnewaddress(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let Label(label) = params.get_or("label", Label(String::new()))?;
    let kind = params.get_or("address_type", wallet.settings().address_type)?;
    Ok(json!(wallet.lock()?.keys.issue(kind, Some(&label))?))
}

fn getrawchangeaddress(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let settings = wallet.settings();
    let kind = params.get_or(
        "address_type",
        settings.change_type.unwrap_or(settings.address_type),
    )?;
    Ok(json!(wallet.lock()?.keys.issue(kind, None)?))
}

fn getaddressinfo(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let address: Address = params.get("address")?;
    let script = address.script_pubkey();
    let state = wallet.lock()?;
    let owner = state.keys.owner(&script);
    let definite = owner.and_then(|owner| owner.definite());
    let mut info = json!({
        "address": address,
        "scriptPubKey": script,
        "ismine": owner.is_some(),
        "solvable": definite.is_some(),
    });
    put(&mut info, "desc", owner.and_then(own_descriptor));
    put(
        &mut info,
        "parent_desc",
        owner.map(|owner| &*owner.keychain.public_text),
    );
    info["iswatchonly"] = false.into();
    json::extend(&mut info, json::address_details(&address));
    if let Some(definite) = &definite {
        json::extend(&mut info, spending_details(definite));
    }
    info["ischange"] = state.keys.is_change(&script).into();
    if let Some((owner, key)) = owner.zip(definite.as_ref().and_then(only_key)) {
        let path = key.full_derivation_path().unwrap_or_default();
        let steps: String = path.into_iter().map(|step| format!("/{step:#}")).collect();
        info["timestamp"] = owner.keychain.timestamp.into();
        info["hdkeypath"] = format!("m{steps}").into();
        info["hdmasterfingerprint"] = key.master_fingerprint().to_string().into();
    }
    info["labels"] = state.keys.label(&script).into_iter().collect();
    Ok(info)
}

/// The descriptor of one solvable script.
pub(super) fn own_descriptor(owner: Owner<'_>) -> Option<String> {
    let descriptor = &owner.keychain.descriptor;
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

/// The key or the script behind an address, and behind the one that it wraps.
fn spending_details(definite: &Definite) -> Value {
    let mut details = json!({});
    let wrapped = match definite {
        Descriptor::Tr(_) | Descriptor::Bare(_) => return details,
        Descriptor::Sh(sh) => match sh.as_inner() {
            ShInner::Wpkh(wpkh) => Some(Descriptor::Wpkh(wpkh.clone())),
            ShInner::Wsh(wsh) => Some(Descriptor::Wsh(wsh.clone())),
            _ => None,
        },
        _ => None,
    };
    let (redeem_script, witness_script) = inner_scripts(definite);
    if let Some(script) = redeem_script.or(witness_script) {
        details = json!({ "script": json::script_pubkey(&script)["type"], "hex": script });
        if let ScriptKind::Multisig { required, .. } = classify(&script) {
            let pushes = script.instructions().flatten();
            let keys = pushes.filter_map(|part| {
                part.push_bytes()
                    .filter(|key| key.len() > 32)
                    .map(hex::encode)
            });
            json::extend(
                &mut details,
                json!({ "sigsrequired": required, "pubkeys": keys.collect::<Value>() }),
            );
        }
    }
    if let Some(key) = only_key(definite).map(ToPublicKey::to_public_key) {
        details["pubkey"] = key.to_string().into();
        put(
            &mut details,
            "iscompressed",
            matches!(definite, Descriptor::Pkh(_)).then_some(key.compressed),
        );
    }
    if let Some((inner, address)) =
        wrapped.and_then(|inner| address_of(&inner.script_pubkey()).map(|a| (inner, a)))
    {
        let mut embedded = json::address_details(&address);
        json::extend(&mut embedded, spending_details(&inner));
        json::extend(
            &mut embedded,
            json!({ "address": address, "scriptPubKey": inner.script_pubkey() }),
        );
        details["embedded"] = embedded;
    }
    details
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

fn setlabel(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let (address, Label(label)): (Address, _) = (params.get("address")?, params.get("label")?);
    wallet
        .lock()?
        .keys
        .set_label(address.script_pubkey(), label)?;
    Ok(Value::Null)
}

fn purpose(state: &State, script: &Script) -> &'static str {
    if state.keys.owns(script) {
        "receive"
    } else {
        "send"
    }
}

fn listlabels(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let wanted: String = params.get_or("purpose", String::new())?;
    if !["", "receive", "send"].contains(&&*wanted) {
        return Err(invalid(
            "Invalid 'purpose' argument, must be a known purpose string, typically 'send', or 'receive'.",
        ));
    }
    let state = wallet.lock()?;
    let labels = state.keys.labels().iter();
    let labels =
        labels.filter(|(script, _)| wanted.is_empty() || purpose(&state, script) == wanted);
    Ok(json!(
        labels.map(|(_, label)| label).collect::<BTreeSet<_>>()
    ))
}

fn getaddressesbylabel(ctx: &Context, params: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let Label(wanted) = params.get("label")?;
    let state = wallet.lock()?;
    let labelled = state
        .keys
        .labels()
        .iter()
        .filter(|(_, label)| **label == wanted);
    let found: Map<_, _> = labelled
        .filter_map(|(script, _)| {
            Some((
                address_of(script)?.to_string(),
                json!({ "purpose": purpose(&state, script) }),
            ))
        })
        .collect();
    if found.is_empty() {
        return Err(Code::WalletInvalidLabelName.with(format!("No addresses with label {wanted}")));
    }
    Ok(found.into())
}
