//! What the wallet signs, and what it leaves unsigned.

use secureprune_regtest::bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use secureprune_regtest::bitcoin::{Amount, Transaction};
use secureprune_regtest::{Result, Value, json};

use crate::{COIN, MASTER, Wallet, column, descriptor, items, mine, quick, stranger};

fn decode(hex: &Value) -> Transaction {
    deserialize_hex(hex.as_str().unwrap()).unwrap()
}

fn is_signed(hex: &Value) -> Vec<bool> {
    let inputs = decode(hex).input.into_iter();
    inputs
        .map(|input| !input.script_sig.is_empty() || !input.witness.is_empty())
        .collect()
}

/// Pays `address` twice, and returns the two coins as inputs.
fn two_coins(payer: &Wallet, address: &Value) -> Result<Value> {
    let coin = || -> Result<Value> {
        let txid = payer.call("sendtoaddress", json!([address, 1]))?;
        Ok(json!({"txid": txid, "vout": payer.transaction(&txid)?["details"][0]["vout"]}))
    };
    Ok(json!([coin()?, coin()?]))
}

#[test]
fn single_never_signs_an_input_that_has_no_output_beside_it() -> Result<()> {
    let node = quick().start()?;
    let (alice, bob) = (Wallet::funded(&node, "a", 1)?, Wallet::create(&node, "b")?);
    for kind in ["legacy", "p2sh-segwit", "bech32", "bech32m"] {
        let inputs = two_coins(&alice, &bob.call("getnewaddress", json!(["", kind]))?)?;
        let outputs = json!({stranger(): 2});
        let bare = bob.call("createrawtransaction", json!([inputs, outputs]))?;
        let options = json!({"subtractFeeFromOutputs": [0]});
        let funded = bob.call(
            "walletcreatefundedpsbt",
            json!([inputs, outputs, 0, options]),
        )?;
        for sighash in ["SINGLE", "SINGLE|ANYONECANPAY"] {
            let half = bob.call("signrawtransactionwithwallet", json!([bare, null, sighash]))?;
            assert_eq!(is_signed(&half["hex"]), [true, false], "{kind} {sighash}");
            assert_eq!(half["complete"], false);
            assert_eq!(column(&half["errors"], "txid"), [inputs[1]["txid"].clone()]);

            let whole = bob.call("signrawtransactionwithwallet", json!([half["hex"]]))?;
            assert_eq!(whole["complete"], true);
            let first = |signed: &Value| decode(&signed["hex"]).input.remove(0);
            assert_eq!(first(&whole), first(&half), "a good signature stays");

            let half = bob.call("walletprocesspsbt", json!([funded["psbt"], true, sighash]))?;
            assert_eq!(half["complete"], false, "{kind} {sighash}");
            let whole = bob.call("walletprocesspsbt", json!([half["psbt"]]))?;
            assert_eq!(whole["complete"], true, "{kind} {sighash}");
        }
    }
    Ok(())
}

#[test]
fn a_bad_signature_is_made_again_or_dropped() -> Result<()> {
    let node = quick().start()?;
    let (alice, bob) = (Wallet::funded(&node, "a", 1)?, Wallet::create(&node, "b")?);
    for kind in ["legacy", "bech32"] {
        let inputs = two_coins(&alice, &bob.call("getnewaddress", json!(["", kind]))?)?;
        let bare = bob.call("createrawtransaction", json!([inputs, {stranger(): 1.999}]))?;
        let signed = bob.call("signrawtransactionwithwallet", json!([bare]))?;
        let mut altered = decode(&signed["hex"]);
        altered.output[0].value -= Amount::ONE_SAT;
        let altered = json!(serialize_hex(&altered));

        let by_alice = alice.call("signrawtransactionwithwallet", json!([altered]))?;
        assert_eq!(is_signed(&by_alice["hex"]), [false, false], "{kind}");
        bob.send(&altered)?;
    }
    Ok(())
}

#[test]
fn a_raw_multisig_is_signed_by_one_wallet_after_another() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let blank = |name| Wallet::create_with(&node, name, json!({"blank": true}));
    let (one, two) = (blank("one")?, blank("two")?);
    let secret = [1, 2].map(|index| format!("{MASTER}/{index}"));
    let public = |key: &str| -> Result<String> {
        let info = alice.call("getdescriptorinfo", json!([format!("pk({key})")]))?;
        let text = info["descriptor"].as_str().unwrap();
        Ok(text.split(['(', ')']).nth(1).unwrap().into())
    };
    for wrapper in ["sh(M)", "wsh(M)", "sh(wsh(M))"] {
        let body = |a: &str, b: &str| wrapper.replace('M', &format!("multi(2,{a},{b})"));
        one.import(&body(&secret[0], &public(&secret[1])?), json!({}))?;
        two.import(&body(&public(&secret[0])?, &secret[1]), json!({}))?;
        let whole = descriptor(&body(&secret[0], &secret[1]));
        let inputs = two_coins(&alice, &alice.call("deriveaddresses", json!([whole]))?[0])?;
        mine(&node, 1)?;
        assert_eq!(one.balance()?, 2 * COIN);

        let bare = one.call("createrawtransaction", json!([inputs, {stranger(): 1.999}]))?;
        let half = two.call("signrawtransactionwithwallet", json!([bare]))?;
        assert_eq!(items(&half["errors"]).len(), 2, "{wrapper}");
        let passed_on = alice.call("signrawtransactionwithwallet", json!([half["hex"]]))?;
        assert_eq!(passed_on["hex"], half["hex"], "{wrapper}");
        one.send(&half["hex"])?;
    }
    Ok(())
}
