//! `getdescriptoractivity`: what descriptors have received and spent in some blocks and the mempool.

use std::collections::{BTreeMap, HashSet};

use bitcoin::{BlockHash, OutPoint, ScriptBuf, Transaction, TxOut, Txid};

use super::blocks::{held_body, known_header};
use super::scan;
use super::signing::spent_outputs;
use crate::api::rpc::prelude::*;
use crate::formats::script::ScriptInfo;

pub const METHODS: &[Method] = &[Method {
    name: "getdescriptoractivity",
    params: &[
        required("blockhashes", Kind::Array),
        required("scanobjects", Kind::Array),
        optional("include_mempool", Kind::Bool),
    ],
    about: "The coins that descriptors receive and spend in these blocks of the active chain, and \
                by default in the mempool. Each is a string or {\"desc\", \"range\"}.",
    run: &getdescriptoractivity,
}];

#[derive(Serialize)]
struct Activity {
    activity: Vec<Event>,
}

#[derive(Serialize)]
struct Event {
    r#type: &'static str,
    amount: Btc,
    /// None in the mempool.
    #[serde(flatten)]
    place: Option<Place>,
    #[serde(flatten)]
    details: Details,
}

#[derive(Clone, Copy, Serialize)]
struct Place {
    blockhash: BlockHash,
    height: Height,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Details {
    Spend {
        spend_txid: Txid,
        spend_vin: usize,
        prevout_txid: Txid,
        prevout_vout: u32,
        prevout_spk: ScriptInfo,
    },
    Receive {
        txid: Txid,
        vout: usize,
        output_spk: ScriptInfo,
    },
}

struct Search {
    scripts: HashSet<ScriptBuf>,
    events: Vec<Event>,
}

impl Search {
    /// `spent` gives the output at an input's position and outpoint.
    fn look_at<'a>(
        &mut self,
        tx: &Transaction,
        place: Option<Place>,
        spent: impl Fn(usize, &OutPoint) -> Option<&'a TxOut>,
    ) {
        let txid = tx.compute_txid();
        let is_wanted = |output: &&TxOut| self.scripts.contains(&output.script_pubkey);
        let event = |r#type, output: &TxOut, details| Event {
            r#type,
            amount: output.value.into(),
            place,
            details,
        };
        let spends = tx.input.iter().enumerate().filter_map(|(position, input)| {
            let output = spent(position, &input.previous_output).filter(is_wanted)?;
            let details = Details::Spend {
                spend_txid: txid,
                spend_vin: position,
                prevout_txid: input.previous_output.txid,
                prevout_vout: input.previous_output.vout,
                prevout_spk: ScriptInfo::of(&output.script_pubkey),
            };
            Some(event("spend", output, details))
        });
        let paid = (tx.output.iter().enumerate()).filter(|(_, output)| is_wanted(output));
        let receipts = paid.map(|(vout, output)| {
            let details = Details::Receive {
                txid,
                vout,
                output_spk: ScriptInfo::of(&output.script_pubkey),
            };
            event("receive", output, details)
        });
        self.events.extend(spends.chain(receipts));
    }
}

fn getdescriptoractivity(ctx: &Context, params: Params) -> RpcResult<Activity> {
    let mut blocks = BTreeMap::new();
    for hash in params.get::<Vec<Value>>("blockhashes")? {
        let entry = known_header(ctx, BlockHash::from_json(&hash, "blockhash")?)?;
        let index = ctx.engine.chain.read();
        if index.depth(index.active(), entry.id()).is_none() {
            return Err(Code::InvalidParameter.with("Block is not in main chain"));
        }
        blocks.insert(entry.height, entry);
    }
    let wanted = scan::descriptors(&params.get::<Vec<Value>>("scanobjects")?)?;
    let mut search = Search {
        scripts: scan::scripts(ctx, &wanted)?.into_keys().collect(),
        events: Vec::new(),
    };

    for (height, entry) in blocks {
        ctx.check_running()?;
        let body = held_body(ctx, &entry)?;
        let coins = match body.held() {
            Some(block) => ctx.engine.chain.prevouts(block, height)?,
            // Genesis spends nothing.
            None => Some(Default::default()),
        };
        let coins = coins.ok_or_else(|| Code::Misc.with("Undo data not available"))?;
        let place = Some(Place {
            blockhash: entry.hash,
            height,
        });
        for tx in body.transactions() {
            search.look_at(tx, place, |_, spent| Some(&coins.get(spent)?.output));
        }
    }
    if params.get_or("include_mempool", true)? {
        let pool = ctx.engine.mempool.lock();
        let unconfirmed: Vec<_> = pool.entries().map(|entry| entry.tx.clone()).collect();
        drop(pool);
        for tx in unconfirmed {
            ctx.check_running()?;
            let spent = spent_outputs(ctx, &tx)?;
            search.look_at(&tx, None, |position, _| spent[position].as_ref());
        }
    }
    Ok(Activity {
        activity: search.events,
    })
}
