//! Funding and signing transactions that the caller puts together.

use secureprune_regtest::{Result, Value, json};

use crate::{COIN, MASTER, Wallet, common, descriptor, items, mine, refused, sats};

#[test]
fn a_raw_transaction_is_funded_signed_and_sent() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 2)?;
    let outputs = json!([{common::address(1).to_string(): 60}, {"data": "cafe"}]);
    let bare = alice.call("createrawtransaction", json!([[], outputs]))?;
    let fund = |options: Value| alice.call("fundrawtransaction", json!([bare, options]));
    refused(fund(json!({"changePosition": 3})), -8, "out of bounds");
    refused(
        fund(json!({"subtractFeeFromOutputs": [2]})),
        -8,
        "position too large",
    );
    refused(
        fund(json!({"fee_rate": 1, "feeRate": 0.001})),
        -8,
        "Cannot specify both",
    );
    refused(fund(json!({"add_inputs": false})), -4, "preselected coins");
    refused(fund(json!({"minconf": 102})), -4, "Insufficient funds");
    refused(fund(json!({"max_tx_weight": -1})), -4, "must be between");
    refused(fund(json!({"max_tx_weight": 700})), -4, "maximum weight");
    refused(fund(json!({"chnagePosition": 1})), -3, "chnagePosition");

    let change = alice.call("getrawchangeaddress", json!(["bech32m"]))?;
    let funded = fund(
        json!({"changeAddress": change, "changePosition": 2, "fee_rate": 5, "lockUnspents": true}),
    )?;
    assert_eq!(funded["changepos"], 2);
    assert_eq!(items(&alice.get("listlockunspent")?).len(), 2);
    let decoded = alice.call("decoderawtransaction", json!([funded["hex"]]))?;
    assert_eq!(decoded["vout"][2]["scriptPubKey"]["address"], change);

    let signed = alice.call("signrawtransactionwithwallet", json!([funded["hex"]]))?;
    assert_eq!(signed["complete"], true);
    let txid = alice.call("sendrawtransaction", json!([signed["hex"]]))?;
    assert_eq!(alice.fee(&txid)?, sats(&funded["fee"]));
    assert_eq!(alice.balance()?, 40 * COIN - sats(&funded["fee"]));
    assert_eq!(
        alice.get("listlockunspent")?,
        json!([]),
        "a spent coin is no longer locked"
    );
    Ok(())
}

#[test]
fn two_wallets_each_sign_their_own_input() -> Result<()> {
    let node = common::node().start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "alice", 2)?,
        Wallet::create(&node, "bob")?,
    );
    alice.call(
        "sendtoaddress",
        json!([bob.call("getnewaddress", json!(["", "bech32m"]))?, 10]),
    )?;
    mine(&node, 1)?;
    let whole = alice.call(
        "listunspent",
        json!({"query_options": {"minimumAmount": 50}}),
    )?;
    let inputs = [&whole[0], &bob.get("listunspent")?[0]]
        .map(|c| json!({"txid": c["txid"], "vout": c["vout"]}));
    let bare = alice.call(
        "createrawtransaction",
        json!([inputs, {bob.address()?: 59.9999}]),
    )?;
    refused(
        alice.call("fundrawtransaction", json!([bare])),
        -4,
        "Not solvable",
    );

    let half = alice.call(
        "signrawtransactionwithwallet",
        json!([bare, null, "ALL|ANYONECANPAY"]),
    )?;
    assert_eq!(
        (&half["complete"], items(&half["errors"]).len()),
        (&json!(false), 1)
    );
    assert_eq!(half["errors"][0]["txid"], inputs[1]["txid"]);
    let whole = bob.call("signrawtransactionwithwallet", json!([half["hex"]]))?;
    assert_eq!(whole["complete"], true);
    let txid = bob.call("sendrawtransaction", json!([whole["hex"]]))?;
    // Neither knows the other's input, so neither knows the fee.
    assert_eq!(sats(&alice.transaction(&txid)?["amount"]), -50 * COIN);
    assert!(bob.transaction(&txid)?.get("fee").is_none());
    Ok(())
}

#[test]
fn solving_data_prices_an_input_that_is_not_the_wallets() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let key = "0279be667ef9dcbbac55a06295ce870b07029bfcdb2dce28d959f2815b16f81798";
    for (body, data) in [
        (format!("sh(wpkh({key}))"), json!({"pubkeys": [key]})),
        (
            format!("wsh(pk({key}))"),
            json!({"scripts": [format!("21{key}ac")]}),
        ),
    ] {
        let address = alice.call("deriveaddresses", json!([descriptor(&body)]))?;
        let txid = alice.call("sendtoaddress", json!([address[0], 1]))?;
        let vout = &alice.transaction(&txid)?["details"][0]["vout"];
        let request = json!([[{"txid": txid, "vout": vout}], {alice.address()?: 0.5}]);
        let bare = alice.call("createrawtransaction", request)?;
        let fund = |data| alice.call("fundrawtransaction", json!([bare, {"solving_data": data}]));
        refused(fund(json!({})), -4, "Not solvable");
        refused(fund(json!({"pubkeys": ["02"]})), -5, "33 or 65 bytes");
        assert_eq!(
            fund(data)?["fee"],
            fund(json!({"descriptors": [body]}))?["fee"]
        );
    }
    Ok(())
}

#[test]
fn a_watching_wallet_funds_a_multisig_that_two_others_sign() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let secret = [1, 2].map(|account| format!("{MASTER}/{account}/0/*"));
    let public = secret.clone().map(|key| {
        let info = alice
            .call("getdescriptorinfo", json!([format!("pk({key})")]))
            .unwrap();
        info["descriptor"]
            .as_str()
            .unwrap()
            .split(['(', ')'])
            .nth(1)
            .unwrap()
            .to_owned()
    });
    let mut wallets = Vec::new();
    for (name, a, b) in [
        ("watcher", &public[0], &public[1]),
        ("one", &secret[0], &public[1]),
        ("two", &public[0], &secret[1]),
    ] {
        let options = json!({"blank": true, "disable_private_keys": name == "watcher"});
        let wallet = Wallet::create_with(&node, name, options)?;
        let verdict = wallet.import(
            &format!("wsh(multi(2,{a},{b}))"),
            json!({"active": true, "range": 5}),
        )?;
        assert_eq!(verdict["success"], true, "{verdict}");
        wallets.push(wallet);
    }
    let watcher = &wallets[0];
    alice.pay(&watcher.address()?, 5 * COIN)?;
    mine(&node, 1)?;
    refused(
        watcher.pay(&alice.address()?, COIN),
        -4,
        "Private keys are disabled",
    );
    refused(
        wallets[1].pay(&alice.address()?, COIN),
        -6,
        "change address",
    );

    let options = json!({"change_address": watcher.address()?});
    let funded = watcher.call(
        "walletcreatefundedpsbt",
        json!([[], {alice.address()?: 1}, 0, options]),
    )?;
    let half = wallets[1].call("walletprocesspsbt", json!([funded["psbt"]]))?;
    assert_eq!(half["complete"], false);
    let whole = wallets[2].call("walletprocesspsbt", json!([half["psbt"]]))?;
    watcher.call("sendrawtransaction", json!([whole["hex"]]))?;
    assert_eq!(watcher.balance()?, 4 * COIN - sats(&funded["fee"]));
    refused(
        watcher.call("walletprocesspsbt", json!(["cHNidP8="])),
        -22,
        "decode failed",
    );
    Ok(())
}
