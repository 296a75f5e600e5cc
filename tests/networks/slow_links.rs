//! Shaped links. Nothing here bounds a time from above: a link can only make things slower.

use std::process::Command;
use std::time::{Duration, Instant};

use secureprune_regtest::{Bandwidth, Network, Node, Port, Result, Value, json, wait_for};

use crate::common::{SECUREPRUNE, fails, funded, network, node};
use crate::support::{Site, nodes_under};

fn peers(node: &Node) -> Result<Vec<Value>> {
    node.rpc().call_as("getpeerinfo", json!([]))
}

/// The node's shortest ping to any peer, in seconds.
fn least_ping(node: &Node) -> Result<f64> {
    wait_for("every peer's pong", || {
        let pings = peers(node)?
            .into_iter()
            .map(|peer| peer["minping"].as_f64());
        Ok(pings.reduce(|a, b| Some(a?.min(b?))).flatten())
    })
}

fn received(node: &Node) -> Result<u64> {
    let totals = node.rpc().call("getnettotals", json!([]))?;
    Ok(totals["totalbytesrecv"].as_u64().unwrap())
}

/// Pruned nodes with `coins` coins in their snapshot, and `tail` blocks of `outputs` new coins after it.
fn serving(nodes: usize, coins: usize, tail: u32, outputs: usize) -> Result<Network> {
    let network = network().nodes(nodes).snapshots(105, tail).start()?;
    let rpc = network[0].rpc();
    let mut workload = funded(&network[0], 1);
    for height in 102..=105 + tail {
        let count = if height <= 105 { coins / 4 } else { outputs };
        let hash = rpc.mine_block(&workload.address(), &workload.fan_out(count)?)?;
        workload.observe(&rpc.block(hash)?);
        network.wait_for_sync()?;
    }
    network
        .nodes()
        .iter()
        .try_for_each(|node| node.wait_for_prune(105))?;
    Ok(network)
}

/// Joins over 1 Mbit/s, with 600 ms each way. Returns the time, and the bytes.
fn join_slowly(mut network: Network) -> Result<(Duration, u64)> {
    let bandwidth: Bandwidth = "1Mbit".parse().unwrap();
    // Its peers have perfect links, so its own takes their share of the latency too.
    let settings = network.template().latency(Duration::from_millis(1_200));
    let (servers, start) = (network.nodes().len(), Instant::now());
    let joiner = network.add_with(settings.bandwidth(bandwidth))?;
    network.wait_for_join(joiner, |_, _| ())?;
    let (time, bytes) = (start.elapsed(), received(&network[joiner])?);
    assert_eq!(network[joiner].rpc().muhash()?, network[0].rpc().muhash()?);
    assert!(
        time > bandwidth.time_for(bytes),
        "its peers had {bandwidth} each"
    );
    // Nothing links a pair again, so these are the first connections.
    assert_eq!(
        peers(&network[joiner])?.len(),
        servers,
        "{}",
        network[joiner].log()
    );
    Ok((time, bytes))
}

#[test]
fn a_join_finishes_at_one_megabit_and_600_ms_with_no_peer_dropped() -> Result<()> {
    join_slowly(serving(3, 20_000, 10, 200)?).map(drop)
}

#[test]
#[ignore = "takes minutes: ./run test-slow-link"]
fn so_does_one_with_eight_peers_and_large_blocks() -> Result<()> {
    for (peers, coins, tail, outputs) in [
        (1, 60_000, 50, 1_300),
        (8, 60_000, 50, 1_300),
        (8, 4_000, 8, 20_000),
    ] {
        let (time, bytes) = join_slowly(serving(peers, coins, tail, outputs)?)?;
        println!(
            "{peers} peers, {coins} coins, {tail} blocks of {outputs} outputs: {bytes} bytes in {time:.1?}"
        );
    }
    Ok(())
}

#[test]
fn every_command_works_over_shaped_links() {
    let site = Site::up("--nodes 3 --latency 40ms --bandwidth 10Mbit");
    site.run("mine 16");
    assert!(site.run("add --latency 0.1s").contains("from a snapshot"));
    let link = |micros| json!({"latency_microseconds": micros, "bits_per_second": 10_000_000});
    assert_eq!(
        site.column("link"),
        json!([40_000, 40_000, 40_000, 100_000].map(link))
    );

    site.run("partition 0,1");
    assert_eq!(site.column("peers"), json!([1, 1, 1, 1]));
    site.run("mine 2 --node 2");
    assert_eq!(site.column("height"), json!([16, 16, 18, 18]));
    site.run("heal");
    site.assert_one_tip();

    let addresses = site.column("p2p_address");
    site.run("down");
    assert_eq!(nodes_under(&site.dir), 0, "a relay is left");
    site.run("up");
    assert_eq!(site.column("p2p_address"), addresses);
    let network = secureprune_regtest::NetworkDir::new(&site.dir).unwrap();
    let network = network.open(SECUREPRUNE).unwrap();
    assert!(least_ping(&network[0]).unwrap() >= 0.08);
    assert!(least_ping(&network[3]).unwrap() >= 0.14);
}

#[test]
fn a_node_that_comes_straight_back_is_linked_anew() -> Result<()> {
    let mut network = network()
        .nodes(2)
        .latency(Duration::from_millis(600))
        .start()?;
    network[0].kill();
    network.start(0)?;
    assert_eq!(peers(&network[0])?.len(), 1);
    network.mine(0, 1)?;
    assert_eq!(network[1].rpc().height()?, 1);
    Ok(())
}

#[test]
fn a_link_that_cannot_be_is_refused() {
    let site = Site::new();
    site.refuses("up --latency 100", "with a unit");
    site.refuses("up --latency 1h", "with a unit");
    site.refuses("up --latency 6s", "at most 5s");
    site.refuses("up --bandwidth 10MB", "10Mbit");
    site.refuses("up --bandwidth 1bit", "from 10kbit");
    site.refuses(
        "up --latency 1ms -- -bind=127.0.0.1:1",
        "-bind is a shaped link's",
    );
    assert!(!site.dir.exists());
    let refusal = node().latency(Duration::MAX).start().unwrap_err();
    assert!(refusal.to_string().contains("at most 5s"), "{refusal}");

    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (taken, free) = (taken.local_addr().unwrap(), Port::reserve().unwrap());
    for (proxy, cause) in [
        (free.addr().to_string(), "cannot listen"),
        ("0.0.0.0:1".into(), "on loopback"),
    ] {
        let words = format!("shape --listen={taken} --node={taken} --proxy={proxy} -- true");
        assert!(fails(Command::new(SECUREPRUNE).args(words.split(' '))).contains(cause));
    }
}
