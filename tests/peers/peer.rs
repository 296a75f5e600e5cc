//! A connection that plays a [`Script`] to a node, and records what the node says.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, ServiceFlags};
use parking_lot::Mutex;
use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::message::{FrameHead, Message, PROTOCOL_VERSION};
use secureprune_regtest::{Node, Value, json, wait_for, wait_until};

use crate::script::Script;

pub struct Peer<'a> {
    node: &'a Node,
    address: SocketAddr,
    stream: TcpStream,
    shared: Arc<Shared>,
}

struct Shared {
    form: Form,
    /// Locked for a whole message, since the test and the script both write.
    writer: Mutex<TcpStream>,
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    /// Each message is listed once the script's answers to it are sent.
    heard: Vec<Message>,
    withheld: Vec<Message>,
    is_closed: bool,
}

impl<'a> Peer<'a> {
    /// Shakes hands, and returns when the script has answered the node's first `getheaders`, or
    /// the node has hung up.
    #[track_caller]
    pub fn connect(node: &'a Node, script: Script) -> Self {
        let peer = Self::greet(node).play(script);
        let is_done = || Ok(peer.is_closed() || !peer.heard("getheaders").is_empty());
        wait_until("the handshake", is_done).unwrap();
        peer
    }

    /// The same for a node in the coinbase form, where what the peer claims matters.
    #[track_caller]
    pub fn claiming(node: &'a Node, services: ServiceFlags, script: Script) -> Self {
        let stream = TcpStream::connect(node.p2p_addr()).unwrap();
        let peer = Self::on(node, stream, Form::Coinbase).play(script);
        let version = VersionMessage {
            services,
            ..peer.version()
        };
        peer.send_all([Message::Version(version), Message::Verack]);
        peer.wait_to_hear("getheaders");
        peer
    }

    /// Waits for the node to dial `listener`, and shakes hands.
    #[track_caller]
    pub fn accept(node: &'a Node, listener: &TcpListener) -> Self {
        Self::answer(node, next_v1_stream(listener))
    }

    /// Shakes hands on a connection that the node has made.
    #[track_caller]
    pub fn answer(node: &'a Node, stream: TcpStream) -> Self {
        let peer = Self::on(node, stream, Form::Header).play(Script::default());
        peer.send_all([Message::Version(peer.version()), Message::Verack]);
        peer.wait_to_hear("getheaders");
        peer
    }

    /// Sends its half of the handshake, and reads nothing.
    pub fn greet(node: &'a Node) -> Self {
        let peer = Self::open(node);
        peer.send_all([Message::Version(peer.version()), Message::Verack]);
        peer
    }

    /// Sends nothing, and reads nothing.
    pub fn open(node: &'a Node) -> Self {
        Self::on(
            node,
            TcpStream::connect(node.p2p_addr()).unwrap(),
            Form::Header,
        )
    }

    fn on(node: &'a Node, stream: TcpStream, form: Form) -> Self {
        stream.set_nodelay(true).unwrap();
        let shared = Shared {
            form,
            writer: Mutex::new(stream.try_clone().unwrap()),
            record: Mutex::default(),
        };
        Self {
            node,
            address: stream.local_addr().unwrap(),
            stream,
            shared: Arc::new(shared),
        }
    }

    /// Starts to read, and to answer by `script`.
    pub fn play(self, mut script: Script) -> Self {
        let (mut stream, shared) = (self.stream.try_clone().unwrap(), self.shared.clone());
        thread::spawn(move || {
            while let Ok(message) = read_in(shared.form, &mut stream) {
                let (answers, withheld) = script.answer(&message);
                answers.iter().for_each(|it| shared.send(it));
                let mut record = shared.record.lock();
                record.heard.push(message);
                record.withheld.extend(withheld);
            }
            shared.record.lock().is_closed = true;
        });
        self
    }

    /// It claims the greatest height, which a node must not believe.
    pub fn version(&self) -> VersionMessage {
        let address = |address| Address::new(&address, ServiceFlags::WITNESS);
        VersionMessage {
            version: PROTOCOL_VERSION,
            services: ServiceFlags::WITNESS,
            timestamp: 0,
            receiver: address(self.node.p2p_addr()),
            sender: address(self.address),
            nonce: rand::random(),
            user_agent: "/script/".into(),
            start_height: i32::MAX,
            relay: true,
        }
    }

    pub fn write(&self, bytes: &[u8]) {
        self.shared.write(bytes);
    }

    pub fn send(&self, message: Message) {
        self.shared.send(&message);
    }

    pub fn send_all(&self, messages: impl IntoIterator<Item = Message>) {
        messages.into_iter().for_each(|message| self.send(message));
    }

    /// Waits until the node has dealt with all that was sent. The connection must last.
    #[track_caller]
    pub fn sync(&self) {
        let nonce = rand::random();
        self.send(Message::Ping(nonce));
        self.wait_for("pong", |it| (*it == Message::Pong(nonce)).then_some(()));
    }

    /// Sends `request`, and returns the next message with the command `answer`.
    #[track_caller]
    pub fn ask(&self, request: Message, answer: &str) -> Message {
        self.sync();
        let earlier = self.heard(answer).len();
        self.send(request);
        self.wait_on(answer, |record| {
            let mut answers = record.heard.iter().filter(|it| it.command() == answer);
            answers.nth(earlier).cloned()
        })
    }

    /// What the node has sent with this command.
    pub fn heard(&self, command: &str) -> Vec<Message> {
        let record = self.shared.record.lock();
        let heard = record.heard.iter().filter(|it| it.command() == command);
        heard.cloned().collect()
    }

    /// The first message with this command.
    #[track_caller]
    pub fn wait_to_hear(&self, command: &str) -> Message {
        self.wait_for(command, |it| (it.command() == command).then(|| it.clone()))
    }

    #[track_caller]
    pub fn wait_for_exactly(&self, message: &Message) {
        self.wait_for(message.command(), |it| (it == message).then_some(()));
    }

    /// What `pick` makes of the first message that suits it.
    #[track_caller]
    pub fn wait_for<T>(&self, what: &str, pick: impl Fn(&Message) -> Option<T>) -> T {
        self.wait_on(what, |record| record.heard.iter().find_map(&pick))
    }

    /// Waits until the script has kept answers back, and hands them over.
    #[track_caller]
    pub fn withheld(&self) -> Vec<Message> {
        self.wait_on("an answer to withhold", |record| {
            Some(std::mem::take(&mut record.withheld)).filter(|all| !all.is_empty())
        })
    }

    #[track_caller]
    fn wait_on<T>(&self, what: &str, mut probe: impl FnMut(&mut Record) -> Option<T>) -> T {
        let outcome = wait_for(what, || {
            let mut record = self.shared.record.lock();
            let found = probe(&mut record);
            Ok((found.is_some() || record.is_closed).then_some(found))
        });
        match outcome.unwrap() {
            Some(found) => found,
            None => panic!("the node hung up on {} before {what}", self.address),
        }
    }

    pub fn is_closed(&self) -> bool {
        self.shared.record.lock().is_closed
    }

    #[track_caller]
    pub fn wait_until_closed(&self) {
        wait_until("the node to hang up", || Ok(self.is_closed())).unwrap();
    }

    /// Waits until the node has logged that it dropped this peer, and checks the reason.
    #[track_caller]
    pub fn assert_dropped(&self, reason: &str) {
        let name = format!("({}): ", self.address);
        let line = wait_for(&format!("a drop for {reason:?}"), || {
            let log = self.node.log();
            let mut drops = log.lines().filter(|line| line.contains("Dropped peer"));
            Ok(drops.rfind(|line| line.contains(&name)).map(String::from))
        });
        let line = line.unwrap();
        assert!(line.contains(reason), "not for {reason:?}: {line}");
        let peers = crate::call(self.node, "getpeerinfo", json!([]));
        let is_this = |peer: &Value| peer["addr"] == self.address.to_string();
        assert!(!peers.as_array().unwrap().iter().any(is_this));
    }
}

impl Drop for Peer<'_> {
    fn drop(&mut self) {
        // The node may have hung up first.
        let _ = self.stream.shutdown(Shutdown::Both);
    }
}

impl Shared {
    fn send(&self, message: &Message) {
        self.write(&message.to_frame_for(self.form.magic()));
    }

    /// A failure means that the node has hung up, which the reading thread records.
    fn write(&self, bytes: &[u8]) {
        let _ = self.writer.lock().write_all(bytes);
    }
}

#[track_caller]
pub fn next_stream(listener: &TcpListener) -> TcpStream {
    listener.set_nonblocking(true).unwrap();
    let (stream, _) = wait_for("the node to dial", || Ok(listener.accept().ok())).unwrap();
    stream.set_nonblocking(false).unwrap();
    stream
}

/// As a v1 node does, it hangs up on a dial that begins with a key, and takes the one that follows.
#[track_caller]
pub fn next_v1_stream(listener: &TcpListener) -> TcpStream {
    loop {
        let (stream, mut start) = (next_stream(listener), [0; 16]);
        stream.peek(&mut start).unwrap();
        if start.ends_with(b"version\0\0\0\0\0") {
            return stream;
        }
    }
}

pub fn read_message(stream: &mut TcpStream) -> io::Result<Message> {
    read_in(Form::Header, stream)
}

fn read_in(form: Form, stream: &mut TcpStream) -> io::Result<Message> {
    let mut head = [0; FrameHead::SIZE];
    stream.read_exact(&mut head)?;
    let head = FrameHead::parse_for(form.magic(), &head).unwrap();
    let mut payload = vec![0; head.payload_len()];
    stream.read_exact(&mut payload)?;
    Ok(head.decode(&payload).unwrap())
}
