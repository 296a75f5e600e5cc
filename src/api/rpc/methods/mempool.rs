//! Reading the mempool.

use bitcoin::{Txid, Wtxid};

use crate::api::rpc::prelude::*;
use crate::mempool::Mempool;

pub const METHODS: &[Method] = &[
    Method {
        name: "getmempoolentry",
        params: &[required("txid", Kind::String)],
        about: "The size, fees and relatives of a transaction in the mempool.",
        run: &getmempoolentry,
    },
    Method {
        name: "getmempoolinfo",
        params: &[],
        about: "The mempool's totals and limits.",
        run: &getmempoolinfo,
    },
    Method {
        name: "getrawmempool",
        params: &[
            optional("verbose", Kind::Bool),
            optional("mempool_sequence", Kind::Bool),
        ],
        about: "The txids in the mempool, or with verbose=true each one's getmempoolentry.",
        run: &getrawmempool,
    },
];

#[derive(Serialize)]
pub(super) struct EntryInfo {
    vsize: u64,
    weight: u64,
    time: u64,
    height: Height,
    descendantcount: u64,
    descendantsize: u64,
    ancestorcount: u64,
    ancestorsize: u64,
    wtxid: Wtxid,
    chunkweight: u64,
    fees: EntryFees,
    depends: Vec<Txid>,
    spentby: Vec<Txid>,
    #[serde(rename = "bip125-replaceable")]
    bip125_replaceable: bool,
    unbroadcast: bool,
}

#[derive(Serialize)]
struct EntryFees {
    base: Btc,
    modified: Btc,
    ancestor: Btc,
    descendant: Btc,
    chunk: Btc,
}

fn describe_entry(mempool: &Mempool, txid: &Txid) -> Option<EntryInfo> {
    let (entry, relatives) = (mempool.get(txid)?, mempool.relatives(txid)?);
    // Core sorts these as text, in which a txid has its bytes reversed.
    let mut parents = relatives.parents;
    parents.sort_by_cached_key(Txid::to_string);
    Some(EntryInfo {
        vsize: entry.vsize(),
        weight: entry.weight,
        time: entry.time,
        height: entry.height,
        descendantcount: relatives.descendants.count,
        descendantsize: relatives.descendants.vsize,
        ancestorcount: relatives.ancestors.count,
        ancestorsize: relatives.ancestors.vsize,
        wtxid: entry.wtxid,
        chunkweight: relatives.chunk.weight,
        fees: EntryFees {
            base: entry.fee.into(),
            modified: entry.totals().modified_fee().into(),
            ancestor: relatives.ancestors.modified_fee().into(),
            descendant: relatives.descendants.modified_fee().into(),
            chunk: relatives.chunk.modified_fee().into(),
        },
        depends: parents,
        spentby: relatives.children,
        bip125_replaceable: mempool.signals_replacement(*txid),
        unbroadcast: mempool.unbroadcast().contains(txid),
    })
}

pub(super) fn not_in_mempool() -> RpcError {
    Code::InvalidAddressOrKey.with("Transaction not in mempool")
}

fn getmempoolentry(ctx: &Context, params: Params) -> RpcResult<EntryInfo> {
    describe_entry(&ctx.engine.mempool.lock(), &params.get("txid")?).ok_or_else(not_in_mempool)
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Listing {
    Txids(Vec<Txid>),
    WithSequence {
        txids: Vec<Txid>,
        mempool_sequence: u64,
    },
    Verbose(Object<Txid, EntryInfo>),
}

impl Listing {
    pub(super) fn of(mempool: &Mempool, txids: Vec<Txid>, verbose: bool) -> Self {
        if !verbose {
            return Self::Txids(txids);
        }
        let describe = |txid| Some((txid, describe_entry(mempool, &txid)?));
        Self::Verbose(Object(txids.into_iter().filter_map(describe).collect()))
    }
}

fn getrawmempool(ctx: &Context, params: Params) -> RpcResult<Listing> {
    let wanted = (
        params.get_or("verbose", false)?,
        params.get_or("mempool_sequence", false)?,
    );
    let mempool = ctx.engine.mempool.lock();
    let txids: Vec<_> = mempool.entries().map(|entry| entry.txid).collect();
    match wanted {
        (verbose, false) => Ok(Listing::of(&mempool, txids, verbose)),
        (false, true) => Ok(Listing::WithSequence {
            txids,
            mempool_sequence: mempool.sequence(),
        }),
        (true, true) => {
            let why = "Verbose results cannot contain mempool sequence values.";
            Err(Code::InvalidParameter.with(why))
        }
    }
}

#[derive(Serialize)]
struct MempoolInfo {
    loaded: bool,
    size: u64,
    bytes: u64,
    usage: u64,
    total_fee: Btc,
    maxmempool: u64,
    mempoolminfee: Btc,
    minrelaytxfee: Btc,
    incrementalrelayfee: Btc,
    unbroadcastcount: usize,
    fullrbf: bool,
    permitbaremultisig: bool,
    maxdatacarriersize: u64,
    limitclustercount: u64,
    limitclustersize: u64,
    optimal: bool,
}

fn getmempoolinfo(ctx: &Context, _: Params) -> RpcResult<MempoolInfo> {
    let mempool = ctx.engine.mempool.lock();
    let (totals, policy) = (mempool.totals(), mempool.policy());
    Ok(MempoolInfo {
        // The node takes no call until it has read `mempool.dat`.
        loaded: true,
        size: totals.count,
        bytes: totals.vsize,
        usage: mempool.usage(),
        total_fee: totals.fee.into(),
        maxmempool: policy.max_usage,
        mempoolminfee: mempool
            .min_fee_rate(ctx.engine.clock.now())
            .per_kvb()
            .into(),
        minrelaytxfee: policy.min_relay_fee.per_kvb().into(),
        incrementalrelayfee: policy.incremental_fee.per_kvb().into(),
        unbroadcastcount: mempool.unbroadcast().len(),
        fullrbf: policy.full_rbf,
        permitbaremultisig: policy.permit_bare_multisig,
        maxdatacarriersize: policy.max_datacarrier,
        limitclustercount: policy.cluster_count,
        limitclustersize: policy.cluster_vsize,
        // Each change puts its clusters in their best order at once, where Core may put that off.
        optimal: true,
    })
}
