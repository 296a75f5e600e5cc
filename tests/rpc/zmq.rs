//! What a ZMQ subscriber hears.

use std::collections::HashMap;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use bitcoin::consensus::serialize;
use bitcoin::{Block, Transaction};
use secureprune_regtest::{Node, PATIENCE, Port, Result, json, wait_until};

use crate::common;

/// A topic and a body in hex.
type Message = (String, String);

/// Checks that each topic's sequence numbers rise by one.
pub struct Subscriber {
    socket: zmq::Socket,
    sequences: HashMap<String, u32>,
}

impl Subscriber {
    pub fn new(node: &Node, endpoint: &str) -> Result<Self> {
        Self::with(node, endpoint, |_| Ok(()))
    }

    /// Nothing tells when a subscription has arrived, so this mines until a block is heard.
    fn with(
        node: &Node,
        endpoint: &str,
        set_up: impl Fn(&zmq::Socket) -> zmq::Result<()>,
    ) -> Result<Self> {
        let socket = zmq::Context::new().socket(zmq::SUB).unwrap();
        socket.set_linger(0).unwrap();
        set_up(&socket).unwrap();
        socket.set_subscribe(b"").unwrap();
        socket.connect(endpoint).unwrap();
        let sequences = HashMap::new();
        let mut subscriber = Self { socket, sequences };
        wait_until("the subscription", || {
            node.rpc().mine_to(1, &common::address(0))?;
            Ok(subscriber.next_within(Duration::from_millis(200)).is_some())
        })?;
        let tip = node.rpc().mine_to(1, &common::address(0))?[0];
        let last = message("rawblock", &serialize(&node.rpc().block(tip)?));
        while subscriber.next() != last {}
        Ok(subscriber)
    }

    fn next_within(&mut self, limit: Duration) -> Option<Message> {
        self.socket.set_rcvtimeo(limit.as_millis() as i32).unwrap();
        let frames = loop {
            match self.socket.recv_multipart(0) {
                Err(zmq::Error::EINTR) => {}
                outcome => break outcome.ok()?,
            }
        };
        let [topic, body, sequence] = &frames[..] else {
            panic!("{} frames", frames.len());
        };
        let topic = str::from_utf8(topic).unwrap();
        let sequence = u32::from_le_bytes(sequence[..].try_into().unwrap());
        if let Some(last) = self.sequences.insert(topic.into(), sequence) {
            assert_eq!(sequence, last + 1, "{topic}");
        }
        Some(message(topic, body))
    }

    pub fn next(&mut self) -> Message {
        self.next_within(PATIENCE).expect("a message")
    }

    #[track_caller]
    fn expect(&mut self, messages: impl IntoIterator<Item = Message>) {
        for expected in messages {
            assert_eq!(self.next(), expected);
        }
    }
}

/// A subscriber by hand, which can break the protocol.
pub struct RawSubscriber(pub TcpStream);

impl RawSubscriber {
    /// Greets, shakes hands and subscribes to everything, without waiting for a reply.
    pub fn new(port: &Port) -> Self {
        let mut greeting = b"\xff\0\0\0\0\0\0\0\0\x7f\x03\x01NULL".to_vec();
        greeting.resize(64, 0);
        let ready = b"\x04\x19\x05READY\x0bSocket-Type\0\0\0\x03SUB";
        let mut stream = TcpStream::connect(port.addr()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        // A full node may have closed it already.
        let _ = stream.write_all(&[&greeting[..], ready, b"\0\x01\x01"].concat());
        Self(stream)
    }

    #[track_caller]
    fn assert_dropped(mut self) {
        let end = self.0.read_to_end(&mut Vec::new()).map_err(|e| e.kind());
        assert!(matches!(end, Ok(_) | Err(ErrorKind::ConnectionReset)));
    }
}

/// A node that publishes `rawblock`, its port and its endpoint.
fn publishing(flags: &[&str]) -> Result<(Node, Port, String)> {
    let port = Port::reserve()?;
    let endpoint = format!("tcp://{}", port.addr());
    let node = common::node().flag(format!("-zmqpubrawblock={endpoint}"));
    Ok((node.flags(flags.to_vec()).start()?, port, endpoint))
}

fn message(topic: &str, body: &[u8]) -> Message {
    (topic.into(), hex::encode(body))
}

fn of_transaction(tx: &Transaction) -> [Message; 2] {
    [
        ("hashtx".into(), tx.compute_txid().to_string()),
        message("rawtx", &serialize(tx)),
    ]
}

fn of_block(block: &Block) -> [Message; 2] {
    [
        ("hashblock".into(), block.block_hash().to_string()),
        message("rawblock", &serialize(block)),
    ]
}

#[test]
fn four_topics_follow_the_mempool_a_block_and_a_reorg() -> Result<()> {
    let port = Port::reserve()?;
    let endpoint = format!("tcp://{}", port.addr());
    let topics = ["hashblock", "hashtx", "rawblock", "rawtx"];
    let flags = topics.map(|topic| format!("-zmqpub{topic}={endpoint}"));
    let node = common::node().flags(flags).start()?;
    let (rpc, mut workload) = (node.rpc(), common::funded(&node, 1));
    let mut subscriber = Subscriber::new(&node, &endpoint)?;

    let payment = workload.payment(1, 2)?;
    rpc.send(&payment)?;
    subscriber.expect(of_transaction(&payment));

    let block = rpc.block(rpc.mine_to(1, &common::address(0))?[0])?;
    assert_eq!(block.txdata[1], payment);
    subscriber.expect(block.txdata.iter().flat_map(of_transaction));
    subscriber.expect(of_block(&block));
    // Each topic counts from 0, whether anyone listens or not.
    assert_eq!(subscriber.sequences["hashblock"], rpc.height()? - 1);

    // The block's transactions as it leaves the chain, then the payment as it returns to the mempool.
    rpc.call("invalidateblock", json!([block.block_hash()]))?;
    subscriber.expect(
        block
            .txdata
            .iter()
            .chain([&payment])
            .flat_map(of_transaction),
    );
    let rival = rpc.block(rpc.mine_block(&common::address(1), &[])?)?;
    subscriber.expect(of_transaction(&rival.txdata[0]));
    subscriber.expect(of_block(&rival));
    Ok(())
}

#[test]
fn a_unix_socket_carries_its_own_topic_and_outlasts_a_kill() -> Result<()> {
    let (dir, port) = (tempfile::tempdir().unwrap(), Port::reserve()?);
    let endpoint = format!("ipc://{}", dir.path().join("blocks").display());
    let mut node = common::node()
        .flag(format!("-zmqpubrawblock={endpoint}"))
        .flag(format!("-zmqpubrawtx=tcp://{}", port.addr()))
        .start()?;
    node.kill();
    node.start()?;
    let subscriber = Subscriber::new(&node, &endpoint)?;
    assert_eq!(Vec::from_iter(subscriber.sequences.keys()), ["rawblock"]);
    let listed = node.rpc().call("getzmqnotifications", json!([]))?;
    assert_eq!(
        [&listed[0]["type"], &listed[0]["address"]],
        ["pubrawblock", &endpoint]
    );
    Ok(())
}

#[test]
fn hosts_are_taken_as_they_are_written() -> Result<()> {
    let port = Port::reserve()?;
    let flag = format!("-zmqpubrawblock=tcp://localhost:{}", port.number());
    let node = common::node().flags([&flag, &flag]).start()?;
    Subscriber::new(&node, &format!("tcp://{}", port.addr())).map(drop)
}

#[test]
fn a_client_that_breaks_the_protocol_is_dropped_alone() -> Result<()> {
    let (node, port, endpoint) = publishing(&[])?;
    let mut subscriber = Subscriber::new(&node, &endpoint)?;
    let announce = |flags: u8, size: u64| [&[flags][..], &size.to_be_bytes()].concat();
    for bytes in [
        announce(2, 1 << 50),
        announce(6, 2_000_000_000),
        announce(3, u64::MAX),
        b"\0\x01\x01\0\x01\0".repeat(10_000),
    ] {
        let mut client = RawSubscriber::new(&port);
        let _ = client.0.write_all(&bytes);
        client.assert_dropped();
    }
    let mut browser = RawSubscriber(TcpStream::connect(port.addr()).unwrap());
    browser.0.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    browser.assert_dropped();

    node.rpc().mine_to(1, &common::address(0))?;
    assert_eq!(subscriber.next().0, "rawblock");
    Ok(())
}

#[test]
fn a_subscriber_with_a_heartbeat_hears_every_block() -> Result<()> {
    let (node, _port, endpoint) = publishing(&[])?;
    let mut subscriber = Subscriber::with(&node, &endpoint, |socket| {
        socket.set_heartbeat_ivl(10)?;
        socket.set_heartbeat_timeout(PATIENCE.as_millis() as i32)
    })?;
    for hash in node.rpc().mine_to(100, &common::address(0))? {
        subscriber.expect([message("rawblock", &serialize(&node.rpc().block(hash)?))]);
    }
    Ok(())
}

#[test]
fn a_ping_gets_its_pong() -> Result<()> {
    let (_node, port, _) = publishing(&[])?;
    let RawSubscriber(mut client) = RawSubscriber::new(&port);
    let mut handshake = [0; 64 + 27];
    client.read_exact(&mut handshake).unwrap();
    assert!(handshake.ends_with(b"PUB"));
    client.write_all(b"\x04\x09\x04PING\0\0hi").unwrap();
    let mut pong = [0; 9];
    client.read_exact(&mut pong).unwrap();
    assert_eq!(&pong, b"\x04\x07\x04PONGhi");
    Ok(())
}

#[test]
fn a_subscriber_that_does_not_read_loses_what_is_past_the_high_water_mark() -> Result<()> {
    let dir = tempfile::tempdir().unwrap();
    let endpoint = format!("ipc://{}", dir.path().join("socket").display());
    let flags = [
        format!("-zmqpubrawblock={endpoint}"),
        "-zmqpubrawblockhwm=20".into(),
    ];
    let node = common::node().flags(flags).start()?;
    let listed = node.rpc().call("getzmqnotifications", json!([]))?;
    assert_eq!(listed[0]["hwm"], 20);
    let mut stalled = Subscriber::with(&node, &endpoint, |socket| socket.set_rcvhwm(1))?;

    // Far more bytes than the sockets hold.
    let (bulky, blocks) = (format!("raw(6a{})", "00".repeat(45_000)), 150);
    node.rpc()
        .call("generatetodescriptor", json!([blocks, bulky]))?;
    let mut heard = 0;
    wait_until("a small block to be heard", || {
        node.rpc().mine_to(1, &common::address(0))?;
        loop {
            stalled.sequences.clear();
            match stalled.next_within(Duration::from_millis(200)) {
                Some((_, block)) if block.len() > 45_000 => heard += 1,
                other => return Ok(other.is_some()),
            }
        }
    })?;
    assert!((1..blocks).contains(&heard), "{heard}");
    Ok(())
}
