//! Statistics of blocks and of the chain.

use std::collections::{BTreeSet, HashMap};

use bitcoin::{BlockHash, OutPoint, Transaction, TxOut};
use secureprune_bitcoin::{Coin, is_coin};

use super::blocks::{held_body, known_header, named_block};
use crate::api::rpc::prelude::*;
use crate::chain::BlockIndex;
use crate::consensus::{Entry, witness};

/// What Core counts for a coin beside its output: the outpoint, and the height with its flag.
const COIN_OVERHEAD: i64 = 36 + 4;
const PERCENTILES: [u64; 5] = [10, 25, 50, 75, 90];
/// Thirty days of blocks.
const DEFAULT_WINDOW: u32 = 30 * 144;

pub const METHODS: &[Method] = &[
    Method {
        name: "getblockstats",
        params: &[
            required("hash_or_height", Kind::Any),
            optional("stats", Kind::Array),
        ],
        about: "The fees, sizes and counts of a block that is held and validated: all, or those \
                named in stats. Amounts are in satoshis, and fee rates in satoshis a virtual byte.",
        run: &getblockstats,
    },
    Method {
        name: "getchaintxstats",
        params: &[
            optional("nblocks", Kind::Number),
            optional("blockhash", Kind::String),
        ],
        about: "The number and rate of transactions in the nblocks (a month's) up to a block (the \
                tip). A count that would need a pruned block is left out.",
        run: &getchaintxstats,
    },
];

/// Fees, sizes and `total_out` leave the coinbase out.
#[derive(Serialize)]
struct BlockStats {
    avgfee: u64,
    avgfeerate: u64,
    avgtxsize: u64,
    blockhash: BlockHash,
    feerate_percentiles: [u64; 5],
    height: Height,
    ins: i64,
    maxfee: u64,
    maxfeerate: u64,
    maxtxsize: u64,
    medianfee: u64,
    mediantime: u32,
    mediantxsize: u64,
    minfee: u64,
    minfeerate: u64,
    mintxsize: u64,
    outs: i64,
    subsidy: u64,
    swtotal_size: u64,
    swtotal_weight: u64,
    swtxs: usize,
    time: u32,
    total_out: u64,
    total_size: u64,
    total_weight: u64,
    totalfee: u64,
    txs: usize,
    utxo_increase: i64,
    utxo_size_inc: i64,
    /// These two count only the outputs that become coins.
    utxo_increase_actual: i64,
    utxo_size_inc_actual: i64,
}

/// The figures of one transaction that is no coinbase.
struct Payment {
    fee: u64,
    size: u64,
    weight: u64,
    value_out: u64,
    has_witness: bool,
    spent: Tally,
}

impl Payment {
    /// None if `coins` lacks one that it spends.
    fn of(tx: &Transaction, coins: &HashMap<OutPoint, Coin>) -> Option<Self> {
        let spent = (tx.input.iter()).map(|it| Some(&coins.get(&it.previous_output)?.output));
        let spent: Vec<&TxOut> = spent.collect::<Option<_>>()?;
        let value_in: u64 = spent.iter().map(|it| it.value.to_sat()).sum();
        let value_out = tx.output.iter().map(|it| it.value.to_sat()).sum();
        Some(Self {
            fee: value_in.checked_sub(value_out)?,
            size: tx.total_size() as u64,
            weight: tx.weight().to_wu(),
            value_out,
            has_witness: witness::is_in(tx),
            spent: Tally::of(spent.into_iter()),
        })
    }

    fn fee_rate(&self) -> u64 {
        ratio(4 * self.fee, self.weight)
    }
}

/// Some outputs, and the bytes that they would take as coins.
struct Tally {
    count: i64,
    bytes: i64,
}

impl Tally {
    fn of<'a>(outputs: impl Iterator<Item = &'a TxOut>) -> Self {
        let sizes = outputs.map(|output| output.size() as i64 + COIN_OVERHEAD);
        let (count, bytes) = sizes.fold((0, 0), |(count, sum), size| (count + 1, sum + size));
        Self { count, bytes }
    }
}

/// One figure of each payment, in ascending order. With no payments, every statistic is 0.
struct Series(Vec<u64>);

impl Series {
    fn of<'a>(payments: impl IntoIterator<Item = &'a Payment>, of: fn(&Payment) -> u64) -> Self {
        let mut values: Vec<u64> = payments.into_iter().map(of).collect();
        values.sort_unstable();
        Self(values)
    }

    fn min(&self) -> u64 {
        self.0.first().copied().unwrap_or(0)
    }

    fn max(&self) -> u64 {
        self.0.last().copied().unwrap_or(0)
    }

    fn sum(&self) -> u64 {
        (self.0.iter()).fold(0, |sum, value| sum.saturating_add(*value))
    }

    fn mean(&self) -> u64 {
        ratio(self.sum(), self.0.len() as u64)
    }

    fn median(&self) -> u64 {
        match self.0.len() {
            0 => 0,
            count => self.0[(count - 1) / 2].midpoint(self.0[count / 2]),
        }
    }
}

fn ratio(total: u64, count: u64) -> u64 {
    total.checked_div(count).unwrap_or(0)
}

/// The fee rate at each percentile of the payments' weight.
fn percentiles(payments: &[Payment]) -> [u64; 5] {
    let mut steps = Vec::from_iter(payments.iter().map(|it| (it.fee_rate(), it.weight)));
    steps.sort_unstable();
    let mut total = 0;
    for (_, weight) in &mut steps {
        total += *weight;
        *weight = total;
    }
    PERCENTILES.map(|percent| {
        let step = (steps.iter()).find(|(_, so_far)| 100 * so_far >= percent * total);
        step.map_or(0, |(rate, _)| *rate)
    })
}

fn getblockstats(ctx: &Context, params: Params) -> RpcResult<Value> {
    let entry = named_block(ctx, &params.get("hash_or_height")?)?;
    let names = BTreeSet::from_iter(params.get_or("stats", Vec::<String>::new())?);
    let all = serde_json::to_value(block_stats(ctx, &entry)?);
    let all = all.map_err(|error| Code::Internal.with(error))?;
    if names.is_empty() {
        return Ok(all);
    }
    let select = |name: String| match all.get(&name) {
        Some(value) => Ok((name, value.clone())),
        None => Err(Code::InvalidParameter.with(format!("Invalid selected statistic '{name}'"))),
    };
    names.into_iter().map(select).collect()
}

fn block_stats(ctx: &Context, entry: &Entry) -> RpcResult<BlockStats> {
    let (chain, body) = (&ctx.engine.chain, held_body(ctx, entry)?);
    let transactions = body.transactions();
    let coins = match body.held() {
        Some(block) => chain.prevouts(block, entry.height)?,
        None => Some(HashMap::new()),
    };
    let payments = coins.and_then(|coins| {
        let payments = (transactions.iter().skip(1)).map(|tx| Payment::of(tx, &coins));
        payments.collect::<Option<Vec<_>>>()
    });
    let payments = payments.ok_or_else(|| Code::Misc.with("Undo data not available"))?;

    let series = |of| Series::of(&payments, of);
    let (fees, rates) = (series(|it| it.fee), series(Payment::fee_rate));
    let (sizes, weight) = (series(|it| it.size), series(|it| it.weight).sum());
    let segwit = || payments.iter().filter(|it| it.has_witness);
    let outputs = || transactions.iter().flat_map(|tx| &tx.output);
    let is_kept = |it: &&TxOut| entry.height > Height::GENESIS && is_coin(&it.script_pubkey);
    let (made, kept) = (Tally::of(outputs()), Tally::of(outputs().filter(is_kept)));
    let ins = payments.iter().map(|it| it.spent.count).sum();
    let freed: i64 = payments.iter().map(|it| it.spent.bytes).sum();
    Ok(BlockStats {
        avgfee: fees.mean(),
        avgfeerate: ratio(4 * fees.sum(), weight),
        avgtxsize: sizes.mean(),
        blockhash: entry.hash,
        feerate_percentiles: percentiles(&payments),
        height: entry.height,
        ins,
        maxfee: fees.max(),
        maxfeerate: rates.max(),
        maxtxsize: sizes.max(),
        medianfee: fees.median(),
        mediantime: chain.read().headers.median_time(entry),
        mediantxsize: sizes.median(),
        minfee: fees.min(),
        minfeerate: rates.min(),
        mintxsize: sizes.min(),
        outs: made.count,
        subsidy: (chain.params().subsidy)(entry.height).to_sat(),
        swtotal_size: segwit().map(|it| it.size).sum(),
        swtotal_weight: segwit().map(|it| it.weight).sum(),
        swtxs: segwit().count(),
        time: entry.header.time,
        total_out: series(|it| it.value_out).sum(),
        total_size: sizes.sum(),
        total_weight: weight,
        totalfee: fees.sum(),
        txs: transactions.len(),
        utxo_increase: made.count - ins,
        utxo_size_inc: made.bytes - freed,
        utxo_increase_actual: kept.count - ins,
        utxo_size_inc_actual: kept.bytes - freed,
    })
}

#[derive(Serialize)]
struct ChainTxStats {
    time: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    txcount: Option<u64>,
    window_final_block_hash: BlockHash,
    window_final_block_height: Height,
    window_block_count: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    window_interval: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    window_tx_count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    txrate: Option<Float>,
}

/// The transactions in the `blocks` that end with `last`, if all are held. Genesis never is.
fn count_transactions(index: &BlockIndex, last: &Entry, blocks: u32) -> Option<u64> {
    let blocks = index.headers.ancestors(last).take(blocks as usize);
    let counts = blocks.map(|block| index.transaction_count(block.hash).map(u64::from));
    counts.sum()
}

fn getchaintxstats(ctx: &Context, params: Params) -> RpcResult<ChainTxStats> {
    let invalid = |why| Code::InvalidParameter.with(why);
    let (named, asked): (_, Option<i32>) = (params.get("blockhash")?, params.get("nblocks")?);
    let index = ctx.engine.chain.read();
    let last = match named {
        Some(hash) => known_header(ctx, hash)?,
        None => index.tip().clone(),
    };
    if !index.is_active(last.id()) {
        return Err(invalid("Block is not in main chain"));
    }
    let most = (last.height - 1).to_u32();
    let window = match asked {
        None => Some(DEFAULT_WINDOW.min(most)),
        Some(count) => u32::try_from(count).ok().filter(|count| *count <= most),
    };
    let window = window.ok_or_else(|| {
        invalid("Invalid block count: should be between 0 and the block's height - 1")
    })?;
    let time_at = |height| index.headers.median_time_at(&last, height);
    let interval = time_at(last.height).saturating_sub(time_at(last.height - window));
    let in_window = count_transactions(&index, &last, window).filter(|_| window > 0);
    let in_genesis = ctx.engine.chain.params().genesis.txdata.len() as u64;
    Ok(ChainTxStats {
        time: last.header.time,
        txcount: count_transactions(&index, &last, last.height.to_u32()).map(|n| n + in_genesis),
        window_final_block_hash: last.hash,
        window_final_block_height: last.height,
        window_block_count: window,
        window_interval: (window > 0).then_some(interval),
        window_tx_count: in_window,
        txrate: (in_window.filter(|_| interval > 0)).map(|n| Float(n as f64 / f64::from(interval))),
    })
}
