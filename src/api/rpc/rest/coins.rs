//! The coins that are unspent (BIP64), and those that a block spent.

use bitcoin::consensus::serialize;
use bitcoin::{BlockHash, TxOut, VarInt};
use secureprune_bitcoin::Coin;
use serde::Serialize;

use super::blocks::named_header;
use super::question::question;
use super::wire::{Answer, Refusal, Request, bad_uri, not_found};
use crate::api::rpc::Context;
use crate::api::rpc::methods::coins;
use crate::consensus::{Entry, Height};
use crate::formats::amount::Btc;
use crate::formats::script::ScriptInfo;

#[derive(Serialize)]
struct Output {
    #[serde(skip_serializing_if = "Option::is_none")]
    height: Option<u32>,
    value: Btc,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptInfo,
}

impl Output {
    fn of(output: &TxOut, height: Option<u32>) -> Self {
        Self {
            height,
            value: output.value.into(),
            script_pubkey: ScriptInfo::of(&output.script_pubkey),
        }
    }
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Unspent {
    chain_height: Height,
    chaintip_hash: BlockHash,
    bitmap: String,
    utxos: Vec<Output>,
}

pub fn unspent(ctx: &Context, request: &Request) -> Answer {
    let (with_mempool, outpoints) = question(request)?;
    let (tip, found) = coins::unspent(ctx, &outpoints, with_mempool)?;
    let coins: Vec<&Coin> = found.iter().flatten().collect();
    let bytes = || {
        let bits = |eight: &[Option<Coin>]| {
            (eight.iter().rev()).fold(0, |bits, coin| bits << 1 | u8::from(coin.is_some()))
        };
        let bitmap: Vec<u8> = found.chunks(8).map(bits).collect();
        let mut bytes = serialize(&(
            tip.height.to_u32(),
            tip.hash,
            bitmap,
            VarInt::from(coins.len()),
        ));
        for coin in &coins {
            // The zero was once the version of the coin's transaction.
            bytes.extend(serialize(&(0_u32, coin.height, &coin.output)));
        }
        bytes
    };
    let fields = || {
        let digit = |coin: &Option<Coin>| if coin.is_some() { '1' } else { '0' };
        let describe = |coin: &&Coin| Output::of(&coin.output, Some(coin.height));
        Ok(Unspent {
            chain_height: tip.height,
            chaintip_hash: tip.hash,
            bitmap: found.iter().map(digit).collect(),
            utxos: coins.iter().map(describe).collect(),
        })
    };
    request.answer(bytes, fields)
}

pub fn spent(ctx: &Context, request: &Request) -> Answer {
    let name = request.path;
    if name.contains('/') {
        return Err(bad_uri("spenttxouts/<hash>.<ext>"));
    }
    let spent = spent_outputs(ctx, &named_header(ctx, name)?)?;
    let spent = spent.ok_or_else(|| not_found(format!("{name} undo not available")))?;
    let bytes = || {
        let count = serialize(&VarInt::from(spent.len()));
        [count, spent.iter().flat_map(serialize).collect()].concat()
    };
    let describe =
        |outputs: &Vec<TxOut>| Vec::from_iter(outputs.iter().map(|it| Output::of(it, None)));
    request.answer(bytes, || Ok(Vec::from_iter(spent.iter().map(describe))))
}

/// What each transaction of the block spent, the coinbase first. `None` without its undo data.
fn spent_outputs(ctx: &Context, entry: &Entry) -> Result<Option<Vec<Vec<TxOut>>>, Refusal> {
    if entry.height == Height::GENESIS {
        return Ok(Some(vec![Vec::new()]));
    }
    let Some(block) = ctx.engine.chain.block(entry.hash)? else {
        return Ok(None);
    };
    let coins = ctx.engine.chain.prevouts(&block, entry.height)?;
    Ok(coins.and_then(|coins| {
        let spent = block.block.transactions().iter().map(|tx| {
            let inputs = tx.input.iter().filter(|_| !tx.is_coinbase());
            let outputs = inputs.map(|it| Some(coins.get(&it.previous_output)?.output.clone()));
            outputs.collect()
        });
        spent.collect()
    }))
}
