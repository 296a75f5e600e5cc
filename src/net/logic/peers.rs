//! The peer table: who is connected, and what each has been asked for. All else that is known of a
//! peer is kept by the manager that it concerns.

use std::collections::{BTreeMap, HashSet};
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message_network::VersionMessage;

use super::in_flight::{InFlight, Item};
use super::pace::Intake;
use super::services;
use crate::chain::BlockIndex;
use crate::config::{DEFAULT_PEER_PORT, Endpoint, Permissions};
use crate::net::PeerId;
use crate::net::bans::Bans;
use crate::net::bloom::Filter;
use crate::net::limits::Timeouts;
use crate::net::report::{Origin, PeerInfo, Session, Traffic};

/// The two ends of a connection.
#[derive(Debug, Clone)]
pub struct Link {
    pub address: SocketAddr,
    pub bound_to: SocketAddr,
    /// The `host[:port]` that we dialled; `None` for an inbound peer.
    pub dialled: Option<String>,
    /// The bind at which an inbound peer came in.
    pub listener: Option<SocketAddr>,
}

impl Link {
    /// For a peer behind a proxy, which must not pass for one on the proxy's host.
    pub fn hide_address(&mut self) {
        self.address = (Ipv6Addr::UNSPECIFIED, 0).into();
    }

    pub fn is_hidden(&self) -> bool {
        self.address.ip().is_unspecified()
    }

    /// Whether we have dialled it through Tor.
    fn is_onion(&self) -> bool {
        let endpoint =
            (self.dialled.as_ref()).and_then(|it| Endpoint::parse(it, DEFAULT_PEER_PORT));
        endpoint.is_some_and(|it| it.top_domain().eq_ignore_ascii_case("onion"))
    }

    /// A peer behind a proxy goes by the name that was dialled.
    pub fn is_banned(&self, bans: &Bans, now: u64) -> bool {
        match self.dialled.as_ref().filter(|_| self.is_hidden()) {
            Some(target) => bans.names(target, now),
            None => bans.covers(self.address.ip(), now),
        }
    }
}

/// Oldest connection first.
#[derive(Default)]
pub struct Peers(BTreeMap<PeerId, Peer>);

pub struct Peer {
    link: Link,
    origin: Origin,
    permissions: Permissions,
    version: Option<VersionMessage>,
    /// Its `version` lacks securePrune's service bit, on a network where that counts.
    is_stock: bool,
    /// What our `version` claimed. The peer cannot be told of a change.
    our_services: ServiceFlags,
    is_ready: bool,
    pub options: Options,
    /// It wants only the transactions that pass this.
    pub filter: Option<Filter>,
    /// One queue for blocks, manifests and chunks, since a peer answers all its requests in order.
    pub in_flight: InFlight,
}

/// The optional parts of the protocol that a peer has asked for.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Both sides announce transactions by wtxid (BIP339).
    pub relays_by_wtxid: bool,
    pub wants_addrv2: bool,
    /// It wants new blocks as compact blocks, with no announcement first.
    pub wants_compact_blocks: bool,
    /// It has compact blocks, and we can use them.
    pub supplies_compact_blocks: bool,
}

impl Peers {
    pub fn insert(&mut self, id: PeerId, link: Link, origin: Origin, permissions: Permissions) {
        // Connecting again must not put a peer ahead of those that have stayed.
        let failures = self.0.values().map(|other| other.in_flight.failures());
        let peer = Peer {
            link,
            origin,
            permissions,
            version: None,
            is_stock: false,
            our_services: ServiceFlags::NONE,
            is_ready: false,
            options: Options::default(),
            filter: None,
            in_flight: InFlight::new(failures.max().unwrap_or(0)),
        };
        self.0.insert(id, peer);
    }

    /// Managers call [`Context::disconnect`](super::Context::disconnect) instead.
    pub fn remove(&mut self, id: PeerId) -> Option<Peer> {
        self.0.remove(&id)
    }

    pub fn contains(&self, id: PeerId) -> bool {
        self.0.contains_key(&id)
    }

    pub fn get(&self, id: PeerId) -> Option<&Peer> {
        self.0.get(&id)
    }

    pub fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.0.get_mut(&id)
    }

    /// Whether the peer is connected, and has all of `permissions`.
    pub fn permits(&self, id: PeerId, permissions: Permissions) -> bool {
        self.get(id)
            .is_some_and(|peer| peer.permissions.has(permissions))
    }

    /// The peer's protocol version, or 0 until it has said.
    pub fn version(&self, id: PeerId) -> u32 {
        let version = self.get(id).and_then(|peer| peer.version.as_ref());
        version.map_or(0, |version| version.version)
    }

    pub fn options(&self, id: PeerId) -> Options {
        self.get(id).map(|peer| peer.options).unwrap_or_default()
    }

    pub fn filter(&self, id: PeerId) -> Option<Filter> {
        self.get(id)?.filter.clone()
    }

    pub fn is_for_blocks_only(&self, id: PeerId) -> bool {
        (self.get(id)).is_some_and(|peer| peer.origin.is_for_blocks_only())
    }

    pub fn is_stock(&self, id: PeerId) -> bool {
        self.get(id).is_some_and(Peer::is_stock)
    }

    /// Whether the peer has been asked for the block, and has yet to answer.
    pub fn owes_block(&self, id: PeerId, hash: BlockHash) -> bool {
        self.get(id)
            .is_some_and(|peer| peer.in_flight.contains(Item::Block(hash)))
    }

    pub fn in_flight(&mut self, id: PeerId) -> Option<&mut InFlight> {
        self.get_mut(id).map(|peer| &mut peer.in_flight)
    }

    pub fn iter(&self) -> impl Iterator<Item = (PeerId, &Peer)> {
        self.0.iter().map(|(id, peer)| (*id, peer))
    }

    /// The peers that have finished the handshake.
    pub fn ready(&self) -> impl Iterator<Item = PeerId> {
        self.iter()
            .filter_map(|(id, peer)| peer.is_ready.then_some(id))
    }

    /// In the order in which to ask them. A peer that has been late once must not be asked for the
    /// item that all the others are waiting for.
    pub fn by_reliability(&mut self) -> Vec<(PeerId, &mut InFlight)> {
        let peers = self.0.iter_mut();
        let mut order: Vec<_> = peers.map(|(id, peer)| (*id, &mut peer.in_flight)).collect();
        order.sort_by_key(|(_, in_flight)| in_flight.failures());
        order
    }

    /// The items that are in flight from a peer that is not late.
    pub fn expected_items(&self, now: Duration) -> HashSet<Item> {
        let timely = self.0.values().filter(|peer| !peer.in_flight.is_late(now));
        timely.flat_map(|peer| peer.in_flight.items()).collect()
    }

    /// A good copy of `item` is in, so every other request for it is overtaken.
    pub fn item_arrived(&mut self, item: Item) {
        for peer in self.0.values_mut() {
            peer.in_flight.overtake(item);
        }
    }

    /// `time` has passed since `then`, when the peers were last heard.
    pub fn time_passed(&mut self, time: Duration, then: Duration, timeouts: Timeouts) {
        let mut all = Intake::default();
        for own in (self.0.values()).filter_map(|peer| peer.in_flight.intake(then, timeouts)) {
            all.delivered += own.delivered;
            all.arriving += own.arriving;
        }
        for peer in self.0.values_mut() {
            peer.in_flight.share_in(all, then, timeouts);
            peer.in_flight.time_passed(time);
        }
    }
}

impl Peer {
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Whether the user asked for this connection.
    pub fn is_manual(&self) -> bool {
        self.origin == Origin::Manual
    }

    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// Whether the handshake is done.
    pub fn is_ready(&self) -> bool {
        self.is_ready
    }

    pub fn has_version(&self) -> bool {
        self.version.is_some()
    }

    pub fn set_version(&mut self, version: VersionMessage, is_stock: bool) {
        (self.version, self.is_stock) = (Some(version), is_stock);
    }

    /// Whether it must be sent none of securePrune's own messages.
    pub fn is_stock(&self) -> bool {
        self.is_stock
    }

    /// Whether it is a stock full node, and not a light client.
    pub fn is_stock_node(&self) -> bool {
        self.is_stock && services::serves_blocks(self.services())
    }

    pub fn our_services(&self) -> ServiceFlags {
        self.our_services
    }

    pub fn set_our_services(&mut self, services: ServiceFlags) {
        self.our_services = services;
    }

    /// False if the peer has sent no `version`, or the handshake was done before.
    pub fn finish_handshake(&mut self) -> bool {
        self.has_version() && !std::mem::replace(&mut self.is_ready, true)
    }

    pub fn services(&self) -> ServiceFlags {
        let version = self.version.as_ref();
        version.map_or(ServiceFlags::NONE, |version| version.services)
    }

    pub fn relays_transactions(&self) -> bool {
        !self.origin.is_for_blocks_only()
            && self.version.as_ref().is_some_and(|version| version.relay)
    }

    /// It wants to hear of transactions now, whatever its `version` said.
    pub fn start_relay(&mut self) {
        if let Some(version) = &mut self.version {
            version.relay = true;
        }
    }

    /// The height that it claimed in its `version`.
    pub fn start_height(&self) -> i32 {
        self.version.as_ref().map_or(0, |it| it.start_height)
    }

    /// What the table knows. The managers and the transport fill in the rest.
    pub fn describe(&self, id: PeerId, index: &BlockIndex) -> PeerInfo {
        let version = self.version.as_ref();
        let height = |item| match item {
            Item::Block(hash) => index.headers.get(hash).map(|entry| entry.height),
            _ => None,
        };
        PeerInfo {
            id,
            address: self.link.address,
            bound_to: self.link.bound_to,
            seen_as: version.and_then(|version| version.receiver.socket_addr().ok()),
            dialled: self.link.dialled.clone(),
            origin: self.origin,
            is_onion: self.link.is_onion(),
            permissions: self.permissions,
            version: version.map_or(0, |version| version.version),
            services: self.services(),
            user_agent: version.map_or(String::new(), |version| printable(&version.user_agent)),
            start_height: version.map(|version| version.start_height),
            relays_transactions: self.relays_transactions(),
            in_flight: self.in_flight.items().filter_map(height).collect(),
            connected_at: 0,
            time_offset: 0,
            unannounced: 0,
            announced_sequence: 0,
            fee_filter: 0,
            wants_compact_blocks: self.options.wants_compact_blocks,
            pushes_compact_blocks: false,
            relays_addresses: false,
            synced_headers: None,
            presynced_headers: None,
            synced_blocks: None,
            last_block: 0,
            last_transaction: 0,
            ping: None,
            min_ping: None,
            ping_wait: None,
            addresses_processed: 0,
            addresses_refused: 0,
            session: Session::default(),
            sent: Traffic::default(),
            received: Traffic::default(),
        }
    }
}

/// Leaves out the characters that Bitcoin Core does, since callers print this.
fn printable(user_agent: &str) -> String {
    let is_safe = |c: &char| c.is_ascii_alphanumeric() || " .,;-_/:?@()".contains(*c);
    user_agent.chars().filter(is_safe).collect()
}
