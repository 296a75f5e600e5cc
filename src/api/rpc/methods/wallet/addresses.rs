//! Handing out and labelling addresses.

use std::collections::BTreeSet;

use bitcoin::{Address, Script, ScriptBuf};

use super::{Label, invalid, wallet};
use crate::api::rpc::prelude::*;
use crate::formats::descriptor::SECP;
use crate::formats::message;
use crate::wallet::{AddressType, State, address_of};

/// The most that `-keypool` takes too.
const MAX_KEYPOOL: u32 = 100_000;

pub const METHODS: &[Method] = &[
    Method {
        name: "getnewaddress",
        params: &[
            optional("label", Kind::String),
            optional("address_type", Kind::String),
        ],
        about: "A fresh address to be paid at. The types are legacy, p2sh-segwit, bech32 and bech32m.",
        run: &getnewaddress,
    },
    Method {
        name: "getrawchangeaddress",
        params: &[optional("address_type", Kind::String)],
        about: "A fresh address for the change of a transaction that you put together yourself.",
        run: &getrawchangeaddress,
    },
    Method {
        name: "keypoolrefill",
        params: &[optional("newsize", Kind::Number)],
        about: "Makes each active descriptor watch at least this many unused addresses, by default \
                -keypool.",
        run: &keypoolrefill,
    },
    Method {
        name: "signmessage",
        params: &[
            required("address", Kind::String),
            required("message", Kind::String),
        ],
        about: "Signs a message with the key of a legacy address, for verifymessage.",
        run: &signmessage,
    },
    Method {
        name: "setlabel",
        params: &[
            required("address", Kind::String),
            required("label", Kind::String),
        ],
        about: "Gives an address a label.",
        run: &setlabel,
    },
    Method {
        name: "listlabels",
        params: &[optional("purpose", Kind::String)],
        about: "The labels in use: all, or those of \"receive\" or \"send\" addresses.",
        run: &listlabels,
    },
    Method {
        name: "getaddressesbylabel",
        params: &[required("label", Kind::String)],
        about: "The addresses that have a label.",
        run: &getaddressesbylabel,
    },
];

impl FromJson for AddressType {
    fn from_json(value: &Value, name: &str) -> RpcResult<Self> {
        let text = String::from_json(value, name)?;
        text.parse()
            .map_err(|why: String| Code::InvalidAddressOrKey.with(why))
    }
}

fn getnewaddress(ctx: &Context, params: Params) -> RpcResult<Address> {
    let wallet = wallet(ctx)?;
    let Label(label) = params.get_or("label", Label(String::new()))?;
    let kind = params.get_or("address_type", wallet.settings().address_type)?;
    Ok(wallet.lock()?.keys.issue(kind, Some(&label))?)
}

fn getrawchangeaddress(ctx: &Context, params: Params) -> RpcResult<Address> {
    let wallet = wallet(ctx)?;
    let settings = wallet.settings();
    let kind = params.get_or(
        "address_type",
        settings.change_type.unwrap_or(settings.address_type),
    )?;
    Ok(wallet.lock()?.keys.issue(kind, None)?)
}

fn keypoolrefill(ctx: &Context, params: Params) -> RpcResult<()> {
    let wallet = wallet(ctx)?;
    let size = u32::try_from(params.get_or("newsize", 0_i64)?).ok();
    let size = size.filter(|size| *size <= MAX_KEYPOOL);
    let size = size.ok_or_else(|| invalid("Invalid parameter, expected valid size."))?;
    Ok(wallet.refill(&mut *wallet.lock()?, size)?)
}

fn signmessage(ctx: &Context, params: Params) -> RpcResult<String> {
    let wallet = wallet(ctx)?;
    let (address, text): (String, String) = (params.get("address")?, params.get("message")?);
    let state = wallet.lock()?;
    state.keys.check_unlocked()?;
    let address = parse_address(&address);
    let address = address.ok_or_else(|| Code::InvalidAddressOrKey.with("Invalid address"))?;
    let script = address.script_pubkey();
    if !script.is_p2pkh() {
        return Err(Code::Type.with("Address does not refer to key"));
    }
    let mut keys = (state.keys.owner(&script).into_iter()).flat_map(|owner| owner.secrets());
    let key = keys.find(|key| ScriptBuf::new_p2pkh(&key.public_key(&SECP).pubkey_hash()) == script);
    let key = key.ok_or_else(|| Code::Wallet.with("Private key not available"))?;
    Ok(message::sign(&key, &text))
}

fn setlabel(ctx: &Context, params: Params) -> RpcResult<()> {
    let wallet = wallet(ctx)?;
    let (address, Label(label)): (Address, _) = (params.get("address")?, params.get("label")?);
    wallet
        .lock()?
        .keys
        .set_label(address.script_pubkey(), label)?;
    Ok(())
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Purpose {
    Receive,
    Send,
}

fn purpose(state: &State, script: &Script) -> Purpose {
    if state.keys.owns(script) {
        Purpose::Receive
    } else {
        Purpose::Send
    }
}

fn listlabels(ctx: &Context, params: Params) -> RpcResult<BTreeSet<String>> {
    let wallet = wallet(ctx)?;
    let wanted = match params.get_or("purpose", String::new())?.as_str() {
        "" => None,
        "receive" => Some(Purpose::Receive),
        "send" => Some(Purpose::Send),
        _ => {
            return Err(invalid(
                "Invalid 'purpose' argument, must be a known purpose string, typically 'send', or 'receive'.",
            ));
        }
    };
    let state = wallet.lock()?;
    let labels = state.keys.labels().iter();
    let labels =
        labels.filter(|(script, _)| wanted.is_none_or(|wanted| purpose(&state, script) == wanted));
    Ok(labels.map(|(_, label)| label.clone()).collect())
}

#[derive(Serialize)]
struct LabelledAddress {
    purpose: Purpose,
}

fn getaddressesbylabel(
    ctx: &Context,
    params: Params,
) -> RpcResult<Object<Address, LabelledAddress>> {
    let wallet = wallet(ctx)?;
    let Label(wanted) = params.get("label")?;
    let state = wallet.lock()?;
    let labelled = state
        .keys
        .labels()
        .iter()
        .filter(|(_, label)| **label == wanted);
    let found: Vec<_> = labelled
        .filter_map(|(script, _)| {
            let purpose = purpose(&state, script);
            Some((address_of(script)?, LabelledAddress { purpose }))
        })
        .collect();
    if found.is_empty() {
        return Err(Code::WalletInvalidLabelName.with(format!("No addresses with label {wanted}")));
    }
    Ok(Object(found))
}
