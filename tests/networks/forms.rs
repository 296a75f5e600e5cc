//! Choosing a network's form, and remembering it. tests/stock/networks has Core among the nodes.

use std::fs;

use secureprune_regtest::{Commitment, Node, Result, Value, json};

use crate::common::{SECUREPRUNE, fails, network, secureprune, succeeds};
use crate::support::{SMALL, Site, nodes_under};

const TRUST: &str = "most of the hash power enforces";
/// Written by the release from before the coinbase form, after `up`, `partition 2` and `down`.
const FORMAT_1: &str = include_str!("data/network-1.json");

/// Runs a command with default flags for the nodes that it starts.
fn run_under(defaults: &str, site: &Site, words: &str) -> String {
    succeeds(site.command(words).env("SECUREPRUNE_ARGS", defaults))
}

fn form_of(site: &Site, node: usize) -> Value {
    site.json(&format!("rpc {node} getblockchaininfo"))["commitment"].take()
}

/// The network's record, without its ports.
fn record(text: &str) -> Vec<&str> {
    text.lines()
        .filter(|line| !line.contains("_port"))
        .collect()
}

#[test]
fn a_coinbase_network_prunes_takes_a_newcomer_and_resumes() {
    let site = Site::new();
    let greeting = site.run(&format!("up --nodes 2 --commitment coinbase {SMALL}"));
    assert!(greeting.contains(TRUST), "{greeting}");
    site.run("mine 27");
    site.wait_for("prune_height", json!([20, 20]));
    site.run("down");
    site.run("up");
    assert!(site.run("add").contains("node2 joined from a snapshot"));
    site.run("mine 1 --node 2");
    site.assert_one_tip();
    assert_eq!([0, 1, 2].map(|node| form_of(&site, node)), ["coinbase"; 3]);
    assert_eq!(site.json("status --json")["commitment"], "coinbase");
}

#[test]
fn a_network_keeps_its_form_whatever_the_environment_says_later() {
    let coinbase = "-commitment=coinbase";
    for (form, first, options, later) in [
        ("coinbase", coinbase, "", ""),
        ("header", coinbase, "--commitment header", coinbase),
    ] {
        let site = Site::new();
        run_under(first, &site, &format!("up --nodes 1 {options}"));
        for words in ["down", "up", "add"] {
            run_under(later, &site, words);
        }
        assert_eq!([0, 1].map(|node| form_of(&site, node)), [form; 2]);
    }
}

#[test]
fn a_record_of_format_1_opens() {
    let site = Site::new();
    for node in ["node0", "node1", "node2"] {
        fs::create_dir_all(site.dir.join(node)).unwrap();
    }
    let file = site.dir.join("network.json");
    fs::write(&file, FORMAT_1).unwrap();
    assert!(site.run("up").contains("partitioned: node0,node1 | node2"));
    site.run("heal");
    site.run("mine 15");
    site.wait_for("prune_height", json!([10, 10, 0]));
    site.wait_for("peers", json!([1, 2, 1]));
    assert_eq!(form_of(&site, 0), "header");
}

#[test]
fn a_header_network_is_still_written_in_format_1() {
    for form in ["", "--commitment header"] {
        let options = format!("--nodes 3 --archive 1 --topology line {form} -- -txindex=0");
        let site = Site::up(&options);
        site.run("partition 2");
        let written = fs::read_to_string(site.dir.join("network.json")).unwrap();
        assert_eq!(record(&written), record(FORMAT_1));
    }
}

#[test]
fn core_is_refused_where_it_cannot_work() -> Result<()> {
    let site = Site::new();
    let refuses = |options: &str, bitcoind: &str, cause: &str| {
        let mut command = site.command(&format!("up {options}"));
        let error = fails(command.env("BITCOIND_EXE", bitcoind));
        assert!(error.contains(cause), "{options}: {error}");
    };
    let missing = "/no/such/bitcoind";
    refuses("--core 1 --commitment header", missing, "the coinbase form");
    refuses(
        "--core 1 -- -commitment=header",
        SECUREPRUNE,
        "the coinbase form",
    );
    refuses("--core 1", missing, "cannot find /no/such/bitcoind");
    refuses("--core 1", SECUREPRUNE, "is securePrune, not Bitcoin Core");
    refuses("--core 98 --topology mesh", missing, "at most 100 nodes");
    refuses("--commitment merkle", missing, "header, coinbase");
    assert_eq!(nodes_under(&site.dir), 0);
    assert!(!site.dir.exists());

    let mut network = network().nodes(1).commitment(Commitment::Header).start()?;
    let refusal = network.add_with(Node::core(missing)).unwrap_err();
    assert!(refusal.to_string().contains("the coinbase form"));
    assert_eq!(network.nodes().len(), 1);
    Ok(())
}

#[test]
fn help_says_what_a_joiner_trusts() {
    for command in [&["demo"][..], &["compare"], &["regtest", "up"]] {
        let help = succeeds(secureprune().args(command).arg("-h"));
        assert!(help.contains(TRUST), "{help}");
    }
}
