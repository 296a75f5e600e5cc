//! Fee adjustments for mining.

use bitcoin::Txid;
use tracing::info;

use super::fees::real;
use crate::api::rpc::prelude::*;

pub const METHODS: &[Method] = &[
    Method {
        name: "getprioritisedtransactions",
        params: &[],
        about: "The deltas that prioritisetransaction has set, in satoshis, by txid.",
        run: &getprioritisedtransactions,
    },
    Method {
        name: "prioritisetransaction",
        params: &[
            required("txid", Kind::String),
            optional("dummy", Kind::Number),
            required("fee_delta", Kind::Number),
        ],
        about: "Has this node accept, keep, replace and mine a transaction as if it paid fee_delta \
                satoshis more, or less. It need not be in the mempool yet. Calls add up, and \
                dummy must be 0 or null.",
        run: &prioritisetransaction,
    },
];

fn prioritisetransaction(ctx: &Context, params: Params) -> RpcResult<bool> {
    let (txid, satoshis): (Txid, i64) = (params.get("txid")?, params.get("fee_delta")?);
    if real(&params, "dummy")?.is_some_and(|dummy| dummy != 0.0) {
        return Err(Code::InvalidParameter.with(
            "Priority is no longer supported, dummy argument to prioritisetransaction must be 0.",
        ));
    }
    let mut mempool = ctx.engine.mempool.lock();
    let policy = mempool.policy();
    if policy.require_standard && mempool.get(&txid).is_some_and(|it| policy.has_dust(&it.tx)) {
        let why = "Priority is not supported for transactions with dust outputs.";
        return Err(Code::InvalidParameter.with(why));
    }
    let delta = mempool.prioritise(txid, satoshis);
    info!("The fee of {txid} now counts with a delta of {delta} satoshis");
    Ok(true)
}

#[derive(Serialize)]
struct Priority {
    fee_delta: i64,
    in_mempool: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    modified_fee: Option<i64>,
}

fn getprioritisedtransactions(ctx: &Context, _: Params) -> RpcResult<Object<Txid, Priority>> {
    let mempool = ctx.engine.mempool.lock();
    let describe = |(txid, fee_delta)| {
        let entry = mempool.get(&txid);
        let priority = Priority {
            fee_delta,
            in_mempool: entry.is_some(),
            modified_fee: entry.map(|entry| entry.totals().modified_fee().to_sat()),
        };
        (txid, priority)
    };
    Ok(Object(mempool.deltas().map(describe).collect()))
}
