//! Signing with the caller's keys, and PSBTs. Both nodes sign deterministically, so the bytes agree.

use bitcoin::bip32::{Xpriv, Xpub};
use bitcoin::consensus::encode::serialize_hex;
use bitcoin::secp256k1::Secp256k1;
use bitcoin::{Address, Network, NetworkKind, PrivateKey, ScriptBuf};
use secureprune_regtest::{Value, json};

use super::addresses::checked;
use crate::pair::spend::{Coin, open_address, spend};
use crate::pair::{Pair, ask};

pub const METHODS: &str = "analyzepsbt combinepsbt combinerawtransaction converttopsbt \
                           createmultisig createpsbt decodepsbt decodescript descriptorprocesspsbt \
                           finalizepsbt getdescriptoractivity joinpsbts signmessagewithprivkey \
                           signrawtransactionwithkey utxoupdatepsbt verifymessage";

fn master(n: u8) -> Xpriv {
    Xpriv::new_master(NetworkKind::Test, &[n; 32]).unwrap()
}

/// `$n` is a key, which is private if `n` is among the `held`.
fn descriptor(pattern: &str, held: &[u8]) -> String {
    let key = |n: u8| match held.contains(&n) {
        true => master(n).to_string(),
        false => Xpub::from_priv(&Secp256k1::new(), &master(n)).to_string(),
    };
    let fill = |text: String, n| text.replace(&format!("${n}"), &key(n));
    checked(&(1..=4).fold(pattern.into(), fill))
}

fn script_of(address: &Value) -> ScriptBuf {
    let address: Address<_> = address.as_str().unwrap().parse().unwrap();
    address.assume_checked().script_pubkey()
}

/// A PSBT that spends a coin of `pattern`, and pays some of it back. The coin's parent is in the
/// mempool.
fn blank(pair: &mut Pair, pattern: &str) -> Value {
    let address = pair.same("deriveaddresses", json!([descriptor(pattern, &[])]))[0].take();
    let mut parent = spend(&[pair.coin()], 1, 1000);
    parent.output[0].script_pubkey = script_of(&address);
    pair.send(&parent);
    let inputs = json!([{"txid": parent.compute_txid().to_string(), "vout": 0, "sequence": 5}]);
    let mut call = json!({"inputs": inputs, "outputs": {address.as_str().unwrap(): 0.5}});
    call["psbt_version"] = json!(1);
    pair.same_code("createpsbt", call.clone());
    call["psbt_version"] = json!(0);
    pair.same("createpsbt", call)
}

fn inspect(pair: &mut Pair, psbt: &Value) {
    pair.same("decodepsbt", json!([psbt]));
    pair.same("analyzepsbt", json!([psbt]));
    pair.each("finalizepsbt", json!([[psbt], [psbt, false]]));
}

fn psbts(pair: &mut Pair) {
    for pattern in [
        "pkh($1)",
        "wpkh($1/1)",
        "sh(wpkh($2))",
        "sh(multi(2,$1,$3,$2))",
        "sh(wsh(sortedmulti(2,$1,$2,$3)))",
        "wsh(andor(pk($3),pk($4),and_v(v:pkh($1),older(5))))",
        "wsh(thresh(2,pk($1),s:pk($2),a:pkh($3)))",
        "tr($1)",
        "rawtr($2)",
        "tr($3,{pk($4),multi_a(2,$1,$2)})",
    ] {
        let blank = blank(pair, pattern);
        let public = descriptor(pattern, &[]);
        let updated = pair.same("utxoupdatepsbt", json!([blank, [public]]));
        let halves = [1, 2].map(|n| {
            let call = json!([updated, [descriptor(pattern, &[n])], null, true, false]);
            pair.same("descriptorprocesspsbt", call)["psbt"].take()
        });
        let combined = pair.same("combinepsbt", json!([halves]));
        for psbt in [&blank, &updated, &combined] {
            inspect(pair, psbt);
        }
        let call = json!([blank, [descriptor(pattern, &[1, 2])], "NONE|ANYONECANPAY"]);
        pair.same("descriptorprocesspsbt", call);
        pair.each("joinpsbts", json!([[[blank]], [[blank, updated]]]));
    }
}

/// Core checks each member's part before it puts the signature together.
fn musig(pair: &mut Pair) {
    for pattern in [
        "rawtr(musig($1,$2))",
        "tr(musig($1,$2)/4/5)",
        "tr($3,pkh(musig($1/1,$2/2)))",
    ] {
        let mut psbt = blank(pair, pattern);
        pair.same("getdescriptorinfo", json!([descriptor(pattern, &[1])]));
        for _round in 0..2 {
            let halves = [1, 2].map(|n| {
                let call = json!([psbt, [descriptor(pattern, &[n])]]);
                ask(&pair.ours, "descriptorprocesspsbt", call).unwrap()["psbt"].take()
            });
            psbt = pair.same("combinepsbt", json!([halves]));
        }
        pair.same("decodepsbt", json!([psbt]));
        assert_eq!(pair.same("finalizepsbt", json!([psbt]))["complete"], true);
    }
}

fn raw(pair: &mut Pair) {
    let secrets = [1, 2, 3].map(|n| master(n).to_priv());
    let keys = secrets.map(|key| key.public_key(&Secp256k1::new()).to_string());
    let secrets = secrets.map(PrivateKey::to_wif);
    pair.each(
        "createmultisig",
        json!([[0, keys], [4, keys], [1, ["02"]], [1, keys, "x"]]),
    );
    for kind in ["legacy", "p2sh-segwit", "bech32"] {
        let made = pair.same("createmultisig", json!([2, keys, kind]));
        pair.same("decodescript", json!([made["redeemScript"]]));
        let script = script_of(&made["address"]);
        let [coin @ (outpoint, _)]: [Coin; 1] = pair.lock([script.clone()]);
        let bare = serialize_hex(&spend(&[coin], 1, 1000));
        let prevtxs = json!([{
            "txid": outpoint.txid.to_string(),
            "vout": outpoint.vout,
            "scriptPubKey": script.to_hex_string(),
            "redeemScript": made["redeemScript"],
            "amount": coin.1 as f64 / 1e8,
        }]);
        let halves = [&secrets[2], &secrets[0]].map(|key| {
            pair.same("signrawtransactionwithkey", json!([bare, [key], prevtxs]))["hex"].take()
        });
        let whole = pair.same("combinerawtransaction", json!([halves]));
        for (hex, drops) in [(&json!(bare), false), (&whole, false), (&whole, true)] {
            pair.same("converttopsbt", json!([hex, drops, null, 0]));
        }
        pair.same("sendrawtransaction", json!([whole]));
        let call = json!([[pair.tip().to_string()], [made["descriptor"]]]);
        pair.same("getdescriptoractivity", call);
    }
}

fn messages(pair: &mut Pair) {
    let key = master(1).to_priv();
    let address = Address::p2pkh(key.public_key(&Secp256k1::new()), Network::Regtest).to_string();
    let signature = pair.same("signmessagewithprivkey", json!([key.to_wif(), "é"]));
    pair.each(
        "verifymessage",
        json!([
            [address, signature, "é"],
            [address, signature, "e"],
            [address, "AAAA", "é"],
            [address, "?", "é"],
            [open_address().to_string(), signature, "é"],
        ]),
    );
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn answers_agree() {
    let pair = &mut Pair::funded(&[], 20);
    psbts(pair);
    musig(pair);
    raw(pair);
    messages(pair);
    pair.has_compared(METHODS);
}
