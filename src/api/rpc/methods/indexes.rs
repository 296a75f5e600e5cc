//! How far the indexes have got, and which transaction spends an output.

use std::time::Duration;

use bitcoin::{BlockHash, OutPoint, Transaction, Txid};

use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::api::rpc::value::check_fields;
use crate::chain::indexes::AnyFollower;

/// How long `getindexinfo` waits for an index to catch up before it says that it has not.
const INDEX_PATIENCE: Duration = Duration::from_secs(2);

pub const METHODS: &[Method] = &[
    Method {
        name: "getindexinfo",
        params: &[optional("index_name", Kind::String)],
        about: "The indexes that are kept, and how far each has got.",
        run: &getindexinfo,
    },
    Method {
        name: "gettxspendingprevout",
        params: &[
            required("outputs", Kind::Array),
            optional(
                "options",
                Kind::Options(&["mempool_only", "return_spending_tx"]),
            ),
        ],
        about: "The transaction that spends each {\"txid\", \"vout\"}, from the mempool or else \
                from -txospenderindex.",
        run: &gettxspendingprevout,
    },
];

#[derive(Serialize)]
struct IndexInfo {
    synced: bool,
    best_block_height: Height,
}

fn getindexinfo(ctx: &Context, params: Params) -> RpcResult<Object<&'static str, IndexInfo>> {
    let wanted = params.get_or("index_name", String::new())?;
    let describe = |(name, index): (_, &dyn AnyFollower)| {
        let (tip, synced) = index.progress(&ctx.engine.chain, INDEX_PATIENCE)?;
        let info = IndexInfo {
            synced,
            best_block_height: tip.height,
        };
        Ok((name, info))
    };
    let named = (ctx.engine.indexes.all()).filter(|(name, _)| wanted.is_empty() || wanted == *name);
    named.map(describe).collect::<RpcResult<_>>().map(Object)
}

#[derive(Serialize)]
struct Spend {
    /// The output, as the caller wrote it.
    #[serde(flatten)]
    output: Map<String, Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    spendingtxid: Option<Txid>,
    #[serde(skip_serializing_if = "Option::is_none")]
    spendingtx: Option<Hex>,
    #[serde(skip_serializing_if = "Option::is_none")]
    blockhash: Option<BlockHash>,
}

/// As in Core, the answers that the mempool gives come first, whatever the order of `outputs`.
fn gettxspendingprevout(ctx: &Context, params: Params) -> RpcResult<Vec<Spend>> {
    let (engine, outputs) = (&ctx.engine, params.get::<Vec<Value>>("outputs")?);
    if outputs.is_empty() {
        return Err(Code::InvalidParameter.with("Invalid parameter, outputs are missing"));
    }
    let options = params.get_or("options", Map::new())?;
    let known = [
        optional("mempool_only", Kind::Bool),
        optional("return_spending_tx", Kind::Bool),
    ];
    check_fields(&options, &known)?;
    let option = |name, default| {
        (options.get(name)).map_or(Ok(default), |value| bool::from_json(value, name))
    };
    let mempool_only = option("mempool_only", !engine.settings.indexes.spenders)?;
    let with_tx = option("return_spending_tx", false)?;
    let outputs: Vec<_> = outputs.iter().map(output).collect::<RpcResult<_>>()?;
    let answer = |output, spender: Option<(&Transaction, Txid)>, blockhash| Spend {
        output,
        spendingtxid: spender.map(|(_, txid)| txid),
        spendingtx: (spender.filter(|_| with_tx)).map(|(tx, _)| json::transaction_hex(tx)),
        blockhash,
    };

    let (mut answers, mut left) = (Vec::new(), Vec::new());
    let mempool = engine.mempool.lock();
    let coins = engine.chain.view();
    for (output, outpoint) in outputs {
        let entry = mempool.spender(&outpoint).and_then(|it| mempool.get(&it));
        match entry.map(|entry| (&*entry.tx, entry.txid)) {
            None if !mempool_only => {
                left.push((output, outpoint, mempool.get(&outpoint.txid).is_some()));
            }
            spender => answers.push(answer(output, spender, None)),
        }
    }
    drop(mempool);
    if left.is_empty() {
        return Ok(answers);
    }

    let unavailable = "Mempool lacks a relevant spend, and txospenderindex is unavailable.";
    let index = (engine.spender_index()?).ok_or_else(|| Code::Misc.with(unavailable))?;
    for (output, outpoint, is_unconfirmed) in left {
        if let Some((body, position)) = index.find(&engine.chain, outpoint)? {
            let spender = (&body.block.transactions()[position], body.txids[position]);
            answers.push(answer(output, Some(spender), Some(body.hash)));
        } else if is_unconfirmed || holds_every_block(ctx) || coins.coin(outpoint)?.is_some() {
            answers.push(answer(output, None, None));
        } else {
            return Err(Code::Misc.with(format!(
                "{outpoint} is not unspent, and no block held spends it. A pruned block may: \
                 -txospenderindex covers those only with -prune=0."
            )));
        }
    }
    Ok(answers)
}

fn output(value: &Value) -> RpcResult<(Map<String, Value>, OutPoint)> {
    let object = Map::from_json(value, "outputs")?;
    let known = [
        required("txid", Kind::String),
        required("vout", Kind::Number),
    ];
    check_fields(&object, &known)?;
    Ok((object, OutPoint::from_json(value, "outputs")?))
}

fn holds_every_block(ctx: &Context) -> bool {
    let index = ctx.engine.chain.read();
    (index.at_height(Height::new(1))).is_none_or(|first| index.is_validated(first.hash))
}
