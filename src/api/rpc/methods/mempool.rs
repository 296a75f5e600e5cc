//! Offering transactions to the mempool, and reading it.

use bitcoin::{Amount, Transaction, Txid};
use secureprune_bitcoin::is_coin;

use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::api::rpc::value::is_well_formed;
use crate::mempool::{
    AcceptOptions, Entry, FeeRate, MAX_CLUSTER_COUNT, MAX_CLUSTER_VSIZE, Mempool, Reject,
};

const DEFAULT_MAX_FEE_RATE: Amount = Amount::from_sat(10_000_000);
const MAX_PACKAGE: usize = 25;
const MAX_CONFIRMATION_TARGET: u32 = 1008;

pub const METHODS: &[Method] = &[
    Method {
        name: "estimatesmartfee",
        params: &[
            required("conf_target", Kind::Number),
            optional("estimate_mode", Kind::String),
        ],
        about: "The fee rate, in BTC/kvB, that has lately been enough to confirm within \
                conf_target blocks.",
        run: estimatesmartfee,
    },
    Method {
        name: "getmempoolentry",
        params: &[required("txid", Kind::String)],
        about: "The size, fees and relatives of a transaction in the mempool.",
        run: getmempoolentry,
    },
    Method {
        name: "getmempoolinfo",
        params: &[],
        about: "The mempool's totals and limits.",
        run: getmempoolinfo,
    },
    Method {
        name: "getrawmempool",
        params: &[
            optional("verbose", Kind::Bool),
            optional("mempool_sequence", Kind::Bool),
        ],
        about: "The txids in the mempool, or with verbose=true each one's getmempoolentry.",
        run: getrawmempool,
    },
    Method {
        name: "sendrawtransaction",
        params: &[
            required("hexstring", Kind::String),
            optional("maxfeerate", Kind::Amount),
            optional("maxburnamount", Kind::Amount),
        ],
        about: "Adds a signed transaction to the mempool and relays it. It is refused if it pays \
                over maxfeerate (0.1 BTC/kvB; 0 for no limit) or burns over maxburnamount (0).",
        run: sendrawtransaction,
    },
    Method {
        name: "testmempoolaccept",
        params: &[
            required("rawtxs", Kind::Array),
            optional("maxfeerate", Kind::Amount),
        ],
        about: "Whether the mempool would take up to 25 transactions, parents first. Adds none.",
        run: testmempoolaccept,
    },
];

fn max_fee_rate(params: &Params) -> RpcResult<Option<FeeRate>> {
    let rate = params.get_or("maxfeerate", DEFAULT_MAX_FEE_RATE)?;
    if rate >= Amount::ONE_BTC {
        let why = "Fee rates larger than or equal to 1BTC/kvB are not accepted";
        return Err(Code::InvalidParameter.with(why));
    }
    Ok(Some(FeeRate::from_per_kvb(rate)))
}

fn sendrawtransaction(ctx: &Context, params: Params) -> RpcResult {
    let max_burn = params.get_or("maxburnamount", Amount::ZERO)?;
    let tx: Transaction = params.get("hexstring")?;
    let mut valuable = tx.output.iter().filter(|output| output.value > max_burn);
    if valuable.any(|o| !is_coin(&o.script_pubkey) || !is_well_formed(&o.script_pubkey)) {
        let why = "Unspendable output exceeds maximum configured by user (maxburnamount)";
        return Err(Code::Verify.with(why));
    }
    let txid = tx.compute_txid();
    let options = AcceptOptions {
        max_fee_rate: max_fee_rate(&params)?,
        local: true,
    };
    match ctx.engine.accept_transaction(tx, options) {
        Ok(_) | Err(Reject::InMempool { .. }) => Ok(json!(txid)),
        Err(reject) => Err(reject.into()),
    }
}

fn testmempoolaccept(ctx: &Context, params: Params) -> RpcResult {
    let texts: Vec<Value> = params.get("rawtxs")?;
    if !(1..=MAX_PACKAGE).contains(&texts.len()) {
        let why = format!("Array must contain between 1 and {MAX_PACKAGE} transactions.");
        return Err(Code::InvalidParameter.with(why));
    }
    let max_fee_rate = max_fee_rate(&params)?;
    let decode = |text: &Value| {
        let text = String::from_json(text, "rawtxs")?;
        decode_transaction(&text, Some(true)).map_err(|_| {
            let why = format!("TX decode failed: {text} Make sure the tx has at least one input.");
            Code::Deserialization.with(why)
        })
    };
    let package: Vec<_> = texts.iter().map(decode).collect::<RpcResult<_>>()?;
    let engine = &ctx.engine;
    let verdict = engine.mempool.lock().test_accept(
        &package,
        &engine.chain,
        engine.clock.now(),
        max_fee_rate,
    );
    let results = package.iter().zip(verdict.results).map(|(tx, result)| {
        let mut json = json!({ "txid": tx.compute_txid(), "wtxid": json::wtxid(tx) });
        if let Some(error) = &verdict.error {
            json["package-error"] = error.to_string().into();
        }
        if let Some(result) = result {
            json::extend(&mut json, describe_verdict(result)?);
        }
        Ok(json)
    });
    results.collect()
}

fn describe_verdict(verdict: Result<Entry, Reject>) -> RpcResult {
    Ok(match verdict {
        Ok(entry) => json!({
            "allowed": true,
            "vsize": entry.vsize(),
            "fees": {
                "base": btc(entry.fee),
                "effective-feerate": btc(entry.fee_rate().per_kvb()),
                "effective-includes": [entry.wtxid],
            },
        }),
        Err(Reject::Store(fault)) => return Err(fault.into()),
        Err(Reject::MissingInputs(_)) => {
            json!({ "allowed": false, "reject-reason": "missing-inputs" })
        }
        Err(reject @ Reject::FeeTooHigh) => {
            json!({ "allowed": false, "reject-reason": reject.reason() })
        }
        Err(reject) => json!({
            "allowed": false,
            "reject-reason": reject.reason(),
            "reject-details": reject.to_string(),
        }),
    })
}

fn describe_entry(mempool: &Mempool, txid: &Txid) -> Option<Value> {
    let (entry, relatives) = (mempool.get(txid)?, mempool.relatives(txid)?);
    let mut parents: Vec<_> = relatives.parents.iter().map(Txid::to_string).collect();
    parents.sort();
    Some(json!({
        "vsize": entry.vsize(),
        "weight": entry.weight,
        "time": entry.time,
        "height": entry.height,
        "descendantcount": relatives.descendants.count,
        "descendantsize": relatives.descendants.vsize,
        "ancestorcount": relatives.ancestors.count,
        "ancestorsize": relatives.ancestors.vsize,
        "wtxid": entry.wtxid,
        "chunkweight": relatives.chunk.weight,
        "fees": {
            "base": btc(entry.fee),
            "modified": btc(entry.fee),
            "ancestor": btc(relatives.ancestors.fee),
            "descendant": btc(relatives.descendants.fee),
            "chunk": btc(relatives.chunk.fee),
        },
        "depends": parents,
        "spentby": relatives.children,
        "bip125-replaceable": signals_replacement(mempool, entry),
        "unbroadcast": mempool.unbroadcast().contains(txid),
    }))
}

/// Whether the transaction, or an ancestor in the pool, signals as BIP125 says.
fn signals_replacement(mempool: &Mempool, entry: &Entry) -> bool {
    let family = mempool.ancestors(entry.txid);
    family.iter().any(|member| member.tx.is_explicitly_rbf())
}

fn getmempoolentry(ctx: &Context, params: Params) -> RpcResult {
    describe_entry(&ctx.engine.mempool.lock(), &params.get("txid")?)
        .ok_or_else(|| Code::InvalidAddressOrKey.with("Transaction not in mempool"))
}

fn getrawmempool(ctx: &Context, params: Params) -> RpcResult {
    let wanted = (
        params.get_or("verbose", false)?,
        params.get_or("mempool_sequence", false)?,
    );
    let mempool = ctx.engine.mempool.lock();
    let txids: Vec<_> = mempool.entries().map(|entry| entry.txid).collect();
    match wanted {
        (false, false) => Ok(json!(txids)),
        (false, true) => Ok(json!({ "txids": txids, "mempool_sequence": mempool.sequence() })),
        (true, false) => Ok(txids
            .iter()
            .map(|id| (id.to_string(), describe_entry(&mempool, id)))
            .collect()),
        (true, true) => {
            let why = "Verbose results cannot contain mempool sequence values.";
            Err(Code::InvalidParameter.with(why))
        }
    }
}

fn getmempoolinfo(ctx: &Context, _: Params) -> RpcResult {
    let mempool = ctx.engine.mempool.lock();
    let (totals, policy) = (mempool.totals(), mempool.policy());
    Ok(json!({
        "loaded": true,
        "size": totals.count,
        "bytes": totals.vsize,
        "usage": mempool.usage(),
        "total_fee": btc(totals.fee),
        "maxmempool": policy.max_usage,
        "mempoolminfee": btc(mempool.min_fee_rate(ctx.engine.clock.now()).per_kvb()),
        "minrelaytxfee": btc(policy.min_relay_fee.per_kvb()),
        "incrementalrelayfee": btc(policy.incremental_fee.per_kvb()),
        "unbroadcastcount": mempool.unbroadcast().len(),
        "fullrbf": true,
        "permitbaremultisig": policy.permit_bare_multisig,
        "maxdatacarriersize": policy.max_datacarrier,
        "limitclustercount": MAX_CLUSTER_COUNT,
        "limitclustersize": MAX_CLUSTER_VSIZE,
        "optimal": true,
    }))
}

/// A number of blocks within which a transaction should confirm.
pub fn confirmation_target(blocks: i32) -> RpcResult<u32> {
    let target = u32::try_from(blocks)
        .ok()
        .filter(|n| (1..=MAX_CONFIRMATION_TARGET).contains(n));
    target.ok_or_else(|| {
        let why = format!("Invalid conf_target, must be between 1 and {MAX_CONFIRMATION_TARGET}");
        Code::InvalidParameter.with(why)
    })
}

/// Whether an `estimate_mode` asks for the conservative estimate.
pub fn is_conservative(mode: Option<&str>) -> RpcResult<bool> {
    match mode.map(str::to_lowercase).as_deref() {
        None | Some("unset" | "economical") => Ok(false),
        Some("conservative") => Ok(true),
        Some(_) => Err(Code::InvalidParameter.with(
            r#"Invalid estimate_mode parameter, must be one of: "unset", "economical", "conservative""#,
        )),
    }
}

fn estimatesmartfee(ctx: &Context, params: Params) -> RpcResult {
    let target = confirmation_target(params.get("conf_target")?)?;
    let conservative = is_conservative(params.get::<Option<String>>("estimate_mode")?.as_deref())?;
    let estimate =
        ctx.engine
            .mempool
            .lock()
            .estimate_fee(target, conservative, ctx.engine.clock.now());
    Ok(match estimate.rate {
        Some(rate) => json!({ "feerate": btc(rate.per_kvb()), "blocks": estimate.blocks }),
        None => {
            json!({ "errors": ["Insufficient data or no feerate found"], "blocks": estimate.blocks })
        }
    })
}
