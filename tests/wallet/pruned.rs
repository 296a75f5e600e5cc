//! Wallets on nodes that do not have the blocks in which they were paid.

use std::fs;

use secureprune_regtest::{Result, json, wait_until};

use crate::{COIN, MASTER, Wallet, column, common, descriptor, items, mine, sats};

#[test]
fn a_wallet_is_restored_on_a_node_that_joined_by_snapshot() -> Result<()> {
    let mut net = common::network().nodes(1).snapshots(10, 5).start()?;
    let alice = Wallet::funded(&net[0], "alice", 2)?;
    let legacy = alice.call("getnewaddress", json!(["", "legacy"]))?;
    alice.call("sendtoaddress", json!([legacy, 60]))?;
    // Further from the start than any gap limit looks.
    let far = format!("tr({MASTER}/0/*)");
    let address = alice.call("deriveaddresses", json!([descriptor(&far), [2500, 2500]]))?;
    alice.call("sendtoaddress", json!([address[0], 7]))?;
    mine(&net[0], 24)?;
    let recent = alice.pay(&common::address(1).to_string(), COIN)?;
    mine(&net[0], 1)?;
    net[0].wait_for_prune(120)?;

    let joined = net.add()?;
    net.wait_for_sync()?;
    let copy = Wallet::create_with(&net[joined], "copy", json!({"blank": true}))?;
    let backup = alice.call("listdescriptors", json!([true]))?;
    let verdicts = copy.call("importdescriptors", json!([backup["descriptors"]]))?;
    for verdict in items(&verdicts) {
        assert_eq!(verdict["success"], true);
        assert!(
            verdict["warnings"]
                .to_string()
                .contains("history starts at the prune height")
        );
    }
    assert_eq!(copy.balances()?, alice.balances()?);
    assert_eq!(
        copy.fee(&recent)?,
        alice.fee(&recent)?,
        "the tail's history is whole"
    );
    copy.import(&far, json!({"range": 2500}))?;
    let balance = copy.balance()?;
    assert_eq!(balance, alice.balance()? + 7 * COIN);

    let everything = json!([common::address(1), crate::btc(balance), "", "", true]);
    let txid = copy.call("sendtoaddress", everything)?;
    net.mine(joined, 1)?;
    assert_eq!((alice.balance()?, copy.balance()?), (0, 0));
    assert_eq!(alice.transaction(&txid)?["confirmations"], 1);
    Ok(())
}

#[test]
fn a_wallet_that_was_unloaded_while_the_node_pruned_has_its_whole_balance() -> Result<()> {
    let node = common::node().snapshots(10, 5).start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "alice", 1)?,
        Wallet::create(&node, "bob")?,
    );
    let address = bob.address()?;
    let seen = alice.pay(&address, COIN)?;
    bob.get("unloadwallet")?;
    let before = node.rpc().tip()?;
    let missed = alice.pay(&address, 2 * COIN)?;
    mine(&node, 25)?;
    node.wait_for_prune(120)?;

    let loaded = node.rpc().call("loadwallet", json!(["bob"]))?;
    assert!(
        loaded["warnings"]
            .to_string()
            .contains("history starts at the prune height 120"),
        "{loaded}"
    );
    assert_eq!(bob.balances()?, [3 * COIN, 0, 0]);
    assert_eq!(bob.transaction(&seen)?["blockheight"], 102);
    assert_eq!(
        items(&alice.get("listtransactions")?).len(),
        3,
        "a loaded wallet misses nothing"
    );
    let txid = bob.pay(&alice.address()?, 5 * COIN / 2)?;
    assert_eq!(bob.balance()?, COIN / 2 - bob.fee(&txid)?);

    // The payment stays listed when its coin is gone.
    let spent_in = mine(&node, 1)?;
    bob.get("unloadwallet")?;
    assert_eq!(
        bob.call("loadwallet", json!(["bob"]))?,
        json!({"name": "bob"})
    );
    let since = bob.call("listsinceblock", json!([before]))?;
    assert_eq!(
        column(&since["transactions"], "txid"),
        [seen, missed.clone(), txid]
    );
    let (listed, whole) = (&since["transactions"][1], alice.transaction(&missed)?);
    for field in ["confirmations", "blockhash", "blockheight", "blocktime"] {
        assert_eq!(listed[field], whole[field], "{field}");
    }
    assert_eq!(listed["vout"], whole["details"][0]["vout"]);
    assert_eq!(
        json!([listed["category"], listed["address"], listed["from_coin"]]),
        json!(["receive", address, true])
    );
    assert_eq!(sats(&bob.transaction(&missed)?["amount"]), 2 * COIN);
    let received = bob.call("getreceivedbyaddress", json!([address]))?;
    assert_eq!(sats(&received), 3 * COIN);
    assert_eq!(since["gaps"], json!([{"first": 102, "last": 119}]));
    assert!(
        since["warnings"]
            .to_string()
            .contains("blocks 102 to 119 are pruned")
    );
    assert!(bob.call("listsinceblock", json!([spent_in]))?["gaps"].is_null());
    Ok(())
}

#[test]
fn a_rejoin_moves_the_balance_and_leaves_the_keys() -> Result<()> {
    let mut net = common::network().nodes(2).snapshots(10, 5).start()?;
    let alice = Wallet::funded(&net[0], "alice", 1)?;
    let bob = Wallet::create(&net[1], "bob")?;
    let address = bob.address()?;
    alice.pay(&address, 2 * COIN)?;
    net.mine(0, 1)?;
    let keys = net[1].datadir().join("regtest/wallets/bob/keys");

    // Bob pays and mines on a short branch, while he is paid on one that is pruned past it.
    net.partition(&[&[0], &[1]])?;
    let undone = bob.pay(&common::address(1).to_string(), COIN)?;
    let stale = bob.call("generatetoaddress", json!([1, address]))?;
    let change = COIN - bob.fee(&undone)?;
    assert_eq!(bob.balances()?, [change, 0, 50 * COIN + bob.fee(&undone)?]);
    let before = fs::read(&keys).unwrap();
    alice.pay(&address, 3 * COIN)?;
    mine(&net[0], 35)?;
    net[0].wait_for_prune(130)?;
    net.heal()?;
    net.wait_for_sync()?;

    wait_until("the balance follows", || {
        Ok(bob.balances()? == [change + 3 * COIN, 0, 0])
    })?;
    assert_eq!(json!(net[1].rpc().mempool()?), json!([undone]));
    assert_eq!(bob.get("listtransactions")?[2]["category"], "orphan");
    assert_eq!(fs::read(&keys).unwrap(), before);

    // The stale block goes with the old state, and the wallet remembers what it had.
    wait_until("the stale block is deleted", || {
        Ok(bob.call("getblock", stale.clone()).is_err())
    })?;
    bob.get("unloadwallet")?;
    bob.call("loadwallet", json!(["bob"]))?;
    let since = bob.call("listsinceblock", stale)?;
    assert_eq!(column(&since["removed"], "category"), ["orphan", "send"]);
    assert_eq!(column(&since["removed"], "abandoned"), [true, false]);
    assert_eq!(since["removed"][1]["txid"], undone);
    assert_eq!(sats(&since["transactions"][2]["amount"]), 3 * COIN);
    bob.pay(&alice.address()?, COIN)?;
    Ok(())
}
