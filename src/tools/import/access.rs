//! Finding Bitcoin Core's RPC port and credentials.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use secureprune_regtest::{Auth, Rpc};

use super::address::{Url, binding, split_address};
use crate::config::{ClientConfig, Login};

/// Where a running node of each other chain keeps its cookie.
const OTHER_COOKIES: [(&str, &str); 4] = [
    ("main", ".cookie"),
    ("signet", "signet/.cookie"),
    ("testnet3", "testnet3/.cookie"),
    ("testnet4", "testnet4/.cookie"),
];

/// What the user said about reaching the source.
pub struct Access {
    /// A data directory or a URL.
    pub from: OsString,
    pub port: Option<u16>,
    pub password: Option<(String, String)>,
    pub cookie: Option<PathBuf>,
}

/// A node's address, and the credentials that were found with it.
struct Endpoint {
    host: String,
    port: u16,
    auth: Option<Auth>,
}

impl Access {
    /// A client for the source. Options win over what the URL or the directory says.
    pub fn client(self) -> Result<Rpc> {
        let given = self
            .password
            .map(|(user, password)| Auth::Password(user, password));
        let given = given.or(self.cookie.map(Auth::Cookie));
        let path = Path::new(&self.from);
        let endpoint = match self.from.to_str() {
            _ if path.is_dir() => from_directory(path, given.is_none())?,
            Some(url) if url.contains(':') => from_url(url)?,
            _ => bail!("{} is neither a directory nor a URL", path.display()),
        };
        let auth = given.or(endpoint.auth).context(
            "Core's RPC needs credentials: put user:password@ in the URL, give --rpccookiefile, \
             or give Core's data directory as --from",
        )?;
        let port = self.port.unwrap_or(endpoint.port);
        Ok(Rpc::new(format!("http://{}:{port}", endpoint.host), auth))
    }
}

fn from_url(url: &str) -> Result<Endpoint> {
    let Url { host, port, login } = url.parse()?;
    let auth = login.map(|(user, password)| Auth::Password(user, password));
    Ok(Endpoint { host, port, auth })
}

fn from_directory(path: &Path, needs_login: bool) -> Result<Endpoint> {
    let path = std::path::absolute(path)?;
    let datadir = match path.parent() {
        Some(parent) if path.ends_with("regtest") && !path.join("regtest").exists() => parent,
        _ => &path,
    };
    let config = ClientConfig::load(&super::regtest_flags(datadir))
        .with_context(|| format!("cannot use the settings in {}", datadir.display()))?;
    let auth = match config.login {
        Login::Password { user, password } => Some(Auth::Password(user, password)),
        Login::Cookie(file) if file.exists() => Some(Auth::Cookie(file)),
        _ if needs_login => bail!(missing_cookie(datadir)),
        _ => None,
    };
    let address = match logged_address(&datadir.join("regtest/debug.log")) {
        Some(address) => address.to_string(),
        None => config.address,
    };
    let (host, port) = split_address(&address)?;
    Ok(Endpoint { host, port, auth })
}

fn missing_cookie(datadir: &Path) -> String {
    let path = datadir.display();
    match OTHER_COOKIES
        .iter()
        .find(|(_, cookie)| datadir.join(cookie).exists())
    {
        Some((chain, _)) => {
            format!("the node in {path} is on {chain}; only regtest can be imported")
        }
        None => format!(
            "there is no regtest/.cookie in {path}: start `bitcoind -regtest` there, or give \
             --rpcuser and --rpcpassword if it runs with a password"
        ),
    }
}

/// Where Core last said that it listens. A port given on its command line is in no other file.
fn logged_address(log: &Path) -> Option<SocketAddr> {
    let lines = BufReader::new(File::open(log).ok()?)
        .split(b'\n')
        .map_while(Result::ok);
    lines
        .filter_map(|line| binding(str::from_utf8(&line).ok()?))
        .last()
}
