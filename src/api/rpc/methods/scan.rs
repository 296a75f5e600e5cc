//! `scantxoutset`: a search through the coin set for the coins of descriptors.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

use bitcoin::{Amount, BlockHash, ScriptBuf, Txid};
use parking_lot::Mutex;
use secureprune_bitcoin::Coin;

use super::coins::batches;
use crate::api::rpc::prelude::*;
use crate::formats::descriptor::{self, Descriptor};
use crate::formats::script::ScriptInfo;

pub const METHODS: &[Method] = &[Method {
    name: "scantxoutset",
    params: &[
        required("action", Kind::String),
        optional("scanobjects", Kind::Array),
    ],
    about: "With action \"start\", finds the coins of descriptors, each a string or {\"desc\", \
                \"range\"}. \"status\" and \"abort\" act on a scan that is running.",
    run: &scantxoutset,
}];

/// The scan that `status` and `abort` act on.
#[derive(Default)]
pub struct Scan {
    /// Scans take turns, so that callers who share a node need not retry.
    turn: Mutex<()>,
    percent: AtomicU8,
    aborted: AtomicBool,
}

#[derive(Serialize)]
#[serde(untagged)]
enum ScanAnswer {
    /// Null if no scan is running.
    Status(Option<ScanStatus>),
    /// Whether there was a scan to abort.
    Abort(bool),
    Start(ScanResult),
}

#[derive(Serialize)]
struct ScanStatus {
    progress: u8,
}

#[derive(Serialize)]
struct ScanResult {
    success: bool,
    txouts: usize,
    height: Height,
    bestblock: BlockHash,
    unspents: Vec<FoundCoin>,
    total_amount: Btc,
}

#[derive(Serialize)]
struct FoundCoin {
    txid: Txid,
    vout: u32,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptBuf,
    desc: String,
    amount: Btc,
    coinbase: bool,
    height: Height,
    blockhash: Option<BlockHash>,
    confirmations: u32,
}

fn scantxoutset(ctx: &Context, params: Params) -> RpcResult<ScanAnswer> {
    let scan = &ctx.scan;
    match params.get::<String>("action")?.as_str() {
        "status" => {
            let progress = || ScanStatus {
                progress: scan.percent.load(Ordering::Relaxed),
            };
            Ok(ScanAnswer::Status(scan.turn.is_locked().then(progress)))
        }
        "abort" => {
            scan.aborted.store(true, Ordering::Relaxed);
            Ok(ScanAnswer::Abort(scan.turn.is_locked()))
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
            run_scan(ctx, &objects).map(ScanAnswer::Start)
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

fn run_scan(ctx: &Context, objects: &[Value]) -> RpcResult<ScanResult> {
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
        ctx.check_running()?;
        let (descriptor, position) = scripts[&coin.output.script_pubkey];
        let inferred = match descriptor.is_solvable() {
            true => descriptor.text_at(position)?,
            false => ScriptInfo::of(&coin.output.script_pubkey).desc,
        };
        let index = ctx.engine.chain.read();
        let tip = index.headers.get(view.block.hash);
        let block = tip.and_then(|tip| index.headers.ancestor(tip, Height::of(coin)));
        Ok(FoundCoin {
            txid: coin.outpoint.txid,
            vout: coin.outpoint.vout,
            script_pubkey: coin.output.script_pubkey.clone(),
            desc: inferred,
            amount: coin.output.value.into(),
            coinbase: coin.is_coinbase,
            height: Height::of(coin),
            blockhash: block.map(|block| block.hash),
            confirmations: view.block.height + 1 - Height::of(coin),
        })
    };
    Ok(ScanResult {
        success,
        txouts: count,
        height: view.block.height,
        bestblock: view.block.hash,
        unspents: found.iter().map(describe).collect::<RpcResult<_>>()?,
        total_amount: found
            .iter()
            .map(|coin| coin.output.value)
            .sum::<Amount>()
            .into(),
    })
}
