//! JSON that both the RPC server and the light client give.

use secureprune_bitcoin::Coin;
use serde_json::{Value, json};

use super::amount::btc;
use super::script::script_pubkey;

/// A coin as `verifyutxoproof` and the light client show it. `hex` is what `getabsenceproof` takes.
pub fn coin_json(coin: &Coin) -> Value {
    json!({
        "txid": coin.outpoint.txid,
        "vout": coin.outpoint.vout,
        "height": coin.height,
        "coinbase": coin.is_coinbase,
        "value": btc(coin.output.value),
        "scriptPubKey": script_pubkey(&coin.output.script_pubkey),
        "hex": hex::encode(coin.to_bytes()),
    })
}
