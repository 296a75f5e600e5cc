//! The settings of the JSON-RPC server.

mod whitelist;

use std::path::PathBuf;
use std::time::Duration;

use bitcoin::hashes::{Hash, Hmac, sha256};
use ipnet::IpNet;

use self::whitelist::RpcWhitelist;
use super::address::{A_HOST, Endpoint, subnet};
use super::error::ConfigError;
use super::flags::Flag;
use super::settings::Settings;

pub const DEFAULT_RPC_PORT: u16 = 18443;
/// With neither `-rpcthreads` nor `-rpcworkqueue`, no request waits for another.
const UNQUEUED_THREADS: usize = 1024;
/// Core's defaults, for when only one of the two is given.
const DEFAULT_THREADS: usize = 16;
const DEFAULT_WORK_QUEUE: usize = 64;
/// Higher values of either flag count as this.
const MAX_REQUESTS: i64 = 4096;
const DEFAULT_TIMEOUT_SECONDS: i64 = 30;

/// The flags of the JSON-RPC server.
#[rustfmt::skip]
pub(super) const FLAGS: &[Flag] = &[
    ("server", "Serve JSON-RPC (default: on)"),
    ("rest", "Serve REST on the same port, with no login (default: off)"),
    ("rpcport=<port>", "The port for JSON-RPC (default: 18443)"),
    ("rpcbind=<address[:port]>", "Where to serve JSON-RPC; needs -rpcallowip; may repeat"),
    ("rpcallowip=<subnet>", "Who may call, besides loopback; may repeat"),
    ("rpcuser=<name>", "The user name that goes with -rpcpassword"),
    ("rpcpassword=<password>", "A password, in place of the cookie"),
    ("rpcauth=<user:salt$hash>", "A further user, with a hashed password; may repeat"),
    ("rpcwhitelist=<user:method,...>", "The only methods that a user may call; several lists intersect"),
    ("rpcwhitelistdefault", "A user with no such list may call nothing (default: on if any has one)"),
    ("rpccookiefile=<file>", "Where to write the cookie (default: .cookie)"),
    ("rpccookieperms=<who>", "Who can read the cookie: owner (default), group or all"),
    ("rpcservertimeout=<seconds>", "Close a connection that is idle or stuck (default: 30; 0: never)"),
    ("rpcthreads=<n>", "Requests that run at once (default: 1024, or 16 with -rpcworkqueue)"),
    ("rpcworkqueue=<n>", "Requests that may wait for a thread (default: 0, or 64 with -rpcthreads)"),
    ("deprecatedrpc=warnings", "Give the warnings field as one string, as Core did before 28.0"),
];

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
    pub enabled: bool,
    pub rest: bool,
    pub port: u16,
    /// Empty for loopback at `port`.
    pub binds: Vec<Endpoint>,
    /// Who may call besides loopback.
    pub allowed: Vec<IpNet>,
    pub login: Login,
    /// The cookie file's permission bits.
    pub cookie_mode: u32,
    pub users: Vec<HashedUser>,
    pub whitelist: RpcWhitelist,
    /// How long a connection may move no byte, unless its call is running.
    pub timeout: Option<Duration>,
    pub threads: usize,
    pub work_queue: usize,
    /// `-deprecatedrpc=warnings`.
    pub one_warning: bool,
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
        let integer =
            |name| settings.lenient(|s| s.read(name, "a whole number", |t| t.parse().ok()));
        let count = |name| integer(name).map(|n: i64| n.clamp(1, MAX_REQUESTS) as usize);
        let (threads, work_queue) = match (count("rpcthreads"), count("rpcworkqueue")) {
            (None, None) => (UNQUEUED_THREADS, 0),
            (threads, depth) => (
                threads.unwrap_or(DEFAULT_THREADS),
                depth.unwrap_or(DEFAULT_WORK_QUEUE),
            ),
        };
        let seconds = integer("rpcservertimeout").unwrap_or(DEFAULT_TIMEOUT_SECONDS);
        Ok(Self {
            enabled: settings.lenient_switch("server").unwrap_or(true),
            rest: settings.lenient_switch("rest").unwrap_or(false),
            port,
            binds,
            allowed,
            login: Login::read(settings),
            cookie_mode: cookie_mode.unwrap_or(0o600),
            users: settings.read_all("rpcauth", "user:salt$hash", HashedUser::parse)?,
            whitelist: RpcWhitelist::read(settings)?,
            timeout: (seconds > 0).then(|| Duration::from_secs(seconds.unsigned_abs())),
            threads,
            work_queue,
            one_warning: (settings.strings("deprecatedrpc").iter()).any(|name| name == "warnings"),
        })
    }
}
