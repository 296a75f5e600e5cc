//! BIP341's vectors for wallets.

use bitcoin::consensus::encode::deserialize_hex;
use bitcoin::{Address, Network, PrivateKey, TapSighashType, Transaction, TxOut};
use secureprune_regtest::{Value, json};
use secureprune_script::Flags;

use super::{bytes, list, script, text, vectors, verifier, verify};
use crate::common;
use crate::pair::ask;
use crate::pair::spend::pay;

/// A tree in the notation of descriptors, which have only tapscript leaves.
fn tree(node: &Value) -> Option<String> {
    if let Some([left, right]) = node.as_array().map(Vec::as_slice) {
        return Some(format!("{{{},{}}}", tree(left)?, tree(right)?));
    }
    let key = text(&node["script"]).strip_prefix("20")?;
    let key = key.strip_suffix("ac")?;
    (node["leafVersion"] == 0xc0).then(|| format!("pk({key})"))
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn descriptors_give_the_same_outputs() {
    let Some(vectors) = vectors("bip341_wallet_vectors") else {
        return;
    };
    let (node, mut compared) = (common::node().start().unwrap(), 0);
    for case in list(&vectors["scriptPubKey"]) {
        let key = text(&case["given"]["internalPubkey"]);
        let descriptor = match &case["given"]["scriptTree"] {
            Value::Null => Some(format!("tr({key})")),
            root => tree(root).map(|tree| format!("tr({key},{tree})")),
        };
        let Some(descriptor) = descriptor else {
            continue;
        };
        let info = ask(&node, "getdescriptorinfo", json!([descriptor])).unwrap();
        let derived = ask(&node, "deriveaddresses", json!([info["descriptor"]])).unwrap();
        let expected = script(&case["expected"]["scriptPubKey"]);
        let expected = Address::from_script(&expected, Network::Regtest).unwrap();
        assert_eq!(derived, json!([expected]), "{descriptor}");
        compared += 1;
    }
    assert!(compared >= 5, "{compared}");
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn key_path_spends_are_verified_and_signed() {
    let Some(vectors) = vectors("bip341_wallet_vectors") else {
        return;
    };
    let (node, case) = (
        common::node().start().unwrap(),
        &vectors["keyPathSpending"][0],
    );
    let output = |it: &Value| {
        pay(
            it["amountSats"].as_u64().unwrap(),
            script(&it["scriptPubKey"]),
        )
    };
    let spent: Vec<TxOut> = Vec::from_iter(list(&case["given"]["utxosSpent"]).iter().map(output));
    let whole: Transaction = deserialize_hex(text(&case["auxiliary"]["fullySignedTx"])).unwrap();
    assert_eq!(verify(&whole, &spent, Flags::standard()), Ok(()));

    let coins = whole.input.iter().zip(&spent).map(|(input, output)| {
        let coin = input.previous_output;
        json!({
            "txid": coin.txid, "vout": coin.vout,
            "scriptPubKey": output.script_pubkey, "amount": output.value.to_btc(),
        })
    });
    let coins: Vec<Value> = coins.collect();
    for input in list(&case["inputSpending"]) {
        let key = bytes(&input["intermediary"]["tweakedPrivkey"]);
        let key = PrivateKey::from_slice(&key, Network::Regtest).unwrap();
        let kind = input["given"]["hashType"].as_u64().unwrap() as u8;
        let name = TapSighashType::from_consensus_u8(kind).unwrap().to_string();
        let name = name.replace("SIGHASH_", "");
        let params = json!([case["given"]["rawUnsignedTx"], [key.to_wif()], coins, name]);
        let signed = ask(&node, "signrawtransactionwithkey", params).unwrap();
        let signed: Transaction = deserialize_hex(text(&signed["hex"])).unwrap();
        let index = input["given"]["txinIndex"].as_u64().unwrap() as usize;
        let verdict = verifier(&signed, &spent).verify(index, Flags::standard());
        assert_eq!(verdict, Ok(()), "input {index}");
        // A signature may have any nonce, so only the type after it is compared.
        let [ours, theirs] = [&signed, &whole].map(|tx| &tx.input[index].witness[0][64..]);
        assert_eq!(ours, theirs, "input {index}");
    }
}
