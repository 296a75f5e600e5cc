//! The totals and hashes of the coin set, from the coins or from `-coinstatsindex`.

use bitcoin::hashes::{Hash, sha256d};
use bitcoin::{Amount, BlockHash};

use super::blocks::named_block;
use super::coins::{Sha256dEngine, add_serialized, batches};
use crate::api::rpc::prelude::*;
use crate::base::disk::disk_usage;
use crate::chain::indexes::CoinStatsIndex;
use crate::consensus::BlockId;
use crate::formats::muhash::{MuHash, MuHashDigest};
use crate::store::{BlockFlow, SetTotals};

pub const METHODS: &[Method] = &[Method {
    name: "gettxoutsetinfo",
    params: &[
        optional("hash_type", Kind::String),
        optional("hash_or_height", Kind::Any),
        optional("use_index", Kind::Bool),
    ],
    about: "Totals of the coins, with their hash_serialized_3 (the default), muhash or none. It \
            reads every coin at the tip. With -coinstatsindex the last two kinds are looked up, \
            for any block.",
    run: &gettxoutsetinfo,
}];

#[derive(Clone, Copy, PartialEq, Eq)]
enum HashType {
    Serialized,
    Mu,
    None,
}

#[derive(Serialize)]
struct TxOutSetInfo {
    height: Height,
    bestblock: BlockHash,
    txouts: u64,
    bogosize: u64,
    #[serde(flatten)]
    hash: Option<SetHash>,
    total_amount: Btc,
    #[serde(flatten)]
    source: Source,
}

impl TxOutSetInfo {
    fn new(block: BlockId, totals: SetTotals, hash: Option<SetHash>, source: Source) -> Self {
        Self {
            height: block.height,
            bestblock: block.hash,
            txouts: totals.coins,
            // Core's measure counts 50 bytes for a coin beside its script.
            bogosize: (totals.coins.saturating_mul(50)).saturating_add(totals.script_bytes),
            hash,
            total_amount: btc(totals.value),
            source,
        }
    }
}

#[derive(Serialize)]
enum SetHash {
    #[serde(rename = "hash_serialized_3")]
    Serialized(sha256d::Hash),
    #[serde(rename = "muhash")]
    Mu(MuHashDigest),
}

/// What only one way of answering can tell.
#[derive(Serialize)]
#[serde(untagged)]
enum Source {
    Coins {
        transactions: u64,
        disk_size: u64,
    },
    Index {
        total_unspendable_amount: Btc,
        #[serde(skip_serializing_if = "Option::is_none")]
        block_info: Option<BlockInfo>,
    },
}

#[derive(Serialize)]
struct BlockInfo {
    prevout_spent: Btc,
    coinbase: Btc,
    new_outputs_ex_coinbase: Btc,
    unspendable: Btc,
    unspendables: Unspendables,
}

#[derive(Serialize)]
struct Unspendables {
    genesis_block: Btc,
    /// Only two blocks of the main chain lose coins so.
    bip30: Btc,
    scripts: Btc,
    unclaimed_rewards: Btc,
}

impl BlockInfo {
    fn new(flow: BlockFlow, height: Height, subsidy: u64) -> Self {
        let kept = flow.coinbase.saturating_add(flow.others);
        let lost = subsidy.saturating_add(flow.spent).saturating_sub(kept);
        let genesis = if height == Height::GENESIS { lost } else { 0 };
        Self {
            prevout_spent: btc(flow.spent),
            coinbase: btc(flow.coinbase),
            new_outputs_ex_coinbase: btc(flow.others),
            unspendable: btc(lost),
            unspendables: Unspendables {
                genesis_block: btc(genesis),
                bip30: btc(0),
                scripts: btc(flow.burnt),
                unclaimed_rewards: btc((lost - genesis).saturating_sub(flow.burnt)),
            },
        }
    }
}

fn btc(satoshis: u64) -> Btc {
    Amount::from_sat(satoshis).into()
}

fn gettxoutsetinfo(ctx: &Context, params: Params) -> RpcResult<TxOutSetInfo> {
    let kind = match params.get::<Option<String>>("hash_type")?.as_deref() {
        None | Some("hash_serialized_3") => HashType::Serialized,
        Some("muhash") => HashType::Mu,
        Some("none") => HashType::None,
        Some(other) => {
            return Err(Code::InvalidParameter.with(format!("'{other}' is not a valid hash_type")));
        }
    };
    let wanted = params.get::<Value>("hash_or_height")?;
    let index = match &ctx.engine.indexes.coin_stats {
        None => Err("Querying specific block heights requires coinstatsindex"),
        Some(_) if kind == HashType::Serialized => {
            Err("hash_serialized_3 hash type cannot be queried for a specific block")
        }
        Some(_) if !params.get_or("use_index", true)? => {
            Err("Cannot set use_index to false when querying for a specific block")
        }
        Some(index) => Ok(index),
    };
    match index {
        Err(_) if wanted.is_null() => read_coins(ctx, kind),
        Err(why) => Err(Code::InvalidParameter.with(why)),
        Ok(index) if wanted.is_null() => {
            let tip = ctx.engine.chain.read().tip().id();
            look_up(ctx, index, tip, kind)?.map_or_else(|| read_coins(ctx, kind), Ok)
        }
        Ok(index) => {
            let block = named_block(ctx, &wanted)?.id();
            let why = "Unable to read UTXO set: the block was never connected, or lies before this \
                       node joined by snapshot, or was pruned while -coinstatsindex was off";
            look_up(ctx, index, block, kind)?.ok_or_else(|| Code::Internal.with(why))
        }
    }
}

fn look_up(
    ctx: &Context,
    index: &CoinStatsIndex,
    block: BlockId,
    kind: HashType,
) -> RpcResult<Option<TxOutSetInfo>> {
    let chain = &ctx.engine.chain;
    let subsidy = |height| (chain.params().subsidy)(Height::new(height)).to_sat();
    Ok(index.after(chain, block.hash)?.map(|stats| {
        let height = block.height.to_u32();
        let issued: u64 = (0..=height).map(subsidy).sum();
        let describe = |flow| BlockInfo::new(flow, block.height, subsidy(height));
        let source = Source::Index {
            total_unspendable_amount: btc(issued.saturating_sub(stats.totals.value)),
            block_info: stats.flow.map(describe),
        };
        let hash = (kind == HashType::Mu).then(|| SetHash::Mu(stats.hash.finish()));
        TxOutSetInfo::new(block, stats.totals, hash, source)
    }))
}

fn read_coins(ctx: &Context, kind: HashType) -> RpcResult<TxOutSetInfo> {
    let view = ctx.engine.chain.view();
    let (mut serialized, mut mu) = (Sha256dEngine::default(), MuHash::default());
    let (mut totals, mut transactions, mut last_txid) = (SetTotals::default(), 0, None);
    for batch in batches(ctx, &view) {
        let batch = batch?;
        match kind {
            HashType::Serialized => add_serialized(&mut serialized, &batch),
            HashType::Mu => mu = mu.union(&MuHash::of(&batch)),
            HashType::None => {}
        }
        totals = totals.after(&batch, &[]);
        for txid in batch.iter().map(|coin| coin.outpoint.txid) {
            transactions += u64::from(last_txid.replace(txid) != Some(txid));
        }
    }
    let hash = match kind {
        HashType::Serialized => Some(SetHash::Serialized(Hash::from_engine(serialized))),
        HashType::Mu => Some(SetHash::Mu(mu.finish())),
        HashType::None => None,
    };
    let source = Source::Coins {
        transactions,
        disk_size: disk_usage(&ctx.engine.directory.join("chainstate")),
    };
    Ok(TxOutSetInfo::new(view.block, totals, hash, source))
}
