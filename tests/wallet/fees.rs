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
