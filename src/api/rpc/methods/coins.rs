//! The coin set: one coin, and reading all of them.

use bitcoin::hashes::{Hash, HashEngine, sha256d};
use bitcoin::{BlockHash, OutPoint};
use bitcoin_consensus_encoding::encode_to_vec;
use secureprune_bitcoin::Coin;

use crate::api::rpc::prelude::*;
use crate::chain::CoinsView;
use crate::consensus::BlockId;
use crate::formats::script::ScriptInfo;
use crate::mempool::UNCONFIRMED_HEIGHT;

/// Coins read between looks at whether to go on.
const BATCH: usize = 8192;

pub const METHODS: &[Method] = &[Method {
    name: "gettxout",
    params: &[
        required("txid", Kind::String),
        required("n", Kind::Number),
        optional("include_mempool", Kind::Bool),
    ],
    about: "An unspent output, or null. The mempool counts unless include_mempool is false.",
    run: &gettxout,
}];

/// The tip, and the coin at each of `outpoints` that is unspent there.
pub fn unspent(
    ctx: &Context,
    outpoints: &[OutPoint],
    with_mempool: bool,
) -> RpcResult<(BlockId, Vec<Option<Coin>>)> {
    let mempool = with_mempool.then(|| ctx.engine.mempool.lock());
    let index = ctx.engine.chain.read();
    let coins = outpoints.iter().map(|outpoint| match &mempool {
        Some(mempool) if mempool.spender(outpoint).is_some() => Ok(None),
        Some(mempool) if mempool.contains(&outpoint.txid) => Ok(mempool.coin(outpoint)),
        _ => ctx.engine.chain.coin(*outpoint),
    });
    Ok((index.tip().id(), coins.collect::<Result<_, _>>()?))
}

#[derive(Serialize)]
struct TxOutInfo {
    bestblock: BlockHash,
    confirmations: u32,
    value: Btc,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptInfo,
    coinbase: bool,
}

fn gettxout(ctx: &Context, params: Params) -> RpcResult<Option<TxOutInfo>> {
    let outpoint = OutPoint {
        txid: params.get("txid")?,
        vout: params.get("n")?,
    };
    let (tip, mut coins) = unspent(ctx, &[outpoint], params.get_or("include_mempool", true)?)?;
    Ok(coins.pop().flatten().map(|coin| {
        let is_confirmed = coin.height != UNCONFIRMED_HEIGHT;
        TxOutInfo {
            bestblock: tip.hash,
            confirmations: if is_confirmed {
                tip.height + 1 - Height::of(&coin)
            } else {
                0
            },
            value: coin.output.value.into(),
            script_pubkey: ScriptInfo::of(&coin.output.script_pubkey),
            coinbase: coin.is_coinbase,
        }
    }))
}

/// Every coin of `view` in order, in batches. It fails once the node is stopping.
pub fn batches(ctx: &Context, view: &CoinsView) -> impl Iterator<Item = RpcResult<Vec<Coin>>> {
    let mut coins = view.coins().map(|found| Ok(found?.coin));
    std::iter::from_fn(move || {
        let batch: RpcResult<Vec<_>> = ctx
            .check_running()
            .and_then(|()| coins.by_ref().take(BATCH).collect());
        batch
            .map(|batch| (!batch.is_empty()).then_some(batch))
            .transpose()
    })
}

pub type Sha256dEngine = <sha256d::Hash as Hash>::Engine;

pub fn add_serialized(engine: &mut Sha256dEngine, coins: &[Coin]) {
    coins.iter().for_each(|c| engine.input(&encode_to_vec(c)));
}

/// The `hash_serialized_3` of `view`.
pub fn serialized_hash(ctx: &Context, view: &CoinsView) -> RpcResult<sha256d::Hash> {
    let mut engine = sha256d::Hash::engine();
    for batch in batches(ctx, view) {
        add_serialized(&mut engine, &batch?);
    }
    Ok(Hash::from_engine(engine))
}
