//! Large networks.

use std::fs;
use std::thread;
use std::time::{Duration, Instant};

use secureprune_regtest::{Network, Node, Result, json};

use crate::common::{address, network};
use crate::support::Site;

#[test]
fn a_random_network_keeps_its_degree_as_nodes_come_and_go() {
    let site = Site::up("--nodes 10 --degree 4");
    site.wait_for("peers", json!(vec![4; 10]));
    site.run("add");
    site.run("stop 3");
    site.wait_for("peers", json!([4, 4, 4, null, 4, 4, 4, 4, 4, 4, 4]));
    site.run("mine 2");
    let status = site.json("status --json");
    assert_eq!(
        [&status["topology"], &status["degree"]],
        [&json!("random"), &json!(4)]
    );
}

#[test]
fn more_nodes_than_fit_are_refused_at_once() {
    let site = Site::new();
    site.refuses("up --nodes 101 --topology mesh", "a mesh has at most 100");
    site.refuses("up --nodes 1001", "at most 1000 nodes");
    site.refuses("up --nodes 18446744073709551615", "at most 1000 nodes");
    site.refuses("up --degree 1", "from 2 to 100");
    site.refuses("up --degree 4 --topology ring", "--degree is for");
    site.refuses("up --image mine", "--engine docker");
    assert!(!site.dir.exists());
}

/// The median over the nodes of a figure of their memory, in MB.
fn megabytes(network: &Network, field: &str) -> f64 {
    let read = |node: &Node| {
        let text =
            fs::read_to_string(format!("/proc/{}/smaps_rollup", node.pid().unwrap())).unwrap();
        let line = text
            .lines()
            .find_map(|line| line.strip_prefix(field))
            .unwrap();
        line.trim().trim_end_matches(" kB").parse::<u64>().unwrap()
    };
    let mut sizes = Vec::from_iter(network.nodes().iter().map(read));
    sizes.sort_unstable();
    sizes[sizes.len() / 2] as f64 * 1_024.0 / 1e6
}

/// From the order to mine a block until the last node has it.
fn spread(network: &Network, miner: usize) -> Result<Duration> {
    let height = network[miner].rpc().height()? + 1;
    let wait = |node: &Node| {
        node.rpc()
            .call("waitforblockheight", json!([height, 180_000]))?;
        let arrived = Instant::now();
        assert_eq!(node.rpc().height()?, height);
        Ok(arrived)
    };
    thread::scope(|scope| {
        let waits = Vec::from_iter(
            network
                .nodes()
                .iter()
                .map(|node| scope.spawn(|| wait(node))),
        );
        let start = Instant::now();
        network[miner].rpc().mine_to(1, &address(1))?;
        let arrivals = waits.into_iter().map(|wait| wait.join().unwrap());
        Ok(*arrivals.collect::<Result<Vec<_>>>()?.iter().max().unwrap() - start)
    })
}

#[test]
#[ignore = "runs 200 nodes: ./run test-scale"]
fn two_hundred_nodes_fit_in_six_gigabytes() -> Result<()> {
    for latency in [0, 100].map(Duration::from_millis) {
        let network = network().nodes(200).degree(8).latency(latency).start()?;
        network.mine(0, 1)?;
        let [resident, share, own] =
            ["Rss:", "Pss:", "Anonymous:"].map(|it| megabytes(&network, it));
        println!(
            "Latency {latency:?}: an idle node has {resident:.1} MB resident, {own:.1} MB of it its own, and a share of {share:.1} MB"
        );
        assert!(200.0 * share < 6_000.0);
        let mut times = (0..9)
            .map(|turn| spread(&network, 22 * turn))
            .collect::<Result<Vec<_>>>()?;
        times.sort_unstable();
        println!(
            "  a block reaches all in {:.2?}, from {:.2?} to {:.2?}",
            times[4], times[0], times[8]
        );
    }
    Ok(())
}
