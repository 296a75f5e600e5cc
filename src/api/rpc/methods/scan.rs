//! `scantxoutset`: a search through the coin set for the coins of descriptors. `scanblocks` shares
//! its actions and its scan objects.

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
pub enum ScanAnswer<S, R> {
    /// Null if no scan is running.
    Status(Option<S>),
    /// Whether there was a scan to abort.
    Abort(bool),
    Start(R),
}

impl Scan {
    /// Does what the parameter `action` asks. `status` is given the percentage that is done.
    pub fn act<S, R>(
        &self,
        params: &Params,
        status: impl FnOnce(u8) -> S,
        run: impl FnOnce() -> RpcResult<R>,
    ) -> RpcResult<ScanAnswer<S, R>> {
        match params.get::<String>("action")?.as_str() {
            "status" => {
                let status = || status(self.percent.load(Ordering::Relaxed));
                Ok(ScanAnswer::Status(self.turn.is_locked().then(status)))
            }
            "abort" => {
                self.aborted.store(true, Ordering::Relaxed);
                Ok(ScanAnswer::Abort(self.turn.is_locked()))
            }
            "start" => {
                let _turn = self.turn.lock();
                self.aborted.store(false, Ordering::Relaxed);
                self.percent.store(0, Ordering::Relaxed);
                run().map(ScanAnswer::Start)
            }
            other => Err(Code::InvalidParameter.with(format!("Invalid action '{other}'"))),
        }
    }

    /// Notes how far the running scan is. False once it has been aborted.
    pub fn goes_on(&self, percent: u8) -> bool {
        self.percent.store(percent, Ordering::Relaxed);
        !self.aborted.load(Ordering::Relaxed)
    }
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

fn scantxoutset(ctx: &Context, params: Params) -> RpcResult<ScanAnswer<ScanStatus, ScanResult>> {
    let run = || {
        let missing = || Code::Misc.with("scanobjects argument is required for the start action");
        let objects = params.get::<Option<Vec<Value>>>("scanobjects")?;
        run_scan(ctx, &objects.ok_or_else(missing)?)
    };
    (ctx.scan).act(&params, |progress| ScanStatus { progress }, run)
}

/// The descriptors of one scan object, and the positions at which to try those that have a range.
pub type Wanted = (Vec<Descriptor>, RangeInclusive<u32>);

pub fn descriptors(objects: &[Value]) -> RpcResult<Vec<Wanted>> {
    objects.iter().map(scan_object).collect()
}

fn scan_object(object: &Value) -> RpcResult<Wanted> {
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

/// Gives `found` each script that is `wanted`, with its descriptor and position.
pub fn each_script<'a>(
    ctx: &Context,
    wanted: &'a [Wanted],
    mut found: impl FnMut(ScriptBuf, (&'a Descriptor, u32)),
) -> RpcResult<()> {
    for (descriptors, range) in wanted {
        for descriptor in descriptors {
            for index in if descriptor.is_ranged() {
                range.clone()
            } else {
                0..=0
            } {
                ctx.check_running()?;
                found(descriptor.script(index)?, (descriptor, index));
            }
        }
    }
    Ok(())
}

/// Each script that is `wanted`, with the first descriptor and position that give it.
pub fn scripts<'a>(
    ctx: &Context,
    wanted: &'a [Wanted],
) -> RpcResult<HashMap<ScriptBuf, (&'a Descriptor, u32)>> {
    let mut scripts = HashMap::new();
    each_script(ctx, wanted, |script, source| {
        scripts.entry(script).or_insert(source);
    })?;
    Ok(scripts)
}

fn run_scan(ctx: &Context, objects: &[Value]) -> RpcResult<ScanResult> {
    let wanted = descriptors(objects)?;
    let scripts = scripts(ctx, &wanted)?;
    let view = ctx.engine.chain.view();
    let (mut count, mut found, mut success) = (0, Vec::new(), true);
    for batch in batches(ctx, &view) {
        let batch = batch?;
        // Coins come in the order of their txids, which are spread evenly.
        let percent = u32::from(batch[0].outpoint.txid[0]) * 100 / 256;
        success = ctx.scan.goes_on(percent as u8);
        if !success {
            break;
        }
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
