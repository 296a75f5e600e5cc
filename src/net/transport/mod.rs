//! Sockets: listening, dialling, and turning bytes into messages and back.

mod dial;
mod handshake;
mod packet;
mod reader;
mod socks;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bip324::{OutboundCipher, PacketType};
use bitcoin::p2p::Magic;
use parking_lot::Mutex;
use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::message::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::tcp::WriteHalf;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tracing::debug;

use super::driver::Inbox;
use super::logic::{Dial, DisconnectReason, Input, Link};
use super::report::{Framing, Origin, PeerInfo, Session, Totals, Traffic};
use super::{PeerId, StartError, limits};
use crate::config::NetConfig;
use crate::engine::Engine;
use dial::{Claim, Connector};
use handshake::{Opener, Opening};
use reader::{Body, Metered, Reader};

/// The pause after `accept` fails, as it does while the process is out of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const BUFFER_BYTES: usize = 32 * 1_024;
/// Stands for all unknown commands in the counts of bytes.
const OTHER_COMMAND: &str = "*other*";

pub struct Transport {
    /// For its clock.
    engine: Arc<Engine>,
    magic: Magic,
    form: Form,
    /// The latest framing that an inbound peer may use.
    framing: Framing,
    connector: Connector,
    /// One permit for each socket that `-maxconnections` covers, held until the socket is closed.
    sockets: Arc<Semaphore>,
    receive_buffer: u32,
    /// The most bytes that may wait for one peer.
    send_limit: usize,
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
    _claim: Option<Claim>,
}

enum Outgoing {
    /// A whole frame in v1, and the contents of a packet in v2.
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
    /// Unset until an inbound peer has shown it. Nothing is sent to such a peer before its `version`.
    framing: OnceLock<Framing>,
    session: Mutex<Session>,
}

impl Transport {
    /// Listens on each of the binds. All that happens goes to `inbox`.
    pub fn open(
        engine: Arc<Engine>,
        config: &NetConfig,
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
        let listeners: Vec<_> = config.binds.iter().map(bind).collect::<Result<_, _>>()?;
        let sockets = config.max_connections.saturating_add(limits::SPARE_SOCKETS);
        let transport = Arc::new(Self {
            magic: engine.chain.params().magic,
            form: engine.chain.params().form,
            engine,
            framing: Framing::latest(config.v2_transport),
            connector: Connector::new(config.reach.clone()),
            sockets: Arc::new(Semaphore::new(sockets.min(Semaphore::MAX_PERMITS))),
            receive_buffer: config.receive_buffer,
            send_limit: limits::SEND_BYTES + config.send_buffer as usize,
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
            transport.spawn(Arc::clone(&transport).listen(listener, address));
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
    pub fn dial(
        self: &Arc<Self>,
        Dial {
            target,
            origin,
            framing,
        }: Dial,
    ) {
        let this = Arc::clone(self);
        self.spawn(async move {
            let _room = match origin {
                Origin::Manual => None,
                _ => this.room_for_socket().await,
            };
            let opened = async {
                let (stream, claim) = this.connector.connect(&target).await?;
                let mut link = link(&stream, Some(target.clone()), None)?;
                claim.locate(&mut link);
                io::Result::Ok((stream, link, claim))
            };
            match opened.await {
                Ok((stream, link, claim)) => {
                    this.run_connection(stream, link, framing, Some(claim))
                        .await
                }
                Err(error) => this.post(Input::DialFailed(target, error.to_string()), None),
            }
        });
    }

    pub fn send(&self, peer: PeerId, message: &Message) {
        let mut connections = self.connections.lock();
        let Some(Connection {
            outbox, counters, ..
        }) = connections.get(&peer)
        else {
            return;
        };
        let (frame, overhead) = match counters.framing.get() {
            Some(Framing::V1) => (message.to_frame_for(self.magic), 0),
            Some(Framing::V2) => (packet::contents(message), packet::OVERHEAD),
            None => return,
        };
        if counters.queued.fetch_add(frame.len(), Relaxed) > self.send_limit {
            connections.remove(&peer);
            return self.post(Input::Closed(peer, DisconnectReason::NotReading), None);
        }
        let bytes = frame.len() + overhead;
        debug!(
            "sending {} ({bytes} bytes in all) peer={peer}",
            message.command()
        );
        self.count(&counters.sent, &self.sent, bytes);
        count_command(&counters.sent, counted_as(message), bytes);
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

    /// Fills in the traffic and the session.
    pub fn describe(&self, info: &mut PeerInfo) {
        if let Some(Connection { counters, .. }) = self.connections.lock().get(&info.id) {
            info.sent = counters.sent.lock().clone();
            info.received = counters.received.lock().clone();
            info.session = *counters.session.lock();
        }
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

    async fn room_for_socket(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.sockets).acquire_owned().await.ok()
    }

    /// While there is no room, newcomers wait in the kernel's queue, where they take no descriptor.
    async fn listen(self: Arc<Self>, listener: TcpListener, bind: SocketAddr) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    let (room, this) = (self.room_for_socket().await, Arc::clone(&self));
                    if let Ok(link) = link(&stream, None, Some(bind)) {
                        self.spawn(async move {
                            let framing = this.framing;
                            this.run_connection(stream, link, framing, None).await;
                            drop(room);
                        });
                    }
                }
                Err(error) => {
                    debug!("Cannot accept a peer: {error}");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    /// Runs one connection to its end. With v2 as its `framing`, an inbound peer may still use v1.
    async fn run_connection(
        self: Arc<Self>,
        mut stream: TcpStream,
        link: Link,
        framing: Framing,
        claim: Option<Claim>,
    ) {
        let peer = self.next_id.fetch_add(1, Relaxed);
        let (outbox, outgoing) = mpsc::unbounded_channel();
        let (_keep_open, closed) = oneshot::channel();
        let counters = Arc::new(Counters::default());
        if framing == Framing::V1 {
            *counters.session.lock() = Session::V1;
        }
        if framing == Framing::V1 || link.dialled.is_some() {
            counters.framing.get_or_init(|| framing);
        }
        let connection = Connection {
            outbox,
            counters: Arc::clone(&counters),
            _keep_open,
            _claim: claim,
        };
        self.connections.lock().insert(peer, connection);
        self.post(Input::Connected(peer, link), None);

        let reason = tokio::select! {
            biased;
            _ = closed => return,
            Err(reason) = self.converse(peer, &mut stream, outgoing, &counters) => reason,
        };
        self.post(Input::Closed(peer, reason), None);
    }

    /// Shakes hands if the framing needs that, and then moves messages both ways.
    async fn converse(
        &self,
        peer: PeerId,
        stream: &mut TcpStream,
        outgoing: mpsc::UnboundedReceiver<Outgoing>,
        counters: &Counters,
    ) -> Result<(), DisconnectReason> {
        let (reader, mut writer) = stream.split();
        let on_received = |bytes| self.count(&counters.received, &self.received, bytes);
        let mut reader = BufReader::with_capacity(BUFFER_BYTES, Metered(reader, on_received));
        let opener = Opener {
            magic: self.magic,
            reader: &mut reader,
            writer: &mut writer,
            on_sent: &|bytes| self.count(&counters.sent, &self.sent, bytes),
        };
        let opening = match counters.framing.get() {
            Some(Framing::V1) => Opening::V1(Vec::new()),
            Some(Framing::V2) => opener.initiate().await?,
            None => opener.accept().await?,
        };
        let (start, session, ciphers) = match opening {
            Opening::V1(start) => (start, Session::V1, None),
            Opening::V2(keys) => (Vec::new(), Session::V2(*keys.id()), Some(keys.into_split())),
        };
        (counters.framing).get_or_init(|| Framing::latest(ciphers.is_some()));
        *counters.session.lock() = session;
        let (inbound, outbound) = ciphers.unzip();
        let reader = Reader {
            socket: start.as_slice().chain(reader),
            magic: self.magic,
            form: self.form,
            cipher: inbound,
        };
        tokio::select! {
            biased;
            Err(error) = self.write(peer, writer, outbound, outgoing, counters) => Err(error.into()),
            outcome = self.read(peer, reader, counters) => outcome,
        }
    }

    /// Each message carries a permit for its bytes, so reading pauses while the node is behind.
    async fn read(
        &self,
        peer: PeerId,
        mut reader: Reader<impl AsyncRead + Unpin>,
        counters: &Counters,
    ) -> Result<(), DisconnectReason> {
        let budget = Arc::new(Semaphore::new(self.receive_buffer as usize));
        loop {
            let head = reader.head().await?;
            let cost = (head.length.max(limits::MESSAGE_COST) as u32).min(self.receive_buffer);
            let permit = Arc::clone(&budget).acquire_many_owned(cost).await.ok();
            let report = |bytes| self.post(Input::Arriving(peer, bytes), None);
            match reader.body(&head, report).await? {
                Body::Message(message) => {
                    debug!(
                        "received: {} ({} bytes) peer={peer}",
                        message.command(),
                        head.length
                    );
                    count_command(&counters.received, counted_as(&message), head.total());
                    self.post(Input::Message(peer, *message), permit);
                }
                Body::Nameless => count_command(&counters.received, OTHER_COMMAND, head.total()),
                Body::Decoy => {}
            }
        }
    }

    async fn write(
        &self,
        peer: PeerId,
        socket: WriteHalf<'_>,
        mut cipher: Option<OutboundCipher>,
        mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
        counters: &Counters,
    ) -> io::Result<()> {
        let mut socket = BufWriter::with_capacity(BUFFER_BYTES, socket);
        while let Some(next) = outgoing.recv().await {
            match next {
                Outgoing::Frame(frame) => {
                    let packet = (cipher.as_mut())
                        .map(|cipher| cipher.encrypt_to_vec(&frame, PacketType::Genuine, None));
                    socket.write_all(packet.as_ref().unwrap_or(&frame)).await?;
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

    fn count(&self, traffic: &Mutex<Traffic>, total: &AtomicU64, bytes: usize) {
        total.fetch_add(bytes as u64, Relaxed);
        let mut traffic = traffic.lock();
        traffic.bytes += bytes as u64;
        traffic.last = self.engine.clock.now();
    }
}

fn count_command(traffic: &Mutex<Traffic>, command: &str, bytes: usize) {
    let mut traffic = traffic.lock();
    *traffic.by_command.entry(command.to_owned()).or_default() += bytes as u64;
}

fn counted_as(message: &Message) -> &str {
    match message {
        Message::Unknown { command, .. } if !packet::is_standard(command) => OTHER_COMMAND,
        known => known.command(),
    }
}

fn link(
    stream: &TcpStream,
    dialled: Option<String>,
    listener: Option<SocketAddr>,
) -> io::Result<Link> {
    stream.set_nodelay(true)?;
    Ok(Link {
        address: canonical(stream.peer_addr()?),
        bound_to: canonical(stream.local_addr()?),
        dialled,
        listener,
    })
}

/// An IPv4 peer of an IPv6 socket must not slip past bans, or fail to count as loopback.
fn canonical(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}
