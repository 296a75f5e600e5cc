//! The extended keys of a wallet, and new descriptors from them.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::bip32::{Xpriv, Xpub};

use super::wallet;
use crate::api::rpc::prelude::*;
use crate::wallet::{AddressType, Import, Keychain, State};

pub const METHODS: &[Method] = &[
    Method {
        name: "gethdkeys",
        params: &[optional(
            "options",
            Kind::Options(&["active_only", "private"]),
        )],
        about: "The BIP32 keys in the wallet, each with the descriptors that use it.",
        run: &gethdkeys,
    },
    Method {
        name: "createwalletdescriptor",
        params: &[
            required("type", Kind::String),
            optional("options", Kind::Options(&["internal", "hdkey"])),
        ],
        about: "Adds the standard receiving and change descriptors of an address type, and makes them \
                active. They come from the xpub \"hdkey\", or from the only key of the active ones.",
        run: &createwalletdescriptor,
    },
];

#[derive(Serialize)]
struct KeyInfo {
    xpub: Xpub,
    has_private: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    xprv: Option<Xpriv>,
    descriptors: BTreeSet<KeyUser>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct KeyUser {
    desc: String,
    active: bool,
}

fn gethdkeys(ctx: &Context, params: Params) -> RpcResult<Vec<KeyInfo>> {
    let wallet = wallet(ctx)?;
    let options = params.get_or("options", Map::new())?;
    let is_set = |name| field::<Option<bool>>(&options, name).map(Option::unwrap_or_default);
    let (active_only, private) = (is_set("active_only")?, is_set("private")?);
    let state = wallet.lock()?;
    if private {
        state.keys.check_unlocked()?;
    }
    let mut keys = BTreeMap::new();
    for keychain in (state.keys.keychains().iter()).filter(|k| k.active || !active_only) {
        for key in keychain.hd_keys() {
            let info = keys.entry(key.xpub).or_insert_with(|| KeyInfo {
                xpub: key.xpub,
                has_private: false,
                xprv: None,
                descriptors: BTreeSet::new(),
            });
            info.has_private |= key.has_private;
            if private && info.xprv.is_none() {
                info.xprv = keychain.xpriv(&key.xpub);
            }
            let sources = keychain.sources(false);
            (info.descriptors).extend(sources.map(|(desc, active)| KeyUser { desc, active }));
        }
    }
    Ok(keys.into_values().collect())
}

#[derive(Serialize)]
struct Created {
    descs: Vec<String>,
}

fn createwalletdescriptor(ctx: &Context, params: Params) -> RpcResult<Created> {
    let wallet = wallet(ctx)?;
    let kind: AddressType = params.get("type")?;
    let options = params.get_or("options", Map::new())?;
    let internal: Option<bool> = field(&options, "internal")?;
    let mut state = wallet.lock()?;
    state.keys.check_unlocked()?;
    let master = master_key(&state, field(&options, "hdkey")?)?;

    state.allow_scans();
    let mut descs = Vec::new();
    for internal in internal.map_or(vec![false, true], |only| vec![only]) {
        let import = Import::standard(&master, kind, internal, ctx.engine.clock.now())?;
        let text = import.descriptor.public_text();
        if !state.keys.keychains().iter().any(|k| k.public_text == text) {
            wallet.import(&mut state, import)?;
            descs.push(text);
        }
    }
    if descs.is_empty() {
        return Err(Code::Wallet.with("Descriptor already exists"));
    }
    state.keys.end_blankness()?;
    wallet.search(&mut state, None)?;
    Ok(Created { descs })
}

/// The private key of the xpub `named`, or of the only one in the active descriptors.
fn master_key(state: &State, named: Option<String>) -> RpcResult<Xpriv> {
    let refuse = |why: &str| Code::InvalidAddressOrKey.with(why);
    let keychains = || state.keys.keychains().iter();
    let xpub = match named {
        Some(text) => (text.parse())
            .map_err(|_| refuse("Unable to parse HD key. Please provide a valid xpub"))?,
        None => {
            let keys = keychains().filter(|k| k.active).flat_map(Keychain::hd_keys);
            let mut xpubs = BTreeSet::from_iter(keys.map(|key| key.xpub));
            xpubs.pop_first().filter(|_| xpubs.is_empty()).ok_or_else(|| {
                refuse("Unable to determine which HD key to use from active descriptors. Please specify with 'hdkey'")
            })?
        }
    };
    (keychains().find_map(|keychain| keychain.xpriv(&xpub)))
        .ok_or_else(|| refuse(&format!("Private key for {xpub} is not known")))
}
