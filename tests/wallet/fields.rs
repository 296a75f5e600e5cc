//! The fields of a wallet's transactions and coins.

use secureprune_regtest::{Result, json};

use crate::{COIN, MASTER, Wallet, column, descriptor, items, mine, quick, refused, stranger};

const START: u64 = 1_700_000_000;

#[test]
fn time_is_that_of_the_block_where_the_wallet_came_later() -> Result<()> {
    let node = quick().flag(format!("-mocktime={START}")).start()?;
    let set_clock = |seconds: u64| node.rpc().call("setmocktime", json!([START + seconds]));
    let (alice, bob) = (Wallet::funded(&node, "a", 1)?, Wallet::create(&node, "b")?);
    let address = bob.address()?;
    bob.get("unloadwallet")?;
    set_clock(1000)?;
    let txid = alice.pay(&address, COIN)?;
    set_clock(2000)?;
    mine(&node, 1)?;
    set_clock(3000)?;
    let times = |wallet: &Wallet| -> Result<_> {
        let known = wallet.transaction(&txid)?;
        Ok(["time", "timereceived"].map(|field| known[field].as_u64().unwrap() - START))
    };
    assert_eq!(times(&alice)?, [1000, 1000]);
    for later in [4000, 5000] {
        bob.call("loadwallet", json!(["b"]))?;
        assert_eq!(times(&bob)?, [2000, 3000]);
        bob.get("unloadwallet")?;
        set_clock(later)?;
    }
    Ok(())
}

#[test]
fn a_coin_names_every_descriptor_that_has_it_and_change_is_marked() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::funded(&node, "alice", 1)?;
    let bob = Wallet::create_with(&node, "bob", json!({"blank": true}))?;
    let single = format!("wpkh({MASTER}/0h/3)");
    bob.import(&single, json!({}))?;
    bob.import(&format!("wpkh({MASTER}/0h/*)"), json!({"active": true}))?;
    let address = &alice.call("deriveaddresses", json!([descriptor(&single)]))?[0];
    let txid = alice.call("sendtoaddress", json!([address, 1]))?;

    let mut all = column(&bob.get("listdescriptors")?["descriptors"], "desc");
    all.sort_by_key(|text| text.to_string().contains('*'));
    assert_eq!(bob.history()?[0]["parent_descs"], json!(all));
    assert_eq!(
        bob.call("listunspent", json!([0]))?[0]["parent_descs"],
        json!(all)
    );
    let next = bob.call("getaddressinfo", json!([bob.address()?]))?;
    assert_eq!(next["hdkeypath"], "m/0h/4");

    let paid = alice.transaction(&txid)?["details"][0]["vout"].clone();
    for output in items(&alice.decoded(&txid)?["vout"]) {
        assert_eq!(output["ischange"] == true, output["n"] != paid);
    }
    refused(
        bob.call("listsinceblock", json!({"label": "*"})),
        -11,
        "label",
    );
    Ok(())
}

#[test]
fn unconfirmed_coins_keep_their_order() -> Result<()> {
    let node = quick().start()?;
    let alice = Wallet::funded(&node, "alice", 6)?;
    for _ in 0..6 {
        alice.pay(&stranger(), COIN)?;
    }
    let list = || alice.call("listunspent", json!([0]));
    assert_eq!([list()?, list()?], [list()?, list()?]);
    Ok(())
}
