//! `analyzepsbt`: how far a PSBT has come.

use std::collections::HashMap;

use bitcoin::{Amount, SignedAmount, Transaction, TxOut};
use secureprune_bitcoin::is_coin;

use crate::api::rpc::prelude::*;
use crate::formats::psbt::Psbt;
use crate::formats::sign::{Missing, check_signed};

/// BIP174's roles, in the order in which they act.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default, Serialize)]
#[serde(rename_all = "lowercase")]
enum Role {
    #[default]
    Creator,
    Updater,
    Signer,
    Finalizer,
    Extractor,
}

#[derive(Default, Serialize)]
pub struct Analysis {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    inputs: Vec<InputAnalysis>,
    #[serde(skip_serializing_if = "Option::is_none")]
    estimated_vsize: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    estimated_feerate: Option<Btc>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fee: Option<Btc>,
    next: Role,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

#[derive(Serialize)]
struct InputAnalysis {
    has_utxo: bool,
    is_final: bool,
    next: Role,
    #[serde(skip_serializing_if = "Missing::is_nothing")]
    missing: Missing,
}

/// The sum of some outputs, unless it is more than all the money that there is.
pub(super) fn total<'a>(outputs: impl IntoIterator<Item = &'a TxOut>) -> Option<SignedAmount> {
    let add = |sum: Amount, output: &TxOut| sum.checked_add(output.value);
    let sum = outputs.into_iter().try_fold(Amount::ZERO, add)?;
    sum.to_signed().ok().filter(|_| sum <= Amount::MAX_MONEY)
}

pub fn analyzepsbt(ctx: &Context, params: Params) -> RpcResult<Analysis> {
    let bytes_per_sigop = ctx.engine.mempool.lock().policy().bytes_per_sigop;
    let analysis = analyse(&params.get("psbt")?, bytes_per_sigop);
    Ok(analysis.unwrap_or_else(|why| Analysis {
        error: Some(format!("PSBT is not valid. {why}")),
        ..Analysis::default()
    }))
}

fn analyse(psbt: &Psbt, bytes_per_sigop: u64) -> Result<Analysis, String> {
    let spent = psbt.spent();
    let mut paid_in = SignedAmount::ZERO;
    for (position, output) in spent.iter().enumerate() {
        let sum = total(output).map(|value| paid_in + value);
        paid_in = (sum.filter(|sum| *sum <= SignedAmount::MAX_MONEY))
            .ok_or_else(|| format!("Input {position} has invalid value"))?;
        if (output.as_ref()).is_some_and(|output| !is_coin(&output.script_pubkey)) {
            return Err(format!("Input {position} spends unspendable output"));
        }
    }

    let mut finalised = psbt.clone();
    finalised.finalise();
    let [now, then] = [psbt, &finalised].map(|psbt| check_signed(&psbt.extract(), &spent));
    let inputs = spent.iter().enumerate().map(|(position, output)| {
        let open = output.as_ref().filter(|_| then[position].is_err());
        let missing = open.map(|output| psbt.missing(position, &output.script_pubkey));
        let missing = missing.unwrap_or_default();
        InputAnalysis {
            has_utxo: output.is_some(),
            is_final: now[position].is_ok(),
            next: match (now[position], then[position]) {
                (Ok(()), _) => Role::Extractor,
                (_, Ok(())) => Role::Finalizer,
                _ if missing.is_only_signatures() => Role::Signer,
                _ => Role::Updater,
            },
            missing,
        }
    });
    let inputs: Vec<_> = inputs.collect();
    let next = inputs.iter().map(|input| input.next).min();
    let mut analysis = Analysis {
        next: next.unwrap_or(Role::Extractor),
        inputs,
        ..Analysis::default()
    };
    if let Some(spent) = spent.into_iter().collect::<Option<Vec<_>>>() {
        let fee = paid_in - total(&psbt.tx.output).ok_or("Output amount invalid")?;
        let mock_up = finalised.mock_up();
        let vsize = mock_up.map(|tx| virtual_size(&tx, spent, bytes_per_sigop));
        let rate = |vsize: u64| (fee.to_sat() * 1000).div_euclid(vsize.cast_signed());
        analysis.fee = Some(fee.into());
        analysis.estimated_vsize = vsize;
        analysis.estimated_feerate = vsize.map(|vsize| SignedAmount::from_sat(rate(vsize)).into());
    }
    Ok(analysis)
}

/// As the mempool would count it.
fn virtual_size(tx: &Transaction, spent: Vec<TxOut>, bytes_per_sigop: u64) -> u64 {
    let outpoints = tx.input.iter().map(|input| input.previous_output);
    let spent: HashMap<_, _> = outpoints.zip(spent).collect();
    let sigops = tx.total_sigop_cost(|outpoint| spent.get(outpoint).cloned()) as u64;
    let weight = tx.weight().to_wu();
    weight
        .max(sigops.saturating_mul(bytes_per_sigop))
        .div_ceil(4)
}
