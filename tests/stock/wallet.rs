//! The wallet under clients that were written for Bitcoin Core's.

use std::process::Command;

use bitcoin::Amount;
use bitcoind::{AddressType, BitcoinD};
use secureprune_regtest::{Result, Value};
use tempfile::TempDir;

use crate::common::{self, bitcoin_cli, fails, succeeds};

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn bitcoin_cli_generates_pays_and_sums_up() -> Result<()> {
    let node = common::node().start()?;
    let cli = |words: &str| succeeds(bitcoin_cli(&node).args(words.split(' ')));
    assert!(fails(bitcoin_cli(&node).arg("-generate")).contains("No wallet is loaded"));

    cli("createwallet alice");
    let generated: Value = serde_json::from_str(&cli("-generate 101")).unwrap();
    assert_eq!(generated["blocks"].as_array().map(Vec::len), Some(101));
    let info = cli("-color=never -getinfo");
    for line in [
        "Blocks: 101",
        "Wallet: alice",
        "Keypool size: 4000",
        "Balance: 50.00000000",
    ] {
        assert!(info.contains(line), "{line} is not in:\n{info}");
    }

    cli("-named createwallet wallet_name=bob load_on_startup=true");
    assert!(fails(bitcoin_cli(&node).arg("getbalance")).contains("-rpcwallet"));
    let address = cli("-rpcwallet=bob getnewaddress");
    cli(&format!(
        "-rpcwallet=alice -named sendtoaddress address={} amount=1.25 fee_rate=2.5",
        address.trim()
    ));
    cli("-rpcwallet=alice -generate");
    let info = cli("-color=never -getinfo");
    assert!(info.contains("1.25000000 bob"), "{info}");
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn the_command_that_up_prints_reaches_its_node() {
    let cli = common::bitcoind_exe().with_file_name("bitcoin-cli");
    let scratch = TempDir::new().unwrap();
    let regtest = |words: &str| {
        let mut command = common::secureprune();
        command.env("SECUREPRUNE_NETWORK", scratch.path().join("it's here"));
        command.arg("regtest").args(words.split(' '));
        command
    };
    let greeting = succeeds(&mut regtest("up --nodes 1"));
    // Nothing may panic before the network is down again.
    let answer = greeting.split_once("bitcoin-cli").map(|(_, flags)| {
        Command::new("sh")
            .args(["-c", &format!("\"$0\" {} getblockcount", flags.trim())])
            .arg(cli)
            .output()
    });
    succeeds(&mut regtest("down"));
    assert_eq!(answer.unwrap().unwrap().stdout, b"0\n");
}

/// Needs no Bitcoin Core: the harness starts our binary in its place.
#[test]
fn corepcs_harness_pays_from_its_default_wallet() -> anyhow::Result<()> {
    let node = BitcoinD::new(common::SECUREPRUNE)?;
    let (alice, bob) = (&node.client, node.create_wallet("bob")?);
    alice.generate_to_address(101, &alice.new_address()?)?;
    assert_eq!(alice.get_balance()?.balance()?, Amount::from_int_btc(50));

    for kind in [
        AddressType::Legacy,
        AddressType::P2shSegwit,
        AddressType::Bech32,
        AddressType::Bech32m,
    ] {
        let address = bob.new_address_with_type(kind)?;
        let txid = alice.send_to_address(&address, Amount::ONE_BTC)?.txid()?;
        assert!(alice.get_transaction(txid)?.into_model()?.fee.is_some());
        assert!(bob.get_address_info(&address)?.into_model()?.is_mine);
    }
    let amounts = [(bob.new_address()?, Amount::ONE_BTC)];
    alice.send_many(amounts.into())?.into_model()?;
    alice.generate_to_address(1, &alice.new_address()?)?;

    // Each answer must also convert to corepc's strict types.
    assert_eq!(
        bob.get_balances()?.into_model()?.mine.trusted,
        Amount::from_int_btc(5)
    );
    assert_eq!(bob.list_unspent()?.into_model()?.0.len(), 5);
    assert_eq!(bob.list_transactions()?.into_model()?.0.len(), 5);
    assert_eq!(bob.list_since_block()?.into_model()?.transactions.len(), 5);
    assert_eq!(bob.list_received_by_address()?.into_model()?.0.len(), 5);
    assert_eq!(bob.get_wallet_info()?.into_model()?.tx_count, 5);
    assert_eq!(bob.list_descriptors()?.descriptors.len(), 8);
    assert_eq!(alice.list_wallet_dir()?.wallets.len(), 2);

    let change = bob
        .get_raw_change_address()?
        .into_model()?
        .0
        .assume_checked();
    let bare = bob.create_raw_transaction(
        &[],
        &[bitcoind::Output::new(change, Amount::from_int_btc(4))],
    )?;
    let funded: bitcoind::vtype::FundRawTransaction =
        bob.call("fundrawtransaction", &[bare.0.into()])?;
    let signed = bob
        .sign_raw_transaction_with_wallet(&funded.transaction()?)?
        .into_model()?;
    assert!(signed.complete);
    bob.send_raw_transaction(&signed.tx)?;

    bob.unload_wallet("bob")?;
    assert_eq!(alice.list_wallets()?.0, ["default"]);
    assert_eq!(alice.load_wallet("bob")?.name, "bob");
    Ok(())
}
