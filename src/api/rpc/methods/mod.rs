//! The table of methods. `docs/rpc.md` is checked against it.
//!
//! A method is an entry in its file's `METHODS`, a function of the same name, and above that
//! function the type that it answers with. See [`Handler`](super::method::Handler).

mod accept;
mod activity;
mod address;
mod bans;
pub(super) mod blocks;
mod chain;
mod coin_totals;
pub(super) mod coins;
mod control;
mod deployments;
pub mod descriptors;
mod diagnostics;
mod errors;
mod fees;
mod filters;
mod history;
mod indexes;
mod known_addresses;
mod mempool;
mod mempool_file;
mod mining;
mod network;
mod orphans;
mod package;
mod peers;
mod priority;
pub mod proofs;
mod proposal;
pub mod psbt;
pub mod rawtransaction;
mod relatives;
mod scan;
mod signing;
mod snapshots;
mod stats;
mod template;
mod txoutproof;
mod wallet;

pub(super) use self::filters::BlockScan;
pub(super) use self::scan::Scan;
use super::method::Json;
use crate::api::rpc::prelude::*;

const WALLET: &str = "Wallet";

/// Each heading of `help`, with its tables.
const CATEGORIES: &[(&str, &[&[Method]])] = &[
    (
        "Blockchain",
        &[
            activity::METHODS,
            blocks::METHODS,
            chain::METHODS,
            coin_totals::METHODS,
            coins::METHODS,
            deployments::METHODS,
            filters::METHODS,
            indexes::METHODS,
            scan::METHODS,
            stats::METHODS,
            txoutproof::METHODS,
        ],
    ),
    ("Coin proofs", &[proofs::METHODS]),
    ("Control", &[control::METHODS, diagnostics::METHODS]),
    (
        "Mempool",
        &[
            accept::METHODS,
            fees::METHODS,
            mempool::METHODS,
            mempool_file::METHODS,
            orphans::METHODS,
            package::METHODS,
            relatives::METHODS,
        ],
    ),
    (
        "Mining",
        &[mining::METHODS, priority::METHODS, template::METHODS],
    ),
    (
        "Network",
        &[
            bans::METHODS,
            known_addresses::METHODS,
            network::METHODS,
            peers::METHODS,
        ],
    ),
    ("Snapshots", &[history::METHODS, snapshots::METHODS]),
    (
        "Util",
        &[
            address::METHODS,
            descriptors::METHODS,
            psbt::METHODS,
            rawtransaction::METHODS,
            signing::METHODS,
        ],
    ),
    (WALLET, wallet::TABLES),
];

/// Every method, with its heading.
pub fn all() -> impl Iterator<Item = (&'static str, &'static Method)> {
    CATEGORIES.iter().flat_map(|&(category, tables)| {
        tables
            .iter()
            .copied()
            .flatten()
            .map(move |method| (category, method))
    })
}

/// The methods that this node answers.
fn offered(ctx: &Context) -> impl Iterator<Item = (&'static str, &'static Method)> {
    all().filter(|(category, _)| *category != WALLET || !ctx.node.config.wallet.disabled)
}

pub(super) fn call(ctx: &Context, name: &str, params: Value) -> RpcResult<Json> {
    let found = offered(ctx).find(|(_, method)| method.name == name);
    let (_, method) = found.ok_or_else(|| Code::MethodNotFound.with("Method not found"))?;
    tracing::debug!("ThreadRPCServer method={name}");
    method.run.answer(ctx, method.bind(params)?)
}
