//! Making, loading and listing wallets.

use std::path::Path;

use super::{invalid, wallet};
use crate::api::rpc::prelude::*;
use crate::wallet::NewWallet;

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
        run: &createwallet,
    },
    Method {
        name: "loadwallet",
        params: &[
            required("filename", Kind::String),
            optional("load_on_startup", Kind::Bool),
        ],
        about: "Loads a wallet by name and finds its coins, however far the node has pruned since.",
        run: &loadwallet,
    },
    Method {
        name: "unloadwallet",
        params: &[
            optional("wallet_name", Kind::String),
            optional("load_on_startup", Kind::Bool),
        ],
        about: "Closes the wallet that is named here or in the request's path.",
        run: &unloadwallet,
    },
    Method {
        name: "listwallets",
        params: &[],
        about: "The names of the loaded wallets.",
        run: &listwallets,
    },
    Method {
        name: "listwalletdir",
        params: &[],
        about: "The wallets on the disk, loaded or not.",
        run: &listwalletdir,
    },
    Method {
        name: "backupwallet",
        params: &[required("destination", Kind::String)],
        about: "Writes the wallet's keys and history to one file, or to <name>.backup in a directory.",
        run: &backupwallet,
    },
    Method {
        name: "restorewallet",
        params: &[
            required("wallet_name", Kind::String),
            required("backup_file", Kind::String),
            optional("load_on_startup", Kind::Bool),
        ],
        about: "Makes a wallet from a file that backupwallet wrote, and loads it. Its coins are found \
                however far the node has pruned.",
        run: &restorewallet,
    },
];

#[derive(Serialize)]
struct Opened {
    name: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

fn createwallet(ctx: &Context, params: Params) -> RpcResult<Opened> {
    let passphrase: Option<String> = params.get("passphrase")?;
    let new = NewWallet {
        watch_only: params.get_or("disable_private_keys", false)?,
        blank: params.get_or("blank", false)?,
        avoid_reuse: params.get_or("avoid_reuse", false)?,
        passphrase: passphrase.as_deref().filter(|given| !given.is_empty()),
    };
    let unsupported = [
        (
            new.passphrase.is_some() && new.watch_only,
            "Passphrase provided but private keys are disabled. A passphrase is only used to encrypt private keys, so cannot be used for wallets with private keys disabled.",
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
    ctx.node.wallets.create(&name, new)?;
    let warning = passphrase
        .filter(String::is_empty)
        .map(|_| "Empty string given as passphrase, wallet will not be encrypted.".into());
    let mut warnings = Vec::from_iter(warning);
    warnings.extend(mark_for_startup(ctx, &name, &params)?);
    Ok(Opened { name, warnings })
}

fn loadwallet(ctx: &Context, params: Params) -> RpcResult<Opened> {
    let name: String = params.get("filename")?;
    let mut warnings = ctx.node.wallets.load(&name)?;
    warnings.extend(mark_for_startup(ctx, &name, &params)?);
    Ok(Opened { name, warnings })
}

fn backupwallet(ctx: &Context, params: Params) -> RpcResult<()> {
    let destination: String = params.get("destination")?;
    Ok(wallet(ctx)?.back_up(Path::new(&destination))?)
}

fn restorewallet(ctx: &Context, params: Params) -> RpcResult<Opened> {
    let (name, file): (String, String) = (params.get("wallet_name")?, params.get("backup_file")?);
    let mut warnings = ctx.node.wallets.restore(&name, Path::new(&file))?;
    warnings.extend(mark_for_startup(ctx, &name, &params)?);
    Ok(Opened { name, warnings })
}

#[derive(Serialize)]
struct Unloaded {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

fn unloadwallet(ctx: &Context, params: Params) -> RpcResult<Unloaded> {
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
    let warnings = Vec::from_iter(mark_for_startup(ctx, &name, &params)?);
    Ok(Unloaded { warnings })
}

/// The wallet is loaded or unloaded by now, so a failure is only a warning, as in Core.
fn mark_for_startup(ctx: &Context, name: &str, params: &Params) -> RpcResult<Option<String>> {
    let wanted: Option<bool> = params.get("load_on_startup")?;
    let fault = wanted.and_then(|on| ctx.node.wallets.set_load_on_startup(name, on).err());
    Ok(fault.map(|why| format!("Wallet load on startup setting could not be updated: {why}")))
}

fn listwallets(ctx: &Context, _: Params) -> RpcResult<Vec<String>> {
    Ok(ctx.node.wallets.names())
}

#[derive(Serialize)]
struct WalletDir {
    wallets: Vec<StoredWallet>,
}

#[derive(Serialize)]
struct StoredWallet {
    name: String,
    warnings: Vec<String>,
}

fn listwalletdir(ctx: &Context, _: Params) -> RpcResult<WalletDir> {
    let names = ctx.node.wallets.stored()?.into_iter();
    let wallets = names.map(|name| StoredWallet {
        name,
        warnings: Vec::new(),
    });
    Ok(WalletDir {
        wallets: wallets.collect(),
    })
}
