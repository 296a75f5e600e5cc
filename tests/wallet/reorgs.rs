//! Balances when transactions and blocks are replaced.

use secureprune_regtest::{Result, Value, json};

use crate::{COIN, Wallet, column, common, items, mine, refused};

/// A signed transaction that spends the inputs of `txid` to a stranger instead, for a higher fee.
fn rival(wallet: &Wallet, txid: &Value) -> Result<Value> {
    let input = &wallet.call("gettransaction", json!([txid, false, true]))?["decoded"]["vin"][0];
    let inputs = json!([{"txid": input["txid"], "vout": input["vout"]}]);
    let bare = wallet.call(
        "createrawtransaction",
        json!([inputs, {common::address(1).to_string(): 49.99}]),
    )?;
    Ok(wallet.call("signrawtransactionwithwallet", json!([bare]))?["hex"].take())
}

#[test]
fn a_payment_is_unconfirmed_then_conflicted_then_confirmed_again() -> Result<()> {
    let node = common::node().start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "alice", 1)?,
        Wallet::create(&node, "bob")?,
    );
    let txid = alice.pay(&bob.address()?, 10 * COIN)?;
    let first = bob.call("generatetoaddress", json!([1, bob.address()?]))?[0].take();
    // Made by hand, since a lock time at this height would keep it out of the mempool below.
    let bare = bob.call("createrawtransaction", json!([[], {bob.address()?: 1}]))?;
    let funded = bob.call("fundrawtransaction", json!([bare]))?;
    let signed = bob.call("signrawtransactionwithwallet", json!([funded["hex"]]))?;
    let child = bob.call("sendrawtransaction", json!([signed["hex"]]))?;
    let (change, kept) = (alice.balance()?, bob.balance()?);
    assert_eq!(kept, 10 * COIN - bob.fee(&child)?);

    node.rpc().call("invalidateblock", json!([first]))?;
    assert_eq!(
        (alice.balances()?, bob.balances()?),
        ([change, 0, 0], [0, kept, 0])
    );
    let since = bob.call("listsinceblock", json!([first]))?;
    assert!(
        items(&since["transactions"])
            .iter()
            .any(|item| item["category"] == "orphan")
    );

    let other = node.rpc().call(
        "generateblock",
        json!([common::address(2), [rival(&alice, &txid)?]]),
    )?;
    assert_eq!((alice.balances()?, bob.balances()?), ([0; 3], [0; 3]));
    for (wallet, txid) in [(&alice, &txid), (&bob, &txid), (&bob, &child)] {
        assert_eq!(wallet.transaction(txid)?["confirmations"], -1);
    }
    // What can no longer arrive is listed only as removed.
    assert_eq!(bob.transaction(&txid)?["details"], json!([]));
    assert!(!column(&bob.history()?, "txid").contains(&txid));
    let since = bob.call("listsinceblock", json!([first]))?;
    assert!(column(&since["removed"], "txid").contains(&txid));
    assert!(!column(&since["transactions"], "txid").contains(&txid));
    assert_eq!(
        items(&alice.transaction(&txid)?["walletconflicts"]).len(),
        1
    );

    node.rpc().call("reconsiderblock", json!([first]))?;
    node.rpc().call("invalidateblock", json!([other["hash"]]))?;
    assert_eq!(
        (alice.balance()?, &bob.transaction(&txid)?["confirmations"]),
        (change, &json!(1))
    );
    // The child left the mempool with its parent, and holds its input until it is abandoned.
    assert_eq!(bob.balances()?[0], 0);
    refused(
        bob.call("abandontransaction", json!([txid])),
        -5,
        "not eligible",
    );
    bob.call("abandontransaction", json!([child]))?;
    let reward = 50 * COIN + alice.fee(&txid)?;
    assert_eq!(bob.balances()?, [10 * COIN, 0, reward]);
    Ok(())
}

#[test]
fn a_payment_that_is_replaced_in_the_mempool_stops_counting() -> Result<()> {
    let node = common::node().start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "alice", 1)?,
        Wallet::create(&node, "bob")?,
    );
    let txid = alice.pay(&bob.address()?, 10 * COIN)?;
    let child = alice.pay(&bob.address()?, COIN)?;
    let winner = node
        .rpc()
        .call("sendrawtransaction", json!([rival(&alice, &txid)?]))?;
    assert_eq!((alice.balances()?, bob.balances()?), ([0; 3], [0; 3]));
    for txid in [txid, child] {
        assert_eq!(bob.transaction(&txid)?["mempoolconflicts"], json!([winner]));
    }
    Ok(())
}

#[test]
fn a_wallet_catches_up_with_a_reorg_that_it_slept_through() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let txid = alice.pay(&common::address(1).to_string(), COIN)?;
    let stale = mine(&node, 1)?;
    let balance = alice.balance()?;
    alice.get("unloadwallet")?;

    node.rpc().call("invalidateblock", json!([stale]))?;
    node.rpc().mine_block(&common::address(2), &[])?;
    let block = mine(&node, 1)?;
    assert_eq!(
        node.rpc().call("loadwallet", json!(["alice"]))?,
        json!({"name": "alice"})
    );
    assert_eq!(
        (alice.balance()?, &alice.transaction(&txid)?["blockhash"]),
        (balance, &block)
    );
    Ok(())
}

#[test]
fn a_stale_reward_and_what_spends_it_are_abandoned() -> Result<()> {
    let node = crate::quick().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let reward = alice.history()?[0]["txid"].clone();
    let txid = alice.pay(&crate::stranger(), COIN)?;
    let abandoned = |txid| Ok(alice.transaction(txid)?["details"][0]["abandoned"] == true);
    let both = || -> Result<_> { Ok([abandoned(&reward)?, abandoned(&txid)?]) };
    assert_eq!(both()?, [false, false]);

    let block = json!([node.rpc().block_hash(1)?]);
    node.rpc().call("invalidateblock", block.clone())?;
    assert_eq!(both()?, [true, true]);
    node.rpc().call("reconsiderblock", block)?;
    assert_eq!((both()?, alice.balance()?), ([false, true], 50 * COIN));
    Ok(())
}
