//! Receiving and sending.

use std::collections::HashSet;

use secureprune_regtest::{Result, json};

use crate::{COIN, Wallet, btc, common, items, mine, refused, sats, stranger};

#[test]
fn a_reward_matures_and_a_payment_shows_on_both_sides() -> Result<()> {
    let node = common::node().start()?;
    let (alice, bob) = (
        Wallet::create(&node, "alice")?,
        Wallet::create(&node, "bob")?,
    );
    alice.call("generatetoaddress", json!([1, alice.address()?]))?;
    mine(&node, 99)?;
    assert_eq!(alice.balances()?, [0, 0, 50 * COIN]);
    assert_eq!(alice.get("listtransactions")?[0]["category"], "immature");
    mine(&node, 1)?;
    assert_eq!(alice.balances()?, [50 * COIN, 0, 0]);

    let address = bob.call("getnewaddress", json!(["rent"]))?;
    let txid = alice.call("sendtoaddress", json!([address, 1.5, "March", "Bob"]))?;
    // One segwit input and two outputs, at 1 sat/vB.
    assert_eq!(alice.fee(&txid)?, 141);
    assert_eq!(alice.balances()?, [50 * COIN - 150_000_141, 0, 0]);
    assert_eq!(bob.balances()?, [0, 150_000_000, 0]);
    refused(bob.pay(&alice.address()?, COIN), -6, "Insufficient funds");

    let block = mine(&node, 1)?;
    let sent = alice.transaction(&txid)?;
    assert_eq!(
        (sats(&sent["amount"]), &sent["blockhash"]),
        (-150_000_000, &block)
    );
    assert_eq!(
        (&sent["comment"], &sent["to"]),
        (&json!("March"), &json!("Bob"))
    );
    assert_eq!(items(&sent["details"]).len(), 1, "change is not listed");
    let received = &bob.call("listtransactions", json!(["rent"]))?[0];
    assert_eq!(
        (&received["category"], &received["txid"]),
        (&json!("receive"), &txid)
    );
    assert!(received.get("fee").is_none());
    assert_eq!(bob.get("listunspent")?[0]["label"], "rent");
    assert_eq!(
        sats(&bob.call("getreceivedbyaddress", json!([address]))?),
        150_000_000
    );
    assert_eq!(bob.get("listreceivedbyaddress")?[0]["txids"], json!([txid]));
    assert_eq!(sats(&bob.call("getbalance", json!(["*", 2]))?), 0);

    let categories = |params| -> Result<Vec<_>> {
        let list = alice.call("listtransactions", params)?;
        Ok(items(&list)
            .iter()
            .map(|item| item["category"].clone())
            .collect())
    };
    assert_eq!(categories(json!([]))?, ["generate", "send"]);
    assert_eq!(categories(json!(["*", 1, 1]))?, ["generate"]);
    Ok(())
}

#[test]
fn every_address_type_receives_and_spends_at_the_rate_asked() -> Result<()> {
    let node = common::node().start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "alice", 1)?,
        Wallet::create(&node, "bob")?,
    );
    for (kind, starts) in [
        ("legacy", &["m", "n"][..]),
        ("p2sh-segwit", &["2"]),
        ("bech32", &["bcrt1q"]),
        ("bech32m", &["bcrt1p"]),
    ] {
        let address: String = bob.0.call_as("getnewaddress", json!(["", kind]))?;
        assert!(
            starts.iter().any(|start| address.starts_with(start)),
            "{address}"
        );
        alice.pay(&address, COIN)?;
        mine(&node, 1)?;

        let sweep = json!({"address": alice.address()?, "amount": 1, "subtractfeefromamount": true, "fee_rate": 10});
        let txid = bob.call("sendtoaddress", sweep)?;
        let vsize = node.rpc().call("getmempoolentry", json!([txid]))?["vsize"]
            .as_i64()
            .unwrap();
        let fee = bob.fee(&txid)?;
        assert!(
            (10 * vsize..=10 * (vsize + 3)).contains(&fee),
            "{kind}: {fee} for {vsize} vB"
        );
        assert_eq!(sats(&alice.transaction(&txid)?["amount"]), COIN - fee);
        assert_eq!(bob.balances()?, [0; 3]);
    }
    Ok(())
}

#[test]
fn sendmany_shares_the_fee_and_bad_payments_cost_nothing() -> Result<()> {
    let node = common::node().start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "alice", 1)?,
        Wallet::create(&node, "bob")?,
    );
    let [a, b, c] = [bob.address()?, bob.address()?, bob.address()?];

    refused(
        alice.pay("bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4", COIN),
        -5,
        "Invalid",
    );
    refused(alice.pay(&a, 293), -6, "too small");
    refused(alice.pay(&a, 51 * COIN), -6, "Insufficient funds");
    refused(alice.pay(&a, 50 * COIN), -6, "fee is included");
    refused(
        alice.call("sendtoaddress", json!([a, -1])),
        -3,
        "Amount out of range",
    );
    let at_rate = |rate| {
        alice.call(
            "sendtoaddress",
            json!({"address": a, "amount": 1, "fee_rate": rate}),
        )
    };
    refused(at_rate("0.05"), -6, "lower than the minimum");
    refused(at_rate("100000"), -6, "Fee exceeds maximum");
    refused(at_rate("2000000000000"), -6, "Fee exceeds maximum");
    refused(
        alice.call("sendmany", json!(["", {}])),
        -6,
        "at least one recipient",
    );
    let huge = json!({&a: 21_000_000, &b: 21_000_000});
    refused(
        alice.call("sendmany", json!(["", huge])),
        -6,
        "Insufficient funds",
    );
    assert_eq!(alice.balance()?, 50 * COIN);

    let txid = alice.call(
        "sendmany",
        json!(["", {&a: 1, &b: 2, &c: 3}, null, "", [a, b]]),
    )?;
    let fee = alice.fee(&txid)?;
    assert_eq!(alice.balance()?, 44 * COIN);
    let got = |address| {
        bob.call("getreceivedbyaddress", json!([address, 0]))
            .map(|sum| sats(&sum))
    };
    assert_eq!(got(&a)? + got(&b)?, 3 * COIN - fee);
    assert!((got(&b)? - got(&a)? - COIN).abs() <= 1);
    assert_eq!(got(&c)?, 3 * COIN);

    mine(&node, 1)?;
    alice.call("settxfee", json!([btc(20_000)]))?;
    assert_eq!(alice.fee(&alice.pay(&a, COIN)?)?, 20 * 141);
    Ok(())
}

#[test]
fn concurrent_payments_chain_on_change_up_to_the_mempools_limit() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let address = common::address(1).to_string();
    let paid: HashSet<String> = std::thread::scope(|scope| {
        let pay =
            || Vec::from_iter((0..16).map(|_| alice.pay(&address, 10_000).unwrap().to_string()));
        let payers = [(); 4].map(|()| scope.spawn(pay));
        payers
            .into_iter()
            .flat_map(|payer| payer.join().unwrap())
            .collect()
    });
    assert_eq!((paid.len(), node.rpc().mempool()?.len()), (64, 64));
    refused(alice.pay(&address, 10_000), -6, "chain of transactions");
    mine(&node, 1)?;
    alice.pay(&address, 10_000)?;
    Ok(())
}

#[test]
fn locked_coins_are_not_chosen() -> Result<()> {
    let mut node = common::node().flag("-wallet=alice").start()?;
    let alice = Wallet::funded(&node, "alice", 2)?;
    let unspent = alice.get("listunspent")?;
    let [a, b] = [0, 1].map(|i| json!({"txid": unspent[i]["txid"], "vout": unspent[i]["vout"]}));
    alice.call("lockunspent", json!([false, [a]]))?;
    alice.call("lockunspent", json!([false, [b], true]))?;
    refused(
        alice.call("lockunspent", json!([false, [a]])),
        -8,
        "already locked",
    );
    refused(alice.pay(&alice.address()?, COIN), -6, "Insufficient funds");
    assert_eq!(
        (alice.get("listunspent")?, alice.balance()?),
        (json!([]), 100 * COIN)
    );

    node.restart()?;
    assert_eq!(alice.get("listlockunspent")?, json!([b]));
    alice.call("lockunspent", json!([true]))?;
    alice.pay(&alice.address()?, 70 * COIN)?;
    Ok(())
}

#[test]
fn send_says_when_its_payment_has_to_wait() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let sent = alice.call("send", json!({"outputs": {stranger(): 1}, "locktime": 500}))?;
    assert!(sent["warnings"].to_string().contains("non-final"), "{sent}");
    refused(alice.pay(&stranger(), COIN), -6, "Insufficient funds");
    alice.call("abandontransaction", json!([sent["txid"]]))?;
    let sent = alice.call("send", json!([{stranger(): 1}]))?;
    assert_eq!(
        sent,
        json!({"txid": node.rpc().mempool()?[0], "complete": true})
    );
    Ok(())
}

#[test]
fn sendall_spends_only_what_it_is_told_to() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 2)?;
    let coin = alice.get("listunspent")?[0].take();
    let sweep = |inputs| {
        alice.call(
            "sendall",
            json!({"recipients": [stranger()], "inputs": inputs}),
        )
    };
    refused(sweep(json!([])), -6, "too low");
    refused(sweep(json!([coin, coin])), -8, "listed twice");
    sweep(json!([coin]))?;
    assert_eq!(alice.balance()?, 50 * COIN);
    Ok(())
}
