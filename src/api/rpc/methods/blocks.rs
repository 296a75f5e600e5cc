//! Reading blocks, and the transactions in them.

use bitcoin::consensus::serialize;
use bitcoin::{BlockHash, Transaction, Txid};

use crate::api::rpc::json::{self, BlockSummary, Body, HeaderInfo, Prevouts, TxInfo};
use crate::api::rpc::prelude::*;
use crate::base::disk::StoreError;
use crate::consensus::Entry;

pub const METHODS: &[Method] = &[
    Method {
        name: "getblock",
        params: &[
            required("blockhash", Kind::String),
            optional("verbosity|verbose", Kind::Any),
        ],
        about: "A block that is held. Verbosity 0 gives hex in stock form, 1 (the default) its \
                fields and txids, 2 whole transactions, and 3 their spent outputs too.",
        run: &getblock,
    },
    Method {
        name: "getblockheader",
        params: &[
            required("blockhash", Kind::String),
            optional("verbose", Kind::Bool),
        ],
        about: "A header's fields, or with verbose=false the 80-byte proof-of-work header in hex.",
        run: &getblockheader,
    },
    Method {
        name: "getextendedblock",
        params: &[required("blockhash", Kind::String)],
        about: "A block with its accumulator and proofs, in hex: the form that submitblock takes.",
        run: &getextendedblock,
    },
    Method {
        name: "getrawtransaction",
        params: &[
            required("txid", Kind::String),
            optional("verbosity|verbose", Kind::Any),
            optional("blockhash", Kind::String),
        ],
        about: "A transaction from the mempool, the named block or -txindex. Verbosity 0 (the \
                default) gives hex, 1 its fields, and 2 its fee and spent outputs too.",
        run: &getrawtransaction,
    },
];

/// The header of a block that a caller named.
pub fn known_header(ctx: &Context, hash: BlockHash) -> RpcResult<Entry> {
    let entry = ctx.engine.chain.read().headers.get(hash).cloned();
    entry.ok_or_else(|| Code::InvalidAddressOrKey.with("Block not found"))
}

/// The header of the block that a `hash_or_height` parameter names.
pub fn named_block(ctx: &Context, name: &Value) -> RpcResult<Entry> {
    if !name.is_number() {
        return known_header(ctx, BlockHash::from_json(name, "hash_or_height")?);
    }
    let height = i32::from_json(name, "hash_or_height")?;
    let invalid =
        |why: &str| Code::InvalidParameter.with(format!("Target block height {height} {why}"));
    let wanted = u32::try_from(height).map_err(|_| invalid("is negative"))?;
    let index = ctx.engine.chain.read();
    let entry = index.at_height(Height::new(wanted)).cloned();
    entry.ok_or_else(|| invalid(&format!("after current tip {}", index.tip().height)))
}

pub fn body(ctx: &Context, entry: &Entry) -> RpcResult<Option<Body>> {
    if entry.height == Height::GENESIS {
        // A pruned node could still give genesis, but tools take it to mean that block 1 is there too.
        let holds_all = ctx.engine.chain.read().active().first_held() == Height::GENESIS;
        return Ok(holds_all.then(|| Body::Genesis(ctx.engine.chain.params().genesis.clone())));
    }
    Ok(ctx.engine.any_block(entry.id())?.map(Body::Held))
}

/// A block's transactions, or Core's error for a block that is not held.
pub fn held_body(ctx: &Context, entry: &Entry) -> RpcResult<Body> {
    body(ctx, entry)?.ok_or_else(|| not_held(ctx, entry))
}

pub fn why_not_held(ctx: &Context, entry: &Entry) -> &'static str {
    match entry.height < ctx.engine.chain.read().active().first_held() {
        true => "pruned data",
        false => "not fully downloaded",
    }
}

fn not_held(ctx: &Context, entry: &Entry) -> RpcError {
    let why = why_not_held(ctx, entry);
    Code::Misc.with(format!("Block not available ({why})"))
}

fn prevouts(ctx: &Context, entry: &Entry, body: &Body) -> RpcResult<Prevouts> {
    let known = body
        .held()
        .map(|block| Prevouts::of(&ctx.engine.chain, block, entry.height));
    Ok(known.transpose()?.unwrap_or_default())
}

/// The answer of a method that gives bytes, or their fields if it is asked to be verbose.
#[derive(Serialize)]
#[serde(untagged)]
enum HexOr<T> {
    Hex(Hex),
    Verbose(T),
}

fn getblockheader(ctx: &Context, params: Params) -> RpcResult<HexOr<HeaderInfo>> {
    let entry = known_header(
        ctx,
        BlockHash::from_json(&params.get("blockhash")?, "hash")?,
    )?;
    if !params.get_or("verbose", true)? {
        return Ok(HexOr::Hex(Hex(serialize(&entry.header))));
    }
    describe_header(ctx, &entry).map(HexOr::Verbose)
}

pub fn describe_header(ctx: &Context, entry: &Entry) -> RpcResult<HeaderInfo> {
    let held = match ctx.engine.any_block(entry.id()) {
        Err(StoreError::Unreadable(_)) => None,
        other => other?,
    };
    Ok(HeaderInfo::of(
        &ctx.engine.chain.read(),
        entry,
        held.as_deref(),
    ))
}

#[derive(Serialize)]
pub struct BlockInfo {
    #[serde(flatten)]
    header: HeaderInfo,
    #[serde(flatten)]
    summary: BlockSummary,
    tx: Transactions,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Transactions {
    Txids(Vec<Txid>),
    Whole(Vec<TxInfo>),
}

fn getblock(ctx: &Context, params: Params) -> RpcResult<HexOr<BlockInfo>> {
    let verbosity = params.verbosity(1)?;
    let entry = known_header(ctx, params.get("blockhash")?)?;
    let body = held_body(ctx, &entry)?;
    if verbosity <= 0 {
        return Ok(HexOr::Hex(Hex(body.stock_bytes())));
    }
    describe_block(ctx, &entry, &body, verbosity).map(HexOr::Verbose)
}

/// `verbosity` is that of `getblock`, and at least 1.
pub fn describe_block(
    ctx: &Context,
    entry: &Entry,
    body: &Body,
    verbosity: i32,
) -> RpcResult<BlockInfo> {
    let transactions = body.transactions();
    let header = HeaderInfo::of(&ctx.engine.chain.read(), entry, body.held());
    let tx = if verbosity == 1 {
        Transactions::Txids(transactions.iter().map(Transaction::compute_txid).collect())
    } else {
        let prevouts = prevouts(ctx, entry, body)?;
        let describe = |tx| prevouts.describe(tx, verbosity > 2);
        Transactions::Whole(transactions.iter().map(describe).collect())
    };
    let summary = BlockSummary::of(transactions);
    Ok(BlockInfo {
        header,
        summary,
        tx,
    })
}

fn getextendedblock(ctx: &Context, params: Params) -> RpcResult<Hex> {
    let entry = known_header(ctx, params.get("blockhash")?)?;
    if entry.height == Height::GENESIS {
        return Err(Code::InvalidParameter.with("The genesis block has no extended form"));
    }
    let bytes = ctx
        .engine
        .any_raw_block(entry.id())?
        .ok_or_else(|| not_held(ctx, &entry))?;
    Ok(Hex(bytes))
}

#[derive(Serialize)]
struct RawTransaction {
    #[serde(flatten)]
    tx: TxInfo,
    #[serde(flatten)]
    block: Option<ContainingBlock>,
}

#[derive(Serialize)]
struct ContainingBlock {
    /// Only if the caller named the block.
    #[serde(skip_serializing_if = "Option::is_none")]
    in_active_chain: Option<bool>,
    blockhash: BlockHash,
    confirmations: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    blocktime: Option<u32>,
}

fn getrawtransaction(ctx: &Context, params: Params) -> RpcResult<HexOr<RawTransaction>> {
    let txid = Txid::from_json(&params.get("txid")?, "parameter 1")?;
    if txid.to_raw_hash()
        == ctx
            .engine
            .chain
            .params()
            .genesis
            .header
            .merkle_root
            .to_raw_hash()
    {
        return Err(Code::InvalidAddressOrKey.with(
            "The genesis block coinbase is not considered an ordinary transaction and cannot be \
             retrieved",
        ));
    }
    let verbosity = params.verbosity(0)?;
    let named: Option<BlockHash> = FromJson::from_json(&params.get("blockhash")?, "parameter 3")?;
    let (tx, place) = match named {
        Some(hash) => find_in_block(ctx, txid, hash)?,
        None => find_anywhere(ctx, txid)?,
    };
    if verbosity <= 0 {
        return Ok(HexOr::Hex(json::transaction_hex(&tx)));
    }
    let prevouts = match &place {
        Some((entry, body)) if verbosity > 1 => prevouts(ctx, entry, body)?,
        _ => Prevouts::default(),
    };
    let tx = prevouts.describe(&tx, true);
    let block = place.map(|(entry, _)| {
        let index = ctx.engine.chain.read();
        let depth = index.depth(index.active(), entry.id());
        let time = depth.map(|_| entry.header.time);
        ContainingBlock {
            in_active_chain: named.map(|_| depth.is_some()),
            blockhash: entry.hash,
            confirmations: depth.map_or(0, |depth| depth + 1),
            time,
            blocktime: time,
        }
    });
    Ok(HexOr::Verbose(RawTransaction { tx, block }))
}

/// A transaction, and its block unless it is in the mempool.
type Found = (Transaction, Option<(Entry, Body)>);

fn no_such(what: &str) -> RpcError {
    Code::InvalidAddressOrKey.with(format!(
        "No such {what}. Use gettransaction for wallet transactions."
    ))
}

fn find_in_block(ctx: &Context, txid: Txid, hash: BlockHash) -> RpcResult<Found> {
    let unknown = |_| Code::InvalidAddressOrKey.with("Block hash not found");
    let entry = known_header(ctx, hash).map_err(unknown)?;
    let body = body(ctx, &entry)?.ok_or_else(|| Code::Misc.with("Block not available"))?;
    let position = body
        .held()
        .and_then(|block| block.txids.iter().position(|id| *id == txid));
    let position = position.ok_or_else(|| no_such("transaction found in the provided block"))?;
    Ok((body.transactions()[position].clone(), Some((entry, body))))
}

/// Looks in the mempool and in `-txindex`.
pub fn find_anywhere(ctx: &Context, txid: Txid) -> RpcResult<Found> {
    if let Some(entry) = ctx.engine.mempool.lock().get(&txid) {
        return Ok((Transaction::clone(&entry.tx), None));
    }
    let Some(txindex) = ctx.engine.txindex()? else {
        return Err(no_such(
            "mempool transaction. Use -txindex or provide a block hash to enable blockchain \
             transaction queries",
        ));
    };
    let found = txindex.find(&ctx.engine.chain, txid)?;
    let (block, position) =
        found.ok_or_else(|| match ctx.engine.chain.read().active().first_held() {
            Height::GENESIS => no_such("mempool or blockchain transaction"),
            first => no_such(&format!(
                "mempool or blockchain transaction in the blocks held. Those below height {first} \
                 are pruned, and -txindex does not cover them"
            )),
        })?;
    let tx = block.block.transactions()[position].clone();
    Ok((
        tx,
        Some((known_header(ctx, block.hash)?, Body::Held(block))),
    ))
}
