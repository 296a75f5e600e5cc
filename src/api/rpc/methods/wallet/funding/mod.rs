//! Adding inputs and change to a transaction that the caller has begun.

mod errors;
mod read;

pub(super) use read::{
    fee, fee_sharers, member_or, options, read_fee, read_options, stated_weights,
};

pub(super) use super::signing::psbt_of;
use super::wallet;
use crate::api::rpc::json;
pub(super) use crate::api::rpc::methods::rawtransaction::build;
use crate::api::rpc::methods::rawtransaction::unsigned;
use crate::api::rpc::prelude::*;
use crate::wallet::Funded;

const OPTIONS: &[&str] = &[
    "add_inputs",
    "include_unsafe",
    "minconf",
    "maxconf",
    "changeAddress",
    "change_address",
    "changePosition",
    "change_position",
    "change_type",
    "includeWatching",
    "include_watching",
    "lockUnspents",
    "lock_unspents",
    "fee_rate",
    "feeRate",
    "subtractFeeFromOutputs",
    "subtract_fee_from_outputs",
    "input_weights",
    "conf_target",
    "estimate_mode",
    "replaceable",
    "solving_data",
    "max_tx_weight",
];

pub const METHODS: &[Method] = &[
    Method {
        name: "fundrawtransaction",
        params: &[
            required("hexstring", Kind::String),
            optional("options", Kind::Options(OPTIONS)),
            optional("iswitness", Kind::Bool),
        ],
        about: "Adds inputs and at most one change output, so that a transaction pays for itself. It \
                signs nothing. fee_rate is in sat/vB, and feeRate in BTC/kvB.",
        run: &fundrawtransaction,
    },
    Method {
        name: "walletcreatefundedpsbt",
        params: &[
            optional("inputs", Kind::Array),
            required("outputs", Kind::Any),
            optional("locktime", Kind::Number),
            optional("options", Kind::Options(OPTIONS)),
            optional("bip32derivs", Kind::Bool),
            optional("version", Kind::Number),
        ],
        about: "createrawtransaction and fundrawtransaction in one, answering with a PSBT.",
        run: &walletcreatefundedpsbt,
    },
    Method {
        name: "simulaterawtransaction",
        params: &[
            optional("rawtxs", Kind::Array),
            optional("options", Kind::Options(&["include_watchonly"])),
        ],
        about: "How the wallet's balance would change if these transactions, in hex, were \
                confirmed in this order. They need not be signed.",
        run: &simulaterawtransaction,
    },
];

#[derive(Serialize)]
struct FundedTx {
    hex: Hex,
    #[serde(flatten)]
    funding: Funding,
}

#[derive(Serialize)]
struct Funding {
    fee: Btc,
    /// -1 if there is no change.
    changepos: i64,
}

impl Funding {
    fn of(funded: &Funded) -> Self {
        Self {
            fee: funded.fee.into(),
            changepos: funded
                .change_position
                .map_or(-1, |position| position as i64),
        }
    }
}

fn fundrawtransaction(ctx: &Context, params: Params) -> RpcResult<FundedTx> {
    let wallet = wallet(ctx)?;
    let tx = decode_transaction(
        &params.get::<String>("hexstring")?,
        params.get("iswitness")?,
    )?;
    let options = read_options(&options(&params, "options", OPTIONS)?, &tx, true)?;
    let funded = wallet.fund(&tx, &options)?;
    Ok(FundedTx {
        hex: json::transaction_hex(&funded.tx),
        funding: Funding::of(&funded),
    })
}

#[derive(Serialize)]
struct FundedPsbt {
    psbt: String,
    #[serde(flatten)]
    funding: Funding,
}

fn walletcreatefundedpsbt(ctx: &Context, params: Params) -> RpcResult<FundedPsbt> {
    let wallet = wallet(ctx)?;
    let given = options(&params, "options", OPTIONS)?;
    let by_default = (!wallet.settings().replaceable).then_some(false);
    let replaceable = field::<Option<bool>>(&given, "replaceable")?.or(by_default);
    let tx = unsigned(&params, replaceable)?;
    let mut options = read_options(&given, &tx, tx.input.is_empty())?;
    let inputs: Vec<Value> = params.get_or("inputs", Vec::new())?;
    options.input_weights.extend(stated_weights(&inputs)?);
    let with_origins = params.get_or("bip32derivs", true)?;
    let funded = wallet.fund(&tx, &options)?;
    let (psbt, _) = psbt_of(&wallet, &*wallet.lock()?, &funded.tx, false, with_origins)?;
    Ok(FundedPsbt {
        psbt,
        funding: Funding::of(&funded),
    })
}

#[derive(Serialize)]
struct Simulated {
    balance_change: Btc,
}

fn simulaterawtransaction(ctx: &Context, params: Params) -> RpcResult<Simulated> {
    let wallet = wallet(ctx)?;
    let texts: Vec<String> = params.get_or("rawtxs", Vec::new())?;
    let transactions = texts.iter().map(|text| decode_transaction(text, None));
    let transactions = (transactions.collect::<RpcResult<Vec<_>>>())
        .map_err(|_| Code::Deserialization.with("Transaction hex string decoding failure."))?;
    Ok(Simulated {
        balance_change: wallet.simulate(&transactions)?.into(),
    })
}
