//! New sockets, and the ports of servers that make newcomers wait when they are full.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tracing::warn;

/// Connections that wait here cost no file descriptor. The system may allow fewer.
const BACKLOG: u32 = 4096;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// A new socket of the family that `address` has.
pub fn socket_for(address: SocketAddr) -> io::Result<TcpSocket> {
    match address {
        SocketAddr::V4(_) => TcpSocket::new_v4(),
        SocketAddr::V6(_) => TcpSocket::new_v6(),
    }
}

pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket_for(address)?;
    socket.set_reuseaddr(true)?;
    // Connections inherit it, so that those of a host that has vanished end at last.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Tries `accept` until it works. It fails while the process or the system is out of descriptors.
pub async fn keep_accepting<T, F>(whom: &str, accept: impl Fn() -> F) -> T
where
    F: Future<Output = io::Result<T>>,
{
    let mut has_warned = false;
    loop {
        match accept().await {
            Ok(connection) => return connection,
            Err(cause) if !has_warned => warn!("Cannot accept {whom}: {cause}"),
            Err(_) => {}
        }
        has_warned = true;
        tokio::time::sleep(ACCEPT_PAUSE).await;
    }
}
