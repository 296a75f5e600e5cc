//! Transactions as Core writes them in JSON.

use bitcoin::absolute::LockTime;
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{Amount, ScriptBuf, Sequence, Transaction, TxIn, Txid, Wtxid};
use secureprune_bitcoin::Coin;
use serde::Serialize;

use crate::consensus::Height;
use crate::formats::amount::Btc;
use crate::formats::json::Hex;
use crate::formats::script::{ScriptInfo, asm};

/// A transaction's bytes. With no inputs, rust-bitcoin adds the segwit marker, and Core does not.
pub fn transaction_hex(tx: &Transaction) -> Hex {
    let mut bytes = serialize(tx);
    if tx.input.is_empty() {
        bytes.drain(4..6);
    }
    Hex(bytes)
}

pub fn wtxid(tx: &Transaction) -> Wtxid {
    Wtxid::hash(&transaction_hex(tx).0)
}

pub fn witness(input: &TxIn) -> Vec<Hex> {
    input.witness.iter().map(Hex::of).collect()
}

/// The answer of `decoderawtransaction`.
#[derive(Serialize)]
pub struct DecodedTx {
    txid: Txid,
    hash: Wtxid,
    version: u32,
    size: usize,
    vsize: usize,
    weight: usize,
    locktime: LockTime,
    vin: Vec<Input>,
    vout: Vec<Output>,
}

impl DecodedTx {
    pub fn of(tx: &Transaction) -> Self {
        let Hex(bytes) = transaction_hex(tx);
        let weight = 3 * tx.base_size() + bytes.len();
        let inputs = tx
            .input
            .iter()
            .map(|input| Input::of(input, tx.is_coinbase()));
        let outputs = tx.output.iter().enumerate().map(|(n, output)| Output {
            value: output.value.into(),
            n,
            script_pubkey: ScriptInfo::of(&output.script_pubkey),
        });
        Self {
            txid: tx.compute_txid(),
            hash: Wtxid::hash(&bytes),
            version: tx.version.0.cast_unsigned(),
            size: bytes.len(),
            vsize: weight.div_ceil(4),
            weight,
            locktime: tx.lock_time,
            vin: inputs.collect(),
            vout: outputs.collect(),
        }
    }
}

#[derive(Serialize)]
struct Input {
    #[serde(flatten)]
    source: Source,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    txinwitness: Vec<Hex>,
    sequence: Sequence,
    #[serde(skip_serializing_if = "Option::is_none")]
    prevout: Option<Prevout>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Source {
    Coinbase {
        coinbase: ScriptBuf,
    },
    Coin {
        txid: Txid,
        vout: u32,
        #[serde(rename = "scriptSig")]
        script_sig: ScriptSig,
    },
}

#[derive(Serialize)]
struct ScriptSig {
    asm: String,
    hex: ScriptBuf,
}

impl Input {
    fn of(input: &TxIn, is_coinbase: bool) -> Self {
        let script = input.script_sig.clone();
        let source = if is_coinbase {
            Source::Coinbase { coinbase: script }
        } else {
            Source::Coin {
                txid: input.previous_output.txid,
                vout: input.previous_output.vout,
                script_sig: ScriptSig {
                    asm: asm(&script, true),
                    hex: script,
                },
            }
        };
        Self {
            source,
            txinwitness: witness(input),
            sequence: input.sequence,
            prevout: None,
        }
    }
}

#[derive(Serialize)]
struct Prevout {
    generated: bool,
    height: Height,
    value: Btc,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptInfo,
}

#[derive(Serialize)]
struct Output {
    value: Btc,
    n: usize,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptInfo,
}

/// A transaction as `getblock` and `getrawtransaction` show it.
#[derive(Serialize)]
pub struct TxInfo {
    #[serde(flatten)]
    decoded: DecodedTx,
    #[serde(skip_serializing_if = "Option::is_none")]
    fee: Option<Btc>,
    hex: Hex,
}

impl TxInfo {
    /// It has a fee where the coins that it `spent` are known, and `with_prevouts` shows those coins.
    pub(super) fn of(tx: &Transaction, spent: Option<&[&Coin]>, with_prevouts: bool) -> Self {
        let mut decoded = DecodedTx::of(tx);
        if let Some(coins) = spent.filter(|_| with_prevouts) {
            for (input, coin) in decoded.vin.iter_mut().zip(coins) {
                input.prevout = Some(Prevout {
                    generated: coin.is_coinbase,
                    height: Height::of(coin),
                    value: coin.output.value.into(),
                    script_pubkey: ScriptInfo::of(&coin.output.script_pubkey),
                });
            }
        }
        let fee = spent.map(|coins| {
            // Only a valid block has undo data, so these sums are in range.
            let paid_in: Amount = coins.iter().map(|coin| coin.output.value).sum();
            Btc::from(paid_in - tx.output.iter().map(|output| output.value).sum())
        });
        Self {
            decoded,
            fee,
            hex: transaction_hex(tx),
        }
    }
}
