//! Filling in a PSBT from the node's coins and the caller's descriptors.

use std::collections::HashMap;

use bitcoin::{Script, ScriptBuf, Transaction, Txid};

use super::ProcessedPsbt;
use crate::api::rpc::methods::scan;
use crate::api::rpc::methods::signing::{sighash_type, spent_outputs};
use crate::api::rpc::prelude::*;
use crate::formats::descriptor::Descriptor;
use crate::formats::psbt::{self, Psbt, input};
use crate::formats::sign::{Descriptors, Keyring, Steps};

/// The caller's descriptors, by their scripts. Several may share one, each with other private keys.
#[derive(Default)]
struct Given<'a>(HashMap<ScriptBuf, Vec<(&'a Descriptor, u32)>>);

impl Descriptors for Given<'_> {
    fn having(&self, script: &Script) -> Vec<(&Descriptor, u32)> {
        self.0.get(script).cloned().unwrap_or_default()
    }
}

pub fn utxoupdatepsbt(ctx: &Context, params: Params) -> RpcResult<String> {
    let steps = Steps {
        sign: None,
        origins: true,
        finalise: false,
        vouched: &[],
    };
    Ok(update(ctx, &params, steps)?.encode())
}

pub fn descriptorprocesspsbt(ctx: &Context, params: Params) -> RpcResult<ProcessedPsbt> {
    let steps = Steps {
        sign: Some((sighash_type(&params)?, &ctx.nonces)),
        origins: params.get_or("bip32derivs", true)?,
        finalise: params.get_or("finalize", true)?,
        vouched: &[],
    };
    Ok(ProcessedPsbt::of(&update(ctx, &params, steps)?))
}

fn update(ctx: &Context, params: &Params, steps: Steps) -> RpcResult<Psbt> {
    let wanted = scan::descriptors(&params.get_or("descriptors", Vec::new())?)?;
    let mut psbt: Psbt = params.get("psbt")?;
    let mut given = Given::default();
    scan::each_script(ctx, &wanted, |script, source| {
        given.0.entry(script).or_default().push(source);
    })?;

    let coins = spent_outputs(ctx, &psbt.tx)?;
    for ((fields, txin), coin) in psbt.inputs.iter_mut().zip(&psbt.tx.input).zip(coins) {
        if fields.get(input::NON_WITNESS_UTXO).is_some() {
            continue;
        }
        let spent = txin.previous_output;
        let parent = find_transaction(ctx, spent.txid)?;
        if let Some(parent) = parent.filter(|tx| (spent.vout as usize) < tx.output.len()) {
            psbt::set_parent(fields, &parent);
        } else if let Some(coin) = coin.filter(|coin| is_segwit(&coin.script_pubkey, &given)) {
            psbt::set_witness_utxo(fields, &coin);
        }
    }
    psbt.process(&given, steps)?;
    Ok(psbt)
}

/// From the mempool or `-txindex`.
fn find_transaction(ctx: &Context, txid: Txid) -> RpcResult<Option<Transaction>> {
    if let Some(entry) = ctx.engine.mempool.lock().get(&txid) {
        return Ok(Some(Transaction::clone(&entry.tx)));
    }
    let Some(txindex) = ctx.engine.txindex()? else {
        return Ok(None);
    };
    let found = txindex.find(&ctx.engine.chain, txid)?;
    Ok(found.map(|(held, position)| held.block.transactions()[position].clone()))
}

fn is_segwit(script: &Script, given: &Given) -> bool {
    let redeem_script = || given.solution(script)?.redeem_script;
    script.is_witness_program() || redeem_script().is_some_and(|inner| inner.is_witness_program())
}
