//! The coin set: one coin, and the totals and hashes of all.

use bitcoin::hashes::{Hash, HashEngine, sha256d};
use bitcoin::{Amount, BlockHash, OutPoint};
use bitcoin_consensus_encoding::encode_to_vec;
use rayon::prelude::*;
use secureprune_bitcoin::Coin;

use crate::api::rpc::prelude::*;
use crate::base::disk::disk_usage;
use crate::chain::CoinsView;
use crate::consensus::BlockId;
use crate::formats::muhash::{MuHash, MuHashDigest};
use crate::formats::script::ScriptInfo;
use crate::mempool::UNCONFIRMED_HEIGHT;

/// Coins read between looks at whether to go on.
const BATCH: usize = 8192;

pub const METHODS: &[Method] = &[
    Method {
        name: "gettxout",
        params: &[
            required("txid", Kind::String),
            required("n", Kind::Number),
            optional("include_mempool", Kind::Bool),
        ],
        about: "An unspent output, or null. The mempool counts unless include_mempool is false.",
        run: &gettxout,
    },
    Method {
        name: "gettxoutsetinfo",
        params: &[
            optional("hash_type", Kind::String),
            optional("hash_or_height", Kind::Any),
            optional("use_index", Kind::Bool),
        ],
        about: "Totals of the coins at the tip, with their hash_serialized_3 (the default), muhash \
                or none. It reads every coin.",
        run: &gettxoutsetinfo,
    },
];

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

type Sha256dEngine = <sha256d::Hash as Hash>::Engine;

fn add_serialized(engine: &mut Sha256dEngine, coins: &[Coin]) {
    coins.iter().for_each(|c| engine.input(&encode_to_vec(c)));
}

enum SetHasher {
    Serialized(Sha256dEngine),
    Mu(MuHash),
    None,
}

impl SetHasher {
    fn add(&mut self, coins: &[Coin]) {
        match self {
            Self::Serialized(engine) => add_serialized(engine, coins),
            Self::Mu(hash) => {
                let parts = coins.par_iter().fold(MuHash::default, |mut part, coin| {
                    part.insert(&encode_to_vec(coin));
                    part
                });
                *hash = parts
                    .reduce(MuHash::default, |a, b| a.union(&b))
                    .union(hash);
            }
            Self::None => {}
        }
    }

    fn finish(self) -> Option<SetHash> {
        match self {
            Self::Serialized(engine) => Some(SetHash::Serialized(Hash::from_engine(engine))),
            Self::Mu(hash) => Some(SetHash::Mu(hash.finish())),
            Self::None => None,
        }
    }
}

/// The `hash_serialized_3` of `view`.
pub fn serialized_hash(ctx: &Context, view: &CoinsView) -> RpcResult<sha256d::Hash> {
    let mut engine = sha256d::Hash::engine();
    for batch in batches(ctx, view) {
        add_serialized(&mut engine, &batch?);
    }
    Ok(Hash::from_engine(engine))
}

#[derive(Serialize)]
struct TxOutSetInfo {
    height: Height,
    bestblock: BlockHash,
    txouts: usize,
    bogosize: usize,
    #[serde(flatten)]
    hash: Option<SetHash>,
    total_amount: Btc,
    transactions: u64,
    disk_size: u64,
}

#[derive(Serialize)]
enum SetHash {
    #[serde(rename = "hash_serialized_3")]
    Serialized(sha256d::Hash),
    #[serde(rename = "muhash")]
    Mu(MuHashDigest),
}

fn gettxoutsetinfo(ctx: &Context, params: Params) -> RpcResult<TxOutSetInfo> {
    let mut hash = match params.get::<Option<String>>("hash_type")?.as_deref() {
        None | Some("hash_serialized_3") => SetHasher::Serialized(sha256d::Hash::engine()),
        Some("muhash") => SetHasher::Mu(MuHash::default()),
        Some("none") => SetHasher::None,
        Some(other) => {
            return Err(Code::InvalidParameter.with(format!("'{other}' is not a valid hash_type")));
        }
    };
    if !params.get::<Value>("hash_or_height")?.is_null() {
        let why = "Querying specific block heights requires coinstatsindex";
        return Err(Code::InvalidParameter.with(why));
    }
    let view = ctx.engine.chain.view();
    let (mut count, mut transactions, mut script_bytes) = (0, 0_u64, 0);
    let (mut total, mut last_txid) = (Amount::ZERO, None);
    for batch in batches(ctx, &view) {
        let batch = batch?;
        hash.add(&batch);
        count += batch.len();
        for Coin {
            outpoint, output, ..
        } in batch
        {
            transactions += u64::from(last_txid.replace(outpoint.txid) != Some(outpoint.txid));
            script_bytes += output.script_pubkey.len();
            total += output.value;
        }
    }
    Ok(TxOutSetInfo {
        height: view.block.height,
        bestblock: view.block.hash,
        txouts: count,
        // Core's measure counts 50 bytes for a coin beside its script.
        bogosize: 50 * count + script_bytes,
        hash: hash.finish(),
        total_amount: total.into(),
        transactions,
        disk_size: disk_usage(&ctx.engine.directory.join("chainstate")),
    })
}
