//! The state of the chain: its tip, its forks, and waiting for it to move.

use std::cmp::Reverse;
use std::time::Duration;

use bitcoin::{BlockHash, Network};

use super::blocks::known_header;
use crate::api::rpc::json::TargetInfo;
use crate::api::rpc::prelude::*;
use crate::chain::BlockIndex;
use crate::config::{ChainCheck, CheckDepth, Prune};
use crate::consensus::{BlockId, Entry, Form};

pub const METHODS: &[Method] = &[
    Method {
        name: "getbestblockhash",
        params: &[],
        about: "The hash of the tip.",
        run: &getbestblockhash,
    },
    Method {
        name: "getblockchaininfo",
        params: &[],
        about: "The tip, the progress of the sync, and what is pruned. pruneheight is the first \
                block held.",
        run: &getblockchaininfo,
    },
    Method {
        name: "getblockcount",
        params: &[],
        about: "The height of the tip.",
        run: &getblockcount,
    },
    Method {
        name: "getblockhash",
        params: &[required("height", Kind::Number)],
        about: "The hash of the active chain's block at a height, pruned or not.",
        run: &getblockhash,
    },
    Method {
        name: "getchaintips",
        params: &[],
        about: "The end of every known branch, with its length and how far it has been validated.",
        run: &getchaintips,
    },
    Method {
        name: "getdifficulty",
        params: &[],
        about: "The tip's difficulty, where 1 is the least that mainnet allows.",
        run: &getdifficulty,
    },
    Method {
        name: "invalidateblock",
        params: &[required("blockhash", Kind::String)],
        about: "Treats a block and its descendants as invalid. Refused at or below the confirmed \
                snapshot.",
        run: &invalidateblock,
    },
    Method {
        name: "preciousblock",
        params: &[required("blockhash", Kind::String)],
        about: "Treats a block as if it had come before all others with the same work. A later call \
                overrides this, and a restart forgets it.",
        run: &preciousblock,
    },
    Method {
        name: "reconsiderblock",
        params: &[required("blockhash", Kind::String)],
        about: "Takes the invalid mark off a block, its ancestors and its descendants.",
        run: &reconsiderblock,
    },
    Method {
        name: "verifychain",
        params: &[
            optional("checklevel", Kind::Number),
            optional("nblocks", Kind::Number),
        ],
        about: "Whether the stored chain is sound. It reads the last nblocks blocks (default 6; 0 \
                for all), from checklevel 2 their undo data too, and from 3 (the default) it checks \
                every coin against the tip's accumulator.",
        run: &verifychain,
    },
    Method {
        name: "waitforblock",
        params: &[
            required("blockhash", Kind::String),
            optional("timeout", Kind::Number),
        ],
        about: "Waits until this block is the tip, for at most timeout milliseconds (0: no limit).",
        run: &waitforblock,
    },
    Method {
        name: "waitforblockheight",
        params: &[
            required("height", Kind::Number),
            optional("timeout", Kind::Number),
        ],
        about: "Waits until the tip is this high, for at most timeout milliseconds (0: no limit).",
        run: &waitforblockheight,
    },
    Method {
        name: "waitfornewblock",
        params: &[
            optional("timeout", Kind::Number),
            optional("current_tip", Kind::String),
        ],
        about: "Waits until the tip changes, for at most timeout milliseconds (0: no limit).",
        run: &waitfornewblock,
    },
];

/// What an operator should know, for each method that has a `warnings` field.
pub fn warnings(ctx: &Context) -> Vec<String> {
    [ctx.engine.warnings(), ctx.engine.fork_warnings()].concat()
}

fn getbestblockhash(ctx: &Context, _: Params) -> RpcResult<BlockHash> {
    Ok(ctx.engine.chain.read().tip().hash)
}

#[derive(Serialize)]
struct BlockchainInfo {
    #[serde(with = "bitcoin::network::as_core_arg")]
    chain: Network,
    #[serde(serialize_with = "as_text")]
    commitment: Form,
    blocks: Height,
    headers: Height,
    bestblockhash: BlockHash,
    #[serde(flatten)]
    target: TargetInfo,
    time: u32,
    mediantime: u32,
    verificationprogress: Float,
    initialblockdownload: bool,
    chainwork: Hex,
    size_on_disk: u64,
    pruned: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pruneheight: Option<Height>,
    #[serde(skip_serializing_if = "Option::is_none")]
    automatic_pruning: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prune_target_size: Option<u64>,
    warnings: Vec<String>,
}

fn getblockchaininfo(ctx: &Context, _: Params) -> RpcResult<BlockchainInfo> {
    let (size_on_disk, warnings) = (ctx.engine.size_on_disk(), warnings(ctx));
    let index = ctx.engine.chain.read();
    let tip = index.tip();
    let headers = index.headers.best().height.max(tip.height);
    let now = ctx.engine.clock.now();
    let pruned = ctx.node.config.prune != Prune::Archive;
    let is_automatic = ctx.node.config.prune == Prune::Automatic;
    Ok(BlockchainInfo {
        chain: Network::Regtest,
        commitment: ctx.engine.chain.params().form,
        blocks: tip.height,
        headers,
        bestblockhash: tip.hash,
        target: TargetInfo::of(&tip.header),
        time: tip.header.time,
        mediantime: index.headers.median_time(tip),
        verificationprogress: Float(
            f64::from((tip.height + 1).to_u32()) / f64::from((headers + 1).to_u32()),
        ),
        initialblockdownload: index.is_provisional()
            || !ctx.has_caught_up(ctx.node.config.is_current(tip.header.time, tip.work, now)),
        chainwork: Hex::of(tip.work.to_be_bytes()),
        size_on_disk,
        pruned,
        pruneheight: pruned.then(|| index.active().first_held()),
        automatic_pruning: pruned.then_some(is_automatic),
        // Snapshots decide what goes, not a size.
        prune_target_size: is_automatic.then_some(0),
        warnings,
    })
}

fn getblockcount(ctx: &Context, _: Params) -> RpcResult<Height> {
    Ok(ctx.engine.chain.read().tip().height)
}

fn getblockhash(ctx: &Context, params: Params) -> RpcResult<BlockHash> {
    let height = u32::try_from(params.get::<i32>("height")?).ok();
    let hash = height
        .and_then(|height| Some(ctx.engine.chain.read().at_height(Height::new(height))?.hash));
    hash.ok_or_else(|| Code::InvalidParameter.with("Block height out of range"))
}

#[derive(Serialize)]
struct ChainTip {
    height: Height,
    hash: BlockHash,
    branchlen: u32,
    status: BranchStatus,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
enum BranchStatus {
    Active,
    Invalid,
    HeadersOnly,
    ValidFork,
    ValidHeaders,
}

fn getchaintips(ctx: &Context, _: Params) -> RpcResult<Vec<ChainTip>> {
    let index = ctx.engine.chain.read();
    let mut tips = index.headers.tips();
    tips.retain(|tip| !index.is_active(tip.id()));
    tips.insert(0, index.tip());
    tips.sort_by_key(|tip| Reverse(tip.height));
    let describe = |tip: &Entry| {
        let length = tip.height - index.headers.fork(tip, index.tip()).height;
        let status = branch_status(&index, tip, length);
        ChainTip {
            height: tip.height,
            hash: tip.hash,
            branchlen: length,
            status,
        }
    };
    Ok(tips.into_iter().map(describe).collect())
}

fn branch_status(index: &BlockIndex, tip: &Entry, length: u32) -> BranchStatus {
    let mut branch = index.headers.ancestors(tip).take(length as usize);
    if length == 0 {
        BranchStatus::Active
    } else if tip.failed {
        BranchStatus::Invalid
    } else if !branch.all(|entry| index.has_body(entry.hash)) {
        BranchStatus::HeadersOnly
    } else if index.is_validated(tip.hash) {
        BranchStatus::ValidFork
    } else {
        BranchStatus::ValidHeaders
    }
}

fn getdifficulty(ctx: &Context, _: Params) -> RpcResult<Float> {
    Ok(Float(
        ctx.engine.chain.read().tip().header.difficulty_float(),
    ))
}

fn invalidateblock(ctx: &Context, params: Params) -> RpcResult<()> {
    let entry = known_header(ctx, params.get("blockhash")?)?;
    Ok(ctx.engine.invalidate_block(entry.hash)?)
}

fn preciousblock(ctx: &Context, params: Params) -> RpcResult<()> {
    let entry = known_header(ctx, params.get("blockhash")?)?;
    Ok(ctx.engine.prefer_block(entry.hash)?)
}

fn reconsiderblock(ctx: &Context, params: Params) -> RpcResult<()> {
    let entry = known_header(ctx, params.get("blockhash")?)?;
    Ok(ctx.engine.reconsider_block(entry.hash)?)
}

fn verifychain(ctx: &Context, params: Params) -> RpcResult<bool> {
    let level = params.get_or("checklevel", 3_i32)?;
    let check = ChainCheck {
        depth: CheckDepth::of(params.get_or("nblocks", 6_i32)?.into()),
        undo: level >= 2,
        coins: level >= 3,
    };
    match ctx.engine.verify(check) {
        // The node must not run on wrong coins, and its next start repairs them.
        Err(damage) if damage.is_damage() => {
            ctx.engine.shutdown.fail(&damage);
            Ok(false)
        }
        other => Ok(other?),
    }
}

fn waitforblock(ctx: &Context, params: Params) -> RpcResult<BlockId> {
    let hash: BlockHash = params.get("blockhash")?;
    wait(ctx, &params, |tip| tip.hash == hash)
}

fn waitforblockheight(ctx: &Context, params: Params) -> RpcResult<BlockId> {
    let height: i32 = params.get("height")?;
    wait(ctx, &params, |tip| {
        i64::from(tip.height) >= i64::from(height)
    })
}

fn waitfornewblock(ctx: &Context, params: Params) -> RpcResult<BlockId> {
    let current = ctx.engine.chain.read().tip().hash;
    let current = params.get_or("current_tip", current)?;
    wait(ctx, &params, |tip| tip.hash != current)
}

fn wait(
    ctx: &Context,
    params: &Params,
    is_awaited: impl Fn(BlockId) -> bool,
) -> RpcResult<BlockId> {
    let timeout = u64::try_from(params.get_or("timeout", 0_i32)?);
    let timeout = timeout.map_err(|_| Code::Misc.with("Negative timeout"))?;
    let limit = (timeout > 0).then(|| Duration::from_millis(timeout));
    Ok(ctx.wait_for_tip(limit, is_awaited))
}
