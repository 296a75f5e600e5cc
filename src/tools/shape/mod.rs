//! A slow link in user space: a relay that a node's peer traffic passes through, both ways.
//!
//! Peers connect to the relay's port, which leads to the node's own. The node dials through the
//! relay's SOCKS5 proxy. So any program with `-bind` and `-proxy` is shaped alike, with no privilege.

mod lane;
mod pacer;
mod socks;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use secureprune_regtest::Link;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::time::sleep;

use self::lane::Lane;
use crate::base::sockets::{keep_accepting, socket_for};

/// The kernel would otherwise take megabytes off a sender, who would not notice the slow link.
const RECEIVE_BUFFER: u32 = 128 * 1_024;
const BACKLOG: u32 = 1_024;

/// One node's link. All its connections share the bandwidth.
pub struct Relay {
    latency: Duration,
    from_node: Lane,
    to_node: Lane,
}

impl Relay {
    pub fn new(link: Link) -> Arc<Self> {
        let lane = || Lane::new(link.latency() / 2, link.bandwidth());
        Arc::new(Self {
            latency: link.latency(),
            from_node: lane(),
            to_node: lane(),
        })
    }

    /// Leads each peer that connects to `listener` on to `node`, for ever.
    pub async fn forward(self: Arc<Self>, listener: TcpListener, node: SocketAddr) {
        serve(listener, |peer| Arc::clone(&self).admit(peer, node)).await;
    }

    /// Acts as the node's proxy on `listener`, for ever.
    pub async fn proxy(self: Arc<Self>, listener: TcpListener) {
        serve(listener, |node| Arc::clone(&self).dial(node)).await;
    }

    async fn admit(self: Arc<Self>, peer: TcpStream, node: SocketAddr) -> io::Result<()> {
        self.shake_hands().await;
        self.carry(connect(node).await?, peer).await
    }

    async fn dial(self: Arc<Self>, mut node: TcpStream) -> io::Result<()> {
        let (host, port) = socks::read_request(&mut node).await?;
        self.shake_hands().await;
        let peer = connect_by_name(&host, port).await;
        socks::answer(&mut node, peer.is_ok()).await?;
        self.carry(node, peer?).await
    }

    /// TCP takes a round trip to open a connection.
    async fn shake_hands(&self) {
        sleep(self.latency).await;
    }

    /// Moves bytes both ways, until both ends have closed.
    async fn carry(&self, mut node: TcpStream, mut peer: TcpStream) -> io::Result<()> {
        node.set_nodelay(true)?;
        peer.set_nodelay(true)?;
        let ((from_node, to_node), (from_peer, to_peer)) = (node.split(), peer.split());
        tokio::join!(
            self.from_node.carry(from_node, to_peer),
            self.to_node.carry(from_peer, to_node),
        );
        Ok(())
    }
}

/// Opens one of a relay's ports.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = narrow_socket(address)?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// A connection that fails is closed, which is all that its two ends need to hear.
async fn serve<F>(listener: TcpListener, handle: impl Fn(TcpStream) -> F)
where
    F: Future<Output = io::Result<()>> + Send + 'static,
{
    loop {
        let (stream, _) = keep_accepting("a connection to relay", || listener.accept()).await;
        tokio::spawn(handle(stream));
    }
}

/// The name is looked up anew each time. IPv4 goes first, since that is where nodes listen.
async fn connect_by_name(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut addresses = Vec::from_iter(tokio::net::lookup_host((host, port)).await?);
    addresses.sort_by_key(SocketAddr::is_ipv6);
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for address in addresses {
        outcome = connect(address).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

async fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    narrow_socket(address)?.connect(address).await
}

fn narrow_socket(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = socket_for(address)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    Ok(socket)
}
