//! Adding transactions to the history by their proofs, and removing them.

use bitcoin::{Transaction, Txid};

use super::wallet;
use crate::api::rpc::prelude::*;
use crate::consensus::inclusion;

/// A transaction of this size could be an inner node of a Merkle tree.
const INNER_NODE_SIZE: usize = 64;

pub const METHODS: &[Method] = &[
    Method {
        name: "importprunedfunds",
        params: &[
            required("rawtransaction", Kind::String),
            required("txoutproof", Kind::String),
        ],
        about: "Adds a transaction of the wallet's to its history, by a proof from gettxoutproof. \
                The block need not be held.",
        run: &importprunedfunds,
    },
    Method {
        name: "removeprunedfunds",
        params: &[required("txid", Kind::String)],
        about: "Takes a transaction out of the wallet's history. Its confirmed coins stay.",
        run: &removeprunedfunds,
    },
];

fn importprunedfunds(ctx: &Context, params: Params) -> RpcResult<()> {
    let (wallet, chain) = (wallet(ctx)?, &ctx.engine.chain);
    let (tx, Hex(proof)): (Transaction, _) =
        (params.get("rawtransaction")?, params.get("txoutproof")?);
    let refuse = |why| Code::InvalidAddressOrKey.with(why);
    let unsound = || refuse("Something wrong with merkleblock");
    let shown = inclusion::verify(chain.params(), &proof).ok().flatten();
    let shown = shown.ok_or_else(unsound)?;

    let mut state = wallet.lock()?;
    let hash = shown.header.block_hash();
    let block = chain.read().headers.get(hash).map(|entry| entry.id());
    let block = block.filter(|block| state.follows(*block));
    let block = block.ok_or_else(|| refuse("Block not found in chain"))?;
    let count = chain.read().transaction_count(hash);
    if count.is_some_and(|count| count != shown.transactions) || tx.base_size() == INNER_NODE_SIZE {
        return Err(unsound());
    }
    if !shown.txids.contains(&tx.compute_txid()) {
        return Err(refuse("Transaction given doesn't exist in proof"));
    }
    if !state.import_confirmed(&tx, block)? {
        return Err(refuse(
            "No addresses in wallet correspond to included transaction",
        ));
    }
    Ok(())
}

fn removeprunedfunds(ctx: &Context, params: Params) -> RpcResult<()> {
    let (wallet, txid): (_, Txid) = (wallet(ctx)?, params.get("txid")?);
    if !wallet.lock()?.remove(txid)? {
        return Err(Code::Wallet.with(format!("Transaction {txid} does not belong to this wallet")));
    }
    Ok(())
}
