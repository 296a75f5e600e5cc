//! What each `secureprune regtest` command does.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;
use secureprune_regtest::{Auth, Rpc, Value, json};

use crate::common::address;
use crate::support::{Background, SMALL, Site, nodes_under, signal};

#[test]
fn a_network_prunes_takes_a_newcomer_and_resumes() {
    let site = Site::new();
    let greeting = site.run(&format!("up --nodes 3 --archive 1 {SMALL}"));
    assert_eq!(
        greeting.matches("bitcoin-cli -regtest -datadir='").count(),
        3,
        "{greeting}"
    );
    site.wait_for("peers", json!([2, 2, 2]));

    assert!(site.run("mine 37 --node node1").contains("height 37"));
    assert_eq!(site.column("height"), json!([37, 37, 37]));
    site.wait_for("prune_height", json!([30, 30, 0]));
    assert_eq!(site.column("blocks_held"), json!([8, 8, 37]));
    assert!(site.run("status").contains("30 (7, confirmed)"));

    site.run("stop node2");
    assert!(site.run("add").contains("node3 joined from a snapshot"));
    assert_eq!(site.column("height"), json!([37, 37, null, 37]));
    assert_eq!(
        site.column("name"),
        json!(["node0", "node1", "node2", "node3"])
    );

    let urls = site.column("rpc_url");
    site.run("down");
    assert_eq!(nodes_under(&site.dir), 0);
    assert_eq!(site.column("running"), json!([false, false, false, false]));
    site.refuses("mine 1", "the network is down");

    site.run(&format!("up --nodes 3 --archive 1 {SMALL}"));
    site.run("mine");
    assert_eq!(site.column("height"), json!([38, 38, 38, 38]));
    assert_eq!(site.column("rpc_url"), urls);
    site.run("down --wipe");
    assert!(!site.dir.exists());
}

#[test]
fn a_partition_outlasts_restarts_and_heals_to_the_longer_chain() {
    let site = Site::up("--nodes 4");
    site.run("mine 2");
    site.run("partition 0,1 node2,node3");
    site.run("mine 2 --node 0");
    site.run("stop 3");
    site.run("mine 4 --node 2");
    site.run("start 3");
    assert_eq!(site.column("height"), json!([4, 4, 6, 6]));
    let groups = json!([["node0", "node1"], ["node2", "node3"]]);
    assert_eq!(site.json("status --json")["groups"], groups);

    assert!(site.run("heal").contains("one chain, at height 6"));
    site.assert_one_tip();
}

#[test]
fn healing_says_when_chains_tie() {
    let site = Site::up("--nodes 2");
    site.run("partition 1");
    site.run("mine 2 --node 0");
    site.run("mine 2 --node 1");
    assert!(site.run("heal").contains("2 chains tie at height 2"));
    site.run("mine 1");
    site.assert_one_tip();
}

#[test]
fn healing_works_across_a_fork_that_both_sides_have_pruned() {
    let site = Site::up("--nodes 2");
    site.run("partition 0 1");
    site.run("mine 16 --node 0");
    site.run("mine 27 --node 1");
    site.wait_for("prune_height", json!([10, 20]));
    assert!(site.run("heal").contains("one chain, at height 27"));
}

#[test]
fn lines_and_rings_have_their_shape_and_close_over_a_gap() {
    let line = Site::up("--nodes 4 --topology line");
    line.wait_for("peers", json!([1, 2, 2, 1]));
    line.run("stop 1");
    line.run("mine 3");
    assert_eq!(line.column("height"), json!([3, null, 3, 3]));
    line.run("start 1");
    assert_eq!(line.column("height"), json!([3, 3, 3, 3]));
    line.wait_for("peers", json!([1, 2, 2, 1]));

    // It runs beside the first, and shares nothing with it.
    let ring = Site::up("--nodes 3 --topology ring");
    ring.run("add");
    ring.wait_for("peers", json!([2, 2, 2, 2]));
    assert_eq!(ring.column("height"), json!([0, 0, 0, 0]));
    ring.run("down --wipe");
    assert_eq!(nodes_under(&line.dir), 4);
}

#[test]
fn an_archive_node_left_behind_is_reported_and_holds_nobody_up() {
    let site = Site::up("--nodes 2 --archive 1");
    site.run("stop 1");
    site.run("mine 15");
    site.wait_for("prune_height", json!([10, null]));
    site.refuses("start 1", "its peers have pruned");
    site.run("mine 1");
    assert_eq!(site.column("height"), json!([16, 0]));
}

#[test]
fn twenty_nodes_follow_one_chain() {
    let site = Site::up("--nodes 20");
    site.run("mine 16 --node 19");
    site.assert_one_tip();
    site.wait_for("prune_height", json!(vec![10; 20]));
    site.wait_for("peers", json!(vec![19; 20]));
}

#[test]
fn the_faucet_pays_exactly_and_says_when_it_cannot() {
    let site = Site::up("--nodes 2");
    let payee = address(1);
    site.refuses(&format!("fund {payee} 20000"), "the faucet has run short");
    site.refuses(&format!("fund {payee} 0.00000001"), "dust");
    assert_eq!(site.column("height"), json!([0, 0]));

    let coin = |txid: &str| site.json(&format!("rpc node1 gettxout {txid} 0"));
    let paid = coin(&site.run(&format!("fund {payee} 1.23456789")));
    assert_eq!(paid["value"].as_f64(), Some(1.234_567_89));
    assert_eq!(paid["scriptPubKey"]["address"], json!(payee));
    assert_eq!(paid["confirmations"], 1);
    assert_eq!(site.column("height"), json!([101, 101]));

    // More than is mature, from blocks that are pruned by now.
    assert_eq!(
        coin(&site.run(&format!("fund {payee} 240")))["value"].as_f64(),
        Some(240.0)
    );

    for _ in 0..2 {
        site.run(&format!("fund {payee} 1 --node 1 --unconfirmed"));
    }
    assert_eq!(
        site.json("rpc 1 getrawmempool").as_array().unwrap().len(),
        2
    );
}

#[test]
fn auto_mines_payments_among_the_nodes_until_it_is_interrupted() {
    let site = Site::up("--nodes 2");
    let output = site.run("auto --interval 0.02 --payments 4 --blocks 8 --seed 1");
    assert!(
        output.contains("by node0") && output.contains("by node1"),
        "{output}"
    );
    assert!(
        output.lines().any(|line| !line.ends_with("payments: 0")),
        "{output}"
    );
    assert_eq!(site.column("height"), json!([108, 108]));

    let mut command = site.command("auto --interval 0");
    let mut auto = Background(
        command
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    let mut lines = BufReader::new(auto.0.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().starts_with("block 109"));
    // It never rests, and must still let another command have a turn.
    site.run("stop 0");
    signal(auto.0.id(), Signal::INT);
    assert!(auto.0.wait().unwrap().success());
    assert_eq!(site.column("running"), json!([false, true]));
}

#[test]
fn a_node_can_be_called_watched_and_read() {
    let site = Site::up("--nodes 1");
    site.run("mine 2");
    assert_eq!(site.run("rpc node0 getblockcount"), "2\n");
    assert_eq!(
        site.run("rpc 0 getblockhash 2").trim(),
        site.column("tip")[0]
    );
    assert_eq!(
        site.run("rpc 0 --named getblockhash height=2").trim(),
        site.column("tip")[0]
    );
    site.refuses("rpc 0 getblockhash -1", "out of range");

    let text = |field| site.column(field)[0].as_str().unwrap().to_owned();
    let client = Rpc::new(text("rpc_url"), Auth::Cookie(text("cookie_file").into()));
    assert_eq!(client.height().unwrap(), 2);

    let spawn = |words| Background(site.command(words).stdout(Stdio::piped()).spawn().unwrap());
    let [mut watch, mut follow] = ["status --watch --json", "logs 0 --follow"].map(spawn);
    let lines = |child: &mut Background| {
        BufReader::new(child.0.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap)
    };
    let mut heights = lines(&mut watch)
        .map(|line| serde_json::from_str::<Value>(&line).unwrap()["nodes"][0]["height"].clone());
    assert_eq!(heights.next().unwrap(), 2);
    site.run("mine");
    assert!(heights.any(|height| height == 3));

    site.run("stop 0");
    let (log, last) = (site.run("logs node0"), site.run("logs node0 --tail 1"));
    assert!(log.ends_with(&last) && log.lines().count() > 1 && last.lines().count() == 1);
    assert!(lines(&mut follow).any(|line| line == last.trim_end()));
}

#[test]
fn mistakes_are_named() {
    let site = Site::new();
    site.refuses("status", "there is no network in");
    site.refuses("add", "there is no network in");
    site.refuses("up --nodes 0", "--nodes");
    site.refuses("up --snapshot-interval 0", "--snapshot-interval");
    site.refuses(
        "up --nodes 2 --archive 3",
        "2 nodes cannot include 3 archives",
    );
    site.refuses("up -- -daemon", "-daemon is the network's to set");
    assert!(!site.dir.exists());

    site.run("up --nodes 2");
    site.refuses("stop node2", "there is no node2");
    site.refuses("mine 1 --node alice", "such as node1");
    site.refuses("partition 0 0,1", "names node0 twice");
    site.refuses("partition 0,1", "every node on one side");
    site.refuses(
        "fund bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4 1",
        "another chain",
    );
    site.refuses(&format!("fund {} 0.123456789", address(1)), "8 decimals");
    site.refuses("auto --interval nan", "expected seconds");
    site.run("stop 1");
    site.refuses("rpc 1 getblockcount", "node1 is stopped");
}

#[test]
fn status_says_whether_history_is_recoverable() {
    let site = Site::up("--nodes 4 --archive 1 --history-share 2");
    site.run("stop node3");
    site.run("mine 117");
    site.wait_for("prune_height", json!([101, 101, 101, null]));
    site.run("stop node2");
    assert!(site.run("status").contains("History is recoverable"));

    // The archive node has only the shares to catch up from.
    assert!(site.run("start node3").contains("at height 117"));
    site.run("stop node3");
    site.run("stop node1");
    let lack = "heights 1 to 100 lack 1 share (1 of 2 at hand)";
    assert!(
        site.run("status")
            .contains(&format!("History is not recoverable: {lack}"))
    );
    assert_eq!(
        site.json("status --json")["history"],
        json!({"recoverable": false, "lacking": [lack]})
    );
    Site::new().refuses("up --history-share 1", "2..=1024");
}
