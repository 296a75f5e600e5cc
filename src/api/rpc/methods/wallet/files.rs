//! Making, loading and listing wallets.

use super::{invalid, last_processed_block, put, wallet, with_warnings};
use crate::api::rpc::prelude::*;
use crate::wallet::NewWallet;

/// What Core reports for every descriptor wallet.
const WALLET_VERSION: u32 = 169_900;

pub const METHODS: &[Method] = &[
    Method {
        name: "createwallet",
        params: &[
            required("wallet_name", Kind::String),
            optional("disable_private_keys", Kind::Bool),
            optional("blank", Kind::Bool),
            optional("passphrase", Kind::String),
            optional("avoid_reuse", Kind::Bool),
            optional("descriptors", Kind::Bool),
            optional("load_on_startup", Kind::Bool),
            optional("external_signer", Kind::Bool),
        ],
        about: "Makes a wallet and loads it. It gets fresh keys for all four address types, unless \
                it is blank or its private keys are disabled.",
        run: createwallet,
    },
    Method {
        name: "loadwallet",
        params: &[
            required("filename", Kind::String),
            optional("load_on_startup", Kind::Bool),
        ],
        about: "Loads a wallet by name and finds its coins, however far the node has pruned since.",
        run: loadwallet,
    },
    Method {
        name: "unloadwallet",
        params: &[
            optional("wallet_name", Kind::String),
            optional("load_on_startup", Kind::Bool),
        ],
        about: "Closes the wallet that is named here or in the request's path.",
        run: unloadwallet,
    },
    Method {
        name: "listwallets",
        params: &[],
        about: "The names of the loaded wallets.",
        run: |ctx, _| Ok(ctx.node.wallets.names().into()),
    },
    Method {
        name: "listwalletdir",
        params: &[],
        about: "The wallets in the data directory, loaded or not.",
        run: listwalletdir,
    },
    Method {
        name: "getwalletinfo",
        params: &[],
        about: "The wallet's name, kind and counts, and the last block that it has seen.",
        run: getwalletinfo,
    },
];

fn createwallet(ctx: &Context, params: Params) -> RpcResult {
    let passphrase: Option<String> = params.get("passphrase")?;
    let unsupported = [
        (
            passphrase.as_ref().is_some_and(|p| !p.is_empty()),
            "Wallets cannot be encrypted here: leave the passphrase empty",
        ),
        (
            params.get_or("avoid_reuse", false)?,
            "The avoid_reuse flag is not supported",
        ),
        (
            params.get_or("external_signer", false)?,
            "External signers are not supported",
        ),
        (
            !params.get_or("descriptors", true)?,
            "descriptors argument must be set to \"true\"; it is no longer possible to create a legacy wallet.",
        ),
    ];
    if let Some((_, why)) = unsupported.iter().find(|(asked, _)| *asked) {
        return Err(Code::Wallet.with(why));
    }
    let name: String = params.get("wallet_name")?;
    let new = NewWallet {
        watch_only: params.get_or("disable_private_keys", false)?,
        blank: params.get_or("blank", false)?,
    };
    ctx.node.wallets.create(&name, new)?;
    mark_for_startup(ctx, &name, &params)?;
    let warning = passphrase
        .map(|_| "Empty string given as passphrase, wallet will not be encrypted.".into());
    Ok(with_warnings(
        json!({ "name": name }),
        Vec::from_iter(warning),
    ))
}

fn loadwallet(ctx: &Context, params: Params) -> RpcResult {
    let name: String = params.get("filename")?;
    let warnings = ctx.node.wallets.load(&name)?;
    mark_for_startup(ctx, &name, &params)?;
    Ok(with_warnings(json!({ "name": name }), warnings))
}

fn unloadwallet(ctx: &Context, params: Params) -> RpcResult {
    let name = match (
        ctx.wallet.clone(),
        params.get::<Option<String>>("wallet_name")?,
    ) {
        (Some(in_path), Some(given)) if in_path != given => {
            return Err(invalid(
                "The RPC endpoint wallet and the wallet name parameter specify different wallets",
            ));
        }
        (in_path, given) => in_path.or(given).ok_or_else(|| {
            invalid("Either the RPC endpoint wallet or the wallet name parameter must be provided")
        })?,
    };
    ctx.node.wallets.unload(&name)?;
    mark_for_startup(ctx, &name, &params)?;
    Ok(json!({}))
}

fn mark_for_startup(ctx: &Context, name: &str, params: &Params) -> RpcResult<()> {
    if let Some(wanted) = params.get("load_on_startup")? {
        ctx.node.wallets.set_load_on_startup(name, wanted)?;
    }
    Ok(())
}

fn listwalletdir(ctx: &Context, _: Params) -> RpcResult {
    let names = ctx.node.wallets.stored()?.into_iter();
    let entries: Value = names
        .map(|name| json!({ "name": name, "warnings": [] }))
        .collect();
    Ok(json!({ "wallets": entries }))
}

fn getwalletinfo(ctx: &Context, _: Params) -> RpcResult {
    let wallet = wallet(ctx)?;
    let state = wallet.lock()?;
    let keys = &state.keys;
    let unused = |internal: bool| -> u64 {
        let active = keys
            .keychains()
            .iter()
            .filter(|k| k.active && k.internal == internal);
        active
            .map(|k| u64::from(k.range.end.saturating_sub(k.next)))
            .sum()
    };
    let blank = keys.keychains().is_empty();
    let flags = [
        ("disable_private_keys", keys.is_watch_only()),
        ("blank", blank),
        ("descriptor_wallet", true),
    ];
    let mut info = json!({
        "walletname": wallet.name(),
        "walletversion": WALLET_VERSION,
        "format": "secureprune",
        "txcount": state.ledger.transactions().len(),
        "keypoolsize": unused(false),
        "keypoolsize_hd_internal": unused(true),
        "private_keys_enabled": !keys.is_watch_only(),
        "avoid_reuse": false,
        // A rescan holds the wallet, so no answer comes during one.
        "scanning": false,
        "descriptors": true,
        "external_signer": false,
        "blank": blank,
        "flags": flags.iter().filter(|(_, set)| *set).map(|(flag, _)| *flag).collect::<Value>(),
        "lastprocessedblock": last_processed_block(&state),
    });
    put(&mut info, "birthtime", keys.birth_time());
    Ok(info)
}
