//! Blocks and transactions over ZMQ, in Bitcoin Core's three frames: topic, body and sequence number.

use std::collections::BTreeMap;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use tokio::sync::mpsc;
use tracing::{info, warn};
use zeromq::{PubSocket, Socket, SocketSend, ZmqMessage};

use crate::config::Topic;
use crate::engine::{Event, Events};

#[derive(Debug, thiserror::Error)]
#[error("Unable to bind the ZMQ endpoint {endpoint}: {cause}")]
pub struct BindError {
    endpoint: String,
    cause: zeromq::ZmqError,
}

/// The bound endpoints.
pub struct Publisher(Vec<mpsc::UnboundedSender<Event>>);

impl Publisher {
    /// Topics that name the same endpoint share its socket.
    pub async fn bind(wanted: &[(Topic, String)]) -> Result<Self, BindError> {
        let mut endpoints: BTreeMap<&str, Vec<Topic>> = BTreeMap::new();
        for (topic, endpoint) in wanted {
            endpoints.entry(endpoint).or_default().push(*topic);
        }
        let mut queues = Vec::new();
        for (endpoint, mut topics) in endpoints {
            topics.dedup();
            if let Some(path) = endpoint.strip_prefix("ipc://") {
                remove_stale_socket(Path::new(path));
            }
            let mut socket = PubSocket::new();
            let bound = socket
                .bind(&endpoint.replace("tcp://*:", "tcp://0.0.0.0:"))
                .await;
            bound.map_err(|cause| BindError {
                endpoint: endpoint.into(),
                cause,
            })?;
            info!("ZMQ publishes on {endpoint}");
            // The socket never waits for a subscriber, so this queue drains as fast as it encodes.
            let (queue, events) = mpsc::unbounded_channel();
            tokio::spawn(publish(socket, topics, events));
            queues.push(queue);
        }
        Ok(Self(queues))
    }

    /// Publishes what happens from now on.
    pub fn follow(self, events: &Events) {
        for queue in self.0 {
            // The task ends only with the runtime, when there is nobody left to tell.
            events.subscribe(move |event| drop(queue.send(event.clone())));
        }
    }
}

/// A node that was killed leaves its socket file behind, and that would refuse the next one.
fn remove_stale_socket(path: &Path) {
    let is_socket = path
        .symlink_metadata()
        .is_ok_and(|file| file.file_type().is_socket());
    if is_socket && UnixStream::connect(path).is_err() {
        // If this fails, so does the bind, which names the cause.
        let _ = std::fs::remove_file(path);
    }
}

async fn publish(
    mut socket: PubSocket,
    topics: Vec<Topic>,
    mut events: mpsc::UnboundedReceiver<Event>,
) {
    let mut sequences = vec![0_u32; topics.len()];
    while let Some(event) = events.recv().await {
        for (position, body) in bodies(&event, &topics) {
            let mut message = ZmqMessage::from(topics[position].name());
            message.push_back(body.into());
            message.push_back(sequences[position].to_le_bytes().to_vec().into());
            sequences[position] = sequences[position].wrapping_add(1);
            if let Err(error) = socket.send(message).await {
                warn!("ZMQ could not publish: {error}");
            }
        }
    }
}

/// What `event` has to say, each body with the position of its topic. Transactions come first.
fn bodies(event: &Event, topics: &[Topic]) -> Vec<(usize, Vec<u8>)> {
    let (transactions, connected): (&[Transaction], _) = match event {
        Event::TransactionAccepted(entry) => (std::slice::from_ref(&entry.tx), None),
        Event::BlockDisconnected { block, .. } => (block.block.transactions(), None),
        Event::BlockConnected { block, .. } => (block.block.transactions(), Some(block)),
        _ => return Vec::new(),
    };
    // Hashes go out in the order in which they are printed.
    let reversed = |hash: [u8; 32]| hash.into_iter().rev().collect();
    let numbered = || topics.iter().enumerate();
    let of_transactions = transactions.iter().flat_map(|tx| {
        numbered().filter_map(move |(position, topic)| match topic {
            Topic::HashTx => Some((position, reversed(tx.compute_txid().to_byte_array()))),
            Topic::RawTx => Some((position, serialize(tx))),
            Topic::HashBlock | Topic::RawBlock => None,
        })
    });
    let of_block = numbered().filter_map(|(position, topic)| match topic {
        Topic::HashBlock => Some((position, reversed(connected?.hash.to_byte_array()))),
        Topic::RawBlock => Some((position, serialize(&connected?.block.to_stock()))),
        Topic::HashTx | Topic::RawTx => None,
    });
    of_transactions.chain(of_block).collect()
}
