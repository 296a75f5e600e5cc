//! Descriptors and addresses.

use secureprune_regtest::{Result, Value, json};

use crate::{
    COIN, MASTER, Wallet, column, common, descriptor, items, mine, quick, refused, sats, stranger,
};

#[test]
fn an_address_is_described_with_its_origin() -> Result<()> {
    let node = common::node().flag("-addresstype=bech32m").start()?;
    let wallet = Wallet::create(&node, "alice")?;
    let describe = |address: Value| wallet.call("getaddressinfo", json!([address]));

    let info = describe(wallet.call("getnewaddress", json!(["savings"]))?)?;
    assert_eq!(
        (&info["ismine"], &info["ischange"]),
        (&json!(true), &json!(false))
    );
    assert_eq!(
        (&info["hdkeypath"], &info["labels"]),
        (&json!("m/86h/1h/0h/0/0"), &json!(["savings"]))
    );
    assert_eq!(
        wallet.call("deriveaddresses", json!([info["desc"]]))?[0],
        info["address"]
    );
    assert_eq!(
        wallet.call("deriveaddresses", json!([info["parent_desc"], 0]))?[0],
        info["address"]
    );
    wallet.call("setlabel", json!([info["address"], "spending"]))?;
    assert_eq!(wallet.get("listlabels")?, json!(["spending"]));
    let labelled = wallet.call("getaddressesbylabel", json!(["spending"]))?;
    assert_eq!(
        labelled[info["address"].as_str().unwrap()]["purpose"],
        "receive"
    );

    let change = describe(wallet.call("getrawchangeaddress", json!(["p2sh-segwit"]))?)?;
    assert_eq!(
        (&change["ischange"], &change["hdkeypath"]),
        (&json!(true), &json!("m/49h/1h/0h/1/0"))
    );
    assert_eq!(
        (&change["script"], &change["embedded"]["pubkey"]),
        (&json!("witness_v0_keyhash"), &change["pubkey"])
    );
    assert_eq!(describe(json!(common::address(1)))?["ismine"], false);

    refused(
        wallet.call("getnewaddress", json!(["", "p2pk"])),
        -5,
        "Unknown address type 'p2pk'",
    );
    refused(
        wallet.call("getnewaddress", json!(["*"])),
        -11,
        "Invalid label name",
    );
    let listed = wallet.get("listdescriptors")?;
    assert_eq!(items(&listed["descriptors"]).len(), 8);
    assert!(!listed.to_string().contains("tprv"));
    Ok(())
}

#[test]
fn each_import_gets_its_own_verdict() -> Result<()> {
    let node = common::node().start()?;
    let wallet = Wallet::create_with(&node, "blank", json!({"blank": true}))?;
    refused(wallet.get("getnewaddress"), -4, "no available keys");
    let (ranged, single) = (format!("wpkh({MASTER}/0/*)"), format!("wpkh({MASTER}/7)"));
    for (body, options, code, words) in [
        (&*single, json!({"range": 5}), -8, "un-ranged"),
        (&single, json!({"active": true}), -8, "must be ranged"),
        (
            &ranged,
            json!({"label": "x"}),
            -8,
            "should not have a label",
        ),
        (
            &ranged,
            json!({"range": [5, 9], "next_index": 4}),
            -8,
            "next_index",
        ),
        (&ranged, json!({"range": 1_000_000}), -8, "too large"),
        (
            &format!("addr({})", common::address(1)),
            json!({}),
            -4,
            "without private keys",
        ),
        ("wpkh(nonsense)", json!({}), -5, "is not valid"),
    ] {
        let error = &wallet.import(body, options)?["error"];
        assert!(
            error["code"] == code && error["message"].as_str().unwrap().contains(words),
            "{error}"
        );
    }
    refused(
        wallet.call(
            "importdescriptors",
            json!([[{"desc": descriptor(&ranged)}]]),
        ),
        -3,
        "timestamp",
    );
    assert_eq!(wallet.get("listdescriptors")?["descriptors"], json!([]));

    let both = descriptor(&format!("wpkh({MASTER}/<0;1>/*)"));
    let requests = json!([{"desc": ranged, "timestamp": 0}, {"desc": both, "timestamp": 0, "active": true, "range": 9, "next_index": 3}]);
    let verdicts = wallet.call("importdescriptors", json!([requests]))?;
    assert_eq!(verdicts[0]["error"]["message"], "Missing checksum");
    assert_eq!(verdicts[1], json!({"success": true}));
    for (method, branch) in [("getnewaddress", 0), ("getrawchangeaddress", 1)] {
        let expected = descriptor(&format!("wpkh({MASTER}/{branch}/3)"));
        assert_eq!(
            wallet.get(method)?,
            wallet.call("deriveaddresses", json!([expected]))?[0]
        );
    }
    refused(
        wallet.call("getnewaddress", json!(["", "legacy"])),
        -12,
        "No legacy addresses",
    );
    Ok(())
}

#[test]
fn unusual_descriptors_are_found_and_spent() -> Result<()> {
    let node = common::node().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let bob = Wallet::create_with(&node, "bob", json!({"blank": true}))?;
    let unspendable = "50929b74c1a04954b78b4b6035e97a5e078a5a0f28ec96d547bfee9ace803ac0";
    let bodies = [
        format!("pkh({MASTER}/0h/*h)"),
        format!("sh(multi(1,{MASTER}/1/*,{MASTER}/2/*))"),
        format!("tr({unspendable},pk({MASTER}/3/*))"),
        format!("sh(wsh(and_v(v:pk({MASTER}/4/*),pk({MASTER}/5/*))))"),
    ];
    for body in &bodies {
        let address = alice.call("deriveaddresses", json!([descriptor(body), [2, 2]]))?;
        alice.call("sendtoaddress", json!([address[0], 1]))?;
    }
    let txid = alice.pay(&common::address(1).to_string(), COIN)?;
    let watcher = Wallet::create_with(&node, "watcher", json!({"disable_private_keys": true}))?;
    assert_eq!(watcher.import(&bodies[0], json!({}))?["error"]["code"], -4);
    watcher.import(
        &format!("addr({})", common::address(1)),
        json!({"label": "theirs"}),
    )?;
    assert_eq!(watcher.transaction(&txid)?["details"][0]["label"], "theirs");
    mine(&node, 1)?;
    assert_eq!(watcher.get("listunspent")?[0]["solvable"], false);

    for body in &bodies {
        assert_eq!(bob.import(body, json!({}))?["success"], true, "{body}");
    }
    assert_eq!(items(&bob.get("listtransactions")?).len(), 4);
    bob.call("sendtoaddress", json!([alice.address()?, 4, "", "", true]))?;
    assert_eq!(bob.balances()?, [0; 3]);
    Ok(())
}

#[test]
fn a_combo_is_listed_whole_and_covers_the_use_of_each_part() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let bob = Wallet::create_with(&node, "bob", json!({"blank": true}))?;
    let [combo, part] = ["combo", "pkh"].map(|name| format!("{name}({MASTER}/0/*)"));
    bob.import(&combo, json!({}))?;
    bob.import(&part, json!({"active": true}))?;
    let segwit = descriptor(&format!("wpkh({MASTER}/0/15)"));
    let address = alice.call("deriveaddresses", json!([segwit]))?[0].take();
    let txid = alice.call("sendtoaddress", json!([address, 1]))?;
    bob.get("unloadwallet")?;
    bob.call("loadwallet", json!(["bob"]))?;

    let listed = &bob.call("listdescriptors", json!([true]))?["descriptors"];
    assert_eq!(
        column(listed, "desc"),
        [&combo, &part].map(|d| descriptor(d))
    );
    assert_eq!(column(listed, "active"), [false, true]);
    assert_eq!(column(listed, "range"), [json!([0, 35]), json!([0, 19])]);
    let parents = &bob.transaction(&txid)?["details"][0]["parent_descs"];
    assert!(parents[0].as_str().unwrap().starts_with("combo(tpub"));
    Ok(())
}

#[test]
fn a_used_address_stays_used_after_pruning_and_a_restart() -> Result<()> {
    let mut node = quick().snapshots(10, 5).flag("-wallet=bob").start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let bob = Wallet::create(&node, "bob")?;
    let address = bob.address()?;
    alice.pay(&address, COIN)?;
    mine(&node, 1)?;
    bob.call("sendall", json!([[stranger()]]))?;
    alice.pay(&address, 2 * COIN)?;
    mine(&node, 24)?;
    node.wait_for_prune(120)?;
    bob.call("setwalletflag", json!(["avoid_reuse"]))?;
    node.restart()?;

    let mine = &bob.get("getbalances")?["mine"];
    assert_eq!([sats(&mine["trusted"]), sats(&mine["used"])], [0, 2 * COIN]);
    refused(bob.pay(&stranger(), COIN), -6, "Insufficient funds");
    Ok(())
}
