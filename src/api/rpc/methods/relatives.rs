//! How the mempool's transactions are linked, and in which chunks they would be mined.

use bitcoin::Txid;

use super::mempool::{Listing, not_in_mempool};
use crate::api::rpc::prelude::*;
use crate::mempool::{Chunk, Entry, Mempool, Totals};

pub const METHODS: &[Method] = &[
    Method {
        name: "getmempoolancestors",
        params: &[
            required("txid", Kind::String),
            optional("verbose", Kind::Bool),
        ],
        about: "The unconfirmed transactions that one in the mempool needs, as getrawmempool \
                lists them.",
        run: &getmempoolancestors,
    },
    Method {
        name: "getmempoolcluster",
        params: &[required("txid", Kind::String)],
        about: "All that is linked to a transaction in the mempool, as chunks in mining order.",
        run: &getmempoolcluster,
    },
    Method {
        name: "getmempooldescendants",
        params: &[
            required("txid", Kind::String),
            optional("verbose", Kind::Bool),
        ],
        about: "The transactions that need one in the mempool, as getrawmempool lists them.",
        run: &getmempooldescendants,
    },
    Method {
        name: "getmempoolfeeratediagram",
        params: &[],
        about: "The weight and the modified fees that a miner would have after each of the \
                mempool's chunks, from zero.",
        run: &getmempoolfeeratediagram,
    },
];

fn getmempoolancestors(ctx: &Context, params: Params) -> RpcResult<Listing> {
    list_family(ctx, &params, Mempool::ancestors)
}

fn getmempooldescendants(ctx: &Context, params: Params) -> RpcResult<Listing> {
    list_family(ctx, &params, Mempool::descendants)
}

/// Lists the `family` of the parameter `txid`, without that itself.
fn list_family(
    ctx: &Context,
    params: &Params,
    family: fn(&Mempool, Txid) -> Vec<&Entry>,
) -> RpcResult<Listing> {
    let (txid, verbose) = (params.get("txid")?, params.get_or("verbose", false)?);
    let mempool = ctx.engine.mempool.lock();
    mempool.get(&txid).ok_or_else(not_in_mempool)?;
    let members = family(&mempool, txid).into_iter().map(|entry| entry.txid);
    let mut others: Vec<Txid> = members.filter(|member| *member != txid).collect();
    others.sort_unstable();
    Ok(Listing::of(&mempool, others, verbose))
}

#[derive(Serialize)]
struct ClusterInfo {
    clusterweight: u64,
    txcount: u64,
    chunks: Vec<ChunkInfo>,
}

#[derive(Serialize)]
struct ChunkInfo {
    chunkfee: Btc,
    chunkweight: u64,
    txs: Vec<Txid>,
}

fn getmempoolcluster(ctx: &Context, params: Params) -> RpcResult<ClusterInfo> {
    let txid = params.get("txid")?;
    let mempool = ctx.engine.mempool.lock();
    mempool.get(&txid).ok_or_else(not_in_mempool)?;
    let describe = |chunk: &Chunk| ChunkInfo {
        chunkfee: chunk.totals.modified_fee().into(),
        chunkweight: chunk.totals.weight,
        txs: chunk.members.clone(),
    };
    let whole = mempool.cluster(&txid);
    Ok(ClusterInfo {
        clusterweight: whole.weight,
        txcount: whole.count,
        chunks: mempool.chunks_around(&txid).iter().map(describe).collect(),
    })
}

#[derive(Serialize)]
struct Corner {
    weight: u64,
    fee: Btc,
}

fn getmempoolfeeratediagram(ctx: &Context, _: Params) -> RpcResult<Vec<Corner>> {
    let corners = ctx.engine.mempool.lock().diagram();
    let describe = |sums: &Totals| Corner {
        weight: sums.weight,
        fee: sums.modified_fee().into(),
    };
    Ok(corners.iter().map(describe).collect())
}
