//! A wallet's counts and flags.

use serde::Deserialize;

use super::{invalid, wallet};
use crate::api::rpc::prelude::*;
use crate::consensus::BlockId;
use crate::wallet::Gap;

/// What Core reports for every descriptor wallet.
const WALLET_VERSION: u32 = 169_900;

pub const METHODS: &[Method] = &[
    Method {
        name: "getwalletinfo",
        params: &[],
        about: "The wallet's name, kind and counts, and the last block that it has seen.",
        run: &getwalletinfo,
    },
    Method {
        name: "setwalletflag",
        params: &[
            required("flag", Kind::String),
            optional("value", Kind::Bool),
        ],
        about: "Sets or clears a flag of the wallet. Only avoid_reuse can be changed.",
        run: &setwalletflag,
    },
];

#[derive(Serialize)]
struct WalletInfo {
    walletname: String,
    walletversion: u32,
    format: &'static str,
    txcount: usize,
    keypoolsize: u64,
    keypoolsize_hd_internal: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    unlocked_until: Option<u64>,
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

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum WalletFlag {
    AvoidReuse,
    /// Each public descriptor starts after its last hardened step, so it needs no private key.
    LastHardenedXpubCached,
    DisablePrivateKeys,
    Blank,
    DescriptorWallet,
}

fn getwalletinfo(ctx: &Context, _: Params) -> RpcResult<WalletInfo> {
    let wallet = wallet(ctx)?;
    let overview = wallet.overview()?;
    let flags = [
        overview.avoid_reuse.then_some(WalletFlag::AvoidReuse),
        Some(WalletFlag::LastHardenedXpubCached),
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
        unlocked_until: overview.unlocked_until,
        paytxfee: overview.pay_fee.map(|rate| rate.per_kvb().into()),
        private_keys_enabled: !overview.watch_only,
        avoid_reuse: overview.avoid_reuse,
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

#[derive(Serialize)]
struct FlagChange {
    flag_name: WalletFlag,
    flag_state: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    warnings: Option<&'static str>,
}

fn setwalletflag(ctx: &Context, params: Params) -> RpcResult<FlagChange> {
    let wallet = wallet(ctx)?;
    let (name, value): (String, _) = (params.get("flag")?, params.get_or("value", true)?);
    let flag = serde_json::from_value(name.as_str().into());
    let flag = flag.map_err(|_| invalid(format!("Unknown wallet flag: {name}")))?;
    if flag != WalletFlag::AvoidReuse {
        return Err(invalid(format!("Wallet flag is immutable: {name}")));
    }
    let mut state = wallet.lock()?;
    if state.keys.avoids_reuse() == value {
        return Err(invalid(format!(
            "Wallet flag is already set to {value}: {name}"
        )));
    }
    state.keys.set_avoid_reuse(value)?;
    let has_gaps = !state.gaps_from(Height::GENESIS).is_empty();
    Ok(FlagChange {
        flag_name: flag,
        flag_state: value,
        warnings: (value && has_gaps).then_some(
            "An address that was spent from only in a gap of the history counts as unused.",
        ),
    })
}
