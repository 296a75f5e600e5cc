//! The settings for peers.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::address::Endpoint;
use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

pub const DEFAULT_PEER_PORT: u16 = 18444;
const AN_ADDRESS: &str = "an IP address, with or without a port";

/// The flags of the peer-to-peer network.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("listen", "Accept peers (default: on, unless -connect comes without -port or -bind)"),
    ("port=<port>", "The port for peers (default: 18444)"),
    ("bind=<address[:port]>", "Where to accept peers (default: 127.0.0.1); may repeat"),
    ("whitebind=<address:port>", "The same as -bind; permissions before an @ are not used"),
    ("connect=<host[:port]>", "Use only these peers; 0 for no automatic peers; may repeat"),
    ("addnode=<host[:port]>", "Keep a connection to this peer; may repeat"),
    ("maxconnections=<n>", "The most automatic and inbound peers (default: 125)"),
    ("networkactive", "Start with networking on (default: on)"),
    ("bantime=<seconds>", "The default length of a ban (default: 86400)"),
    ("uacomment=<text>", "A comment in the user agent; may repeat"),
    ("peercoinproofs", "Make coin proofs for peers (default: off)"),
    ("peerpatience=<ms>", "How long a peer may take before another is asked (default: 2000)"),
    ("maxbareheaders=<n>", "The most headers ahead of the validated blocks (default: 500000)"),
];

#[derive(Clone, Debug)]
pub struct NetConfig {
    /// Where to accept peers; empty for `-listen=0`.
    pub binds: Vec<SocketAddr>,
    /// False after any `-connect`: addresses learnt from peers are not dialled.
    pub automatic_peers: bool,
    /// `-connect`, each `host[:port]`.
    pub connect: Vec<String>,
    /// `-addnode`, each `host[:port]`.
    pub add_nodes: Vec<String>,
    pub max_connections: usize,
    pub active: bool,
    /// In seconds.
    pub ban_time: u64,
    pub user_agent_comments: Vec<String>,
    pub peer_coin_proofs: bool,
    /// `-peerpatience`: how long a peer may take to answer. The other timeouts are multiples of it.
    pub peer_timeout: Duration,
    /// The most headers to keep ahead of the validated blocks.
    pub max_bare_headers: u32,
}

impl NetConfig {
    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let automatic_peers = settings.get("connect").is_none();
        let port = settings.port("port")?;
        let at_port = port.unwrap_or(DEFAULT_PEER_PORT);
        let mut binds = read_binds(settings, at_port)?;
        let implied = automatic_peers || port.is_some() || !binds.is_empty();
        match (
            settings.switch("listen")?.unwrap_or(implied),
            binds.is_empty(),
        ) {
            (true, true) => binds.push((Ipv4Addr::LOCALHOST, at_port).into()),
            (false, false) => {
                return Err(ConfigError::Conflict(
                    "Cannot set -bind or -whitebind together with -listen=0",
                ));
            }
            _ => {}
        }
        let peers = |name| {
            let is_peer = |peer: &String| !matches!(peer.as_str(), "" | "0");
            settings.strings(name).into_iter().filter(is_peer).collect()
        };
        let peer_timeout = settings.read("peerpatience", "10 to 3600000 milliseconds", |text| {
            text.parse()
                .ok()
                .filter(|millis| (10..=3_600_000).contains(millis))
        })?;
        let max_bare_headers = settings.read("maxbareheaders", "at least 2000", |text| {
            text.parse().ok().filter(|&count| count >= 2000)
        })?;
        let safe = |c: char| c.is_ascii_alphanumeric() || " .,;-_?@".contains(c);
        Ok(Self {
            binds,
            automatic_peers,
            connect: peers("connect"),
            add_nodes: peers("addnode"),
            max_connections: settings.number("maxconnections")?.unwrap_or(125),
            active: settings.switch("networkactive")?.unwrap_or(true),
            ban_time: settings.number("bantime")?.unwrap_or(86_400),
            user_agent_comments: settings.read_all(
                "uacomment",
                "up to 64 letters, digits, spaces and .,;-_?@",
                |text| (text.len() <= 64 && text.chars().all(safe)).then(|| text.to_owned()),
            )?,
            peer_timeout: Duration::from_millis(peer_timeout.unwrap_or(2000)),
            max_bare_headers: max_bare_headers.unwrap_or(500_000),
            peer_coin_proofs: settings.switch("peercoinproofs")?.unwrap_or(false),
        })
    }
}

/// The addresses of `-bind` and `-whitebind`, each once.
fn read_binds(settings: &Settings, port: u16) -> Result<Vec<SocketAddr>, ConfigError> {
    let plain = settings.read_all("bind", AN_ADDRESS, |text| {
        match text.strip_suffix("=onion") {
            Some(for_tor) => Endpoint::parse(for_tor, port.checked_add(1)?)?.numeric(),
            None => Endpoint::parse(text, port)?.numeric(),
        }
    })?;
    let white = settings.read_all("whitebind", AN_ADDRESS, |text| {
        Endpoint::parse(text.rsplit('@').next()?, port)?.numeric()
    })?;
    let mut binds = Vec::new();
    for address in plain.into_iter().chain(white) {
        if !binds.contains(&address) {
            binds.push(address);
        }
    }
    Ok(binds)
}
