//! Payments that the wallet puts together, signs and sends.

use bitcoin::{Address, Amount, TxOut, Txid};

use super::{invalid, refuse_avoid_reuse, wallet};
use crate::api::rpc::methods::fees::{confirmation_target, is_conservative};
use crate::api::rpc::methods::rawtransaction::outputs;
use crate::api::rpc::prelude::*;
use crate::mempool::FeeRate;
use crate::wallet::{Fee, Options, Remarks, WalletError};

pub const METHODS: &[Method] = &[
    Method {
        name: "sendtoaddress",
        params: &[
            required("address", Kind::String),
            required("amount", Kind::Amount),
            optional("comment", Kind::String),
            optional("comment_to", Kind::String),
            optional("subtractfeefromamount", Kind::Bool),
            optional("replaceable", Kind::Bool),
            optional("conf_target", Kind::Number),
            optional("estimate_mode", Kind::String),
            optional("avoid_reuse", Kind::Bool),
            optional("fee_rate", Kind::Amount),
            optional("verbose", Kind::Bool),
        ],
        about: "Pays an amount to an address, and answers with the txid. fee_rate is in sat/vB; no \
                fee setting is needed.",
        run: &sendtoaddress,
    },
    Method {
        name: "sendmany",
        params: &[
            optional("dummy", Kind::String),
            required("amounts", Kind::Object),
            optional("minconf", Kind::Number),
            optional("comment", Kind::String),
            optional("subtractfeefrom", Kind::Array),
            optional("replaceable", Kind::Bool),
            optional("conf_target", Kind::Number),
            optional("estimate_mode", Kind::String),
            optional("fee_rate", Kind::Amount),
            optional("verbose", Kind::Bool),
        ],
        about: "Pays {address: amount, …} in one transaction. The addresses in subtractfeefrom share \
                the fee.",
        run: &sendmany,
    },
    Method {
        name: "settxfee",
        params: &[required("amount", Kind::Amount)],
        about: "Sets the wallet's fee rate in BTC/kvB until it is unloaded; 0 goes back to estimates.",
        run: &settxfee,
    },
];

#[derive(Serialize)]
#[serde(untagged)]
enum Sent {
    Txid(Txid),
    Verbose {
        txid: Txid,
        fee_reason: &'static str,
    },
}

fn sendtoaddress(ctx: &Context, params: Params) -> RpcResult<Sent> {
    refuse_avoid_reuse(&params)?;
    let script_pubkey = params.get::<Address>("address")?.script_pubkey();
    let output = TxOut {
        value: params.get("amount")?,
        script_pubkey,
    };
    let subtract_from = Vec::from_iter(params.get_or("subtractfeefromamount", false)?.then_some(0));
    send(
        ctx,
        &params,
        vec![output],
        subtract_from,
        params.get("comment_to")?,
    )
}

fn sendmany(ctx: &Context, params: Params) -> RpcResult<Sent> {
    if !params.get_or("dummy", String::new())?.is_empty() {
        return Err(invalid("Dummy value must be set to \"\""));
    }
    let amounts: Map<String, Value> = params.get("amounts")?;
    let sharers = params
        .get_or::<Vec<Value>>("subtractfeefrom", Vec::new())?
        .into_iter()
        .map(|sharer| {
            let Some(address) = sharer.as_str() else {
                return i64::from_json(&sharer, "subtractfeefrom");
            };
            let position = (0..).zip(amounts.keys()).find(|(_, key)| *key == address);
            let missing = || sharer_fault(format!("destination {address} not found in tx outputs"));
            position.map(|(position, _)| position).ok_or_else(missing)
        });
    let subtract_from = fee_sharers(sharers.collect::<RpcResult<_>>()?, amounts.len())?;
    send(ctx, &params, outputs(&amounts.into())?, subtract_from, None)
}

fn send(
    ctx: &Context,
    params: &Params,
    outputs: Vec<TxOut>,
    subtract_from: Vec<usize>,
    to: Option<String>,
) -> RpcResult<Sent> {
    let wallet = wallet(ctx)?;
    let options = Options {
        subtract_from,
        replaceable: params.get("replaceable")?,
        ..Options::new(fee(|name| params.get(name))?)
    };
    let [comment, to] =
        [params.get("comment")?, to].map(|text| text.filter(|text| !text.is_empty()));
    let sent = wallet.send(outputs, &options, Remarks { comment, to });
    let (txid, fee_reason) = sent.map_err(|error| match error {
        // Core gives this code for whatever keeps it from making the payment.
        WalletError::Funding(_) | WalletError::Unsigned => {
            Code::WalletInsufficientFunds.with(error)
        }
        other => other.into(),
    })?;
    let verbose = params.get_or("verbose", false)?;
    Ok(if verbose {
        Sent::Verbose { txid, fee_reason }
    } else {
        Sent::Txid(txid)
    })
}

fn sharer_fault(why: String) -> RpcError {
    invalid(format!(
        "Invalid parameter 'subtract fee from output', {why}"
    ))
}

/// Checks the positions of the outputs that share the fee.
pub(super) fn fee_sharers(positions: Vec<i64>, outputs: usize) -> RpcResult<Vec<usize>> {
    let mut shares = vec![false; outputs];
    for position in positions {
        let fault = match usize::try_from(position).map(|position| shares.get_mut(position)) {
            Err(_) => "negative position",
            Ok(None) => "position too large",
            Ok(Some(true)) => "duplicated position",
            Ok(Some(share)) => {
                *share = true;
                continue;
            }
        };
        return Err(sharer_fault(format!("{fault}: {position}")));
    }
    Ok((0..outputs).filter(|position| shares[*position]).collect())
}

/// Reads `fee_rate`, `conf_target` and `estimate_mode`, which `get` looks up.
pub(super) fn fee(get: impl Fn(&str) -> RpcResult<Value>) -> RpcResult<Fee> {
    let (rate, target) = (get("fee_rate")?, get("conf_target")?);
    let mode = Option::<String>::from_json(&get("estimate_mode")?, "estimate_mode")?;
    let mode = mode.filter(|mode| !mode.eq_ignore_ascii_case("unset"));
    if rate.is_null() {
        let target = Option::from_json(&target, "conf_target")?
            .map(confirmation_target)
            .transpose()?;
        let conservative = mode.map(|mode| is_conservative(Some(&mode))).transpose()?;
        Ok(Fee::Estimate {
            target,
            conservative,
        })
    } else if !target.is_null() {
        Err(invalid("Cannot specify both conf_target and fee_rate"))
    } else if mode.is_some() {
        Err(invalid("Cannot specify both estimate_mode and fee_rate"))
    } else {
        Ok(Fee::Rate(FeeRate::from_per_kvb(Amount::from_sat(
            fixed_point(&rate, 3)?,
        ))))
    }
}

fn settxfee(ctx: &Context, params: Params) -> RpcResult<bool> {
    let wallet = wallet(ctx)?;
    let rate =
        Some(FeeRate::from_per_kvb(params.get("amount")?)).filter(|rate| *rate != FeeRate::ZERO);
    let least = ctx.engine.mempool.lock().policy().min_relay_fee;
    if rate.is_some_and(|rate| rate < least) {
        return Err(invalid(format!(
            "txfee cannot be less than min relay tx fee ({} BTC/kvB)",
            Btc::from(least.per_kvb())
        )));
    }
    if let Some((_, least)) =
        (rate.zip(wallet.settings().min_fee)).filter(|(rate, least)| rate < least)
    {
        return Err(invalid(format!(
            "txfee cannot be less than wallet min fee ({} BTC/kvB)",
            Btc::from(least.per_kvb())
        )));
    }
    if rate.is_some_and(|rate| rate.per_kvb() > wallet.settings().max_fee) {
        return Err(invalid("txfee cannot be more than wallet max tx fee"));
    }
    wallet.lock()?.pay_fee = rate;
    Ok(true)
}
