//! Making and cutting connections between two nodes.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::json;

use super::Node;
use crate::harness::wait::explain;
use crate::harness::{Error, Result, wait_until};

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
    #[serde(default)]
    subver: String,
    inbound: bool,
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
        let addresses = others.iter().map(|other| self.address_of(other));
        let addresses: Vec<_> = addresses.collect::<Result<_>>()?;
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

    /// Has the node dial `other` once, and does not wait for the handshake.
    pub(crate) fn dial(&self, other: &Node) -> Result<()> {
        let params = json!([self.address_of(other)?, "onetry"]);
        self.rpc.call("addnode", params).map(drop)
    }

    /// Cuts the links between the two nodes, and waits until both have let go.
    pub fn disconnect(&self, other: &Node) -> Result<()> {
        self.hang_up(other)?;
        other.hang_up(self)
    }

    /// Cuts the link that this node made, and waits for both ends.
    fn hang_up(&self, other: &Node) -> Result<()> {
        let Some(link) = self.drop_link(other)? else {
            return Ok(());
        };
        // Behind a relay the address says nothing, but the user agent does.
        let tag = self.settings.tag().map(|tag| format!("{tag})/"));
        let is_far_end = |peer: &Peer| {
            Some(&peer.addr) == link.addrbind.as_ref()
                || peer.inbound && tag.as_ref().is_some_and(|tag| peer.subver.ends_with(tag))
        };
        wait_until(&format!("{} to see its link close", link.addr), || {
            Ok(!other.peers()?.iter().any(is_far_end))
        })
    }

    /// Cuts this node's link to one that has stopped. Over a slow link it may not know of that yet.
    pub(crate) fn forget(&self, stopped: &Node) -> Result<()> {
        self.drop_link(stopped).map(drop)
    }

    fn drop_link(&self, other: &Node) -> Result<Option<Peer>> {
        let Some(link) = self.link_to(other)? else {
            return Ok(None);
        };
        match self.rpc.call("disconnectnode", json!([link.addr])) {
            Err(error) if error.code() != Some(NOT_CONNECTED) => return Err(error),
            _ => {}
        }
        wait_until(&format!("the link to {} to close", link.addr), || {
            Ok(self.link_to(other)?.is_none())
        })?;
        Ok(Some(link))
    }

    /// What this node dials to reach `other`. Only a name goes through a shaped link's proxy.
    fn address_of(&self, other: &Node) -> Result<String> {
        let refusal = "a container can connect only to the others of its network";
        match &self.container {
            Some(container) => container
                .address_of(other)
                .ok_or_else(|| Error::Invalid(refusal.into())),
            None if self.link().is_perfect() => Ok(other.p2p_addr().to_string()),
            None => Ok(other.name_on_host()),
        }
    }

    /// Each address by which another node may have dialled this one.
    pub(crate) fn addresses(&self) -> impl Iterator<Item = String> + use<> {
        let inside = self.container.as_ref().map(|it| it.address());
        [self.p2p_addr().to_string(), self.name_on_host()]
            .into_iter()
            .chain(inside)
    }

    fn name_on_host(&self) -> String {
        format!("localhost:{}", self.p2p_addr().port())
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
        let addresses = Vec::from_iter(other.addresses());
        Ok(self
            .peers()?
            .into_iter()
            .find(|peer| addresses.contains(&peer.addr)))
    }

    fn peers(&self) -> Result<Vec<Peer>> {
        self.rpc.call_as("getpeerinfo", json!([]))
    }
}
