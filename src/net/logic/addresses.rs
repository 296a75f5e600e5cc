//! Addresses that peers tell us of, and the connections that we make to them.
//!
//! As in Bitcoin Core, a node never advertises a loopback address of its own or of a peer. So a
//! network that a test wires up by hand keeps its shape.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bitcoin::p2p::{Address, ServiceFlags};
use rand::seq::IteratorRandom;
use secureprune_bitcoin::message::{MAX_ADDRESSES, Message};

use super::cause::Blame;
use super::{Logic, dialler};
use crate::config::NetConfig;
use crate::net::{PeerId, limits};

/// An address is forgotten once this many dials in a row have failed.
const FAILURES: u32 = 3;

pub struct Addresses {
    known: BTreeMap<SocketAddr, Known>,
    /// The user has named an address that is not loopback, to listen on or to dial.
    is_wide: bool,
    next_dial: Duration,
}

struct Known {
    services: ServiceFlags,
    /// The time of day when we last heard of it.
    seen: u32,
    due: Duration,
    failures: u32,
}

/// The exchange of addresses with one peer.
#[derive(Default)]
pub struct Gossip {
    pub processed: usize,
    pub refused: usize,
    is_answered: bool,
}

impl Addresses {
    pub fn new(config: &NetConfig) -> Self {
        let is_wide = config
            .binds
            .iter()
            .any(|address| !address.ip().is_loopback());
        Self {
            known: BTreeMap::new(),
            is_wide,
            next_dial: Duration::ZERO,
        }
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
            self.is_wide
        };
        is_one_host && is_in_reach && address.port() != 0
    }
}

impl Logic {
    /// Starts the exchange with a peer that we have dialled.
    pub(super) fn greet_with_addresses(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get(&id) else {
            return;
        };
        let (address, host) = (peer.link.address, peer.link.bound_to.ip());
        if let Some(known) = self.addresses.known.get_mut(&address) {
            known.failures = 0;
        }
        if !address.ip().is_loopback() {
            self.addresses.is_wide |= peer.is_manual;
            let services = peer
                .version
                .as_ref()
                .map_or(ServiceFlags::NONE, |v| v.services);
            self.learn(address, services);
            let mut binds = self.settings.net.binds.iter();
            if let Some(bind) = binds.find(|bind| bind.ip() == host || bind.ip().is_unspecified()) {
                let ours = Address::new(&(host, bind.port()).into(), self.services());
                self.send(
                    id,
                    Message::Addr(vec![(self.engine.clock.now() as u32, ours)]),
                );
            }
        }
        if self.settings.net.automatic_peers {
            self.send(id, Message::GetAddr);
        }
    }

    pub(super) fn on_addresses(&mut self, id: PeerId, addresses: &[(u32, Address)]) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        let taken = addresses
            .len()
            .min(limits::ADDRESSES - peer.gossip.processed);
        peer.gossip.processed += taken;
        peer.gossip.refused += addresses.len() - taken;
        let source = peer.link.address.ip();
        for (_, entry) in &addresses[..taken] {
            if let Ok(address) = entry.socket_addr()
                && self.addresses.admits(address, source)
            {
                self.learn(address, entry.services);
            }
        }
    }

    /// Each connection gets one answer.
    pub(super) fn on_get_addresses(&mut self, id: PeerId) {
        let Some(peer) = self
            .peers
            .get_mut(&id)
            .filter(|peer| !peer.gossip.is_answered)
        else {
            return;
        };
        peer.gossip.is_answered = true;
        let is_local = peer.link.address.ip().is_loopback();
        let useful = self.addresses.known.iter().filter(|(address, known)| {
            known.due <= self.now && (is_local || !address.ip().is_loopback())
        });
        let entries =
            useful.map(|(address, known)| (known.seen, Address::new(address, known.services)));
        let entries = entries.take(MAX_ADDRESSES).collect();
        self.send(id, Message::Addr(entries));
    }

    /// Picks the next address to try, while there is room for an automatic connection.
    pub(super) fn choose_address(&mut self) {
        if !self.settings.net.automatic_peers
            || self.now < self.addresses.next_dial
            || self.dialler.automatic() >= limits::AUTOMATIC_PEERS
            || self.is_full()
            || self.addresses.known.is_empty()
        {
            return;
        }
        self.addresses.next_dial = self.now + self.patience.tick();
        let free = self.addresses.known.iter().filter(|(address, known)| {
            known.due <= self.now
                && !self.is_refused(address.ip())
                && !self.settings.net.binds.contains(address)
                && !self.dialler.knows(&address.to_string())
                && self
                    .peers
                    .values()
                    .all(|peer| peer.link.address != **address)
        });
        let free: Vec<_> = free.map(|(address, _)| *address).collect();
        if let Some(address) = free.into_iter().choose(&mut self.rng) {
            self.dialler.try_automatic(address.to_string());
        }
    }

    /// A dial of `address` has failed, or its connection has ended.
    pub(super) fn rest_address(&mut self, address: SocketAddr, blame: Blame) {
        let Some(known) = self.addresses.known.get_mut(&address) else {
            return;
        };
        known.due = self.now + dialler::pause(blame, u32::MAX, self.patience);
        known.failures += 1;
        if known.failures >= FAILURES && blame == Blame::Nobody {
            self.addresses.known.remove(&address);
        }
    }

    fn learn(&mut self, address: SocketAddr, services: ServiceFlags) {
        let known = &mut self.addresses.known;
        if known.len() >= limits::ADDRESSES
            && !known.contains_key(&address)
            && let Some(evicted) = known.keys().choose(&mut self.rng).copied()
        {
            known.remove(&evicted);
        }
        let new = Known {
            services,
            seen: 0,
            due: Duration::ZERO,
            failures: 0,
        };
        known.entry(address).or_insert(new).seen = self.engine.clock.now() as u32;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gossip_stays_within_the_network_that_the_user_chose() {
        let admits = |is_wide, address: &str, source: &str| {
            let addresses = Addresses {
                known: BTreeMap::new(),
                is_wide,
                next_dial: Duration::ZERO,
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
