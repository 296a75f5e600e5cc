//! Wallets whose files, blocks or chain are damaged, and whose node stops under them.

use std::fs;
use std::path::PathBuf;

use secureprune_regtest::{Node, Result, Value, json, wait_until};

use crate::{COIN, Wallet, column, common, mine, quick, refused, stranger};

fn file(node: &Node, name: &str) -> PathBuf {
    node.datadir().join("regtest/wallets/alice").join(name)
}

/// What is known of each entry whenever the wallet came upon it.
fn facts(wallet: &Wallet) -> Result<Vec<Vec<Value>>> {
    let history = wallet.history()?;
    let fields = ["txid", "category", "amount", "blockhash", "confirmations"];
    Ok(fields.map(|field| column(&history, field)).into())
}

#[test]
fn any_damage_to_the_history_is_repaired() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::funded(&node, "alice", 2)?;
    let txid = alice.call("sendtoaddress", json!([stranger(), 1, "kept"]))?;
    mine(&node, 1)?;
    let expected = (facts(&alice)?, alice.balances()?);
    alice.get("unloadwallet")?;
    let path = file(&node, "history");
    let whole = fs::read(&path).unwrap();
    let reload = || -> Result<Value> {
        alice.call("loadwallet", json!(["alice"]))?;
        let (mut found, mut expected) = ((facts(&alice)?, alice.balances()?), expected.clone());
        // An entry whose line is lost comes last.
        for column in found.0.iter_mut().chain(&mut expected.0) {
            column.sort_by_key(Value::to_string);
        }
        assert_eq!(found, expected);
        let comment = alice.transaction(&txid)?["comment"].take();
        alice.get("unloadwallet").map(|_| comment)
    };
    let header = "secureprune history 1\n".len();
    for at in (0..whole.len())
        .step_by(whole.len() / 7)
        .chain([header + 1])
    {
        let mut flipped = whole.clone();
        flipped[at] ^= 0x80;
        fs::write(&path, flipped).unwrap();
        let joins_two_lines = whole[at] == b'\n';
        assert!(reload()? == "kept" || joins_two_lines, "byte {at}");
        fs::write(&path, &whole[..at]).unwrap();
        reload()?;
    }
    fs::remove_file(&path).unwrap();
    reload().map(drop)
}

#[test]
fn keys_that_are_cut_or_missing_are_refused_and_nothing_is_touched() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::create(&node, "alice")?;
    let keys = file(&node, "keys");
    let older = fs::read(&keys).unwrap();
    let address = alice.address()?;
    alice.get("unloadwallet")?;
    let read = || ["keys", "history"].map(|name| fs::read(file(&node, name)).ok());
    let load = || node.rpc().call("loadwallet", json!(["alice"]));
    let whole = fs::read(&keys).unwrap();
    let line_ends = (0..older.len() - 1).filter(|at| whole[*at] == b'\n');
    for length in line_ends.map(|at| at + 1).chain([0, 500, whole.len() - 5]) {
        fs::write(&keys, &whole[..length]).unwrap();
        let before = read();
        refused(load(), -4, "alice/keys is damaged");
        assert_eq!(read(), before);
    }
    fs::remove_file(&keys).unwrap();
    refused(load(), -4, "alice/keys");
    refused(
        alice.call("createwallet", json!(["alice"])),
        -4,
        "already exists",
    );

    fs::write(&keys, older).unwrap();
    assert!(load()?["warnings"].to_string().contains("an older copy"));
    assert_ne!(alice.address()?, address);
    Ok(())
}

#[test]
fn a_block_that_cannot_be_read_is_a_gap_until_it_can() -> Result<()> {
    let mut node = quick().start()?;
    let (bob, alice) = (
        Wallet::funded(&node, "b", 1)?,
        Wallet::create(&node, "alice")?,
    );
    let address = alice.address()?;
    alice.get("unloadwallet")?;
    let txid = bob.pay(&address, COIN)?;
    let hex = bob.transaction(&txid)?["hex"].take();
    let bytes = hex::decode(hex.as_str().unwrap()).unwrap();
    let block = mine(&node, 1)?;
    let raw = node.rpc().call("getextendedblock", json!([block]))?;
    mine(&node, 10)?;
    node.restart()?;

    let files = fs::read_dir(node.datadir().join("regtest/blocks")).unwrap();
    let find = |path: PathBuf| {
        let stored = fs::read(&path).ok()?;
        Some((path, stored.windows(bytes.len()).position(|w| w == bytes)?))
    };
    let (path, at) = files.flatten().find_map(|file| find(file.path())).unwrap();
    let mut stored = fs::read(&path).unwrap();
    stored[at] ^= 1;
    fs::write(path, stored).unwrap();
    let loaded = alice.call("loadwallet", json!(["alice"]))?;
    assert!(
        loaded["warnings"]
            .to_string()
            .contains("102 to 102 cannot be read")
    );
    assert_eq!(alice.balance()?, COIN);
    assert_eq!(alice.transaction(&txid)?["from_coin"], true);

    refused(
        alice.get("rescanblockchain"),
        -1,
        "block 102 cannot be read",
    );

    node.rpc().call("submitblock", json!([raw]))?;
    wait_until("the block is read", || {
        Ok(alice.transaction(&txid)?["hex"] == hex)
    })?;
    assert!(alice.get("listsinceblock")?["gaps"].is_null());
    assert_eq!(column(&alice.history()?, "txid"), [txid]);
    Ok(())
}

#[test]
fn a_wallet_keeps_its_history_while_the_chain_is_lost_and_comes_back() -> Result<()> {
    let source = common::node().snapshots(10, 5).archive().start()?;
    let mut node = quick().snapshots(10, 5).flag("-wallet=alice").start()?;
    node.connect(&source)?;
    let alice = Wallet::create(&node, "alice")?;
    let mine_at = |blocks, address: &str| {
        source
            .rpc()
            .call("generatetoaddress", json!([blocks, address]))?;
        node.wait_for_tip_of(&source)
    };
    mine_at(1, &alice.address()?)?;
    for _ in 0..25 {
        mine_at(4, &stranger())?;
    }
    // Nothing of the first payment stays in the coin set.
    for _ in 0..2 {
        let everything = json!([alice.address()?, alice.get("getbalance")?, "", "", true]);
        let txid = alice.call("sendtoaddress", everything)?;
        let hex = alice.transaction(&txid)?["hex"].take();
        source.rpc().call("sendrawtransaction", json!([hex]))?;
        mine_at(1, &stranger())?;
    }
    for _ in 0..6 {
        mine_at(4, &stranger())?;
    }
    let expected = (alice.history()?, alice.balances()?);
    source.wait_for_log("Proved the snapshot at height 120")?;

    for flag in ["-prune=550", "-prune=0"] {
        node.stop()?;
        for entry in fs::read_dir(node.datadir().join("regtest"))
            .unwrap()
            .flatten()
        {
            if entry.file_name() != "wallets" && entry.file_name() != "FORMAT" {
                let path = entry.path();
                (fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path))).unwrap();
            }
        }
        node.set_flags([flag]);
        node.start()?;
        node.restart()?;
        assert_eq!(alice.balances()?, [0; 3]);
        assert_eq!(column(&alice.history()?, "abandoned"), [false; 5]);
        node.connect(&source)?;
        node.wait_for_tip_of(&source)?;
        assert_eq!((alice.history()?, alice.balances()?), expected, "{flag}");
        let has_joined = || Ok((node.rpc().prune_height()? > 0) == (flag != "-prune=0"));
        wait_until("the chain has come back the way that was meant", has_joined)?;

        node.set_flags(["-reindex"]);
        node.restart()?;
        node.remove_flag("-reindex");
        node.connect(&source)?;
        node.wait_for_tip_of(&source)?;
        assert_eq!((alice.history()?, alice.balances()?), expected, "{flag}");
        assert!(alice.get("listsinceblock")?["gaps"].is_null(), "{flag}");
    }
    Ok(())
}

#[cfg(feature = "failpoints")]
#[test]
fn a_payment_gets_its_txid_though_the_history_cannot_be_written() -> Result<()> {
    let mut node = quick().flag("-wallet=alice").start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    node.set_env("FAILPOINTS", "wallet.saving=return(full)");
    node.restart()?;
    let txid = alice.call("sendtoaddress", json!([stranger(), 1, "comment"]))?;
    mine(&node, 1)?;
    assert_eq!(alice.transaction(&txid)?["comment"], "comment");
    node.wait_for_log("cannot write its history")?;

    // A payment that would exist only in the history is not made.
    node.set_flags(["-walletbroadcast=0"]);
    node.restart()?;
    refused(alice.pay(&stranger(), COIN), -4, "No space left");
    assert_eq!(alice.balance()?, 49 * COIN - alice.fee(&txid)?);
    Ok(())
}

#[cfg(feature = "failpoints")]
#[test]
fn a_stop_ends_an_import_and_the_next_load_finishes_it() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let gate = directory.path().join("rescanning");
    let step = format!("wallet.rescanning=1*return(wait:{})", gate.display());
    let mut node = quick().env("FAILPOINTS", step).start()?;
    let bob = Wallet::funded(&node, "bob", 1)?;
    // It leaves no coin that would lead a later search to it.
    bob.call("sendtoaddress", json!([stranger(), 50, "", "", true]))?;
    mine(&node, 1)?;
    let expected = facts(&bob)?;
    let backup = bob.call("listdescriptors", json!([true]))?["descriptors"].take();
    let alice = Wallet::create_with(&node, "alice", json!({"blank": true}))?;

    let outcome = std::thread::scope(|scope| {
        let import = scope.spawn(|| alice.call("importdescriptors", json!([backup])));
        wait_until("the rescan to start", || Ok(gate.exists()))?;
        let stopped = node.rpc().call("stop", json!([]));
        fs::remove_file(&gate).unwrap();
        stopped.and(import.join().unwrap())
    });
    refused(outcome, -1, "Rescan aborted");
    assert!(node.wait_for_exit()?.success());
    node.remove_env("FAILPOINTS");
    node.start()?;
    alice.call("loadwallet", json!(["alice"]))?;
    assert_eq!(facts(&alice)?, expected);
    Ok(())
}
