//! What a ZMQ subscriber hears.

use std::collections::HashMap;
use std::time::Duration;

use bitcoin::consensus::serialize;
use bitcoin::{Block, Transaction};
use secureprune_regtest::{Node, PATIENCE, Port, Result, json, wait_until};
use tokio::runtime::Runtime;
use zeromq::{Socket, SocketRecv, SubSocket};

use crate::common;

/// A topic and a body in hex.
type Message = (String, String);

/// Checks that each topic's sequence numbers rise by one.
struct Subscriber {
    socket: SubSocket,
    sequences: HashMap<String, u32>,
    runtime: Runtime,
}

impl Subscriber {
    /// Nothing tells when a subscription has arrived, so this mines until a block is heard.
    fn new(node: &Node, endpoint: &str) -> Result<Self> {
        let (runtime, mut socket) = (Runtime::new().unwrap(), SubSocket::new());
        runtime.block_on(socket.connect(endpoint)).unwrap();
        runtime.block_on(socket.subscribe("")).unwrap();
        let sequences = HashMap::new();
        let mut subscriber = Self {
            socket,
            sequences,
            runtime,
        };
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
        let receive = async { tokio::time::timeout(limit, self.socket.recv()).await };
        let frames = self.runtime.block_on(receive).ok()?.unwrap().into_vec();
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

    fn next(&mut self) -> Message {
        self.next_within(PATIENCE).expect("a message")
    }

    #[track_caller]
    fn expect(&mut self, messages: impl IntoIterator<Item = Message>) {
        for expected in messages {
            assert_eq!(self.next(), expected);
        }
    }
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
