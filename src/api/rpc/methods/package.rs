//! `submitpackage`: a child with its parents, for which it may pay.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use bitcoin::{Amount, Txid, Wtxid};

use super::accept::{check_burn, decode_listed, listed, max_fee_rate};
use crate::api::rpc::json;
use crate::api::rpc::prelude::*;
use crate::engine::packages::Outcome;
use crate::mempool::is_child_with_parents;

pub const METHODS: &[Method] = &[Method {
    name: "submitpackage",
    params: &[
        required("package", Kind::Array),
        optional("maxfeerate", Kind::Amount),
        optional("maxburnamount", Kind::Amount),
    ],
    about: "Adds up to 25 transactions to the mempool and relays them: a child, last, and parents \
            that do not spend from each other. The child may pay for the parents. Those that pass \
            stay even if others fail. The limits are those of sendrawtransaction.",
    run: &submitpackage,
}];

#[derive(Serialize)]
struct PackageResult {
    package_msg: String,
    #[serde(rename = "tx-results")]
    results: Object<Wtxid, TxResult>,
    #[serde(rename = "replaced-transactions")]
    replaced: BTreeSet<Txid>,
}

#[derive(Serialize)]
struct TxResult {
    txid: Txid,
    #[serde(flatten)]
    verdict: TxVerdict,
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "kebab-case")]
enum TxVerdict {
    InMempool { vsize: u64, fees: Fees },
    OtherWitness { other_wtxid: Wtxid },
    Refused { error: String },
}

/// One that was in the mempool before has only `base`.
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Fees {
    base: Btc,
    #[serde(skip_serializing_if = "Option::is_none")]
    effective_feerate: Option<Btc>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    effective_includes: Vec<Wtxid>,
}

fn submitpackage(ctx: &Context, params: Params) -> RpcResult<PackageResult> {
    let texts = listed(&params, "package")?;
    let max_fee_rate = max_fee_rate(&params)?;
    let max_burn = params.get_or("maxburnamount", Amount::ZERO)?;
    let decode = |text| {
        let tx = decode_listed(text, "package")?;
        check_burn(&tx, max_burn).map(|()| Arc::new(tx))
    };
    let package: Vec<_> = texts.iter().map(decode).collect::<RpcResult<_>>()?;
    if !is_child_with_parents(&package) {
        return Err(Code::Verify.with(
            "package topology disallowed. not child-with-parents or parents depend on each other.",
        ));
    }

    let submission = ctx.engine.submit_package(&package, max_fee_rate)?;
    let (mut outcomes, mut seen) = (submission.outcomes.into_iter(), HashSet::new());
    let results = package.iter().map(|tx| {
        let (txid, wtxid) = (tx.compute_txid(), json::wtxid(tx));
        let verdict = describe(outcomes.next(), wtxid);
        (wtxid, TxResult { txid, verdict })
    });
    Ok(PackageResult {
        package_msg: (submission.failure).map_or("success".into(), |failure| failure.to_string()),
        results: Object(results.filter(|(wtxid, _)| seen.insert(*wtxid)).collect()),
        replaced: submission.replaced,
    })
}

fn describe(outcome: Option<Outcome>, wtxid: Wtxid) -> TxVerdict {
    let (entry, fee_rate, group) = match outcome {
        Some(Outcome::Added {
            entry,
            fee_rate,
            group,
        }) => (entry, Some(fee_rate), group),
        Some(Outcome::Known(entry)) if entry.wtxid == wtxid => (entry, None, Vec::new()),
        Some(Outcome::Known(entry)) => {
            let other_wtxid = entry.wtxid;
            return TxVerdict::OtherWitness { other_wtxid };
        }
        Some(Outcome::Refused(reject)) => {
            let error = reject.to_string();
            return TxVerdict::Refused { error };
        }
        None => {
            let error = "package-not-validated".into();
            return TxVerdict::Refused { error };
        }
    };
    TxVerdict::InMempool {
        vsize: entry.vsize(),
        fees: Fees {
            base: entry.fee.into(),
            effective_feerate: fee_rate.map(|rate| rate.per_kvb().into()),
            effective_includes: group,
        },
    }
}
