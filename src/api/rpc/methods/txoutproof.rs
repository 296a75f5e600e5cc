//! Merkle proofs that a block has some transactions.

use std::collections::BTreeSet;

use bitcoin::consensus::encode;
use bitcoin::{BlockHash, Transaction, Txid};

use super::blocks::{held_body, known_header};
use crate::api::rpc::prelude::*;
use crate::consensus::inclusion;

pub const METHODS: &[Method] = &[
    Method {
        name: "gettxoutproof",
        params: &[
            required("txids", Kind::Array),
            optional("blockhash", Kind::String),
        ],
        about: "A Merkle proof, in hex, that a held block has these transactions. Without blockhash \
                it takes an unspent output of one of them, or -txindex. Only verifytxoutproof can \
                check it, unless the chain has -commitment=coinbase.",
        run: &gettxoutproof,
    },
    Method {
        name: "verifytxoutproof",
        params: &[required("proof", Kind::String)],
        about: "The txids that a Merkle proof shows, or none if it is false. Its block must be held \
                and on the active chain.",
        run: &verifytxoutproof,
    },
];

fn gettxoutproof(ctx: &Context, params: Params) -> RpcResult<Hex> {
    let mut wanted = BTreeSet::new();
    for text in params.get::<Vec<Value>>("txids")? {
        if !wanted.insert(Txid::from_json(&text, "txid")?) {
            let text = text.as_str().unwrap_or_default();
            let why = format!("Invalid parameter, duplicated txid: {text}");
            return Err(Code::InvalidParameter.with(why));
        }
    }
    if wanted.is_empty() {
        return Err(Code::InvalidParameter.with("Parameter 'txids' cannot be empty"));
    }
    let hash = match params.get("blockhash")? {
        Some(hash) => hash,
        None => find_block(ctx, &wanted)?
            .ok_or_else(|| Code::InvalidAddressOrKey.with("Transaction not yet in block"))?,
    };
    let entry = known_header(ctx, hash)?;
    let body = held_body(ctx, &entry)?;
    let txids = Vec::from_iter(body.transactions().iter().map(Transaction::compute_txid));
    let block = body.held().map(|held| &held.block);
    let proof = inclusion::prove(&entry.header, block, &txids, &wanted);
    let why = "Not all transactions found in specified or retrieved block";
    (proof.map(Hex)).ok_or_else(|| Code::InvalidAddressOrKey.with(why))
}

/// The block of the first of `txids` that has an unspent output, or else that of the very first.
fn find_block(ctx: &Context, txids: &BTreeSet<Txid>) -> RpcResult<Option<BlockHash>> {
    let chain = &ctx.engine.chain;
    for txid in txids {
        if let Some(block) = chain.block_with_coin_of(*txid)? {
            return Ok(Some(block));
        }
    }
    let (Some(index), Some(first)) = (ctx.engine.txindex()?, txids.first()) else {
        return Ok(None);
    };
    Ok(index.find(chain, *first)?.map(|(block, _)| block.hash))
}

fn verifytxoutproof(ctx: &Context, params: Params) -> RpcResult<Vec<Txid>> {
    let (chain, Hex(proof)) = (&ctx.engine.chain, params.get("proof")?);
    let shown = inclusion::verify(chain.params(), &proof).map_err(|error| match error {
        encode::Error::Io(_) => Code::Misc.with("SpanReader::read(): end of data: iostream error"),
        other => Code::Misc.with(format!("Proof decode failed: {other}")),
    })?;
    let Some(shown) = shown else {
        return Ok(Vec::new());
    };
    let missing = |why| Code::InvalidAddressOrKey.with(format!("Block not found in chain{why}"));
    let index = chain.read();
    let entry = index.headers.get(shown.header.block_hash());
    let entry = (entry.filter(|entry| index.is_active(entry.id()))).ok_or_else(|| missing(""))?;
    let transactions = match entry.height {
        Height::GENESIS => Some(1),
        _ => index.transaction_count(entry.hash),
    };
    match transactions {
        Some(count) if count == shown.transactions => Ok(shown.txids),
        Some(_) => Ok(Vec::new()),
        None => Err(missing(
            " (pruned data: a proof is sound only with the block's number of transactions)",
        )),
    }
}
