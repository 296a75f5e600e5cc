//! Headers and blocks as Core writes them in JSON.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use bitcoin::constants::genesis_block;
use bitcoin::{Amount, Network, OutPoint, Transaction, TxOut, VarInt};
use secureprune_bitcoin::Coin;
use serde_json::{Value, json};

use super::{extend, script_pubkey, transaction, transaction_hex};
use crate::base::disk::StoreError;
use crate::chain::{Chain, FullBlock, Index};
use crate::consensus::Entry;
use crate::formats::amount::btc;

/// A float with Core's 16 significant digits, and no point where it is whole.
pub fn float(value: f64) -> Value {
    let rounded: f64 = format!("{value:.15e}").parse().unwrap_or(value);
    let is_small = rounded != 0.0 && rounded.abs() < 1e-4;
    let text = if is_small {
        let text = format!("{rounded:e}");
        let (digits, exponent) = text.split_once("e-").unwrap_or((&text, "0"));
        format!("{digits}e-{exponent:0>2}")
    } else {
        rounded.to_string()
    };
    text.parse().map_or(Value::Null, Value::Number)
}

/// The fields that describe a header's target.
pub fn target(header: &Header) -> Value {
    json!({
        "bits": format!("{:08x}", header.bits.to_consensus()),
        "target": hex::encode(header.target().to_be_bytes()),
        "difficulty": float(header.difficulty_float()),
    })
}

/// The verbose form of `getblockheader`. `held` is the block, if the node has it.
pub fn header(index: &Index, entry: &Entry, held: Option<&FullBlock>) -> Value {
    let Entry {
        hash,
        header,
        height,
        ..
    } = *entry;
    let depth = index.depth(index.active(), entry.id());
    let mut json = json!({
        "hash": hash,
        "confirmations": depth.map_or(-1, |depth| i64::from(depth) + 1),
        "height": height,
        "version": header.version,
        "versionHex": format!("{:08x}", header.version.to_consensus()),
        "merkleroot": header.merkle_root,
        "time": header.time,
        "mediantime": index.headers.median_time(entry),
        "nonce": header.nonce,
    });
    extend(&mut json, target(&header));
    json["chainwork"] = hex::encode(entry.work.to_be_bytes()).into();
    json["nTx"] = held
        .map_or(usize::from(height == 0), |block| block.txids.len())
        .into();
    if height > 0 {
        json["previousblockhash"] = json!(header.prev_blockhash);
    }
    if let Some(next) = depth.and_then(|_| index.at_height(height + 1)) {
        json["nextblockhash"] = json!(next.hash);
    }
    if let Some(held) = held {
        json["txroot"] = json!(held.block.header.base.merkle_root);
        json["accumulator"] = hex::encode(held.block.header.accumulator.as_bytes()).into();
    }
    json
}

/// A block's transactions. Genesis is always there, but has no extended form.
pub enum Body {
    Genesis,
    Held(Arc<FullBlock>),
}

impl Body {
    pub fn held(&self) -> Option<&FullBlock> {
        match self {
            Self::Genesis => None,
            Self::Held(block) => Some(block),
        }
    }

    pub fn transactions(&self) -> Cow<'_, [Transaction]> {
        match self {
            Self::Genesis => genesis_block(Network::Regtest).txdata.into(),
            Self::Held(held) => Cow::Borrowed(&held.block.transactions),
        }
    }

    /// The proof-of-work header, then the transactions.
    pub fn stock_bytes(&self) -> Vec<u8> {
        match self {
            Self::Genesis => serialize(&genesis_block(Network::Regtest)),
            Self::Held(held) => serialize(&held.block.to_stock()),
        }
    }
}

/// What `getblock` adds to the header's fields, but for `tx`. Sizes are those of the stock form.
pub fn block_summary(transactions: &[Transaction]) -> Value {
    let frame = Header::SIZE + VarInt::from(transactions.len()).size();
    let stripped = frame
        + transactions
            .iter()
            .map(Transaction::base_size)
            .sum::<usize>();
    let size = frame
        + transactions
            .iter()
            .map(Transaction::total_size)
            .sum::<usize>();
    let mut json = json!({ "strippedsize": stripped, "size": size, "weight": 3 * stripped + size });
    if let Some((tx, input)) = transactions
        .first()
        .and_then(|tx| Some((tx, tx.input.first()?)))
    {
        json["coinbase_tx"] = json!({
            "version": tx.version.0.cast_unsigned(),
            "locktime": tx.lock_time.to_consensus_u32(),
            "sequence": input.sequence.0,
            "coinbase": input.script_sig,
        });
        if let Some(reserved) = input.witness.nth(0) {
            json["coinbase_tx"]["witness"] = hex::encode(reserved).into();
        }
    }
    json
}

/// The coins that a block's inputs name. Empty where the block has no undo data.
#[derive(Default)]
pub struct Prevouts(HashMap<OutPoint, Coin>);

impl Prevouts {
    pub fn of(chain: &Chain, block: &FullBlock, height: u32) -> Result<Self, StoreError> {
        let Some(spent) = chain.spent_coins(block)? else {
            return Ok(Self::default());
        };
        let own = block
            .block
            .transactions
            .iter()
            .zip(&block.txids)
            .flat_map(|(tx, &txid)| {
                (0..).zip(&tx.output).map(move |(vout, output)| Coin {
                    outpoint: OutPoint { txid, vout },
                    height,
                    is_coinbase: tx.is_coinbase(),
                    output: output.clone(),
                })
            });
        let coins = spent.into_iter().map(|spent| spent.coin).chain(own);
        Ok(Self(coins.map(|coin| (coin.outpoint, coin)).collect()))
    }

    /// `tx` with its hex and, where its inputs are known, its fee; `in_full` adds those inputs.
    pub fn describe(&self, tx: &Transaction, in_full: bool) -> Value {
        let mut json = transaction(tx);
        let coins = tx
            .input
            .iter()
            .map(|input| self.0.get(&input.previous_output));
        if let Some(coins) = coins.collect::<Option<Vec<_>>>() {
            // Only a valid block has undo data, so these sums are in range.
            let paid_in: Amount = coins.iter().map(|coin| coin.output.value).sum();
            json["fee"] = btc(paid_in - tx.output.iter().map(|output| output.value).sum());
            for (position, coin) in coins.into_iter().enumerate().filter(|_| in_full) {
                let TxOut {
                    value,
                    script_pubkey: script,
                } = &coin.output;
                json["vin"][position]["prevout"] = json!({
                    "generated": coin.is_coinbase,
                    "height": coin.height,
                    "value": btc(*value),
                    "scriptPubKey": script_pubkey(script),
                });
            }
        }
        json["hex"] = transaction_hex(tx).into();
        json
    }
}
