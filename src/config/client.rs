//! How `secureprune rpc` finds a node: bitcoin-cli's flags, over the node's own configuration.

use std::ffi::{OsStr, OsString};
use std::time::Duration;

use super::address::{A_HOST, Endpoint};
use super::error::ConfigError;
use super::rpc::{DEFAULT_RPC_PORT, Login};
use super::settings::Settings;

pub(super) const FLAGS: [&str; 19] = [
    "regtest",
    "chain",
    "testnet",
    "testnet4",
    "signet",
    "datadir",
    "conf",
    "named",
    "generate",
    "getinfo",
    "rpcconnect",
    "rpcport",
    "rpcuser",
    "rpcpassword",
    "rpccookiefile",
    "rpcwallet",
    "rpcwait",
    "rpcwaittimeout",
    "rpcclienttimeout",
];

#[derive(Debug)]
pub struct ClientConfig {
    /// `host:port`.
    pub address: String,
    pub login: Login,
    pub wallet: Option<String>,
    /// Whether parameters are written `name=value`.
    pub named: bool,
    /// `-generate` and `-getinfo`, which stand in for a method.
    pub generate: bool,
    pub get_info: bool,
    /// How long to wait for the node to come up.
    pub wait: Duration,
    /// How long to wait for an answer.
    pub timeout: Option<Duration>,
}

impl ClientConfig {
    pub fn load(args: &[OsString]) -> Result<Self, ConfigError> {
        Self::load_over(args, OsStr::new(""))
    }

    /// For a node that has `defaults` as its `SECUREPRUNE_ARGS`.
    pub fn load_over(args: &[OsString], defaults: &OsStr) -> Result<Self, ConfigError> {
        let mut settings = Settings::from_args(args, &FLAGS)?;
        // Only the command line counts: an old `bitcoin.conf` may still have the miner's `generate`.
        let generate = settings.switch("generate")?.unwrap_or(false);
        let get_info = settings.switch("getinfo")?.unwrap_or(false);
        settings.add_defaults(defaults)?;
        settings.read_files()?;
        super::selects_regtest(&settings)?;

        let named = settings.read("rpcconnect", A_HOST, |t| {
            Endpoint::parse(t, DEFAULT_RPC_PORT)
        })?;
        let mut address = named.unwrap_or_else(|| Endpoint::loopback(DEFAULT_RPC_PORT));
        address.port = settings.port("rpcport")?.unwrap_or(address.port);
        let seconds = |name, default: u32| {
            let count = settings.number(name)?.unwrap_or(default);
            Ok::<_, ConfigError>((count != 0).then(|| Duration::from_secs(count.into())))
        };
        Ok(Self {
            address: address.to_string(),
            login: Login::read(&settings),
            wallet: settings.string("rpcwallet").map(Into::into),
            named: settings.switch("named")?.unwrap_or(false),
            generate,
            get_info,
            wait: match settings.switch("rpcwait")? {
                Some(true) => seconds("rpcwaittimeout", 0)?.unwrap_or(Duration::MAX),
                _ => Duration::ZERO,
            },
            timeout: seconds("rpcclienttimeout", 900)?,
        })
    }
}
