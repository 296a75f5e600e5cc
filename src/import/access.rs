//! Finding Bitcoin Core's RPC port and credentials.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use secureprune_regtest::{Auth, Rpc};

use crate::config::{ClientConfig, Login};

/// Core's RPC port on regtest.
const CORE_RPC_PORT: u16 = 18_443;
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

/// No error repeats the URL, which may hold a password.
fn from_url(url: &str) -> Result<Endpoint> {
    let (scheme, rest) = url.trim().split_once("://").unwrap_or(("http", url.trim()));
    ensure!(
        scheme.eq_ignore_ascii_case("http"),
        "Core's RPC speaks plain http:// only"
    );
    let (credentials, rest) = match rest.rsplit_once('@') {
        Some((credentials, rest)) => (credentials.split_once(':'), rest),
        None => (None, rest),
    };
    // A wallet's path makes no difference to the calls made here.
    let address = rest.split_once('/').map_or(rest, |(address, _)| address);
    let (host, port) = split_address(address)?;
    let auth =
        credentials.map(|(user, password)| Auth::Password(unescape(user), unescape(password)));
    Ok(Endpoint { host, port, auth })
}

fn split_address(address: &str) -> Result<(String, u16)> {
    let (host, port) = match address.rsplit_once(':') {
        Some((host, port)) if !address.ends_with(']') => (
            host,
            port.parse()
                .ok()
                .context("the URL's port is no number up to 65535")?,
        ),
        _ => (address, CORE_RPC_PORT),
    };
    ensure!(!host.is_empty(), "the URL names no host");
    Ok((host.to_owned(), port))
}

/// Undoes percent-encoding. A `%` that starts no escape stands for itself.
fn unescape(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.get(..2).map(hex::decode) {
            Some(Ok(byte)) => bytes.extend(byte.into_iter().chain(piece[2..].bytes())),
            _ => bytes.extend(b"%".iter().copied().chain(piece.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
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

fn binding(line: &str) -> Option<SocketAddr> {
    let (_, rest) = line.split_once("Binding RPC on address ")?;
    let (host, port) = rest.trim_end().split_once(" port ")?;
    let host = match host.parse().ok()? {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        host => host,
    };
    Some(SocketAddr::new(host, port.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(url: &str) -> (String, Option<String>) {
        let Endpoint { host, port, auth } = from_url(url).unwrap();
        let auth = auth.map(|auth| match auth {
            Auth::Password(user, password) => format!("{user} {password}"),
            _ => unreachable!(),
        });
        (format!("{host} {port}"), auth)
    }

    #[test]
    fn urls_are_read_in_their_usual_spellings() {
        assert_eq!(parsed("http://localhost"), ("localhost 18443".into(), None));
        assert_eq!(parsed("[::1]:7/wallet/w"), ("[::1] 7".into(), None));
        assert_eq!(parsed("http://[::1]/").0, "[::1] 18443");
        assert_eq!(
            parsed("http://u:p@s/s:w@h:1"),
            ("h 1".into(), Some("u p@s/s:w".into()))
        );
        assert_eq!(parsed("http://u:a%3Db%zz%@h").1, Some("u a=b%zz%".into()));
    }

    #[test]
    fn a_bad_url_is_refused_without_its_password() {
        for url in [
            "https://u:secret@h",
            "http://u:secret@h:99999",
            "http://u:secret@",
            "u:secret",
        ] {
            let error = from_url(url).err().unwrap();
            assert!(!format!("{error:#}").contains("secret"));
        }
    }

    #[test]
    fn the_log_tells_where_core_listens() {
        let line = "2025-01-01T00:00:00Z Binding RPC on address 0.0.0.0 port 20001\r";
        assert_eq!(binding(line), Some(([127, 0, 0, 1], 20_001).into()));
        assert_eq!(
            binding("Binding RPC on address ::1 port 20001 failed."),
            None
        );
    }
}
