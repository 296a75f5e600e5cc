//! The sockets on which subscribers connect.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener, lookup_host};

use crate::base::sockets;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixSocket),
}

impl Listener {
    /// `endpoint` is `tcp://host:port` or `ipc://path`.
    pub async fn bind(endpoint: &str) -> io::Result<Self> {
        if let Some(path) = endpoint.strip_prefix("ipc://") {
            return UnixSocket::bind(path).map(Self::Unix);
        }
        let invalid = || io::Error::other("expected tcp://address:port");
        let (host, port) = (endpoint.strip_prefix("tcp://"))
            .and_then(|address| address.rsplit_once(':'))
            .ok_or_else(invalid)?;
        let port: u16 = port.parse().map_err(|_| invalid())?;
        let host = match host {
            "*" => "0.0.0.0",
            host => host.trim_start_matches('[').trim_end_matches(']'),
        };
        let mut outcome = Err(invalid());
        // libzmq's clients take a name for its IPv4 address, unless they are told otherwise.
        let mut addresses: Vec<_> = lookup_host((host, port)).await?.collect();
        addresses.sort_by_key(|address| address.is_ipv6());
        for address in addresses {
            outcome = sockets::listen(address);
            if !matches!(&outcome, Err(cause) if cause.kind() != io::ErrorKind::AddrInUse) {
                break;
            }
        }
        outcome.map(Self::Tcp)
    }

    pub async fn accept(&self) -> io::Result<Box<dyn Stream>> {
        Ok(match self {
            Self::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                // Without this a message may wait for an acknowledgement; it is slower, not wrong.
                let _ = stream.set_nodelay(true);
                Box::new(stream)
            }
            Self::Unix(socket) => Box::new(socket.listener.accept().await?.0),
        })
    }
}

/// A listening Unix socket. Its file, if it has one, is removed with it.
pub struct UnixSocket {
    pub listener: UnixListener,
    file: Option<PathBuf>,
}

impl UnixSocket {
    /// As in libzmq, `@name` is in Linux's abstract namespace.
    pub fn bind(path: &str) -> io::Result<Self> {
        if let Some(name) = path.strip_prefix('@').filter(|_| cfg!(target_os = "linux")) {
            return Ok(Self {
                listener: UnixListener::bind(format!("\0{name}"))?,
                file: None,
            });
        }
        remove_stale_socket(Path::new(path));
        Ok(Self {
            listener: UnixListener::bind(path)?,
            file: Some(path.into()),
        })
    }
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        if let Some(file) = &self.file {
            // The next start removes it otherwise.
            let _ = std::fs::remove_file(file);
        }
    }
}

/// A node that was killed leaves its socket file behind, and that would refuse the next one.
fn remove_stale_socket(path: &Path) {
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        // If this fails, so does the bind, which names the cause.
        let _ = std::fs::remove_file(path);
    }
}
