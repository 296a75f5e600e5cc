//! Payments that the wallet puts together, signs and sends.

use bitcoin::{Address, TxOut, Txid};

use super::funding::{fee, fee_sharers};
use super::{avoid_reuse, invalid, wallet};
use crate::api::rpc::methods::rawtransaction::outputs;
use crate::api::rpc::prelude::*;
use crate::mempool::FeeRate;
use crate::wallet::{Options, Remarks, WalletError};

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
    let avoids_reuse = avoid_reuse(&*wallet(ctx)?, &params)?;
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
        Some(avoids_reuse),
    )
}

fn sendmany(ctx: &Context, params: Params) -> RpcResult<Sent> {
    if !params.get_or("dummy", String::new())?.is_empty() {
        return Err(invalid("Dummy value must be set to \"\""));
    }
    let amounts: Map<String, Value> = params.get("amounts")?;
    let sharers: Vec<Value> = params.get_or("subtractfeefrom", Vec::new())?;
    let payee = |address: &str| amounts.keys().position(|key| key == address);
    let subtract_from = fee_sharers(&sharers, amounts.len(), payee)?;
    send(
        ctx,
        &params,
        outputs(&amounts.into())?,
        subtract_from,
        None,
        None,
    )
}

fn send(
    ctx: &Context,
    params: &Params,
    outputs: Vec<TxOut>,
    subtract_from: Vec<usize>,
    to: Option<String>,
    avoid_reuse: Option<bool>,
) -> RpcResult<Sent> {
    let wallet = wallet(ctx)?;
    let options = Options {
        subtract_from,
        avoid_reuse,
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
