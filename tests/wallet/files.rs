//! Making, loading and keeping wallets.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use secureprune_regtest::{Result, json};

use crate::{COIN, Wallet, common, items, mine, refused};

#[test]
fn wallets_are_made_unloaded_and_loaded_as_in_core() -> Result<()> {
    let mut node = common::node().start()?;
    let rpc = node.rpc().clone();
    let blank =
        |name| Wallet::create_with(&node, name, json!({"blank": true, "load_on_startup": true}));
    refused(
        rpc.call("getbalance", json!([])),
        -18,
        "No wallet is loaded",
    );
    let unnamed = blank("")?;
    assert_eq!(rpc.call("getwalletinfo", json!([]))?["walletname"], "");
    let odd = blank("ü & %20?")?;
    assert_eq!(odd.get("getwalletinfo")?["walletname"], "ü & %20?");
    refused(rpc.call("getbalance", json!([])), -19, "Multiple wallets");
    refused(rpc.call("createwallet", json!([""])), -4, "already exists");
    refused(rpc.call("loadwallet", json!([""])), -35, "already loaded");
    refused(
        rpc.call("loadwallet", json!(["other"])),
        -18,
        "does not exist",
    );
    refused(
        rpc.call("createwallet", json!(["other", true, false, "secret"])),
        -4,
        "encrypt",
    );
    refused(
        odd.call("unloadwallet", json!([""])),
        -8,
        "different wallets",
    );
    for name in [
        "../out",
        "/tmp/out",
        "..",
        ".",
        ".unnamed",
        "a/b",
        "a\0b",
        &"n".repeat(256),
    ] {
        refused(
            rpc.call("createwallet", json!([name])),
            -8,
            "Invalid wallet name",
        );
        refused(
            rpc.call("loadwallet", json!([name])),
            -8,
            "Invalid wallet name",
        );
    }

    unnamed.call("unloadwallet", json!([null, false]))?;
    refused(unnamed.get("getbalance"), -18, "not loaded");
    node.restart()?;
    assert_eq!(rpc.call("listwallets", json!([]))?, json!(["ü & %20?"]));
    assert_eq!(
        items(&rpc.call("listwalletdir", json!([]))?["wallets"]).len(),
        2
    );

    node.set_flags(["-disablewallet"]);
    node.restart()?;
    refused(
        rpc.call("listwallets", json!([])),
        -32601,
        "Method not found",
    );
    Ok(())
}

#[test]
fn a_kill_loses_no_key_and_repeats_no_address() -> Result<()> {
    let mut node = common::node().flag("-wallet=alice").start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    // A clean stop makes the blocks durable.
    node.restart()?;
    let txid = alice.call("sendtoaddress", json!([common::address(1), 1, "kept"]))?;
    let (balance, address) = (
        alice.balance()?,
        alice.call("getnewaddress", json!(["last"]))?,
    );
    node.kill();
    node.start()?;

    assert_ne!(json!(alice.address()?), address);
    assert_eq!(
        alice.call("getaddressinfo", json!([address]))?["labels"],
        json!(["last"])
    );
    assert_eq!(
        json!(node.rpc().mempool()?),
        json!([txid]),
        "the wallet sends it again"
    );
    assert_eq!(
        (alice.balance()?, &alice.transaction(&txid)?["comment"]),
        (balance, &json!("kept"))
    );

    let directory = node.datadir().join("regtest/wallets/alice");
    for (file, mode) in [("", 0o700), ("keys", 0o600), ("history", 0o600)] {
        let found = fs::metadata(directory.join(file))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(found & 0o777, mode, "{file}");
    }
    Ok(())
}

#[test]
fn damaged_history_is_rebuilt_and_damaged_keys_are_left_alone() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 2)?;
    let directory = node.datadir().join("regtest/wallets/alice");
    let load = || node.rpc().call("loadwallet", json!(["alice"]));
    let spoil = |file: &str| -> Result<Vec<u8>> {
        alice.get("unloadwallet")?;
        let mut bytes = fs::read(directory.join(file)).unwrap();
        bytes[100] ^= 1;
        fs::write(directory.join(file), &bytes).unwrap();
        Ok(bytes)
    };

    let spoiled = spoil("history")?;
    mine(&node, 1)?;
    assert!(
        load()?["warnings"][0]
            .as_str()
            .unwrap()
            .contains("history is damaged")
    );
    assert_eq!(
        fs::read(directory.join("history.damaged")).unwrap(),
        spoiled
    );
    assert_eq!(
        (
            alice.balance()?,
            items(&alice.get("listtransactions")?).len()
        ),
        (100 * COIN, 2)
    );

    let spoiled = spoil("keys")?;
    refused(load(), -4, "keys is damaged: line 3");
    refused(
        node.rpc().call("createwallet", json!(["alice"])),
        -4,
        "already exists",
    );
    assert_eq!(fs::read(directory.join("keys")).unwrap(), spoiled);
    Ok(())
}
