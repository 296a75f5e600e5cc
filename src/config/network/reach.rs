//! Which networks the node may reach, and how.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{each, number};
use crate::config::address::{Endpoint, is_routable};
use crate::config::error::ConfigError;
use crate::config::settings::Settings;

const TOR_PORT: u16 = 9050;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Ipv4,
    Ipv6,
    Onion,
    I2p,
    Cjdns,
}

impl Network {
    pub const ALL: [Self; 5] = [Self::Ipv4, Self::Ipv6, Self::Onion, Self::I2p, Self::Cjdns];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
            Self::Onion => "onion",
            Self::I2p => "i2p",
            Self::Cjdns => "cjdns",
        }
    }
}

#[derive(Clone, Debug)]
pub struct Reach {
    /// `-onlynet`, if it is given.
    only: Option<Vec<Network>>,
    /// `-cjdnsreachable`.
    has_cjdns: bool,
    /// `-dns`.
    pub looks_up_names: bool,
    /// `-proxy`: the SOCKS5 proxy for names and public addresses.
    pub proxy: Option<SocketAddr>,
    /// `-onion`, or else `-proxy`: the SOCKS5 proxy for `.onion` names.
    pub onion_proxy: Option<SocketAddr>,
    /// `-proxyrandomize`: each connection logs in to the proxy afresh, so Tor gives it its own circuit.
    pub isolates_streams: bool,
    /// `-timeout`.
    pub dial_timeout: Duration,
}

impl Default for Reach {
    fn default() -> Self {
        Self {
            only: None,
            has_cjdns: false,
            looks_up_names: true,
            proxy: None,
            onion_proxy: None,
            isolates_streams: true,
            dial_timeout: Duration::from_secs(5),
        }
    }
}

impl Reach {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let default = Self::default();
        // A misspelt network allows nothing, since the user has meant to forbid the others.
        let only = (!settings.list("onlynet").is_empty()).then(|| {
            let expected = "ipv4, ipv6, onion, i2p or cjdns";
            each(settings, "onlynet", expected, |text| {
                (Network::ALL.into_iter()).find(|it| it.name().eq_ignore_ascii_case(text))
            })
        });
        let read_proxy = |name| {
            settings.read(name, "an IP address and a port", |text| match text {
                "" | "0" => Some(None),
                _ => Endpoint::parse(text, TOR_PORT)?.numeric().map(Some),
            })
        };
        // To pass over a faulty `-proxy` would send directly what was meant to go through it.
        let proxy = read_proxy("proxy")?.flatten();
        let onion_proxy = settings.lenient(|_| read_proxy("onion"));
        let millis = number(settings, "timeout").filter(|millis| *millis > 0);
        Ok(Self {
            only,
            has_cjdns: settings
                .lenient_switch("cjdnsreachable")
                .unwrap_or(default.has_cjdns),
            looks_up_names: (settings.lenient_switch("dns"))
                .unwrap_or(settings.get("dns").is_none()),
            proxy,
            onion_proxy: onion_proxy.unwrap_or(proxy),
            isolates_streams: settings
                .lenient_switch("proxyrandomize")
                .unwrap_or(default.isolates_streams),
            dial_timeout: millis.map_or(default.dial_timeout, Duration::from_millis),
        })
    }

    /// The proxy for the addresses of `network`.
    pub fn proxy_of(&self, network: Network) -> Option<SocketAddr> {
        match network {
            Network::Onion => self.onion_proxy,
            Network::I2p => None,
            Network::Ipv4 | Network::Ipv6 | Network::Cjdns => self.proxy,
        }
    }

    /// The proxy for a host outside Tor. As in Bitcoin Core, a private address is dialled directly.
    pub fn proxy_for(&self, endpoint: &Endpoint) -> Option<SocketAddr> {
        let is_public = |host| is_routable(host) || self.network_of(host) == Network::Cjdns;
        (self.proxy).filter(|_| endpoint.literal().is_none_or(|at| is_public(at.ip())))
    }

    pub fn network_of(&self, host: IpAddr) -> Network {
        match host.to_canonical() {
            IpAddr::V4(_) => Network::Ipv4,
            IpAddr::V6(host) if self.has_cjdns && host.octets()[0] == 0xfc => Network::Cjdns,
            IpAddr::V6(_) => Network::Ipv6,
        }
    }

    /// Whether the node may dial into `network` of its own accord.
    pub fn allows(&self, network: Network) -> bool {
        let has_way = match network {
            Network::Ipv4 | Network::Ipv6 => true,
            Network::Onion => self.onion_proxy.is_some(),
            Network::I2p => false,
            Network::Cjdns => self.has_cjdns,
        };
        has_way && (self.only.as_ref()).is_none_or(|only| only.contains(&network))
    }
}
