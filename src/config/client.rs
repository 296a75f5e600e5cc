//! How `secureprune rpc` finds a node: bitcoin-cli's flags, over the node's own configuration.

use std::ffi::OsString;
use std::time::Duration;

use super::error::ConfigError;
use super::network::{DEFAULT_RPC_PORT, Login};
use super::settings::Settings;

const FLAGS: [&str; 17] = [
    "regtest",
    "chain",
    "testnet",
    "testnet4",
    "signet",
    "datadir",
    "conf",
    "named",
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
    /// How long to wait for the node to come up.
    pub wait: Duration,
    /// How long to wait for an answer.
    pub timeout: Option<Duration>,
}

impl ClientConfig {
    pub fn load(args: &[OsString]) -> Result<Self, ConfigError> {
        let mut settings = Settings::from_args(args, &FLAGS)?;
        settings.read_files()?;
        super::selects_regtest(&settings)?;

        let target = settings.string("rpcconnect").unwrap_or("127.0.0.1");
        let (host, own_port) = match target.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                (host.to_owned(), Some(port.to_owned()))
            }
            Some(_) if !target.starts_with('[') => (format!("[{target}]"), None),
            _ => (target.to_owned(), None),
        };
        let port = settings
            .port("rpcport")?
            .map(|port| port.to_string())
            .or(own_port);
        let seconds = |name, default: u32| {
            let count = settings.number(name)?.unwrap_or(default);
            Ok::<_, ConfigError>((count != 0).then(|| Duration::from_secs(count.into())))
        };
        Ok(Self {
            address: format!("{host}:{}", port.unwrap_or(DEFAULT_RPC_PORT.to_string())),
            login: Login::read(&settings),
            wallet: settings.string("rpcwallet").map(Into::into),
            named: settings.switch("named")?.unwrap_or(false),
            wait: match settings.switch("rpcwait")? {
                Some(true) => seconds("rpcwaittimeout", 0)?.unwrap_or(Duration::MAX),
                _ => Duration::ZERO,
            },
            timeout: seconds("rpcclienttimeout", 900)?,
        })
    }
}
