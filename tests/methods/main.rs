//! What the RPC methods do where Bitcoin Core cannot be the judge. `tests/stock` has the rest.

#[path = "../common/mod.rs"]
pub mod common;

mod coin_stats;
mod deployments;
mod indexes;
mod mining;
mod pruned;
#[cfg(feature = "failpoints")]
mod stopping;
mod txoutproof;
mod waiting;

use secureprune_regtest::{Error, Node, Value};

/// The code and message of a call that must fail.
#[track_caller]
fn refusal(node: &Node, method: &str, params: Value) -> (i64, String) {
    match node.rpc().call(method, params) {
        Err(Error::Rpc { code, message, .. }) => (code, message),
        other => panic!("{method} was not refused: {other:?}"),
    }
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}
