//! Hosts, ports and subnets, as flags spell them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::IpNet;

pub const A_HOST: &str = "an IP address or a host name, with or without a port";

/// A port on a host that has not been looked up yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    pub fn loopback(port: u16) -> Self {
        let host = Ipv4Addr::LOCALHOST.to_string();
        Self { host, port }
    }

    /// Reads `host` or `host:port`. An IPv6 address needs brackets before a port.
    pub fn parse(text: &str, default_port: u16) -> Option<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                (host, port.parse().ok().filter(|&port| port != 0)?)
            }
            _ => (text, default_port),
        };
        let bracketed = host.strip_prefix('[').and_then(|h| h.strip_suffix(']'));
        let host = bracketed.unwrap_or(host).to_owned();
        let in_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let is_name = !host.is_empty() && host.chars().all(in_name);
        (is_name || host.parse::<Ipv6Addr>().is_ok()).then_some(Self { host, port })
    }

    /// The address, if the host is written as one. Not even `localhost` is.
    pub fn literal(&self) -> Option<SocketAddr> {
        let host: IpAddr = self.host.parse().ok()?;
        Some((host.to_canonical(), self.port).into())
    }

    /// What follows the last dot of the name, if it has one.
    pub fn top_domain(&self) -> &str {
        let last = self.host.trim_end_matches('.').rsplit_once('.');
        last.map_or("", |(_, domain)| domain)
    }

    /// The address, where it needs no look-up.
    pub fn numeric(&self) -> Option<SocketAddr> {
        let ip: IpAddr = match self.host.as_str() {
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            host => host.parse().ok()?,
        };
        Some((ip, self.port).into())
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.numeric() {
            Some(address) => address.fmt(f),
            None => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// Whether `host` is on the public internet, by Bitcoin Core's `IsRoutable`.
pub fn is_routable(host: IpAddr) -> bool {
    match host.to_canonical() {
        IpAddr::V4(host) => {
            let is_reserved = matches!(
                host.octets(),
                [0, ..] | [100, 64..=127, ..] | [198, 18..=19, ..]
            );
            !(is_reserved
                || host.is_loopback()
                || host.is_private()
                || host.is_link_local()
                || host.is_documentation()
                || host.is_broadcast())
        }
        IpAddr::V6(host) => {
            let is_reserved = matches!(host.segments(), [0x2001, 0x10..=0x2f | 0xdb8, ..]);
            !(is_reserved
                || host.is_unspecified()
                || host.is_loopback()
                || host.is_unique_local()
                || host.is_unicast_link_local())
        }
    }
}

/// Reads an address, `address/bits` or `address/netmask`.
pub fn subnet(text: &str) -> Option<IpNet> {
    let Some((address, mask)) = text.split_once('/') else {
        return text.parse::<IpAddr>().ok().map(IpNet::from);
    };
    let address = address.parse().ok()?;
    let subnet = match mask.parse() {
        Ok(bits) => IpNet::new(address, bits),
        Err(_) => IpNet::with_netmask(address, mask.parse().ok()?),
    };
    subnet.ok().map(|subnet| subnet.trunc())
}
