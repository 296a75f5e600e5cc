//! Handing Bitcoin Core the blocks that it will not ask a pruned node for.
//!
//! A node that holds fewer than 288 blocks may not claim to serve any (BIP159). Core then fetches
//! from it only what it announces, at most 16 blocks ahead, and only while Core's own tip is less
//! than 200 minutes old. So after a deep fork or a long pause, Core would stay behind for good.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::Network;
use crate::harness::{Node, Result, Rpc};

/// How long Core is left to fetch by itself, and how many times the longest latency besides.
const PAUSE: Duration = Duration::from_secs(2);
const LATENCIES: u32 = 16;

/// Looks after a network's Core nodes during one wait.
pub(super) struct Feeder<'a> {
    network: &'a Network,
    since: Instant,
}

impl<'a> Feeder<'a> {
    pub(super) fn new(network: &'a Network) -> Self {
        let since = Instant::now();
        Self { network, since }
    }

    /// Brings each Core node level with the pruned nodes that it is linked to, if the wait drags on.
    pub(super) fn tend(&mut self) -> Result<()> {
        let network = self.network;
        let latencies = network.nodes().iter().map(|node| node.link().latency());
        let pause = PAUSE + LATENCIES * latencies.max().unwrap_or_default();
        if self.since.elapsed() < pause || !network.nodes().iter().any(Node::is_core) {
            return Ok(());
        }
        let links = network.links()?;
        for node in network.running() {
            if !network[node].is_core() || is_fetching_slowly(&network[node])? {
                continue;
            }
            for peer in links.neighbours(node) {
                match feed(network[node].rpc(), network[peer].rpc()) {
                    // Core lacks what came before these blocks, or the peer has moved on.
                    Err(refusal) if refusal.code().is_some() => {}
                    outcome => outcome?,
                }
            }
        }
        self.since = Instant::now();
        Ok(())
    }
}

/// Whether blocks are on their way over a shaped link, which Core must not be spared.
fn is_fetching_slowly(core: &Node) -> Result<bool> {
    if core.link().is_perfect() {
        return Ok(false);
    }
    let peers: Vec<Value> = core.rpc().call_as("getpeerinfo", json!([]))?;
    Ok(peers.iter().any(|peer| peer["inflight"].get(0).is_some()))
}

fn feed(core: &Rpc, peer: &Rpc) -> Result<()> {
    let (first, tip) = (peer.prune_height()?, peer.height()?);
    if first == 0 || tip <= core.height()? || !core.can_follow(peer)? {
        return Ok(());
    }
    for height in first..=tip {
        let hash = peer.block_hash(height)?;
        if !core.holds(hash)? {
            let block = peer.call("getblock", json!([hash, 0]))?;
            core.call("submitblock", json!([block]))?;
        }
    }
    Ok(())
}
