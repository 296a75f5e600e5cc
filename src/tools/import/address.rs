//! Where Bitcoin Core listens, as a URL or a line of its log says.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};

/// Core's RPC port on regtest.
const CORE_RPC_PORT: u16 = 18_443;

pub struct Url {
    pub host: String,
    pub port: u16,
    /// A user name and a password.
    pub login: Option<(String, String)>,
}

impl FromStr for Url {
    type Err = anyhow::Error;

    /// No error repeats the URL, which may hold a password.
    fn from_str(url: &str) -> Result<Self> {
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
        let login = credentials.map(|(user, password)| (unescape(user), unescape(password)));
        Ok(Self { host, port, login })
    }
}

pub fn split_address(address: &str) -> Result<(String, u16)> {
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

/// The address in a line of `debug.log` that reports one.
pub fn binding(line: &str) -> Option<SocketAddr> {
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
        let Url { host, port, login } = url.parse().unwrap();
        let auth = login.map(|(user, password)| format!("{user} {password}"));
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
            let error = Url::from_str(url).err().unwrap();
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
