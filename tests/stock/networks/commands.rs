//! `secureprune regtest` with `--core`, which finds Core through `BITCOIND_EXE`.

use secureprune_regtest::{Node, Result, json};

use super::support::{Site, nodes_under};
use crate::common::{address, bitcoind_exe, network, succeeds};

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn every_command_treats_core_like_the_rest() {
    let site = Site::up("--nodes 2 --core 2 -- -commitinterval=2");
    assert_eq!(site.column("core"), json!([false, false, true, true]));
    assert_eq!(site.json("status --json")["commitment"], "coinbase");
    site.wait_for("peers", json!([3, 3, 3, 3]));

    site.run("mine 20 --node 2");
    site.run("mine 17");
    assert_eq!(site.column("height"), json!([37, 37, 37, 37]));
    site.wait_for("prune_height", json!([30, 30, 0, 0]));
    assert_eq!(site.run("status").matches("(Bitcoin Core)").count(), 2);
    assert!(site.run("logs 3").contains("Bitcoin Core version"));

    for (short, long, height) in [(0, 3, 41), (2, 1, 45)] {
        site.run("partition 0,2 1,3");
        site.wait_for("peers", json!([1, 1, 1, 1]));
        site.run(&format!("mine 2 --node {short}"));
        site.run(&format!("mine 4 --node {long}"));
        let healed = site.run("heal");
        assert!(healed.contains(&format!("one chain, at height {height}")));
    }

    let txid = site.run(&format!("fund {} 1 --node 3", address(1)));
    let coin = site.json(&format!("rpc 0 gettxout {txid} 0"));
    assert_eq!(coin["confirmations"], 1);
    site.run("add");
    site.assert_one_tip();

    site.run("down");
    assert_eq!(nodes_under(&site.dir), 0);
    succeeds(site.command("up").env_remove("BITCOIND_EXE"));
    site.run("mine 2 --node 4");
    site.run("mine 2 --node 3");
    site.assert_one_tip();
    site.run("down --wipe");
    assert!(!site.dir.exists());
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn core_catches_up_with_what_a_pruned_node_still_holds() {
    let site = Site::new();
    site.run("up --nodes 1 --core 1 --snapshot-interval 10 --snapshot-confirmations 30");
    site.run("mine 40");
    site.wait_for("prune_height", json!([10, 0]));
    // A deeper reorg than Core makes with a peer that claims to serve no blocks.
    site.run("partition 1");
    site.run("mine 20 --node 1");
    site.run("mine 25");
    assert!(site.run("heal").contains("one chain, at height 65"));

    site.run("stop 1");
    site.run("mine 35");
    site.wait_for("prune_height", json!([70, null]));
    site.refuses(
        "start 1",
        "is a Core node at height 65, and its peers have pruned",
    );
    site.run("mine 1");
    assert_eq!(site.column("height"), json!([101, 65]));
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn the_library_adds_core_to_a_running_network() -> Result<()> {
    let settings = network().nodes(1).archives(1);
    let mut network = settings.core(1, bitcoind_exe()).start()?;
    network.mine(0, 20)?;
    let late = network.add_with(Node::core(bitcoind_exe()))?;
    network.wait_for_sync()?;
    assert!(network[late].is_core());
    assert_eq!(network[late].rpc().commitment()?, None);
    assert_eq!(network[late].rpc().muhash()?, network[0].rpc().muhash()?);
    Ok(())
}

#[test]
#[ignore = "needs Bitcoin Core: ./run test-stock"]
fn a_shaped_link_slows_core_in_the_links_that_it_makes_and_takes() {
    let site = Site::up("--nodes 1 --core 1 --latency 50ms");
    site.run("add");
    site.run("mine 3 --node 1");
    site.assert_one_tip();
    let peers = || site.json("rpc 1 getpeerinfo").as_array().unwrap().clone();
    let has_pong = |peer: &secureprune_regtest::Value| peer["minping"].is_number();
    secureprune_regtest::wait_until("Core's pongs", || Ok(peers().iter().all(has_pong))).unwrap();
    let mut seen = Vec::from_iter(peers().iter().map(|peer| {
        (
            peer["inbound"] == true,
            peer["minping"].as_f64().unwrap() >= 0.1,
        )
    }));
    seen.sort_unstable();
    assert_eq!(seen, [(false, true), (true, true)]);
}
