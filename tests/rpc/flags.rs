//! What flags and `bitcoin.conf` do to a real process. `src/config` tests their syntax.

use secureprune_regtest::{Node, Result, Value, json};

use crate::common::{self, fails, secureprune, succeeds};
use crate::{assert_contains, in_place_of, start_with_conf};

#[test]
fn a_refused_command_line_says_why_and_writes_nothing() -> Result<()> {
    let node = common::node().build()?;
    for (flag, why) in [
        (
            "-txindx",
            "Invalid parameter -txindx: did you mean -txindex?",
        ),
        ("-testnet", "runs only on regtest"),
        ("-regtest=0", "give -regtest"),
        ("-prune=lots", "expected 0, 1 or a size"),
    ] {
        assert_contains(&fails(in_place_of(&node).arg(flag)), why);
    }
    assert_eq!(node.datadir().read_dir().unwrap().count(), 0);
    Ok(())
}

#[test]
fn an_old_tip_or_too_little_work_means_an_initial_sync() -> Result<()> {
    let mut node = common::node().flag("-mocktime=1700000000").start()?;
    node.rpc().mine_to(1, &common::address(0))?;
    for (flag, is_syncing) in [
        ("-mocktime=1700000100", false),
        ("-maxtipage=99", true),
        ("-maxtipage=100", false),
        ("-minimumchainwork=5", true),
        ("-minimumchainwork=4", false),
    ] {
        node.set_flags([flag]);
        node.restart()?;
        let info = node.rpc().call("getblockchaininfo", json!([]))?;
        assert_eq!(info["initialblockdownload"], is_syncing, "{flag}");
    }
    Ok(())
}

#[test]
fn help_and_version_have_bitcoinds_spellings() {
    for words in ["-help", "-?", "node -h", "node --help"] {
        let help = succeeds(secureprune().args(words.split(' ')));
        assert_contains(&help, "-snapshotinterval=<n>");
    }
    let client_help = succeeds(secureprune().args(["rpc", "-help"]));
    assert_contains(&client_help, "-rpcwallet");
    assert_contains(
        &succeeds(secureprune().arg("-version")),
        env!("CARGO_PKG_VERSION"),
    );
}

#[test]
fn a_file_from_windows_is_read_and_idle_options_are_logged_once() -> Result<()> {
    let conf = "\u{feff}dbcache = 100\r\n[regtest]\r\nsnapshotinterval=7 \r\n";
    let node = start_with_conf(
        conf.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    )?;
    assert_eq!(
        node.rpc().call("getsnapshotinfo", json!([]))?["interval"],
        7
    );
    assert_eq!(node.log().matches("-dbcache").count(), 1);
    Ok(())
}

#[test]
fn printtoconsole_0_leaves_the_log_to_its_file() -> Result<()> {
    let node = common::node().flag("-printtoconsole=0").start()?;
    assert_eq!(node.log(), "");
    let log = std::fs::read_to_string(node.datadir().join("regtest/debug.log")).unwrap();
    assert_contains(&log, "Done loading");
    Ok(())
}

#[test]
fn server_0_opens_no_port_and_writes_no_cookie() -> Result<()> {
    let mut node = common::node().flag("-server=0").build()?;
    node.spawn()?;
    node.wait_for_log("Done loading")?;
    assert!(!node.log().contains("JSON-RPC listens"));
    assert!(!node.datadir().join("regtest/.cookie").exists());
    node.stop()
}

#[test]
fn odd_values_of_the_servers_flags_still_start_the_node() -> Result<()> {
    let flags = "-server=maybe -rpcthreads=-3 -rpcworkqueue=99999999999 -rpcservertimeout=soon \
        -zmqpubrawtxhwm=-1 -loglevel=loud -logtimestamps=true -debugexclude=what -alertnotify= \
        -deprecatedrpc=create_bdb";
    let node = common::node().flags(flags.split(' ')).start()?;
    for name in ["server", "rpcservertimeout", "zmqpubrawtxhwm", "loglevel"] {
        assert_contains(&node.log(), &format!("for -{name} on the command line"));
    }
    Ok(())
}

#[test]
fn deprecatedrpc_brings_back_the_single_warning() -> Result<()> {
    let node = common::node().flag("-deprecatedrpc=warnings").start()?;
    for method in ["getblockchaininfo", "getmininginfo", "getnetworkinfo"] {
        assert_eq!(node.rpc().call(method, json!([]))?["warnings"], "");
    }
    Ok(())
}

/// A node of 30 blocks, and the ids of its first and last coinbases.
fn past_a_confirmed_snapshot(flags: &[&str]) -> Result<(Node, [Value; 2])> {
    let node = common::node()
        .snapshots(10, 5)
        .flags(flags.to_vec())
        .start()?;
    let mine = |blocks| {
        node.rpc().mine_to(blocks, &common::address(0))?;
        let block = node.rpc().block(node.rpc().tip()?)?;
        Result::Ok(json!([block.txdata[0].compute_txid()]))
    };
    let coinbases = [mine(1)?, mine(29)?];
    Ok((node, coinbases))
}

#[test]
fn txindex_alone_keeps_and_indexes_every_block() -> Result<()> {
    let (node, [first, _]) = past_a_confirmed_snapshot(&["-txindex"])?;
    assert_eq!(
        node.rpc().call("getblockchaininfo", json!([]))?["pruned"],
        false
    );
    node.rpc().call("getrawtransaction", first)?;
    assert_contains(&node.log(), "keeps every block");
    Ok(())
}

#[test]
fn txindex_with_a_prune_size_covers_the_blocks_held() -> Result<()> {
    let (node, [first, last]) = past_a_confirmed_snapshot(&["-txindex", "-prune=550"])?;
    node.wait_for_prune(20)?;
    node.rpc().call("getrawtransaction", last)?;
    let gone = node.rpc().call("getrawtransaction", first).unwrap_err();
    assert_contains(&gone.to_string(), "No such mempool");
    assert_contains(&node.log(), "-prune=550: the size is not used");
    Ok(())
}
