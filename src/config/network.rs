//! The settings that open sockets: peers, JSON-RPC and ZMQ.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use bitcoin::hashes::{Hash, Hmac, sha256};
use ipnet::IpNet;

use super::address::{A_HOST, Endpoint, subnet};
use super::error::ConfigError;
use super::settings::Settings;

pub const DEFAULT_PEER_PORT: u16 = 18444;
pub const DEFAULT_RPC_PORT: u16 = 18443;
const AN_ADDRESS: &str = "an IP address, with or without a port";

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

/// One `-rpcauth` user: `hash` is the HMAC-SHA256 of the password, keyed with the salt's text.
#[derive(Clone, Debug)]
pub struct HashedUser {
    pub name: String,
    pub salt: String,
    pub hash: Hmac<sha256::Hash>,
}

impl HashedUser {
    fn parse(text: &str) -> Option<Self> {
        let (name, secret) = text.split_once(':')?;
        let (salt, hash) = secret.split_once('$')?;
        let hash = Hmac::from_byte_array(hex::FromHex::from_hex(hash).ok()?);
        Some(Self {
            name: name.into(),
            salt: salt.into(),
            hash,
        })
    }
}

/// How the node's own user proves who it is.
#[derive(Clone, Debug)]
pub enum Login {
    Password {
        user: String,
        password: String,
    },
    Cookie(PathBuf),
    /// `-norpccookiefile`: only `-rpcauth` users can call.
    Nobody,
}

impl Login {
    pub(super) fn read(settings: &Settings) -> Self {
        match settings
            .string("rpcpassword")
            .filter(|password| !password.is_empty())
        {
            Some(password) => Self::Password {
                user: settings.string("rpcuser").unwrap_or_default().into(),
                password: password.into(),
            },
            None => settings
                .file("rpccookiefile", ".cookie")
                .map_or(Self::Nobody, Self::Cookie),
        }
    }
}

#[derive(Clone, Debug)]
pub struct RpcConfig {
    pub port: u16,
    /// Empty for loopback at `port`.
    pub binds: Vec<Endpoint>,
    /// Who may call besides loopback.
    pub allowed: Vec<IpNet>,
    pub login: Login,
    /// The cookie file's permission bits.
    pub cookie_mode: u32,
    pub users: Vec<HashedUser>,
}

impl RpcConfig {
    pub(super) fn read(settings: &Settings, notes: &mut Vec<String>) -> Result<Self, ConfigError> {
        let port = settings.port("rpcport")?.unwrap_or(DEFAULT_RPC_PORT);
        let mut binds = settings.read_all("rpcbind", A_HOST, |t| Endpoint::parse(t, port))?;
        let a_subnet = "an address or subnet, such as 10.0.0.7, 10.0.0.0/24 or 10.0.0.0/255.0.0.0";
        let allowed = settings.read_all("rpcallowip", a_subnet, subnet)?;
        if allowed.is_empty() != binds.is_empty() {
            notes.push("RPC stays on loopback: -rpcbind and -rpcallowip work only together".into());
            binds.clear();
        }
        let cookie_mode =
            settings.read("rpccookieperms", "owner, group or all", |who| match who {
                "owner" => Some(0o600),
                "group" => Some(0o640),
                "all" => Some(0o644),
                _ => None,
            })?;
        Ok(Self {
            port,
            binds,
            allowed,
            login: Login::read(settings),
            cookie_mode: cookie_mode.unwrap_or(0o600),
            users: settings.read_all("rpcauth", "user:salt$hash", HashedUser::parse)?,
        })
    }
}

/// What a ZMQ endpoint can publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    HashBlock,
    HashTx,
    RawBlock,
    RawTx,
}

impl Topic {
    /// The messages that `zeromq` queues for an endpoint before it drops newer ones.
    pub const HIGH_WATER_MARK: usize = 100_000;

    pub fn name(self) -> &'static str {
        match self {
            Self::HashBlock => "hashblock",
            Self::HashTx => "hashtx",
            Self::RawBlock => "rawblock",
            Self::RawTx => "rawtx",
        }
    }

    /// Each topic that is asked for, with its endpoint as written.
    pub(super) fn read(settings: &Settings) -> Result<Vec<(Self, String)>, ConfigError> {
        let mut all = Vec::new();
        for topic in [Self::HashBlock, Self::HashTx, Self::RawBlock, Self::RawTx] {
            let flag = format!("zmqpub{}", topic.name());
            all.extend(
                settings.read_all(&flag, "tcp://address:port or ipc://path", |text| {
                    let text = text
                        .strip_prefix("unix:")
                        .map_or(text.into(), |p| format!("ipc://{p}"));
                    (text.starts_with("tcp://") || text.starts_with("ipc://"))
                        .then_some((topic, text))
                })?,
            );
        }
        Ok(all)
    }
}
