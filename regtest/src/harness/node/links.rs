//! Making and cutting connections between two nodes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::json;

use super::Node;
use crate::harness::wait::explain;
use crate::harness::{Result, wait_until};

/// How long an attempt may leave no trace in `getpeerinfo` before it is repeated.
const REDIAL: Duration = Duration::from_secs(5);
/// Bitcoin Core's code for a peer that is not connected.
const NOT_CONNECTED: i64 = -29;

/// A row of `getpeerinfo`.
#[derive(Deserialize)]
struct Peer {
    addr: String,
    addrbind: Option<String>,
    #[serde(default)]
    version: i64,
}

impl Node {
    /// Connects to `other`, unless it has already, and waits for the handshake.
    ///
    /// The link is not made again once it breaks.
    pub fn connect(&self, other: &Node) -> Result<()> {
        self.connect_all(&[other])
    }

    /// As [`Node::connect`], with the handshakes side by side.
    pub(crate) fn connect_all(&self, others: &[&Node]) -> Result<()> {
        let addresses = Vec::from_iter(others.iter().map(|other| other.p2p_addr().to_string()));
        let mut dialled = HashMap::<_, Instant>::new();
        wait_until(&format!("a link to {}", addresses.join(" and ")), || {
            let peers = self.peer_addresses()?;
            for address in addresses.iter().filter(|a| !peers.contains_key(*a)) {
                if dialled.get(address).is_none_or(|at| at.elapsed() > REDIAL) {
                    self.rpc.call("addnode", json!([address, "onetry"]))?;
                    dialled.insert(address, Instant::now());
                }
            }
            Ok(addresses.iter().all(|a| peers.get(a) == Some(&true)))
        })
        .map_err(explain(|| self.last_words()))
    }

    /// Cuts the links between the two nodes, and waits until both have let go.
    pub fn disconnect(&self, other: &Node) -> Result<()> {
        self.hang_up(other)?;
        other.hang_up(self)
    }

    /// Cuts the link that this node made.
    fn hang_up(&self, other: &Node) -> Result<()> {
        let Some(link) = self.link_to(other)? else {
            return Ok(());
        };
        match self.rpc.call("disconnectnode", json!([link.addr])) {
            Err(error) if error.code() != Some(NOT_CONNECTED) => return Err(error),
            _ => {}
        }
        wait_until(&format!("the link to {} to close", link.addr), || {
            let far_end = |peer: &Peer| Some(&peer.addr) == link.addrbind.as_ref();
            Ok(self.link_to(other)?.is_none() && !other.peers()?.iter().any(far_end))
        })
    }

    /// The addresses of the node's peers, each with whether its handshake is done.
    pub(crate) fn peer_addresses(&self) -> Result<HashMap<String, bool>> {
        Ok(self
            .peers()?
            .into_iter()
            .map(|peer| (peer.addr, peer.version != 0))
            .collect())
    }

    fn link_to(&self, other: &Node) -> Result<Option<Peer>> {
        let addr = other.p2p_addr().to_string();
        Ok(self.peers()?.into_iter().find(|peer| peer.addr == addr))
    }

    fn peers(&self) -> Result<Vec<Peer>> {
        self.rpc.call_as("getpeerinfo", json!([]))
    }
}
