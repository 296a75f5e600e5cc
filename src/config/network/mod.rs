//! The settings for peers.

mod permissions;
mod reach;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use bitcoin::Work;
use secureprune_bitcoin::message::MAX_USER_AGENT;

pub use super::address::{Endpoint, is_routable};
pub use permissions::{Permissions, Whitelist};
pub use reach::{Network, Reach};

use super::error::{ConfigError, Origin};
use super::flags::Flag;
use super::settings::Settings;

pub const DEFAULT_PEER_PORT: u16 = 18444;
const AN_ADDRESS: &str = "an IP address, with or without a port";

/// The flags of the peer-to-peer network.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("listen", "Accept peers (default: on, unless -connect or -proxy comes without -port or -bind)"),
    ("port=<port>", "The port for peers (default: 18444)"),
    ("bind=<address[:port]>", "Where to accept peers (default: 127.0.0.1); may repeat"),
    ("defaultbind=<address>", "Stands in for 127.0.0.1 there, and does not turn -listen on"),
    ("whitebind=<[permissions@]address:port>", "As -bind, with permissions for its peers; may repeat"),
    ("whitelist=<[permissions@]subnet>", "Permissions for the peers of a subnet; may repeat"),
    ("whitelistrelay", "Default permissions include relay (default: on, unless -blocksonly)"),
    ("whitelistforcerelay", "Default permissions include forcerelay (default: off)"),
    ("connect=<host[:port]>", "Use only these peers; 0 for no automatic peers; may repeat"),
    ("addnode=<host[:port]>", "Keep a connection to this peer, up to 8 at a time; may repeat"),
    ("seednode=<host[:port]>", "Ask this peer for addresses, and disconnect; may repeat"),
    ("onlynet=<network>", "Choose peers only in ipv4, ipv6 or cjdns; may repeat"),
    ("cjdnsreachable", "Treat fc00::/8 as the network cjdns (default: off)"),
    ("proxy=<address[:port]>", "The SOCKS5 proxy through which to dial names and public addresses"),
    ("onion=<address[:port]>", "The one for .onion names (default: -proxy)"),
    ("proxyrandomize", "Give a proxy a new login for each connection (default: on)"),
    ("v2transport", "Encrypt connections with the peers that can (BIP324; default: on)"),
    ("dns", "Look up the names of peers (default: on)"),
    ("externalip=<address[:port]>", "A public address to advertise; may repeat"),
    ("discover", "Advertise the address of our own socket (default: on, unless -externalip or -proxy)"),
    ("maxconnections=<n>", "The most automatic and inbound peers (default: 125)"),
    ("timeout=<ms>", "How long a dial may take (default: 5000)"),
    ("peertimeout=<seconds>", "How long a handshake may take (default: 30 times -peerpatience)"),
    ("blocksonly", "Take no transactions from peers (default: off)"),
    ("maxorphantx=<n>", "The most transactions that wait for a parent (default: 500)"),
    ("feefilter", "Tell peers the least fee rate that the mempool takes (default: on)"),
    ("blockreconstructionextratxn=<n>", "Refused and replaced transactions kept for compact blocks (default: 100)"),
    ("maxuploadtarget=<MiB>", "Stop serving old blocks near this many a day (default: 0, no limit)"),
    ("maxreceivebuffer=<kB>", "The most to read ahead from a peer (default: 4100)"),
    ("maxsendbuffer=<kB>", "Unread answers at which a peer gets no more (default: 524)"),
    ("minimumchainwork=<hex>", "Neither fetch nor offer a chain with less work (default: 0)"),
    ("logips", "Name peers' addresses in the log (default: on)"),
    ("capturemessages", "Write every peer message to message_capture/ (default: off)"),
    ("networkactive", "Start with networking on (default: on)"),
    ("bantime=<seconds>", "The default length of a ban (default: 86400)"),
    ("uacomment=<text>", "A comment in the user agent; may repeat"),
    ("peerbloomfilters", "Serve BIP37 bloom filters; 0 also drops peers that ask for the mempool (default: neither)"),
    ("peercoinproofs", "Make coin proofs for peers (default: off)"),
    ("peerpatience=<ms>", "How long a peer may take before another is asked (default: 2000)"),
    ("maxbareheaders=<n>", "The most headers ahead of the validated blocks (default: 500000)"),
];

#[derive(Clone, Debug)]
pub struct NetConfig {
    /// Where to accept peers; empty for `-listen=0`.
    pub binds: Vec<SocketAddr>,
    /// Those of them that only Tor connects to.
    pub onion_binds: Vec<SocketAddr>,
    pub whitelist: Whitelist,
    /// False after any `-connect`: addresses learnt from peers are not dialled.
    pub automatic_peers: bool,
    /// `-connect`, each `host[:port]`.
    pub connect: Vec<String>,
    /// `-addnode`, each `host[:port]`.
    pub add_nodes: Vec<String>,
    /// `-seednode`, each `host[:port]`.
    pub seed_nodes: Vec<String>,
    pub reach: Reach,
    /// `-externalip`.
    pub external: Vec<SocketAddr>,
    pub discover: bool,
    pub v2_transport: bool,
    pub max_connections: usize,
    /// `-peertimeout`.
    pub handshake_timeout: Option<Duration>,
    pub blocks_only: bool,
    pub max_orphans: usize,
    pub fee_filter: bool,
    /// `-blockreconstructionextratxn`.
    pub extra_transactions: usize,
    /// Bytes a day; 0 for no limit.
    pub upload_target: u64,
    /// In bytes, for each peer. Neither is 0.
    pub receive_buffer: u32,
    pub send_buffer: u32,
    pub minimum_chain_work: Work,
    pub log_addresses: bool,
    pub capture_messages: bool,
    pub active: bool,
    /// In seconds.
    pub ban_time: u64,
    pub user_agent_comments: Vec<String>,
    /// `-peerbloomfilters`, if it is given.
    pub bloom_filters: Option<bool>,
    pub peer_coin_proofs: bool,
    /// `-peerpatience`: how long a peer may take to answer. The other timeouts are multiples of it.
    pub peer_timeout: Duration,
    /// The most headers to keep ahead of the validated blocks.
    pub max_bare_headers: u32,
}

/// The default of each flag, but that it listens nowhere.
impl Default for NetConfig {
    fn default() -> Self {
        Self {
            binds: Vec::new(),
            onion_binds: Vec::new(),
            whitelist: Whitelist::default(),
            automatic_peers: true,
            connect: Vec::new(),
            add_nodes: Vec::new(),
            seed_nodes: Vec::new(),
            reach: Reach::default(),
            external: Vec::new(),
            discover: true,
            v2_transport: true,
            max_connections: 125,
            handshake_timeout: None,
            blocks_only: false,
            max_orphans: 500,
            fee_filter: true,
            extra_transactions: 100,
            upload_target: 0,
            receive_buffer: 4_100_000,
            send_buffer: 512 * 1_024,
            minimum_chain_work: Work::from_be_bytes([0; 32]),
            log_addresses: true,
            capture_messages: false,
            active: true,
            ban_time: 86_400,
            user_agent_comments: Vec::new(),
            bloom_filters: None,
            peer_coin_proofs: false,
            peer_timeout: Duration::from_secs(2),
            max_bare_headers: 500_000,
        }
    }
}

impl NetConfig {
    /// In the form of BIP14. Comments that are too long together are cut.
    pub fn user_agent(&self) -> String {
        let mut agent = whole_user_agent(&self.user_agent_comments);
        if agent.len() > MAX_USER_AGENT {
            // The comments are ASCII.
            agent.replace_range(MAX_USER_AGENT - 2.., ")/");
        }
        agent
    }

    pub(super) fn read(settings: &Settings) -> Result<Self, ConfigError> {
        let default = Self::default();
        let max_connections = settings.number("maxconnections")?;
        let automatic_peers = settings.get("connect").is_none();
        let port = settings.port("port")?;
        let at_port = port.unwrap_or(DEFAULT_PEER_PORT);
        let (mut binds, onion_binds) = read_binds(settings, at_port)?;
        let default_bind = settings.read("defaultbind", "an IP address", |it| it.parse().ok())?;
        let default_bind = default_bind.unwrap_or(IpAddr::V4(Ipv4Addr::LOCALHOST));
        let reach = Reach::read(settings)?;
        let is_direct = reach.proxy.is_none();
        let implied = automatic_peers && is_direct && max_connections != Some(0)
            || port.is_some()
            || !binds.is_empty();
        match (
            settings.switch("listen")?.unwrap_or(implied),
            binds.is_empty(),
        ) {
            (true, true) => binds.push((default_bind, at_port).into()),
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
        let blocks_only = settings
            .lenient_switch("blocksonly")
            .unwrap_or(default.blocks_only);
        let own_port = binds.first().map_or(at_port, SocketAddr::port);
        let external = each(settings, "externalip", "a public IP address", |text| {
            let address = Endpoint::parse(text, own_port)?.literal();
            address.filter(|address| is_routable(address.ip()))
        });
        let buffer = |name| {
            let bytes = |kilobytes: u64| kilobytes.saturating_mul(1_000).clamp(1, 1 << 28) as u32;
            number(settings, name).map(bytes)
        };
        let upload_target = settings.lenient(|settings| {
            let expected = "a number of MiB, or one that ends in k, K, m, M, g, G, t or T";
            settings.read("maxuploadtarget", expected, byte_count)
        });
        let minimum_chain_work =
            settings.lenient(|it| it.read("minimumchainwork", "up to 64 hex digits", work));
        Ok(Self {
            binds,
            onion_binds,
            whitelist: Whitelist::read(settings, at_port, blocks_only),
            automatic_peers,
            connect: peers("connect"),
            add_nodes: peers("addnode"),
            seed_nodes: peers("seednode"),
            reach,
            external,
            discover: settings
                .lenient_switch("discover")
                .unwrap_or_else(|| is_direct && settings.list("externalip").is_empty()),
            v2_transport: settings
                .lenient_switch("v2transport")
                .unwrap_or(default.v2_transport),
            max_connections: max_connections.unwrap_or(default.max_connections),
            handshake_timeout: number(settings, "peertimeout")
                .filter(|seconds| *seconds > 0)
                .map(Duration::from_secs),
            blocks_only,
            max_orphans: number(settings, "maxorphantx").unwrap_or(default.max_orphans),
            fee_filter: (settings.lenient_switch("feefilter")).unwrap_or(default.fee_filter),
            extra_transactions: number(settings, "blockreconstructionextratxn")
                .unwrap_or(default.extra_transactions),
            upload_target: upload_target.unwrap_or(default.upload_target),
            receive_buffer: buffer("maxreceivebuffer").unwrap_or(default.receive_buffer),
            send_buffer: buffer("maxsendbuffer").unwrap_or(default.send_buffer),
            minimum_chain_work: minimum_chain_work.unwrap_or(default.minimum_chain_work),
            log_addresses: settings
                .lenient_switch("logips")
                .unwrap_or(default.log_addresses),
            capture_messages: settings
                .lenient_switch("capturemessages")
                .unwrap_or(default.capture_messages),
            active: settings.switch("networkactive")?.unwrap_or(default.active),
            ban_time: settings.number("bantime")?.unwrap_or(default.ban_time),
            user_agent_comments: read_comments(settings)?,
            bloom_filters: settings.lenient_switch("peerbloomfilters"),
            peer_timeout: peer_timeout.map_or(default.peer_timeout, Duration::from_millis),
            max_bare_headers: max_bare_headers.unwrap_or(default.max_bare_headers),
            peer_coin_proofs: settings.switch("peercoinproofs")?.unwrap_or(false),
        })
    }
}

/// The addresses of `-bind` and `-whitebind`, each once, and those of them that are for Tor.
fn read_binds(
    settings: &Settings,
    port: u16,
) -> Result<(Vec<SocketAddr>, Vec<SocketAddr>), ConfigError> {
    let plain = settings.read_all("bind", AN_ADDRESS, |text| {
        let (endpoint, is_for_tor) = match text.strip_suffix("=onion") {
            Some(text) => (Endpoint::parse(text, port.checked_add(1)?)?, true),
            None => (Endpoint::parse(text, port)?, false),
        };
        Some((endpoint.numeric()?, is_for_tor))
    })?;
    let white = settings.read_all("whitebind", AN_ADDRESS, |text| {
        let endpoint = Endpoint::parse(text.rsplit('@').next()?, port)?;
        Some((endpoint.numeric()?, false))
    })?;
    let (mut binds, mut for_tor) = (Vec::new(), Vec::new());
    for (address, is_for_tor) in plain.into_iter().chain(white) {
        if !binds.contains(&address) {
            binds.push(address);
            for_tor.extend(is_for_tor.then_some(address));
        }
    }
    Ok((binds, for_tor))
}

fn whole_user_agent(comments: &[String]) -> String {
    let version = env!("CARGO_PKG_VERSION");
    match comments.join("; ") {
        comments if comments.is_empty() => format!("/securePrune:{version}/"),
        comments => format!("/securePrune:{version}({comments})/"),
    }
}

/// Those of `-uacomment`. Each must fit in the user agent.
fn read_comments(settings: &Settings) -> Result<Vec<String>, ConfigError> {
    let comments = settings.strings("uacomment");
    let is_safe = |c: char| c.is_ascii_alphanumeric() || " .,;-_?@".contains(c);
    for (comment, setting) in comments.iter().zip(settings.list("uacomment")) {
        // On the command line these are Core's errors to the letter.
        let refuse = |why: String| match &setting.origin {
            Origin::CommandLine => Err(ConfigError::Refused(why)),
            origin => Err(ConfigError::Refused(format!("{why} It is {origin}."))),
        };
        if !comment.chars().all(is_safe) {
            return refuse(format!(
                "User Agent comment ({comment}) contains unsafe characters."
            ));
        }
        if whole_user_agent(std::slice::from_ref(comment)).len() > MAX_USER_AGENT {
            return refuse(format!(
                "Total length of network version string ({}) exceeds maximum length \
                 ({MAX_USER_AGENT}). Reduce the number or size of uacomments.",
                whole_user_agent(&comments).len()
            ));
        }
    }
    Ok(comments)
}

/// A number, unless the value is none.
fn number<T: FromStr>(settings: &Settings, name: &str) -> Option<T> {
    settings.lenient(|settings| settings.number(name))
}

/// Those values of a repeating flag that `read` understands. The others are noted.
fn each<T>(
    settings: &Settings,
    name: &str,
    expected: &str,
    read: impl Fn(&str) -> Option<T>,
) -> Vec<T> {
    let values = settings.list(name).into_iter().filter_map(|setting| {
        let value = read(setting.text()).ok_or_else(|| setting.invalid(expected));
        settings.lenient(|_| value.map(Some))
    });
    values.collect()
}

/// A small letter is a power of 1,000, and a capital one of 1,024. The default is `M`.
fn byte_count(text: &str) -> Option<u64> {
    let units = (1..).zip(["k", "m", "g", "t"]).flat_map(|(power, small)| {
        [
            (small.to_owned(), 1_000_u64.pow(power)),
            (small.to_uppercase(), 1_024_u64.pow(power)),
        ]
    });
    let mut readings = units.filter_map(|(unit, size)| Some((text.strip_suffix(&unit)?, size)));
    let (digits, size) = readings.next().unwrap_or((text, 1 << 20));
    digits.parse::<u64>().ok()?.checked_mul(size)
}

fn work(text: &str) -> Option<Work> {
    let digits = format!("{:0>64}", text.strip_prefix("0x").unwrap_or(text));
    let bytes = bitcoin::hex::FromHex::from_hex(&digits).ok()?;
    Some(Work::from_be_bytes(bytes))
}
