//! A coin in JSON, as both the RPC server and the light client give it.

use bitcoin::Txid;
use secureprune_bitcoin::Coin;
use serde::Serialize;

use super::amount::Btc;
use super::json::Hex;
use super::script::ScriptInfo;

#[derive(Serialize)]
pub struct CoinInfo {
    txid: Txid,
    vout: u32,
    height: u32,
    coinbase: bool,
    value: Btc,
    #[serde(rename = "scriptPubKey")]
    script_pubkey: ScriptInfo,
    /// What `getabsenceproof` takes.
    hex: Hex,
}

impl CoinInfo {
    pub fn of(coin: &Coin) -> Self {
        Self {
            txid: coin.outpoint.txid,
            vout: coin.outpoint.vout,
            height: coin.height,
            coinbase: coin.is_coinbase,
            value: coin.output.value.into(),
            script_pubkey: ScriptInfo::of(&coin.output.script_pubkey),
            hex: Hex(coin.to_bytes()),
        }
    }
}
