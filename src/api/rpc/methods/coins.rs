//! The coin set: one coin, its totals and hashes, and a search through it.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use bitcoin::hashes::{Hash, HashEngine, sha256d};
use bitcoin::{Amount, OutPoint, ScriptBuf};
use bitcoin_consensus_encoding::encode_to_vec;
use parking_lot::Mutex;
use rayon::prelude::*;
use secureprune_bitcoin::Coin;

use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::base::disk::disk_usage;
use crate::chain::CoinsView;
use crate::formats::descriptor::{self, Descriptor};
use crate::formats::muhash::MuHash;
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
        run: gettxout,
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
        run: gettxoutsetinfo,
    },
    Method {
        name: "scantxoutset",
        params: &[
            required("action", Kind::String),
            optional("scanobjects", Kind::Array),
        ],
        about: "With action \"start\", finds the coins of descriptors, each a string or {\"desc\", \
                \"range\"}. \"status\" and \"abort\" act on a scan that is running.",
        run: scantxoutset,
    },
];

fn gettxout(ctx: &Context, params: Params) -> RpcResult {
    let outpoint = OutPoint {
        txid: params.get("txid")?,
        vout: params.get("n")?,
    };
    let mempool = params
        .get_or("include_mempool", true)?
        .then(|| ctx.engine.mempool.lock());
    let index = ctx.engine.chain.read();
    let coin = match &mempool {
        Some(mempool) if mempool.spender(&outpoint).is_some() => None,
        Some(mempool) if mempool.contains(&outpoint.txid) => mempool.coin(&outpoint),
        _ => ctx.engine.chain.coin(outpoint)?,
    };
    let tip = index.tip();
    Ok(coin.map_or(Value::Null, |coin| {
        let is_confirmed = coin.height != UNCONFIRMED_HEIGHT;
        json!({
            "bestblock": tip.hash,
            "confirmations": if is_confirmed { tip.height + 1 - coin.height } else { 0 },
            "value": btc(coin.output.value),
            "scriptPubKey": json::script_pubkey(&coin.output.script_pubkey),
            "coinbase": coin.is_coinbase,
        })
    }))
}

/// Every coin of `view` in order, in batches. It fails once the node is stopping.
fn batches(ctx: &Context, view: &CoinsView) -> impl Iterator<Item = RpcResult<Vec<Coin>>> {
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

enum SetHash {
    Serialized(<sha256d::Hash as Hash>::Engine),
    Mu(MuHash),
    None,
}

impl SetHash {
    fn add(&mut self, coins: &[Coin]) {
        match self {
            Self::Serialized(engine) => coins.iter().for_each(|c| engine.input(&encode_to_vec(c))),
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

    fn finish(self) -> Value {
        match self {
            Self::Serialized(engine) => {
                json!({ "hash_serialized_3": sha256d::Hash::from_engine(engine) })
            }
            Self::Mu(hash) => json!({ "muhash": hash.finish() }),
            Self::None => json!({}),
        }
    }
}

/// The `hash_serialized_3` of `view`.
pub fn serialized_hash(ctx: &Context, view: &CoinsView) -> RpcResult {
    let mut hash = SetHash::Serialized(sha256d::Hash::engine());
    for batch in batches(ctx, view) {
        hash.add(&batch?);
    }
    Ok(hash.finish()["hash_serialized_3"].take())
}

fn gettxoutsetinfo(ctx: &Context, params: Params) -> RpcResult {
    let mut hash = match params.get::<Option<String>>("hash_type")?.as_deref() {
        None | Some("hash_serialized_3") => SetHash::Serialized(sha256d::Hash::engine()),
        Some("muhash") => SetHash::Mu(MuHash::default()),
        Some("none") => SetHash::None,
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
    let mut info = json!({
        "height": view.block.height,
        "bestblock": view.block.hash,
        "txouts": count,
        // Core's measure counts 50 bytes for a coin beside its script.
        "bogosize": 50 * count + script_bytes,
    });
    json::extend(&mut info, hash.finish());
    info["total_amount"] = btc(total);
    info["transactions"] = transactions.into();
    info["disk_size"] = disk_usage(&ctx.engine.directory.join("chainstate")).into();
    Ok(info)
}

/// The scan that `status` and `abort` act on.
#[derive(Default)]
pub struct Scan {
    /// Scans take turns, so that callers who share a node need not retry.
    turn: Mutex<()>,
    percent: AtomicU8,
    aborted: AtomicBool,
}

fn scantxoutset(ctx: &Context, params: Params) -> RpcResult {
    let scan = &ctx.scan;
    match params.get::<String>("action")?.as_str() {
        "status" => {
            let progress = || json!({ "progress": scan.percent.load(Ordering::Relaxed) });
            Ok(scan.turn.is_locked().then(progress).into())
        }
        "abort" => {
            scan.aborted.store(true, Ordering::Relaxed);
            Ok(scan.turn.is_locked().into())
        }
        "start" => {
            let missing =
                || Code::Misc.with("scanobjects argument is required for the start action");
            let objects = params
                .get::<Option<Vec<Value>>>("scanobjects")?
                .ok_or_else(missing)?;
            let _turn = scan.turn.lock();
            scan.aborted.store(false, Ordering::Relaxed);
            scan.percent.store(0, Ordering::Relaxed);
            run_scan(ctx, &objects)
        }
        other => Err(Code::InvalidParameter.with(format!("Invalid action '{other}'"))),
    }
}

fn scan_object(object: &Value) -> RpcResult<(Vec<Descriptor>, RangeInclusive<u32>)> {
    let (text, range): (Option<String>, Option<_>) = match object {
        Value::String(text) => (Some(text.clone()), None),
        Value::Object(object) => (field(object, "desc")?, field(object, "range")?),
        _ => {
            let why = "Scan object needs to be either a string or an object";
            return Err(Code::InvalidParameter.with(why));
        }
    };
    let missing = || Code::InvalidParameter.with("Descriptor needs to be provided in scan object");
    let descriptors = descriptor::parse(&text.ok_or_else(missing)?, false)?;
    Ok((descriptors, range.unwrap_or(0..=1000)))
}

fn run_scan(ctx: &Context, objects: &[Value]) -> RpcResult {
    let wanted: Vec<_> = objects.iter().map(scan_object).collect::<RpcResult<_>>()?;
    let mut scripts: HashMap<ScriptBuf, (&Descriptor, u32)> = HashMap::new();
    for (descriptors, range) in &wanted {
        for descriptor in descriptors {
            for index in if descriptor.is_ranged() {
                range.clone()
            } else {
                0..=0
            } {
                ctx.check_running()?;
                scripts
                    .entry(descriptor.script(index)?)
                    .or_insert((descriptor, index));
            }
        }
    }

    let view = ctx.engine.chain.view();
    let (mut count, mut found, mut success) = (0, Vec::new(), true);
    for batch in batches(ctx, &view) {
        let batch = batch?;
        success = !ctx.scan.aborted.load(Ordering::Relaxed);
        if !success {
            break;
        }
        // Coins come in the order of their txids, which are spread evenly.
        let percent = u32::from(batch[0].outpoint.txid[0]) * 100 / 256;
        ctx.scan.percent.store(percent as u8, Ordering::Relaxed);
        count += batch.len();
        found.extend(
            batch
                .into_iter()
                .filter(|c| scripts.contains_key(&c.output.script_pubkey)),
        );
    }

    let describe = |coin: &Coin| {
        let (descriptor, position) = scripts[&coin.output.script_pubkey];
        let inferred = match descriptor.is_solvable() {
            true => descriptor.text_at(position)?.into(),
            false => json::script_pubkey(&coin.output.script_pubkey)["desc"].take(),
        };
        let index = ctx.engine.chain.read();
        let tip = index.headers.get(view.block.hash);
        let block = tip.and_then(|tip| index.headers.ancestor(tip, coin.height));
        Ok(json!({
            "txid": coin.outpoint.txid,
            "vout": coin.outpoint.vout,
            "scriptPubKey": coin.output.script_pubkey,
            "desc": inferred,
            "amount": btc(coin.output.value),
            "coinbase": coin.is_coinbase,
            "height": coin.height,
            "blockhash": block.map(|block| block.hash),
            "confirmations": view.block.height + 1 - coin.height,
        }))
    };
    Ok(json!({
        "success": success,
        "txouts": count,
        "height": view.block.height,
        "bestblock": view.block.hash,
        "unspents": found.iter().map(describe).collect::<RpcResult>()?,
        "total_amount": btc(found.iter().map(|coin| coin.output.value).sum::<Amount>()),
    }))
}
