//! The addresses at which this node can be reached, and which of them a peer is told.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::Link;
use crate::config::{NetConfig, is_routable};
use crate::net::LocalAddress;

/// Bitcoin Core's scores for an address of an interface, of `-bind` and of `-externalip`.
const INTERFACE: u32 = 1;
const BOUND: u32 = 2;
const NAMED: u32 = 4;

#[derive(Default)]
pub struct OwnAddresses {
    /// Where we listen, but for Tor.
    binds: Vec<SocketAddr>,
    onion_binds: Vec<SocketAddr>,
    external: Vec<SocketAddr>,
    /// `-discover`.
    discovers: bool,
}

impl OwnAddresses {
    pub fn new(config: &NetConfig) -> Self {
        let binds = config.binds.iter().copied();
        let (onion_binds, binds) = binds.partition(|bind| config.onion_binds.contains(bind));
        Self {
            binds,
            onion_binds,
            external: config.external.clone(),
            discovers: config.discover,
        }
    }

    pub fn contains(&self, address: SocketAddr) -> bool {
        let lists = [&self.binds, &self.onion_binds, &self.external];
        lists.iter().any(|list| list.contains(&address))
    }

    /// The one to advertise over `link`, if any. A peer behind Tor is told none.
    pub fn for_peer(&self, link: &Link) -> Option<SocketAddr> {
        let is_onion = (link.listener).is_some_and(|bind| self.onion_binds.contains(&bind));
        if self.binds.is_empty() || is_onion || link.is_hidden() {
            return None;
        }
        let is_of_other_family = |own: &&SocketAddr| own.is_ipv4() != link.address.is_ipv4();
        let named = self.external.iter().min_by_key(is_of_other_family);
        named.copied().or_else(|| self.discovered(link))
    }

    /// Those that are public. `links` are the open connections.
    pub fn list<'a>(&self, links: impl Iterator<Item = &'a Link>) -> Vec<LocalAddress> {
        let found = links.filter_map(|link| Some((self.discovered(link)?, INTERFACE)));
        let bound = self.binds.iter().filter(|_| self.discovers);
        let scored = found
            .chain(bound.map(|bind| (*bind, BOUND)))
            .chain(self.external.iter().map(|named| (*named, NAMED)));
        let best: BTreeMap<_, _> = scored
            .map(|(at, score)| (at.ip(), (at.port(), score)))
            .collect();
        let public = best.into_iter().filter(|(host, _)| is_routable(*host));
        let describe = |(address, (port, score))| LocalAddress {
            address,
            port,
            score,
        };
        public.map(describe).collect()
    }

    /// Our end of `link` with the port that we listen on there, unless that is loopback.
    fn discovered(&self, link: &Link) -> Option<SocketAddr> {
        let host = link.bound_to.ip();
        let mut binds = self.binds.iter();
        let bind = binds.find(|bind| bind.ip() == host || bind.ip().is_unspecified())?;
        (self.discovers && !host.is_loopback()).then(|| (host, bind.port()).into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_of_our_own_socket_is_told_only_with_discover() {
        let at = |text: &str| text.parse::<SocketAddr>().unwrap();
        let link = Link {
            address: at("192.0.2.2:7"),
            bound_to: at("192.0.2.1:40000"),
            dialled: Some("peer".into()),
            listener: None,
        };
        for (discover, told) in [(true, Some(at("192.0.2.1:5"))), (false, None)] {
            let own = OwnAddresses::new(&NetConfig {
                binds: vec![at("0.0.0.0:5")],
                discover,
                ..NetConfig::default()
            });
            assert_eq!(own.for_peer(&link), told);
        }
    }
}
