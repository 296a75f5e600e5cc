//! What each of the wallet's flags does.

use std::fs;

use secureprune_regtest::{Node, Result, Value, json, wait_until};

use crate::{COIN, Wallet, btc, column, items, mine, quick, refused, sats, stranger};

fn restart(node: &mut Node, flags: &[&str]) -> Result<()> {
    node.set_flags(flags.iter().copied());
    node.restart()
}

#[test]
fn payments_follow_the_flags_for_change_replacement_and_rate() -> Result<()> {
    let flags = ["-spendzeroconfchange=0", "-walletrbf=0", "-paytxfee=0.001"];
    let node = quick().flags(flags).start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let txid = alice.pay(&stranger(), COIN)?;
    let sent = alice.transaction(&txid)?;
    assert_eq!(sats(&sent["fee"]), -100 * 141);
    assert_eq!(sats(&alice.get("getwalletinfo")?["paytxfee"]), 100_000);
    assert_eq!(
        json!([sent["bip125-replaceable"], sent["trusted"]]),
        json!(["no", false])
    );
    assert_eq!(alice.balances()?, [0, 49 * COIN - 100 * 141, 0]);
    refused(alice.pay(&stranger(), COIN), -6, "Insufficient funds");

    mine(&node, 1)?;
    let sequence = |inputs: Value, options: Value| -> Result<Value> {
        let request = json!([inputs, {stranger(): 1}, 0, options]);
        let funded = alice.call("walletcreatefundedpsbt", request)?;
        let signed = alice.call("walletprocesspsbt", json!([funded["psbt"]]))?;
        Ok(
            alice.call("decoderawtransaction", json!([signed["hex"]]))?["vin"][0]["sequence"]
                .take(),
        )
    };
    assert_eq!(sequence(json!([]), json!({}))?, u32::MAX - 1);
    assert_eq!(sequence(alice.get("listunspent")?, json!({}))?, u32::MAX);
    assert_eq!(
        sequence(json!([]), json!({"replaceable": true}))?,
        u32::MAX - 2
    );
    Ok(())
}

#[test]
fn mintxfee_is_a_floor_and_discardfee_decides_what_change_is_made() -> Result<()> {
    let mut node = quick().flags(["-mintxfee=0.00005", "-wallet=a"]).start()?;
    let alice = Wallet::funded(&node, "a", 1)?;
    refused(alice.pay_at(COIN, 4), -6, "setting (5.000 sat/vB)");
    refused(
        alice.call("settxfee", json!([btc(4000)])),
        -8,
        "wallet min fee",
    );
    let fee_leaving = |change: i64| -> Result<i64> {
        let outputs = json!({stranger(): btc(50 * COIN - 5 * 141 - change)});
        let funded = alice.call("walletcreatefundedpsbt", json!([[], outputs]))?;
        Ok(sats(&funded["fee"]) - 5 * 141)
    };
    assert_eq!([fee_leaving(979)?, fee_leaving(980)?], [979, 0]);
    restart(&mut node, &["-discardfee=0.001"])?;
    assert_eq!([fee_leaving(9799)?, fee_leaving(9800)?], [9799, 0]);
    restart(&mut node, &["-discardfee=0"])?;
    assert_eq!([fee_leaving(293)?, fee_leaving(294)?], [293, 0]);
    Ok(())
}

#[test]
fn flags_decide_how_many_coins_are_spent() -> Result<()> {
    let mut node = quick().flag("-wallet=alice").start()?;
    let alice = Wallet::funded(&node, "alice", 3)?;
    let inputs = |amount: u32, rate: u32| -> Result<usize> {
        let bare = alice.call("createrawtransaction", json!([[], {stranger(): amount}]))?;
        let funded = alice.call("fundrawtransaction", json!([bare, {"fee_rate": rate}]))?;
        let decoded = alice.call("decoderawtransaction", json!([funded["hex"]]))?;
        Ok(items(&decoded["vin"]).len())
    };
    assert_eq!(inputs(1, 1)?, 1);
    // Two more inputs are 136 virtual bytes.
    restart(&mut node, &["-maxapsfee=0.00000136"])?;
    assert_eq!([inputs(1, 1)?, inputs(1, 2)?], [3, 1]);
    restart(&mut node, &["-maxapsfee=-1", "-avoidpartialspends"])?;
    assert_eq!(inputs(1, 100)?, 3);

    let small = json!({alice.address()?: 2, alice.address()?: 2, alice.address()?: 2});
    alice.call("sendmany", json!(["", small]))?;
    mine(&node, 1)?;
    assert_eq!(inputs(5, 1)?, 1);
    restart(&mut node, &["-consolidatefeerate=0.0002"])?;
    assert_eq!([inputs(5, 19)?, inputs(5, 21)?], [3, 1]);
    Ok(())
}

#[test]
fn without_broadcast_a_payment_stays_in_the_wallet() -> Result<()> {
    let mut node = quick().flags(["-walletbroadcast=0", "-wallet=a"]).start()?;
    let alice = Wallet::funded(&node, "a", 1)?;
    let txid = alice.call("sendtoaddress", json!([stranger(), 1, "later"]))?;
    refused(alice.pay(&stranger(), COIN), -6, "Insufficient funds");
    node.restart()?;
    assert!(node.rpc().mempool()?.is_empty());
    assert_eq!(alice.transaction(&txid)?["comment"], "later");
    restart(&mut node, &["-walletbroadcast=1"])?;
    assert_eq!(json!(node.rpc().mempool()?), json!([txid]));
    Ok(())
}

#[test]
fn a_chain_that_is_too_long_waits_in_the_wallet_if_that_is_allowed() -> Result<()> {
    let node = quick().flag("-walletrejectlongchains=0").start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let mut last = Value::Null;
    for _ in 0..65 {
        last = alice.pay(&stranger(), 10_000)?;
    }
    assert_eq!(node.rpc().mempool()?.len(), 64);
    mine(&node, 1)?;
    alice.get("unloadwallet")?;
    alice.call("loadwallet", json!(["alice"]))?;
    assert_eq!(json!(node.rpc().mempool()?), json!([last]));
    Ok(())
}

#[test]
fn each_limit_on_chains_bounds_the_wallets() -> Result<()> {
    let mut node = quick().flag("-wallet=alice").start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    for flag in [
        "-limitancestorcount",
        "-limitdescendantcount",
        "-limitclustercount",
    ] {
        restart(&mut node, &[&format!("{flag}=2")])?;
        alice.pay(&stranger(), COIN)?;
        alice.pay(&stranger(), COIN)?;
        refused(alice.pay(&stranger(), COIN), -6, "chain of transactions");
        mine(&node, 1)?;
        node.remove_flag(flag);
    }
    Ok(())
}

#[test]
fn txconfirmtarget_chooses_the_estimate() -> Result<()> {
    for (flag, is_patient) in [("-txconfirmtarget=2", false), ("-txconfirmtarget=5", true)] {
        let node = quick().flag(flag).start()?;
        let alice = Wallet::funded(&node, "alice", 40)?;
        // Twenty dear payments confirm at once, and twenty cheap ones after four blocks.
        let pay = |rate| -> Result<Vec<_>> { (0..20).map(|_| alice.pay_at(COIN, rate)).collect() };
        let dear = pay(50)?;
        pay(5)?;
        for txids in [dear, Vec::new(), Vec::new()] {
            alice.call("generateblock", json!([stranger(), txids]))?;
        }
        mine(&node, 10)?;
        let fee = alice.fee(&alice.pay(&stranger(), COIN)?)?;
        assert_eq!(fee / 141, if is_patient { 5 } else { 50 }, "{flag}");
    }
    Ok(())
}

#[test]
fn walletnotify_tells_of_each_change_and_a_name_stays_text() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let log = directory.path().join("log");
    let command = format!("-walletnotify=echo %s %b %h %w >> {}", log.display());
    let node = quick().flag(command).start()?;
    let name = "it's $(echo x) `echo y`; %s  %h";
    let (alice, bob) = (Wallet::funded(&node, "a", 1)?, Wallet::create(&node, name)?);
    let txid = alice.pay(&bob.address()?, COIN)?;
    let heard = |block: &str, times: usize| {
        let line = format!("{} {block} {name}", txid.as_str().unwrap());
        wait_until(&line, || {
            let lines = fs::read_to_string(&log).unwrap_or_default();
            Ok(lines.lines().filter(|heard| *heard == line).count() >= times)
        })
    };
    heard("unconfirmed -1", 1)?;
    let block = mine(&node, 1)?;
    heard(&format!("{} 102", block.as_str().unwrap()), 1)?;
    node.rpc().call("invalidateblock", json!([block]))?;
    heard("unconfirmed -1", 2)
}

#[test]
fn walletdir_takes_new_wallets_and_hides_no_old_one() -> Result<()> {
    let directory = tempfile::tempdir().unwrap();
    let elsewhere = directory.path().join("wallets");
    let flag = format!("-walletdir={}", elsewhere.display());
    let mut node = quick().start()?;
    let old = Wallet::create_with(&node, "old", json!({"load_on_startup": true}))?;
    let address = old.address()?;
    restart(&mut node, &[&flag])?;
    Wallet::create(&node, "new")?;
    assert!(elsewhere.join("new/keys").exists());
    assert!(!node.datadir().join("regtest/wallets/new").exists());
    assert_eq!(
        old.call("getaddressinfo", json!([address]))?["ismine"],
        true
    );
    assert_eq!(
        column(&old.get("listwalletdir")?["wallets"], "name"),
        ["new", "old"]
    );

    let other = quick().flag(flag).start()?;
    let load = || other.rpc().call("loadwallet", json!(["new"]));
    refused(load(), -4, "in use by another process");
    node.rpc().call("unloadwallet", json!(["new"]))?;
    load().map(drop)
}

#[test]
fn settings_says_where_the_wallets_to_load_are_listed() -> Result<()> {
    let mut node = quick().start()?;
    let rpc = node.rpc().clone();
    let create = |name| {
        rpc.call(
            "createwallet",
            json!({"wallet_name": name, "load_on_startup": true}),
        )
    };
    let loaded = || rpc.call("listwallets", json!([]));
    create("marked")?;
    restart(&mut node, &["-settings=mine.json"])?;
    create("listed")?;
    node.restart()?;
    assert_eq!(loaded()?, json!(["listed", "marked"]));
    node.remove_flag("-settings");
    node.restart()?;
    assert_eq!(loaded()?, json!(["marked"]));
    restart(&mut node, &["-nosettings"])?;
    assert_eq!(loaded()?, json!([]));
    assert!(
        create("other")?["warnings"]
            .to_string()
            .contains("could not be updated")
    );
    Ok(())
}

#[test]
fn keypool_bounds_what_is_watched_and_rescan_finds_what_was_missed() -> Result<()> {
    let mut node = quick().flag("-wallet=bob").start()?;
    let (alice, bob) = (
        Wallet::funded(&node, "a", 1)?,
        Wallet::create(&node, "bob")?,
    );
    assert_eq!(bob.get("getwalletinfo")?["keypoolsize"], 4 * 20);
    let own = bob.call("getaddressinfo", json!([bob.address()?]))?;
    let far = bob.call("deriveaddresses", json!([own["parent_desc"], [30, 30]]))?;
    let paid = alice.call("sendtoaddress", json!([far[0], 1]))?;
    mine(&node, 1)?;
    assert_eq!(bob.balance()?, 0);

    // Another copy of the wallet spends it, so that no coin gives it away.
    let backup = bob.call("listdescriptors", json!([true]))?["descriptors"].take();
    restart(&mut node, &["-keypool=40", "-nowallet"])?;
    let copy = Wallet::create_with(&node, "copy", json!({"blank": true}))?;
    copy.call("importdescriptors", json!([backup]))?;
    let spent = copy.call("sendtoaddress", json!([stranger(), 1, "", "", true]))?;
    mine(&node, 1)?;
    node.remove_flag("-nowallet");
    restart(&mut node, &["-keypool=20", "-wallet=bob"])?;
    restart(&mut node, &["-keypool=40"])?;
    assert_eq!(bob.history()?, json!([]));
    restart(&mut node, &["-rescan"])?;
    assert_eq!(column(&bob.history()?, "txid"), [paid, spent]);
    Ok(())
}

#[test]
fn values_that_do_not_parse_still_start_the_node() -> Result<()> {
    let names = "spendzeroconfchange walletrbf paytxfee mintxfee discardfee consolidatefeerate \
                 avoidpartialspends maxapsfee txconfirmtarget keypool rescan \
                 walletrejectlongchains walletdir settings";
    let flags = names.split(' ').map(|name| format!("-{name}=odd"));
    let node = quick().flags(flags).start()?;
    assert!(node.log().contains("Going on without it"));
    let alice = Wallet::funded(&node, "alice", 1)?;
    assert_eq!(alice.fee(&alice.pay(&stranger(), COIN)?)?, 141);
    Ok(())
}
