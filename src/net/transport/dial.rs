//! Opening a socket to `host[:port]`, by the ways that the user allows.

use std::collections::HashSet;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::{canonical, socks};
use crate::base::sockets::socket_for;
use crate::config::{DEFAULT_PEER_PORT, Endpoint, Reach};
use crate::net::limits;
use crate::net::logic::Link;

/// The far end of a connection that the node has made.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Destination {
    Address(SocketAddr),
    /// A name that only a proxy has looked up.
    Name(String, u16),
}

type Claims = Arc<Mutex<HashSet<Destination>>>;

/// While it lasts, its destination is not dialled again under any name.
pub struct Claim(Destination, Claims);

impl Claim {
    /// Puts the peer's own address in the place of a proxy's.
    pub fn locate(&self, link: &mut Link) {
        match self.0 {
            Destination::Address(address) => link.address = address,
            Destination::Name(..) => link.hide_address(),
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.1.lock().remove(&self.0);
    }
}

pub struct Connector {
    reach: Reach,
    claims: Claims,
}

impl Connector {
    pub fn new(reach: Reach) -> Self {
        let claims = Claims::default();
        Self { reach, claims }
    }

    pub async fn connect(&self, target: &str) -> io::Result<(TcpStream, Claim)> {
        let mut endpoint = Endpoint::parse(target, DEFAULT_PEER_PORT)
            .ok_or_else(|| io::Error::other("that is not a host, with or without a port"))?;
        endpoint.host.make_ascii_lowercase();
        // These names must never reach a name server.
        let proxy = match endpoint.top_domain() {
            "onion" => Some(
                (self.reach.onion_proxy)
                    .ok_or_else(|| io::Error::other("an onion address needs -onion"))?,
            ),
            "i2p" => return Err(io::Error::other("this node cannot reach I2P")),
            _ => self.reach.proxy_for(&endpoint),
        };
        if let Some(proxy) = proxy {
            return self.connect_through(proxy, endpoint).await;
        }
        let addresses = self.resolve(endpoint).await?;
        let is_claimed = |at: &SocketAddr| {
            self.claims
                .lock()
                .contains(&Destination::Address(canonical(*at)))
        };
        if addresses.iter().any(is_claimed) {
            return Err(already_connected());
        }
        let mut failure = io::Error::other("the name has no address");
        for address in addresses {
            let claim = self.claim(Destination::Address(canonical(address)))?;
            match self.open(address).await {
                Ok(stream) => return Ok((stream, claim)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn connect_through(
        &self,
        proxy: SocketAddr,
        endpoint: Endpoint,
    ) -> io::Result<(TcpStream, Claim)> {
        let name = || Destination::Name(endpoint.host.clone(), endpoint.port);
        let claim = self.claim(endpoint.literal().map_or_else(name, Destination::Address))?;
        let mut stream = self.open(proxy).await?;
        socks::connect(&mut stream, &endpoint, self.reach.isolates_streams).await?;
        Ok((stream, claim))
    }

    async fn resolve(&self, endpoint: Endpoint) -> io::Result<Vec<SocketAddr>> {
        if let Some(address) = endpoint.literal() {
            return Ok(vec![address]);
        }
        if !self.reach.looks_up_names {
            return Err(io::Error::other("-dns=0 forbids looking up its name"));
        }
        // A look-up cannot be cancelled, and the runtime would wait for one of its own at shutdown.
        let (sender, found) = oneshot::channel();
        std::thread::Builder::new()
            .name("net lookup".into())
            .spawn(move || {
                let _ = sender.send((endpoint.host, endpoint.port).to_socket_addrs());
            })?;
        Ok(found.await.map_err(io::Error::other)??.collect())
    }

    fn claim(&self, destination: Destination) -> io::Result<Claim> {
        let is_new = self.claims.lock().insert(destination.clone());
        (is_new.then(|| Claim(destination, Arc::clone(&self.claims)))).ok_or_else(already_connected)
    }

    async fn open(&self, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = socket_for(address)?;
        // `onetry` and `-connect` have no limit of their own, and must leave the chain its files.
        let is_extra = self.claims.lock().len() > limits::AUTOMATIC_PEERS + limits::ADDED_PEERS;
        if is_extra && is_among_the_last(&socket) {
            return Err(io::Error::other("too few file descriptors are left"));
        }
        timeout(self.reach.dial_timeout, socket.connect(address)).await?
    }
}

fn already_connected() -> io::Error {
    io::Error::other("it is connected already")
}

/// Whether three quarters of the descriptors are in use. A new one is always the lowest that is free.
fn is_among_the_last(socket: &TcpSocket) -> bool {
    let limit = getrlimit(Resource::Nofile).current;
    limit.is_some_and(|limit| u64::from(socket.as_raw_fd().unsigned_abs()) >= limit / 4 * 3)
}
