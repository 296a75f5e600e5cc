//! Making, loading and listing wallets.

use super::{invalid, wallet};
use crate::api::rpc::prelude::*;
use crate::consensus::BlockId;
use crate::wallet::{Gap, NewWallet};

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
        name: "getwalletinfo",
        params: &[],
        about: "The wallet's name, kind and counts, and the last block that it has seen.",
        run: &getwalletinfo,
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
    let warning = passphrase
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

#[derive(Serialize)]
struct WalletInfo {
    walletname: String,
    walletversion: u32,
    format: &'static str,
    txcount: usize,
    keypoolsize: u64,
    keypoolsize_hd_internal: u64,
    /// Only while `-paytxfee` or `settxfee` is in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    paytxfee: Option<Btc>,
    private_keys_enabled: bool,
    avoid_reuse: bool,
    scanning: Scanning,
    descriptors: bool,
    external_signer: bool,
    blank: bool,
    flags: Vec<WalletFlag>,
    lastprocessedblock: BlockId,
    #[serde(skip_serializing_if = "Option::is_none")]
    birthtime: Option<u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    gaps: Vec<Gap>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Scanning {
    Idle(bool),
    Running { duration: u64, progress: f64 },
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum WalletFlag {
    DisablePrivateKeys,
    Blank,
    DescriptorWallet,
}

fn getwalletinfo(ctx: &Context, _: Params) -> RpcResult<WalletInfo> {
    let wallet = wallet(ctx)?;
    let overview = wallet.overview()?;
    let flags = [
        overview
            .watch_only
            .then_some(WalletFlag::DisablePrivateKeys),
        overview.blank.then_some(WalletFlag::Blank),
        Some(WalletFlag::DescriptorWallet),
    ];
    Ok(WalletInfo {
        walletname: wallet.name().into(),
        walletversion: WALLET_VERSION,
        format: "secureprune",
        txcount: overview.transactions,
        keypoolsize: overview.unused,
        keypoolsize_hd_internal: overview.unused_for_change,
        paytxfee: overview.pay_fee.map(|rate| rate.per_kvb().into()),
        private_keys_enabled: !overview.watch_only,
        avoid_reuse: false,
        scanning: match overview.scanning {
            None => Scanning::Idle(false),
            Some((duration, progress)) => Scanning::Running {
                duration: duration.as_secs(),
                progress,
            },
        },
        descriptors: true,
        external_signer: false,
        blank: overview.blank,
        flags: flags.into_iter().flatten().collect(),
        lastprocessedblock: overview.tip,
        birthtime: overview.birth_time,
        gaps: overview.gaps,
    })
}
