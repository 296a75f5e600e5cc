//! The state of the chain: its tip, its forks, and waiting for it to move.

use std::cmp::Reverse;
use std::time::Duration;

use bitcoin::BlockHash;

use super::blocks::known_header;
use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::chain::Index;
use crate::chain::indexes::Indexer;
use crate::config::Prune;
use crate::consensus::{BlockId, Entry};

/// As in Core, a tip older than this means that the node has not caught up.
const MAX_TIP_AGE: u64 = 24 * 60 * 60;

pub const METHODS: &[Method] = &[
    Method {
        name: "getbestblockhash",
        params: &[],
        about: "The hash of the tip.",
        run: |ctx, _| Ok(json!(ctx.engine.chain.read().tip().hash)),
    },
    Method {
        name: "getblockchaininfo",
        params: &[],
        about: "The tip, the progress of the sync, and what is pruned. pruneheight is the first \
                block held.",
        run: getblockchaininfo,
    },
    Method {
        name: "getblockcount",
        params: &[],
        about: "The height of the tip.",
        run: |ctx, _| Ok(ctx.engine.chain.read().tip().height.into()),
    },
    Method {
        name: "getblockhash",
        params: &[required("height", Kind::Number)],
        about: "The hash of the active chain's block at a height, pruned or not.",
        run: getblockhash,
    },
    Method {
        name: "getchaintips",
        params: &[],
        about: "The end of every known branch, with its length and how far it has been validated.",
        run: getchaintips,
    },
    Method {
        name: "getdifficulty",
        params: &[],
        about: "The tip's difficulty, where 1 is the least that mainnet allows.",
        run: |ctx, _| {
            Ok(json::float(
                ctx.engine.chain.read().tip().header.difficulty_float(),
            ))
        },
    },
    Method {
        name: "getindexinfo",
        params: &[optional("index_name", Kind::String)],
        about: "The indexes that are kept. There is at most one, txindex.",
        run: getindexinfo,
    },
    Method {
        name: "invalidateblock",
        params: &[required("blockhash", Kind::String)],
        about: "Treats a block and its descendants as invalid. Refused at or below the confirmed \
                snapshot.",
        run: |ctx, params| {
            let entry = known_header(ctx, params.get("blockhash")?)?;
            Ok(json!(ctx.engine.invalidate_block(entry.hash)?))
        },
    },
    Method {
        name: "reconsiderblock",
        params: &[required("blockhash", Kind::String)],
        about: "Takes the invalid mark off a block, its ancestors and its descendants.",
        run: |ctx, params| {
            let entry = known_header(ctx, params.get("blockhash")?)?;
            Ok(json!(ctx.engine.reconsider_block(entry.hash)?))
        },
    },
    Method {
        name: "waitforblock",
        params: &[
            required("blockhash", Kind::String),
            optional("timeout", Kind::Number),
        ],
        about: "Waits until this block is the tip, for at most timeout milliseconds (0: no limit).",
        run: |ctx, params| {
            let hash: BlockHash = params.get("blockhash")?;
            wait(ctx, &params, |tip| tip.hash == hash)
        },
    },
    Method {
        name: "waitforblockheight",
        params: &[
            required("height", Kind::Number),
            optional("timeout", Kind::Number),
        ],
        about: "Waits until the tip is this high, for at most timeout milliseconds (0: no limit).",
        run: |ctx, params| {
            let height: i32 = params.get("height")?;
            wait(ctx, &params, |tip| {
                i64::from(tip.height) >= i64::from(height)
            })
        },
    },
    Method {
        name: "waitfornewblock",
        params: &[
            optional("timeout", Kind::Number),
            optional("current_tip", Kind::String),
        ],
        about: "Waits until the tip changes, for at most timeout milliseconds (0: no limit).",
        run: |ctx, params| {
            let current = ctx.engine.chain.read().tip().hash;
            let current = params.get_or("current_tip", current)?;
            wait(ctx, &params, |tip| tip.hash != current)
        },
    },
];

/// What an operator should know, for each method that has a `warnings` field.
pub fn warnings(ctx: &Context) -> Vec<String> {
    let provisional = "The coins come from a snapshot that validated blocks have not yet confirmed";
    ctx.engine
        .chain
        .read()
        .is_provisional()
        .then(|| provisional.into())
        .into_iter()
        .collect()
}

fn getblockchaininfo(ctx: &Context, _: Params) -> RpcResult {
    let (size_on_disk, warnings) = (ctx.engine.size_on_disk(), warnings(ctx));
    let index = ctx.engine.chain.read();
    let tip = index.tip();
    let headers = index.headers.best().height.max(tip.height);
    let is_recent = u64::from(tip.header.time) + MAX_TIP_AGE >= ctx.engine.clock.now();
    let mut info = json!({
        "chain": "regtest",
        "blocks": tip.height,
        "headers": headers,
        "bestblockhash": tip.hash,
    });
    json::extend(&mut info, json::target(&tip.header));
    let progress = json!({
        "time": tip.header.time,
        "mediantime": index.headers.median_time(tip),
        "verificationprogress": json::float(f64::from(tip.height + 1) / f64::from(headers + 1)),
        "initialblockdownload": index.is_provisional() || !ctx.has_caught_up(is_recent),
        "chainwork": hex::encode(tip.work.to_be_bytes()),
        "size_on_disk": size_on_disk,
        "pruned": ctx.node.config.prune != Prune::Archive,
    });
    json::extend(&mut info, progress);
    if ctx.node.config.prune != Prune::Archive {
        info["pruneheight"] = index.active().first_held().into();
        info["automatic_pruning"] = (ctx.node.config.prune == Prune::Automatic).into();
    }
    if ctx.node.config.prune == Prune::Automatic {
        // Snapshots decide what goes, not a size.
        info["prune_target_size"] = 0.into();
    }
    info["warnings"] = warnings.into();
    Ok(info)
}

fn getblockhash(ctx: &Context, params: Params) -> RpcResult {
    let height = u32::try_from(params.get::<i32>("height")?).ok();
    let hash = height.and_then(|height| Some(ctx.engine.chain.read().at_height(height)?.hash));
    Ok(json!(hash.ok_or_else(|| {
        Code::InvalidParameter.with("Block height out of range")
    })?))
}

fn getchaintips(ctx: &Context, _: Params) -> RpcResult {
    let index = ctx.engine.chain.read();
    let mut tips = index.headers.tips();
    tips.retain(|tip| !index.is_active(tip.id()));
    tips.insert(0, index.tip());
    tips.sort_by_key(|tip| Reverse(tip.height));
    let describe = |tip: &Entry| {
        let length = tip.height - index.headers.fork(tip, index.tip()).height;
        let status = branch_status(&index, tip, length);
        json!({ "height": tip.height, "hash": tip.hash, "branchlen": length, "status": status })
    };
    Ok(tips.into_iter().map(describe).collect())
}

fn branch_status(index: &Index, tip: &Entry, length: u32) -> &'static str {
    let mut branch = index.headers.ancestors(tip).take(length as usize);
    if length == 0 {
        "active"
    } else if tip.failed {
        "invalid"
    } else if !branch.all(|entry| index.has_body(entry.hash)) {
        "headers-only"
    } else if index.is_validated(tip.hash) {
        "valid-fork"
    } else {
        "valid-headers"
    }
}

fn getindexinfo(ctx: &Context, params: Params) -> RpcResult {
    let name = params.get_or("index_name", String::new())?;
    if !["", "txindex"].contains(&name.as_str()) {
        return Ok(json!({}));
    }
    let Some(height) = ctx.engine.txindex()?.map(|txindex| txindex.tip().height) else {
        return Ok(json!({}));
    };
    Ok(json!({ "txindex": { "synced": true, "best_block_height": height } }))
}

fn wait(ctx: &Context, params: &Params, is_awaited: impl Fn(BlockId) -> bool) -> RpcResult {
    let timeout = u64::try_from(params.get_or("timeout", 0_i32)?);
    let timeout = timeout.map_err(|_| Code::Misc.with("Negative timeout"))?;
    let tip = ctx.wait_for_tip(
        (timeout > 0).then(|| Duration::from_millis(timeout)),
        is_awaited,
    );
    Ok(json!({ "hash": tip.hash, "height": tip.height }))
}
