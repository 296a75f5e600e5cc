//! One connection to a node.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, ServiceFlags};
use parking_lot::Mutex;
use secureprune_bitcoin::coinproof::{ProofError, Request};
use secureprune_bitcoin::form::{CoinProof, Form};
use secureprune_bitcoin::message::{
    FrameError, FrameHead, MAX_HEADERS, Message, PROTOCOL_VERSION, SECUREPRUNE_SERVICE,
};

use super::form::KeptForm;
use super::headers::{Headers, Refusal};
use crate::base::Clock;
use crate::base::disk::StoreError;
use crate::consensus::{BlockId, HeaderRefusal};

const USER_AGENT: &str = concat!("/securePrune-light:", env!("CARGO_PKG_VERSION"), "/");

/// Why a peer is of no further use.
#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it closed the connection")]
    Closed,
    #[error("it did not answer within {} s", .0.as_secs())]
    Silent(Duration),
    #[error("it speaks HTTP: that is an RPC port, not the node's port for peers")]
    Http,
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error(transparent)]
    Headers(#[from] Refusal),
    #[error("it sent the same headers again")]
    NoProgress,
    #[error("it sent a proof of something that was not asked")]
    WrongProof,
    #[error("it sent a false proof: {0}")]
    FalseProof(ProofError),
    #[error("its chain has the {0} form, and this directory's has not: choose another --datadir")]
    OtherForm(Form),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// What it takes to reach a peer.
pub struct Dialler {
    pub form: KeptForm,
    /// How long an answer may take.
    pub timeout: Duration,
}

impl Dialler {
    /// Connects and shakes hands. A node hangs up on the other form's magic, so that is tried next.
    pub fn connect(&self, address: &str) -> Result<Peer, PeerError> {
        let [first, second] = match self.form.get().unwrap_or_default() {
            Form::Header => [Form::Header, Form::Coinbase],
            Form::Coinbase => [Form::Coinbase, Form::Header],
        };
        let connect = |form| Peer::connect(address, form, self.timeout);
        let peer = connect(first).or_else(|error| match &error {
            PeerError::Closed => connect(second).map_err(|_| error),
            PeerError::Io(cause) if cause.kind() == ErrorKind::ConnectionReset => {
                connect(second).map_err(|_| error)
            }
            _ => Err(error),
        })?;
        match self.form.keep(peer.form)? == peer.form {
            true => Ok(peer),
            false => Err(PeerError::OtherForm(peer.form)),
        }
    }
}

pub struct Peer {
    pub address: String,
    form: Form,
    /// It is a node such as Bitcoin Core, which has headers and no proofs.
    is_stock: bool,
    stream: TcpStream,
    /// What has arrived of the next messages.
    inbox: Vec<u8>,
    /// How long an answer may take.
    timeout: Duration,
    /// Whether it has announced a block since its headers were last asked for.
    has_news: bool,
}

impl Peer {
    fn connect(address: &str, form: Form, timeout: Duration) -> Result<Self, PeerError> {
        let stream = dial(address, timeout)?;
        stream.set_nodelay(true)?;
        stream.set_write_timeout(Some(timeout))?;
        let version = VersionMessage {
            version: PROTOCOL_VERSION,
            // Beside stock peers, a node sends coin proofs only to one that sets this bit.
            services: match form {
                Form::Header => ServiceFlags::NONE,
                Form::Coinbase => SECUREPRUNE_SERVICE.into(),
            },
            timestamp: Clock::default().now() as i64,
            receiver: Address::new(&stream.peer_addr()?, ServiceFlags::NONE),
            sender: Address::new(&([0; 4], 0).into(), ServiceFlags::NONE),
            nonce: rand::random(),
            user_agent: USER_AGENT.into(),
            start_height: 0,
            relay: false,
        };
        let mut peer = Self {
            address: address.into(),
            form,
            is_stock: false,
            stream,
            inbox: Vec::new(),
            timeout,
            has_news: false,
        };
        let services = peer.ask(&Message::Version(version), |reply| match reply {
            Message::Version(version) => Some(version.services),
            _ => None,
        })?;
        peer.is_stock = form == Form::Coinbase && !services.has(SECUREPRUNE_SERVICE.into());
        peer.ask(&Message::Verack, |reply| {
            matches!(reply, Message::Verack).then_some(())
        })?;
        Ok(peer)
    }

    /// Fetches headers up to the peer's tip.
    pub fn sync(&mut self, headers: &Mutex<Headers>) -> Result<(), PeerError> {
        self.has_news = false;
        let mut reached: Option<BlockId> = None;
        loop {
            let locator_hashes = {
                let tree = &headers.lock().tree;
                // A fork has less work than the best chain until enough of it has arrived.
                tree.locator(
                    reached
                        .and_then(|last| tree.get(last.hash))
                        .unwrap_or(tree.best()),
                )
            };
            let stop_hash = BlockHash::all_zeros();
            let request = GetHeadersMessage {
                version: PROTOCOL_VERSION,
                locator_hashes,
                stop_hash,
            };
            let batch = self.ask(&Message::GetHeaders(request), |reply| match reply {
                Message::Headers(batch) => Some(batch),
                _ => None,
            })?;
            let last = match headers.lock().add(&batch, Clock::default().now()) {
                // No fault: a later sync takes the rest.
                Err(Refusal::Header(HeaderRefusal::TooEarly)) => return Ok(()),
                added => added?,
            };
            if batch.len() < MAX_HEADERS {
                return Ok(());
            }
            if last.map(|block| block.height) <= reached.map(|block| block.height) {
                return Err(PeerError::NoProgress);
            }
            reached = last;
        }
    }

    /// Asks for a proof. It is unchecked, but speaks of what was asked.
    pub fn prove(&mut self, request: &Request) -> Result<Option<Box<CoinProof>>, PeerError> {
        if self.is_stock {
            return Ok(None);
        }
        let proof = self.ask(
            &Message::GetCoinProof(request.clone()),
            |reply| match reply {
                Message::AnyCoinProof(proof) => Some(Some(proof)),
                Message::CoinProof(_) => Some(None),
                _ => None,
            },
        )?;
        match proof {
            Some(proof) if !proof.answers(request) => Err(PeerError::WrongProof),
            proof => Ok(proof),
        }
    }

    /// Waits until the peer announces a block, or for `limit`.
    pub fn listen(&mut self, limit: Duration) -> Result<(), PeerError> {
        let deadline = Instant::now() + limit;
        while !self.has_news && self.receive(deadline)?.is_some() {}
        Ok(())
    }

    /// Sends `request`, and passes over messages until `pick` takes one.
    fn ask<T>(
        &mut self,
        request: &Message,
        pick: impl Fn(Message) -> Option<T>,
    ) -> Result<T, PeerError> {
        self.stream
            .write_all(&request.to_frame_for(self.form.magic()))?;
        let deadline = Instant::now() + self.timeout;
        loop {
            let message = self
                .receive(deadline)?
                .ok_or(PeerError::Silent(self.timeout))?;
            if let Some(answer) = pick(message) {
                return Ok(answer);
            }
        }
    }

    /// The next message, unless `deadline` comes first. Pings and announcements are seen to here.
    fn receive(&mut self, deadline: Instant) -> Result<Option<Message>, PeerError> {
        let message = loop {
            if let Some(message) = self.take_message()? {
                break message;
            }
            if !self.read_more(deadline)? {
                return Ok(None);
            }
        };
        let is_block =
            |item: &Inventory| matches!(item, Inventory::Block(_) | Inventory::WitnessBlock(_));
        match &message {
            Message::Ping(nonce) => self
                .stream
                .write_all(&Message::Pong(*nonce).to_frame_for(self.form.magic()))?,
            Message::Inv(items) => self.has_news |= items.iter().any(is_block),
            _ => {}
        }
        Ok(Some(message))
    }

    fn take_message(&mut self) -> Result<Option<Message>, PeerError> {
        if self.inbox.starts_with(b"HTTP") {
            return Err(PeerError::Http);
        }
        let Some((head, rest)) = self.inbox.split_first_chunk() else {
            return Ok(None);
        };
        let head = FrameHead::parse_for(self.form.magic(), head)?;
        let Some(payload) = rest.get(..head.payload_len()) else {
            return Ok(None);
        };
        let message = head.decode_in(self.form, payload)?;
        self.inbox.drain(..FrameHead::SIZE + head.payload_len());
        Ok(Some(message))
    }

    /// Reads once. False if the deadline has passed.
    fn read_more(&mut self, deadline: Instant) -> Result<bool, PeerError> {
        let left = deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Ok(false);
        }
        self.stream.set_read_timeout(Some(left))?;
        let mut buffer = [0; 16 << 10];
        match self
            .stream
            .read(&mut buffer)
            .map_err(|error| (error.kind(), error))
        {
            Ok(0) => return Err(PeerError::Closed),
            Ok(length) => self.inbox.extend(&buffer[..length]),
            Err((ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted, _)) => {}
            Err((_, error)) => return Err(error.into()),
        }
        Ok(true)
    }
}

/// Tries each address that the name resolves to.
fn dial(address: &str, timeout: Duration) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for candidate in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&candidate, timeout));
    }
    outcome
}
