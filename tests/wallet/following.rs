//! Wallets follow the chain on their own threads, and yet a call never finds one behind.

use secureprune_regtest::{Result, json};

use crate::{COIN, Wallet, common, items, mine};

#[test]
fn a_balance_read_straight_after_a_block_or_a_payment_is_current() -> Result<()> {
    let node = common::node().start()?;
    let (alice, bob) = (Wallet::funded(&node, "a", 1)?, Wallet::create(&node, "b")?);
    let address = bob.address()?;
    for round in 1..=40 {
        alice.pay(&address, COIN)?;
        assert_eq!(bob.balances()?[..2], [(round - 1) * COIN, COIN]);
        let tip = mine(&node, 1)?;
        assert_eq!(bob.get("getbalances")?["lastprocessedblock"]["hash"], tip);
        assert_eq!(bob.balances()?, [round * COIN, 0, 0]);
    }
    bob.call("generatetoaddress", json!([5, address]))?;
    assert_eq!(bob.balances()?[2], 5 * 50 * COIN);
    Ok(())
}

#[test]
fn a_wallet_has_every_block_in_its_history_however_fast_they_are_pruned() -> Result<()> {
    let node = common::node().snapshots(2, 1).start()?;
    let alice = Wallet::create(&node, "alice")?;
    alice.call("generatetoaddress", json!([200, alice.address()?]))?;
    node.wait_for_prune(198)?;
    let history = alice.call("listtransactions", json!(["*", 1000]))?;
    assert_eq!(items(&history).len(), 200);
    Ok(())
}

#[cfg(feature = "failpoints")]
#[test]
fn blocks_connect_during_a_rescan_and_pruning_waits_for_it() -> Result<()> {
    use secureprune_regtest::wait_until;

    let directory = tempfile::tempdir().unwrap();
    let gate = directory.path().join("rescanning");
    let step = format!("wallet.rescanning=1*return(wait:{})", gate.display());
    let node = common::node().snapshots(110, 5).env("FAILPOINTS", step);
    let node = node.flag("-txindex").flag("-prune=550").start()?;
    let (alice, bob) = (Wallet::create(&node, "a")?, Wallet::funded(&node, "b", 1)?);
    let address = alice.address()?;

    std::thread::scope(|scope| {
        let rescan = scope.spawn(|| alice.get("rescanblockchain"));
        wait_until("the rescan to start", || Ok(gate.exists()))?;
        let meanwhile = || {
            let payment = bob.pay(&address, COIN)?;
            mine(&node, 20)?;
            node.wait_for_log("Proved the snapshot at height 110")?;
            let first_block = bob.call("getblock", json!([bob.call("getblockhash", json!([1]))?]));
            let indexed = bob.call("getrawtransaction", json!([payment, 1]))?;
            assert!(alice.get("getwalletinfo")?["scanning"]["progress"].is_number());
            Ok((indexed, first_block.is_ok(), rescan.is_finished()))
        };
        let seen: Result<_> = meanwhile();
        std::fs::remove_file(&gate).unwrap();
        let (indexed, has_first_block, has_finished) = seen?;
        assert_eq!(indexed["confirmations"], 20);
        assert!(has_first_block && !has_finished);
        rescan.join().unwrap()
    })?;
    assert_eq!(alice.balance()?, COIN);
    assert_eq!(alice.get("getwalletinfo")?["scanning"], false);
    node.wait_for_prune(110)
}
