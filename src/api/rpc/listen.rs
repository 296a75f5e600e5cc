//! The sockets of the RPC server.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use tokio::net::{TcpListener, lookup_host};
use tracing::{info, warn};

use crate::base::sockets;
use crate::config::RpcConfig;

#[derive(Debug, thiserror::Error)]
#[error("Unable to bind the RPC server to {address} (-rpcport, -rpcbind): {cause}")]
pub struct BindError {
    address: String,
    cause: io::Error,
}

/// Binds each `-rpcbind`, or else loopback.
///
/// As in Core, an address that this machine lacks is skipped while another works. A port that
/// another program holds is always an error, since some callers would reach that program.
pub async fn open(config: &RpcConfig) -> Result<Vec<TcpListener>, BindError> {
    let (mut addresses, mut skipped) = resolve(config).await;
    // Wildcards first, the widest leading, because each takes in the addresses after it.
    addresses.sort_by_key(|at| match at.ip() {
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => 0,
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => 1,
        _ => 2,
    });
    let (mut listeners, mut held) = (Vec::new(), Vec::new());
    for address in addresses {
        let cause = match sockets::listen(address) {
            Ok(listener) => {
                info!("JSON-RPC listens on {address}");
                listeners.push(listener);
                held.push(address);
                continue;
            }
            Err(cause) => cause,
        };
        let failure = |cause| BindError {
            address: address.to_string(),
            cause,
        };
        if cause.kind() != io::ErrorKind::AddrInUse {
            skipped.push(failure(cause));
        } else if !held.iter().any(|&ours| covers(ours, address)) {
            return Err(failure(cause));
        }
    }
    if listeners.is_empty() && !skipped.is_empty() {
        return Err(skipped.remove(0));
    }
    // Many machines have no IPv6, which is worth no word unless it was asked for.
    if !config.binds.is_empty() {
        skipped.iter().for_each(|failure| warn!("{failure}"));
    }
    Ok(listeners)
}

/// The addresses to bind, and the names that stand for none.
async fn resolve(config: &RpcConfig) -> (Vec<SocketAddr>, Vec<BindError>) {
    let (mut addresses, mut unknown) = (Vec::new(), Vec::new());
    if config.binds.is_empty() {
        addresses.push((Ipv4Addr::LOCALHOST, config.port).into());
        addresses.push((Ipv6Addr::LOCALHOST, config.port).into());
    }
    for address in config.binds.iter().map(ToString::to_string) {
        match lookup_host(address.clone()).await {
            Ok(found) => addresses.extend(found),
            Err(cause) => unknown.push(BindError { address, cause }),
        }
    }
    (addresses, unknown)
}

/// Whether a socket bound to `ours` can be what keeps `other` from being bound.
fn covers(ours: SocketAddr, other: SocketAddr) -> bool {
    let takes_all = ours.ip().is_unspecified() && (ours.is_ipv6() || other.is_ipv4());
    ours == other || (takes_all && ours.port() == other.port())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_its_own_port() {
        for (ours, other, expected) in [
            ("0.0.0.0:1", "127.0.0.1:1", true),
            ("[::]:1", "0.0.0.0:1", true),
            ("127.0.0.1:1", "127.0.0.1:1", true),
            ("0.0.0.0:1", "127.0.0.1:2", false),
            ("0.0.0.0:1", "[::1]:1", false),
            ("127.0.0.1:1", "127.0.0.2:1", false),
        ] {
            let covered = covers(ours.parse().unwrap(), other.parse().unwrap());
            assert_eq!(covered, expected, "{ours} {other}");
        }
    }
}
