//! Offering transactions to the mempool.

use bitcoin::{Amount, Transaction, Txid, Wtxid};
use secureprune_bitcoin::is_coin;

use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::api::rpc::value::is_well_formed;
use crate::mempool::{AcceptOptions, Entry, FeeRate, Reject};

const DEFAULT_MAX_FEE_RATE: Amount = Amount::from_sat(10_000_000);
const MAX_PACKAGE: usize = 25;

pub const METHODS: &[Method] = &[
    Method {
        name: "sendrawtransaction",
        params: &[
            required("hexstring", Kind::String),
            optional("maxfeerate", Kind::Amount),
            optional("maxburnamount", Kind::Amount),
        ],
        about: "Adds a signed transaction to the mempool and relays it. It is refused if it pays \
                over maxfeerate (0.1 BTC/kvB; 0 for no limit) or burns over maxburnamount (0).",
        run: &sendrawtransaction,
    },
    Method {
        name: "testmempoolaccept",
        params: &[
            required("rawtxs", Kind::Array),
            optional("maxfeerate", Kind::Amount),
        ],
        about: "Whether the mempool would take up to 25 transactions, parents first. Adds none.",
        run: &testmempoolaccept,
    },
];

pub(super) fn max_fee_rate(params: &Params) -> RpcResult<Option<FeeRate>> {
    let rate = params.get_or("maxfeerate", DEFAULT_MAX_FEE_RATE)?;
    if rate >= Amount::ONE_BTC {
        let why = "Fee rates larger than or equal to 1BTC/kvB are not accepted";
        return Err(Code::InvalidParameter.with(why));
    }
    Ok(Some(FeeRate::from_per_kvb(rate)))
}

pub(super) fn check_burn(tx: &Transaction, max_burn: Amount) -> RpcResult<()> {
    let mut valuable = tx.output.iter().filter(|output| output.value > max_burn);
    if valuable.any(|o| !is_coin(&o.script_pubkey) || !is_well_formed(&o.script_pubkey)) {
        let why = "Unspendable output exceeds maximum configured by user (maxburnamount)";
        return Err(Code::Verify.with(why));
    }
    Ok(())
}

/// The list of transactions in the parameter `name`, each still to go through [`decode_listed`].
pub(super) fn listed(params: &Params, name: &str) -> RpcResult<Vec<Value>> {
    let texts: Vec<Value> = params.get(name)?;
    if !(1..=MAX_PACKAGE).contains(&texts.len()) {
        let why = format!("Array must contain between 1 and {MAX_PACKAGE} transactions.");
        return Err(Code::InvalidParameter.with(why));
    }
    Ok(texts)
}

pub(super) fn decode_listed(text: &Value, name: &str) -> RpcResult<Transaction> {
    let text = String::from_json(text, name)?;
    decode_transaction(&text, Some(true)).map_err(|_| {
        let why = format!("TX decode failed: {text} Make sure the tx has at least one input.");
        Code::Deserialization.with(why)
    })
}

fn sendrawtransaction(ctx: &Context, params: Params) -> RpcResult<Txid> {
    let max_burn = params.get_or("maxburnamount", Amount::ZERO)?;
    let tx: Transaction = params.get("hexstring")?;
    check_burn(&tx, max_burn)?;
    let txid = tx.compute_txid();
    let options = AcceptOptions {
        max_fee_rate: max_fee_rate(&params)?,
        local: true,
    };
    match ctx.engine.accept_transaction(tx, options) {
        Ok(_) | Err(Reject::InMempool { .. }) => Ok(txid),
        Err(reject) => Err(reject.into()),
    }
}

#[derive(Serialize)]
struct TestResult {
    txid: Txid,
    wtxid: Wtxid,
    #[serde(rename = "package-error", skip_serializing_if = "Option::is_none")]
    package_error: Option<String>,
    /// Absent for a transaction that was not judged.
    #[serde(flatten)]
    verdict: Option<TxVerdict>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum TxVerdict {
    Allowed {
        allowed: bool,
        vsize: u64,
        fees: Fees,
    },
    #[serde(rename_all = "kebab-case")]
    Rejected {
        allowed: bool,
        reject_reason: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        reject_details: Option<String>,
    },
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Fees {
    base: Btc,
    effective_feerate: Btc,
    effective_includes: Vec<Wtxid>,
}

fn testmempoolaccept(ctx: &Context, params: Params) -> RpcResult<Vec<TestResult>> {
    let texts = listed(&params, "rawtxs")?;
    let max_fee_rate = max_fee_rate(&params)?;
    let decode = |text| decode_listed(text, "rawtxs");
    let package: Vec<_> = texts.iter().map(decode).collect::<RpcResult<_>>()?;
    let verdict = ctx.engine.test_accept(&package, max_fee_rate);
    let results = package.iter().zip(verdict.results).map(|(tx, result)| {
        Ok(TestResult {
            txid: tx.compute_txid(),
            wtxid: json::wtxid(tx),
            package_error: verdict.error.as_ref().map(ToString::to_string),
            verdict: result.map(describe_verdict).transpose()?,
        })
    });
    results.collect()
}

fn describe_verdict(verdict: Result<Entry, Reject>) -> RpcResult<TxVerdict> {
    let rejected = |reason: &str, reject_details| TxVerdict::Rejected {
        allowed: false,
        reject_reason: reason.into(),
        reject_details,
    };
    Ok(match verdict {
        Ok(entry) => TxVerdict::Allowed {
            allowed: true,
            vsize: entry.vsize(),
            fees: Fees {
                base: entry.fee.into(),
                effective_feerate: entry.totals().modified_rate().per_kvb().into(),
                effective_includes: vec![entry.wtxid],
            },
        },
        Err(Reject::Store(fault)) => return Err(fault.into()),
        Err(Reject::MissingInputs(_)) => rejected("missing-inputs", None),
        Err(reject @ Reject::FeeTooHigh) => rejected(&reject.reason(), None),
        Err(reject) => rejected(&reject.reason(), Some(reject.to_string())),
    })
}
