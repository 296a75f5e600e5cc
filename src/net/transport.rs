//! Sockets: listening, dialling, and turning bytes into messages and back.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bitcoin::p2p::Magic;
use parking_lot::Mutex;
use secureprune_bitcoin::message::{FrameHead, Message};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tracing::debug;

use super::driver::Inbox;
use super::logic::{DisconnectReason, Input, Link};
use super::report::{Totals, Traffic};
use super::{PeerId, StartError, limits};
use crate::config::DEFAULT_PEER_PORT;

const DIAL_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause after `accept` fails, as it does while the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Accepted connections that the logic has yet to admit or refuse.
const ACCEPT_BACKLOG: usize = 16;
const BUFFER_BYTES: usize = 32 * 1_024;

pub struct Transport {
    magic: Magic,
    runtime: tokio::runtime::Handle,
    inbox: Inbox,
    /// `None` once closed.
    tasks: Mutex<Option<JoinSet<()>>>,
    connections: Mutex<HashMap<PeerId, Connection>>,
    next_id: AtomicU64,
    sent: AtomicU64,
    received: AtomicU64,
}

/// Dropping it closes the socket.
struct Connection {
    outbox: mpsc::UnboundedSender<Outgoing>,
    counters: Arc<Counters>,
    _keep_open: oneshot::Sender<()>,
}

enum Outgoing {
    Frame(Vec<u8>),
    /// Report when everything before this is written.
    Flush,
}

#[derive(Default)]
struct Counters {
    sent: Mutex<Traffic>,
    received: Mutex<Traffic>,
    /// The bytes in the outbox.
    queued: AtomicUsize,
}

impl Transport {
    /// Listens on each of `binds`. All that happens goes to `inbox`.
    pub fn open(
        magic: Magic,
        binds: &[SocketAddr],
        runtime: &tokio::runtime::Handle,
        inbox: Inbox,
    ) -> Result<Arc<Self>, StartError> {
        let _context = runtime.enter();
        let bind = |&address| {
            let bound = std::net::TcpListener::bind(address).and_then(|listener| {
                listener.set_nonblocking(true)?;
                Ok((listener.local_addr()?, TcpListener::from_std(listener)?))
            });
            bound.map_err(|cause| StartError::Bind { address, cause })
        };
        let listeners: Vec<_> = binds.iter().map(bind).collect::<Result<_, _>>()?;
        let transport = Arc::new(Self {
            magic,
            runtime: runtime.clone(),
            inbox,
            tasks: Mutex::new(Some(JoinSet::new())),
            connections: Mutex::default(),
            next_id: AtomicU64::new(0),
            sent: AtomicU64::new(0),
            received: AtomicU64::new(0),
        });
        for (address, listener) in listeners {
            tracing::info!("Listening for peers on {address}");
            transport.spawn(Arc::clone(&transport).listen(listener));
        }
        Ok(transport)
    }

    /// Ends every task, and with them the sockets.
    pub fn close(&self) {
        let tasks = self.tasks.lock().take();
        drop(tasks);
        self.connections.lock().clear();
    }

    /// Connects to `host[:port]`.
    pub fn dial(self: &Arc<Self>, target: String) {
        let this = Arc::clone(self);
        self.spawn(async move {
            let connected = tokio::time::timeout(DIAL_TIMEOUT, connect(&target)).await;
            let stream = connected.unwrap_or_else(|elapsed| Err(elapsed.into()));
            match stream.and_then(|stream| Ok((link(&stream, Some(target.clone()))?, stream))) {
                Ok((link, stream)) => this.run_connection(stream, link, None).await,
                Err(error) => this.post(Input::DialFailed(target, error.to_string()), None),
            }
        });
    }

    pub fn send(&self, peer: PeerId, message: &Message) {
        let frame = message.to_frame_for(self.magic);
        let mut connections = self.connections.lock();
        let Some(Connection {
            outbox, counters, ..
        }) = connections.get(&peer)
        else {
            return;
        };
        if counters.queued.fetch_add(frame.len(), Relaxed) > limits::SEND_BYTES {
            connections.remove(&peer);
            return self.post(Input::Closed(peer, DisconnectReason::NotReading), None);
        }
        count(&counters.sent, &self.sent, message, frame.len());
        // A failure means that the connection has ended, which its task reports.
        let _ = outbox.send(Outgoing::Frame(frame));
    }

    /// Asks for [`Input::Flushed`] once the socket has taken all that was sent so far.
    pub fn flush(&self, peer: PeerId) {
        if let Some(connection) = self.connections.lock().get(&peer) {
            let _ = connection.outbox.send(Outgoing::Flush);
        }
    }

    pub fn disconnect(&self, peer: PeerId) {
        self.connections.lock().remove(&peer);
    }

    /// What was sent to `peer`, and what was received from it.
    pub fn traffic(&self, peer: PeerId) -> (Traffic, Traffic) {
        let connections = self.connections.lock();
        let counters = connections
            .get(&peer)
            .map(|connection| &connection.counters);
        counters.map_or_else(Default::default, |m| {
            (m.sent.lock().clone(), m.received.lock().clone())
        })
    }

    pub fn totals(&self) -> Totals {
        Totals {
            received: self.received.load(Relaxed),
            sent: self.sent.load(Relaxed),
        }
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        if let Some(tasks) = self.tasks.lock().as_mut() {
            while tasks.try_join_next().is_some() {}
            tasks.spawn_on(task, &self.runtime);
        }
    }

    fn post(&self, input: Input, permit: Option<OwnedSemaphorePermit>) {
        // Nobody listens once the node is stopping.
        let _ = self.inbox.send((input, permit));
    }

    async fn listen(self: Arc<Self>, listener: TcpListener) {
        let backlog = Arc::new(Semaphore::new(ACCEPT_BACKLOG));
        loop {
            let permit = Arc::clone(&backlog).acquire_owned().await.ok();
            match listener.accept().await {
                Ok((stream, _)) => {
                    if let Ok(link) = link(&stream, None) {
                        self.spawn(Arc::clone(&self).run_connection(stream, link, permit));
                    }
                }
                Err(error) => {
                    debug!("Cannot accept a peer: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Runs one connection to its end.
    async fn run_connection(
        self: Arc<Self>,
        mut stream: TcpStream,
        link: Link,
        permit: Option<OwnedSemaphorePermit>,
    ) {
        let peer = self.next_id.fetch_add(1, Relaxed);
        let (outbox, outgoing) = mpsc::unbounded_channel();
        let (_keep_open, closed) = oneshot::channel();
        let counters = Arc::new(Counters::default());
        let connection = Connection {
            outbox,
            counters: Arc::clone(&counters),
            _keep_open,
        };
        self.connections.lock().insert(peer, connection);
        self.post(Input::Connected(peer, link), permit);

        let (reader, writer) = stream.split();
        let reason = tokio::select! {
            biased;
            _ = closed => return,
            Err(error) = self.write(peer, writer, outgoing, &counters) => error.into(),
            Err(reason) = self.read(peer, reader, &counters) => reason,
        };
        self.post(Input::Closed(peer, reason), None);
    }

    /// Each message carries a permit for its bytes, so reading pauses while the node is behind.
    async fn read(
        &self,
        peer: PeerId,
        socket: ReadHalf<'_>,
        counters: &Counters,
    ) -> Result<(), DisconnectReason> {
        let mut socket = BufReader::with_capacity(BUFFER_BYTES, socket);
        let budget = Arc::new(Semaphore::new(limits::RECEIVE_BYTES));
        loop {
            let mut head = [0; FrameHead::SIZE];
            socket.read_exact(&mut head).await?;
            let head = FrameHead::parse_for(self.magic, &head)?;
            let length = head.payload_len();
            let cost = length.max(limits::MESSAGE_COST) as u32;
            let permit = Arc::clone(&budget).acquire_many_owned(cost).await.ok();
            // Zeroed pages cost nothing until the peer has really sent the bytes.
            let mut payload = vec![0; length];
            socket.read_exact(&mut payload).await?;
            let message = head.decode(&payload)?;
            count(
                &counters.received,
                &self.received,
                &message,
                FrameHead::SIZE + length,
            );
            self.post(Input::Message(peer, message), permit);
        }
    }

    async fn write(
        &self,
        peer: PeerId,
        socket: WriteHalf<'_>,
        mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
        counters: &Counters,
    ) -> io::Result<()> {
        let mut socket = BufWriter::with_capacity(BUFFER_BYTES, socket);
        while let Some(next) = outgoing.recv().await {
            match next {
                Outgoing::Frame(frame) => {
                    socket.write_all(&frame).await?;
                    counters.queued.fetch_sub(frame.len(), Relaxed);
                }
                Outgoing::Flush => self.post(Input::Flushed(peer), None),
            }
            if outgoing.is_empty() {
                socket.flush().await?;
            }
        }
        Ok(())
    }
}

async fn connect(target: &str) -> io::Result<TcpStream> {
    match target.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(host) => TcpStream::connect((host, DEFAULT_PEER_PORT)).await,
        Err(_) if target.contains(':') => TcpStream::connect(target).await,
        Err(_) => TcpStream::connect((target, DEFAULT_PEER_PORT)).await,
    }
}

fn link(stream: &TcpStream, dialled: Option<String>) -> io::Result<Link> {
    stream.set_nodelay(true)?;
    // An IPv4 peer of an IPv6 socket must not slip past bans, or fail to count as loopback.
    let canonical = |address: SocketAddr| (address.ip().to_canonical(), address.port()).into();
    Ok(Link {
        address: canonical(stream.peer_addr()?),
        bound_to: canonical(stream.local_addr()?),
        dialled,
    })
}

fn count(traffic: &Mutex<Traffic>, total: &AtomicU64, message: &Message, bytes: usize) {
    let bytes = bytes as u64;
    let command = match message {
        Message::Unknown { .. } => "*other*",
        known => known.command(),
    };
    total.fetch_add(bytes, Relaxed);
    let mut traffic = traffic.lock();
    traffic.bytes += bytes;
    traffic.last = SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_secs());
    *traffic.by_command.entry(command.to_owned()).or_default() += bytes;
}
