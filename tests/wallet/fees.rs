//! A payment brings its unconfirmed ancestors up to its own fee rate.

use secureprune_regtest::{Node, Result, Value, json};

use crate::{COIN, Wallet, btc, items, mine, quick, refused, stranger};

/// Checks that `txid` and its ancestors pay `rate` together. A signature may be shorter than was
/// allowed for, so each of at most two inputs may overpay by a virtual byte.
#[track_caller]
fn assert_package_pays(node: &Node, txid: &Value, rate: i64) {
    let entry = node.rpc().call("getmempoolentry", json!([txid])).unwrap();
    let fee = crate::sats(&entry["fees"]["ancestor"]);
    let vsize = entry["ancestorsize"].as_i64().unwrap();
    let allowed = rate * vsize..=rate * (vsize + 2);
    assert!(allowed.contains(&fee), "{fee} for {vsize} vB");
}

#[test]
fn every_way_of_funding_pays_for_a_cheap_parent() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let (outputs, at_50) = (json!({stranger(): 1}), json!({"fee_rate": 50}));
    let fund = |inputs: Value| {
        let bare = alice.call("createrawtransaction", json!([inputs, outputs]))?;
        alice.send(&alice.call("fundrawtransaction", json!([bare, at_50]))?["hex"])
    };
    let ways: [&dyn Fn() -> Result<Value>; 6] = [
        &|| alice.pay_at(COIN, 50),
        &|| {
            let request = json!({"amounts": outputs, "fee_rate": 50, "subtractfeefrom": [0]});
            alice.call("sendmany", request)
        },
        &|| fund(json!([])),
        &|| fund(alice.call("listunspent", json!([0]))?),
        &|| {
            let funded = alice.call("walletcreatefundedpsbt", json!([[], outputs, 0, at_50]))?;
            let signed = alice.call("walletprocesspsbt", json!([funded["psbt"]]))?;
            alice.call("sendrawtransaction", json!([signed["hex"]]))
        },
        &|| {
            alice.call("settxfee", json!([btc(50_000)]))?;
            alice.pay(&stranger(), COIN)
        },
    ];
    for way in ways {
        alice.pay_at(COIN, 1)?;
        assert_package_pays(&node, &way()?, 50);
        mine(&node, 1)?;
    }
    Ok(())
}

#[test]
fn a_shared_parent_is_paid_for_once_and_a_rich_one_not_at_all() -> Result<()> {
    let node = quick().flag("-maxtxfee=0.001").start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    alice.pay(&alice.address()?, 25 * COIN)?;
    // The payment alone would pay 70,500 satoshis.
    refused(alice.pay_at(COIN, 500), -6, "Fee exceeds maximum");
    let both = alice.pay_at(40 * COIN, 50)?;
    assert_eq!(items(&alice.decoded(&both)?["vin"]).len(), 2);
    assert_package_pays(&node, &both, 50);
    assert_eq!(alice.fee(&alice.pay_at(COIN, 10)?)?, 10 * 141);
    Ok(())
}

#[test]
fn a_coin_with_no_debt_is_preferred() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::funded(&node, "alice", 2)?;
    alice.pay_at(COIN, 1)?;
    assert_eq!(alice.fee(&alice.pay_at(2 * COIN, 50)?)?, 50 * 141);
    Ok(())
}

#[test]
fn a_replacement_keeps_its_payees_and_locks_and_is_remembered() -> Result<()> {
    let mut node = quick().flag("-wallet=alice").start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let request = json!({"outputs": {stranger(): 1}, "version": 3, "locktime": 7, "fee_rate": 2});
    let first = alice.call("send", request)?["txid"].take();
    let bump = |txid, options| alice.call("bumpfee", json!([txid, options]));
    refused(bump(&first, json!({"fee_rate": 2})), -8, "Insufficient");
    refused(bump(&first, json!({"fee_rate": 2e12})), -4, "too high");
    refused(bump(&first, json!({"outputs": {}})), -8, "empty");
    let huge = json!({"outputs": {stranger(): 21_000_000, alice.address()?: 21_000_000}});
    refused(bump(&first, huge), -4, "Insufficient funds");

    let second = bump(&first, json!({}))?["txid"].take();
    assert_eq!(json!(node.rpc().mempool()?), json!([second]));
    assert_package_pays(&node, &second, 7);
    let decoded = alice.decoded(&second)?;
    assert_eq!(
        json!([decoded["version"], decoded["locktime"]]),
        json!([3, 7])
    );
    node.restart()?;
    assert_eq!(alice.transaction(&first)?["replaced_by_txid"], second);
    refused(bump(&first, json!({})), -4, "already bumped");
    mine(&node, 1)?;
    assert_eq!(alice.balance()?, 49 * COIN - alice.fee(&second)?);
    Ok(())
}
