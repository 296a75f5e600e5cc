//! What each of the wallet's addresses and labels has received.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use bitcoin::{Address, Amount, ScriptBuf, Txid};

use super::{Label, confirmations, wallet};
use crate::api::rpc::prelude::*;
use crate::wallet::{State, address_of, is_immature};

pub const METHODS: &[Method] = &[
    Method {
        name: "getreceivedbyaddress",
        params: &[
            required("address", Kind::String),
            optional("minconf", Kind::Number),
            optional("include_immature_coinbase", Kind::Bool),
        ],
        about: "All that one of the wallet's addresses is known to have received.",
        run: &getreceivedbyaddress,
    },
    Method {
        name: "listreceivedbyaddress",
        params: &[
            optional("minconf", Kind::Number),
            optional("include_empty", Kind::Bool),
            optional("include_watchonly", Kind::Bool),
            optional("address_filter", Kind::String),
            optional("include_immature_coinbase", Kind::Bool),
        ],
        about: "All that each receiving address is known to have received.",
        run: &listreceivedbyaddress,
    },
    Method {
        name: "getreceivedbylabel",
        params: &[
            required("label", Kind::String),
            optional("minconf", Kind::Number),
            optional("include_immature_coinbase", Kind::Bool),
        ],
        about: "All that the wallet's addresses with a label are known to have received.",
        run: &getreceivedbylabel,
    },
    Method {
        name: "listreceivedbylabel",
        params: &[
            optional("minconf", Kind::Number),
            optional("include_empty", Kind::Bool),
            optional("include_watchonly", Kind::Bool),
            optional("include_immature_coinbase", Kind::Bool),
        ],
        about: "All that the addresses of each label are known to have received.",
        run: &listreceivedbylabel,
    },
];

/// A payment, its amount and its confirmations.
type Receipt = (Txid, Amount, i64);

/// What each script has received, most confirmed first.
fn receipts(state: &State, params: &Params) -> RpcResult<BTreeMap<ScriptBuf, Vec<Receipt>>> {
    let least = i64::from(confirmations(params, "minconf", 1)?);
    let include_immature = params.get_or("include_immature_coinbase", false)?;
    let listed = state.ledger.transactions().iter().filter(|(txid, known)| {
        known.place.is_some()
            || state
                .pending_status(txid)
                .is_some_and(|status| status.alive)
    });
    let listed = listed.flat_map(|(txid, known)| {
        let (depth, is_coinbase) = (state.confirmations(known), known.tx.is_coinbase());
        known
            .tx
            .output
            .iter()
            .map(move |output| (*txid, output, depth, is_coinbase))
    });
    let from_coins = state.ledger.receipts().filter_map(|receipt| {
        let depth = state.depth(receipt.place?.height).into();
        let outputs = receipt.outputs.values();
        Some(outputs.map(move |output| (receipt.txid, output, depth, receipt.is_coinbase)))
    });

    let mut receipts: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (txid, output, depth, is_coinbase) in listed.chain(from_coins.flatten()) {
        let counts = depth >= least && (include_immature || !is_coinbase || !is_immature(depth));
        if counts && state.keys.owns(&output.script_pubkey) {
            receipts
                .entry(output.script_pubkey.clone())
                .or_default()
                .push((txid, output.value, depth));
        }
    }
    receipts
        .values_mut()
        .for_each(|list| list.sort_by_key(|(txid, _, depth)| (Reverse(*depth), *txid)));
    Ok(receipts)
}

fn total(receipts: &[Receipt]) -> Btc {
    let amounts = receipts.iter().map(|(_, amount, _)| *amount);
    amounts.sum::<Amount>().into()
}

fn getreceivedbyaddress(ctx: &Context, params: Params) -> RpcResult<Btc> {
    let wallet = wallet(ctx)?;
    let script = params.get::<Address>("address")?.script_pubkey();
    let state = wallet.lock()?;
    if !state.keys.owns(&script) {
        return Err(Code::Wallet.with("Address not found in wallet"));
    }
    Ok(total(
        &receipts(&state, &params)?
            .remove(&script)
            .unwrap_or_default(),
    ))
}

#[derive(Serialize)]
struct Received {
    address: Address,
    amount: Btc,
    confirmations: i64,
    label: String,
    txids: Vec<Txid>,
}

fn listreceivedbyaddress(ctx: &Context, params: Params) -> RpcResult<Vec<Received>> {
    let wallet = wallet(ctx)?;
    let only =
        Some(params.get_or("address_filter", String::new())?).filter(|text| !text.is_empty());
    let not_valid = || Code::Wallet.with("address_filter parameter was invalid");
    let only = only
        .map(|text| parse_address(&text).ok_or_else(not_valid))
        .transpose()?;
    let state = wallet.lock()?;
    let mut receipts = receipts(&state, &params)?;
    if params.get_or("include_empty", false)? {
        for script in state
            .keys
            .labels()
            .keys()
            .filter(|script| state.keys.owns(script))
        {
            receipts.entry(script.clone()).or_default();
        }
    }
    let entries = receipts.iter().filter_map(|(script, receipts)| {
        let address = address_of(script)
            .filter(|address| only.as_ref().is_none_or(|only| only == address))?;
        Some(Received {
            address,
            amount: total(receipts),
            confirmations: receipts.last().map_or(0, |(.., depth)| *depth),
            label: state.keys.label(script)?.into(),
            txids: receipts.iter().map(|(txid, ..)| *txid).collect(),
        })
    });
    Ok(entries.collect())
}

/// What the addresses of each label have received. With `include_empty`, every label is there.
fn by_label<'a>(
    state: &'a State,
    params: &Params,
    include_empty: bool,
) -> RpcResult<BTreeMap<&'a str, Vec<Receipt>>> {
    let labels = state.keys.labels().values().filter(|_| include_empty);
    let mut all = BTreeMap::from_iter(labels.map(|label| (label.as_str(), Vec::new())));
    for (script, receipts) in receipts(state, params)? {
        if let Some(label) = state.keys.label(&script) {
            all.entry(label).or_default().extend(receipts);
        }
    }
    Ok(all)
}

fn getreceivedbylabel(ctx: &Context, params: Params) -> RpcResult<Btc> {
    let (wallet, Label(label)) = (wallet(ctx)?, params.get("label")?);
    let state = wallet.lock()?;
    let all = by_label(&state, &params, true)?;
    let receipts = all.get(label.as_str());
    Ok(total(receipts.ok_or_else(|| {
        Code::Wallet.with("Label not found in wallet")
    })?))
}

#[derive(Serialize)]
struct ReceivedByLabel {
    amount: Btc,
    confirmations: i64,
    label: String,
}

fn listreceivedbylabel(ctx: &Context, params: Params) -> RpcResult<Vec<ReceivedByLabel>> {
    let wallet = wallet(ctx)?;
    let state = wallet.lock()?;
    let all = by_label(&state, &params, params.get_or("include_empty", false)?)?;
    let entries = all.into_iter().map(|(label, receipts)| ReceivedByLabel {
        amount: total(&receipts),
        confirmations: receipts.iter().map(|(.., depth)| *depth).min().unwrap_or(0),
        label: label.into(),
    });
    Ok(entries.collect())
}
