//! Backup files, encrypted wallets, and transactions that are imported by their proofs.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use secureprune_regtest::{Result, json, wait_until};

use crate::{COIN, Wallet, column, mine, quick, refused, stranger};

#[test]
fn an_encrypted_backup_is_restored_and_spends_after_the_node_has_pruned() -> Result<()> {
    let node = quick().snapshots(10, 5).start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let bob = Wallet::create_with(&node, "bob", json!({"passphrase": "secret"}))?;
    let address = bob.call("getnewaddress", json!(["rent"]))?;
    let directory = tempfile::tempdir().unwrap();
    bob.call("backupwallet", json!([directory.path()]))?;
    let file = directory.path().join("bob.backup");
    assert!(!fs::read_to_string(&file).unwrap().contains("tprv"));
    assert_eq!(
        fs::metadata(&file).unwrap().permissions().mode() & 0o777,
        0o600
    );

    let txid = alice.call("sendtoaddress", json!([address, 2]))?;
    let block = mine(&node, 1)?;
    let proof = alice.call("gettxoutproof", json!([[txid], block]))?;
    mine(&node, 24)?;
    node.wait_for_prune(120)?;
    let restored = node.rpc().call("restorewallet", json!(["copy", file]))?;
    assert!(restored["warnings"].to_string().contains("are pruned"));
    let copy = Wallet(node.rpc().wallet("copy"));
    assert_eq!(copy.balance()?, 2 * COIN);
    assert_eq!(column(&copy.history()?, "label"), ["rent"]);

    let hex = alice.transaction(&txid)?["hex"].take();
    assert_eq!(copy.transaction(&txid)?["from_coin"], true);
    copy.call("importprunedfunds", json!([hex, proof]))?;
    assert_eq!(copy.transaction(&txid)?["hex"], hex);

    refused(copy.pay(&stranger(), COIN), -13, "walletpassphrase");
    copy.call("walletpassphrase", json!(["secret", 600]))?;
    copy.call("sendtoaddress", json!([stranger(), 2, "", "", true]))?;
    mine(&node, 1)?;
    copy.call("removeprunedfunds", json!([txid]))?;
    copy.get("unloadwallet")?;
    copy.call("loadwallet", json!(["copy"]))?;
    assert_eq!(column(&copy.history()?, "category"), ["send"]);
    assert_eq!(copy.get("getwalletinfo")?["unlocked_until"], 0);
    Ok(())
}

#[test]
fn only_a_whole_backup_is_restored_and_no_wallet_is_overwritten() -> Result<()> {
    let node = quick().start()?;
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("backup");
    let restore = || node.rpc().call("restorewallet", json!(["old", file]));
    refused(restore(), -8, "does not exist");

    let keys = include_str!("../../src/wallet/fixtures/keys-v1");
    let whole = format!(
        "secureprune backup 1 {} 22\n{keys}secureprune history 1\n",
        keys.len()
    );
    for (text, code, words) in [
        (keys, -18, "not a whole"),
        (&whole[..whole.len() - 1], -18, "not a whole"),
        (&whole.replace("backup 1", "backup 2"), -18, "format 1"),
        (&whole.replace("tprv8", "tprv9"), -4, "damaged"),
    ] {
        fs::write(&file, text).unwrap();
        refused(restore(), code, words);
    }
    fs::write(&file, whole).unwrap();
    assert_eq!(restore()?, json!({"name": "old"}));
    refused(restore(), -36, "exists");

    let old = Wallet(node.rpc().wallet("old"));
    assert_eq!(old.get("listlabels")?, json!(["café \"one\""]));
    let own = node.datadir().join("regtest/wallets/old/keys");
    for path in [own, directory.path().join("missing/backup")] {
        refused(old.call("backupwallet", json!([path])), -4, "backup failed");
    }
    Ok(())
}

#[test]
fn an_aborted_rescan_leaves_a_gap_that_the_next_one_fills() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let gate = directory.path().join("rescanning");
    let step = format!("wallet.rescanning=1*return(wait:{})", gate.display());
    let node = quick().env("FAILPOINTS", step).start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    assert_eq!(alice.get("abortrescan")?, false);
    let outcome = std::thread::scope(|scope| {
        let rescan = scope.spawn(|| alice.get("rescanblockchain"));
        wait_until("the rescan to start", || Ok(gate.exists()))?;
        let aborted = alice.get("abortrescan");
        fs::remove_file(&gate).unwrap();
        assert_eq!(aborted?, true);
        rescan.join().unwrap()
    });
    refused(outcome, -1, "Rescan aborted");
    let gaps = || Ok(alice.get("getwalletinfo")?["gaps"].take());
    assert_eq!(gaps()?, json!([{"first": 2, "last": 101}]));
    assert_eq!(alice.balance()?, 50 * COIN);
    alice.get("rescanblockchain")?;
    gaps().map(|gaps| assert!(gaps.is_null()))
}
