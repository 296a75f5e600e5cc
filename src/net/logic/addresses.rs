//! Addresses that peers tell us of, and the choice of one to dial.
//!
//! As in Bitcoin Core, a node never advertises a loopback address of its own or of a peer. So a
//! network that a test wires up by hand keeps its shape.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bitcoin::p2p::address::{AddrV2, AddrV2Message};
use bitcoin::p2p::{Address, ServiceFlags};
use rand::seq::IteratorRandom;
use secureprune_bitcoin::message::{MAX_ADDRESSES, Message};

use super::Dial;
use super::connections::{ConnectionManager, redial_delay};
use super::context::{Context, Disconnected};
use super::disconnect::{Blame, DisconnectReason};
use super::own_addresses::OwnAddresses;
use super::services::local_services;
use crate::config::{NetConfig, Network, Permissions, Reach};
use crate::net::{Framing, KnownAddress, LocalAddress, Origin, PeerId, PeerInfo, limits};

/// An address is forgotten once this many dials in a row have failed.
const FAILURES: u32 = 3;

#[derive(Default)]
pub struct AddressManager {
    own: OwnAddresses,
    reach: Reach,
    /// The seed nodes that have yet to be asked.
    seeds: VecDeque<String>,
    /// Whether the node dials addresses that it has been told of.
    is_automatic: bool,
    /// The user has named an address that is not loopback, to listen on or to dial.
    allows_remote: bool,
    known: BTreeMap<SocketAddr, Known>,
    next_dial: Duration,
    peers: BTreeMap<PeerId, PeerState>,
}

struct Known {
    services: ServiceFlags,
    /// The time of day when we last heard of it.
    seen: u32,
    due: Duration,
    failures: u32,
}

#[derive(Default)]
struct PeerState {
    processed: usize,
    refused: usize,
    /// It has had an answer to `getaddr`.
    is_answered: bool,
    /// When it began to take part in the exchange of addresses.
    since: Option<Duration>,
}

impl AddressManager {
    pub fn new(config: &NetConfig) -> Self {
        Self {
            own: OwnAddresses::new(config),
            reach: config.reach.clone(),
            seeds: config.seed_nodes.clone().into(),
            is_automatic: config.automatic_peers,
            allows_remote: config.binds.iter().any(|bind| !bind.ip().is_loopback()),
            ..Self::default()
        }
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, PeerState::default());
    }

    /// Starts the exchange of addresses, if we have dialled the peer.
    pub fn handshake_done(&mut self, cx: &mut Context, id: PeerId) {
        let Some(peer) = cx.peers.get(id).filter(|p| p.link().dialled.is_some()) else {
            return;
        };
        let (link, origin) = (peer.link().clone(), peer.origin());
        if let Some(known) = self.known.get_mut(&link.address) {
            known.failures = 0;
        }
        if !link.address.ip().is_loopback() && !link.is_hidden() {
            self.allows_remote |= origin != Origin::Automatic;
            if origin != Origin::Seed {
                let services = peer.services();
                self.learn(cx, link.address, services);
            }
        }
        if !origin.is_for_blocks_only() {
            self.begin_exchange(cx, id);
            cx.outbox.send(id, Message::GetAddr);
        }
    }

    pub fn peer_disconnected(&mut self, cx: &Context, gone: &Disconnected) {
        self.peers.remove(&gone.id);
        if gone.peer.link().dialled.is_some() {
            self.back_off(cx, gone.peer.link().address, gone.reason.blame());
        }
    }

    pub fn dial_failed(&mut self, cx: &Context, target: &str) {
        if let Ok(address) = target.parse() {
            self.back_off(cx, address, Blame::Nobody);
        }
    }

    pub fn received_addr(&mut self, cx: &mut Context, id: PeerId, entries: &[(u32, Address)]) {
        let read = |(_, entry): &(u32, Address)| Some((entry.socket_addr().ok()?, entry.services));
        self.heard(cx, id, &Vec::from_iter(entries.iter().map(read)));
    }

    pub fn received_addrv2(&mut self, cx: &mut Context, id: PeerId, entries: &[AddrV2Message]) {
        let read = |entry: &AddrV2Message| {
            let (host, network) = match entry.addr {
                AddrV2::Ipv4(host) => (host.into(), Network::Ipv4),
                AddrV2::Ipv6(host) => (host.into(), Network::Ipv6),
                AddrV2::Cjdns(host) => (host.into(), Network::Cjdns),
                _ => return None,
            };
            // BIP155 forbids an address of one network in the guise of another.
            (self.reach.network_of(host) == network)
                .then_some((SocketAddr::new(host, entry.port), entry.services))
        };
        self.heard(cx, id, &Vec::from_iter(entries.iter().map(read)));
    }

    /// An entry is `None` if it is in a network whose addresses the node does not keep.
    fn heard(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        entries: &[Option<(SocketAddr, ServiceFlags)>],
    ) {
        self.begin_exchange(cx, id);
        let (Some(peer), Some(state)) = (cx.peers.get(id), self.peers.get_mut(&id)) else {
            return;
        };
        let taken = match cx.peers.permits(id, Permissions::ADDR) {
            true => entries.len(),
            false => entries.len().min(limits::ADDRESSES - state.processed),
        };
        state.processed += taken;
        state.refused += entries.len() - taken;
        let (source, origin) = (peer.link().address.ip(), peer.origin());
        for &(address, services) in entries[..taken].iter().flatten() {
            if self.admits(address, source) {
                self.learn(cx, address, services);
            }
        }
        // A single address may be the peer's own, sent ahead of its answer.
        if origin == Origin::Seed && entries.len() != 1 {
            cx.disconnect(id, DisconnectReason::SeedDone);
        }
    }

    /// Each connection gets one answer.
    pub fn received_getaddr(&mut self, cx: &mut Context, id: PeerId) {
        self.begin_exchange(cx, id);
        let state = self.peers.get_mut(&id).filter(|state| !state.is_answered);
        let (Some(peer), Some(state)) = (cx.peers.get(id), state) else {
            return;
        };
        state.is_answered = true;
        let is_local = peer.link().address.ip().is_loopback();
        let useful = self.known.iter().filter(|(address, known)| {
            known.due <= cx.now && (is_local || !address.ip().is_loopback())
        });
        let entries = useful.map(|(address, known)| (known.seen, *address, known.services));
        let entries = entries.take(MAX_ADDRESSES).collect();
        self.tell(cx, id, entries);
    }

    /// Drops the seed nodes that have had time to answer.
    pub fn tick(&self, cx: &mut Context) {
        cx.disconnect_where(|cx, id, peer| {
            let since = self.peers.get(&id)?.since?;
            let is_done = peer.origin() == Origin::Seed && cx.now > since + cx.timeouts.grace();
            is_done.then_some(DisconnectReason::SeedDone)
        });
    }

    /// The next target to try, while there is room for an automatic connection.
    pub fn choose(&mut self, cx: &mut Context, connections: &ConnectionManager) -> Option<Dial> {
        if !self.is_automatic || cx.now < self.next_dial || !connections.has_automatic_slot() {
            return None;
        }
        if let Some(target) = self.seeds.pop_front() {
            let (origin, framing) = (Origin::Seed, Framing::latest(cx.has_v2));
            return Some(Dial {
                target,
                origin,
                framing,
            });
        }
        if self.known.is_empty() {
            return None;
        }
        self.next_dial = cx.now + cx.timeouts.tick();
        let free = self.known.iter().filter(|(address, known)| {
            known.due <= cx.now
                && self.reach.allows(self.reach.network_of(address.ip()))
                && !self.own.contains(**address)
                && connections.may_dial(cx, **address)
        });
        let free: Vec<_> = free.collect();
        let (address, known) = free.into_iter().choose(&mut cx.rng)?;
        Some(Dial {
            target: address.to_string(),
            origin: Origin::Automatic,
            framing: Framing::latest(cx.has_v2 && known.services.has(ServiceFlags::P2P_V2)),
        })
    }

    pub fn local_addresses(&self, cx: &Context) -> Vec<LocalAddress> {
        self.own.list(cx.peers.iter().map(|(_, peer)| peer.link()))
    }

    pub fn known(&self) -> Vec<KnownAddress> {
        let describe = |(address, known): (&SocketAddr, &Known)| KnownAddress {
            address: *address,
            services: known.services,
            seen: known.seen,
        };
        self.known.iter().map(describe).collect()
    }

    pub fn describe(&self, info: &mut PeerInfo) {
        if let Some(state) = self.peers.get(&info.id) {
            (info.addresses_processed, info.addresses_refused) = (state.processed, state.refused);
            info.relays_addresses = state.since.is_some();
        }
    }

    /// The first time, tells the peer where we can be reached.
    fn begin_exchange(&mut self, cx: &mut Context, id: PeerId) {
        let state = self.peers.get_mut(&id).filter(|it| it.since.is_none());
        let (Some(peer), Some(state)) = (cx.peers.get(id), state) else {
            return;
        };
        state.since = Some(cx.now);
        if let Some(own) = self.own.for_peer(peer.link()) {
            let entry = (cx.engine.clock.now() as u32, own, local_services(cx));
            self.tell(cx, id, vec![entry]);
        }
    }

    /// Sends addresses, each with the time when it was seen, in the form that the peer has asked for.
    fn tell(&self, cx: &mut Context, id: PeerId, entries: Vec<(u32, SocketAddr, ServiceFlags)>) {
        let old = |(time, address, services)| (time, Address::new(&address, services));
        let new = |(time, address, services): (_, SocketAddr, _)| AddrV2Message {
            time,
            services,
            addr: match (address.ip(), self.reach.network_of(address.ip())) {
                (IpAddr::V4(host), _) => AddrV2::Ipv4(host),
                (IpAddr::V6(host), Network::Cjdns) => AddrV2::Cjdns(host),
                (IpAddr::V6(host), _) => AddrV2::Ipv6(host),
            },
            port: address.port(),
        };
        let message = match cx.peers.options(id).wants_addrv2 {
            true => Message::AddrV2(entries.into_iter().map(new).collect()),
            false => Message::Addr(entries.into_iter().map(old).collect()),
        };
        cx.outbox.send(id, message);
    }

    /// Whether `address`, named by a peer at `source`, may be dialled. A remote peer cannot point
    /// us at this machine's ports, and a local network never reaches out of the machine.
    fn admits(&self, address: SocketAddr, source: IpAddr) -> bool {
        let host = address.ip();
        let is_one_host = !host.is_unspecified()
            && !host.is_multicast()
            && match host {
                IpAddr::V4(host) => !host.is_broadcast() && !host.is_link_local(),
                IpAddr::V6(host) => !host.is_unicast_link_local(),
            };
        let is_in_reach = if host.is_loopback() {
            source.is_loopback()
        } else {
            self.allows_remote
        };
        is_one_host && is_in_reach && address.port() != 0
    }

    /// A dial of `address` has failed, or its connection has ended.
    fn back_off(&mut self, cx: &Context, address: SocketAddr, blame: Blame) {
        let Some(known) = self.known.get_mut(&address) else {
            return;
        };
        known.due = cx.now + redial_delay(blame, u32::MAX, cx.timeouts);
        known.failures += 1;
        if known.failures >= FAILURES && blame == Blame::Nobody {
            self.known.remove(&address);
        }
    }

    fn learn(&mut self, cx: &mut Context, address: SocketAddr, services: ServiceFlags) {
        let known = &mut self.known;
        if known.len() >= limits::ADDRESSES
            && !known.contains_key(&address)
            && let Some(evicted) = known.keys().choose(&mut cx.rng).copied()
        {
            known.remove(&evicted);
        }
        let new = Known {
            services,
            seen: 0,
            due: Duration::ZERO,
            failures: 0,
        };
        known.entry(address).or_insert(new).seen = cx.engine.clock.now() as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gossip_stays_within_the_network_that_the_user_chose() {
        let admits = |allows_remote, address: &str, source: &str| {
            let addresses = AddressManager {
                allows_remote,
                ..AddressManager::default()
            };
            addresses.admits(address.parse().unwrap(), source.parse().unwrap())
        };
        assert!(admits(false, "127.0.0.1:1", "127.0.0.1"));
        assert!(!admits(false, "192.0.2.1:1", "127.0.0.1"));
        assert!(admits(true, "192.0.2.1:1", "192.0.2.2"));
        assert!(!admits(true, "127.0.0.1:1", "192.0.2.2"));
        for never in [
            "0.0.0.0:1",
            "192.0.2.1:0",
            "224.0.0.1:1",
            "169.254.0.1:1",
            "[fe80::1]:1",
        ] {
            assert!(!admits(true, never, "127.0.0.1"), "{never}");
        }
    }
}
