//! The table of methods. `docs/rpc.md` is checked against it.

mod address;
mod blocks;
mod chain;
mod coins;
mod control;
pub mod descriptors;
mod errors;
pub mod mempool;
mod mining;
mod network;
pub mod proofs;
mod proposal;
pub mod rawtransaction;
mod snapshots;
mod template;
mod wallet;

pub(super) use self::coins::Scan;
use crate::api::rpc::prelude::*;

const WALLET: &str = "Wallet";

/// Each heading of `help`, with its tables.
const CATEGORIES: &[(&str, &[&[Method]])] = &[
    (
        "Blockchain",
        &[blocks::METHODS, chain::METHODS, coins::METHODS],
    ),
    ("Coin proofs", &[proofs::METHODS]),
    ("Control", &[control::METHODS]),
    ("Mempool", &[mempool::METHODS]),
    ("Mining", &[mining::METHODS, template::METHODS]),
    ("Network", &[network::METHODS]),
    ("Snapshots", &[snapshots::METHODS]),
    (
        "Util",
        &[
            address::METHODS,
            descriptors::METHODS,
            rawtransaction::METHODS,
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

pub(super) fn call(ctx: &Context, name: &str, params: Value) -> RpcResult {
    let found = offered(ctx).find(|(_, method)| method.name == name);
    let (_, method) = found.ok_or_else(|| Code::MethodNotFound.with("Method not found"))?;
    tracing::debug!("RPC {name}");
    (method.run)(ctx, method.bind(params)?)
}
