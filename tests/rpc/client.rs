//! `secureprune rpc`.

use std::process::{Command, Stdio};

use secureprune_regtest::{Node, Result, Value};

use crate::common::{self, fails, succeeds};
use crate::{assert_contains, start_with_conf};

fn rpc(node: &Node, words: &str) -> Command {
    let mut command = common::secureprune();
    command
        .arg("rpc")
        .arg(format!("-datadir={}", node.datadir().display()))
        .arg(format!("-rpcport={}", node.rpc_addr().port()))
        .args(words.split(' '));
    command
}

#[test]
fn it_prints_what_bitcoin_cli_would() -> Result<()> {
    let node = common::node().start()?;
    let run = |words: &str| succeeds(&mut rpc(&node, words));
    let mined = run(&format!(
        "-regtest generatetoaddress 1 {}",
        common::address(0)
    ));
    let tip = node.rpc().tip()?;
    assert_eq!(mined, format!("[\n  \"{tip}\"\n]\n"));
    assert_eq!(run("-named getblockhash height=1"), format!("{tip}\n"));
    assert_eq!(run("setmocktime 0"), "");
    assert_contains(&run("gettxoutsetinfo"), "\"total_amount\": 50.00000000");

    run("createwallet 1");
    run("createwallet 2");
    let info: Value = serde_json::from_str(&run("-rpcwallet=2 getwalletinfo")).unwrap();
    assert_eq!(info["walletname"], "2");
    Ok(())
}

#[test]
fn generate_mines_to_the_wallet_and_getinfo_sums_up() -> Result<()> {
    let node = common::node().start()?;
    let run = |words: &str| succeeds(&mut rpc(&node, words));
    assert!(!run("-getinfo").contains("Wallet"));
    run("createwallet miner");
    let mined: Value = serde_json::from_str(&run("-generate")).unwrap();
    assert_eq!(mined["blocks"][0], node.rpc().tip()?.to_string());
    run("-generate 100");
    let info = run("-getinfo");
    for line in [
        "Chain: regtest\nBlocks: 101\n",
        "Wallet: miner\n",
        "Balance: 50.00000000\n",
    ] {
        assert_contains(&info, line);
    }
    assert_contains(&fails(&mut rpc(&node, "-generate 0")), "above 0");
    assert_contains(&fails(&mut rpc(&node, "-getinfo 1")), "no arguments");
    Ok(())
}

#[test]
fn health_finds_the_node_by_its_own_flags() -> Result<()> {
    for login in [
        "-server",
        "-rpcuser=a -rpcpassword=b",
        "-norpccookiefile",
        "-rpcuser=a -rpcpassword=b -rpcwhitelist=a:uptime",
    ] {
        let mut node = common::node().flags(login.split(' ')).build()?;
        let mut health = common::secureprune();
        health
            .args(["health", "-regtest", "-txindex"])
            .args(login.split(' '));
        health.arg(format!("-datadir={}", node.datadir().display()));
        health.arg(format!("-rpcport={}", node.rpc_addr().port()));
        fails(&mut health);
        node.spawn()?;
        secureprune_regtest::wait_until(login, || Ok(health.output().unwrap().status.success()))?;
        node.kill();
        fails(&mut health);
    }
    Ok(())
}

#[test]
fn a_failure_says_why() -> Result<()> {
    let mut node = common::node().start()?;
    let refused = rpc(&node, "getblockhash -1").output().unwrap();
    assert_eq!(refused.status.code(), Some(8));
    let expected = "error code: -8\nerror message:\nBlock height out of range\n";
    assert_eq!(String::from_utf8_lossy(&refused.stderr), expected);

    for (words, why) in [
        ("getblockhash one", "Error parsing JSON: one"),
        ("nothing", "Method not found"),
        ("-named", "name a method"),
        ("-rpcwalet=a getbalance", "did you mean -rpcwallet?"),
        ("-rpcpassword=wrong uptime", "password"),
    ] {
        assert_contains(&fails(&mut rpc(&node, words)), why);
    }
    node.stop()?;
    for words in ["uptime", "-rpcwait -rpcwaittimeout=1 uptime"] {
        assert_contains(&fails(&mut rpc(&node, words)), "is it running");
    }
    Ok(())
}

#[test]
fn it_reads_the_nodes_own_file() -> Result<()> {
    let node = start_with_conf("txindex=1\n[regtest]\nnamed=1\n")?;
    assert_eq!(
        succeeds(&mut rpc(&node, "getblockhash height=0")).trim(),
        node.rpc().tip()?.to_string()
    );
    Ok(())
}

#[test]
fn rpcwait_outlasts_the_nodes_start() -> Result<()> {
    let mut node = common::node().build()?;
    let mut command = rpc(&node, "-rpcwait -rpcwaittimeout=180 getblockcount");
    let waiting = command.stdout(Stdio::piped()).spawn().unwrap();
    let started = node.start();
    assert_eq!(waiting.wait_with_output().unwrap().stdout, b"0\n");
    started
}
