//! What each topic says of an event.

use bitcoin::Transaction;
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;

use crate::config::Topic;
use crate::engine::Event;
use crate::mempool::Change;

/// What `event` has to say, each body with the position of its topic, in Bitcoin Core's order.
pub fn bodies(event: &Event, topics: &[Topic]) -> Vec<(usize, Vec<u8>)> {
    let (transactions, connected): (&[Transaction], _) = match event {
        Event::TransactionAccepted(entry) => (std::slice::from_ref(&entry.tx), None),
        Event::BlockDisconnected { block, .. } => (block.block.transactions(), None),
        Event::BlockConnected { block, .. } => (block.block.transactions(), Some(block)),
        _ => (&[], None),
    };
    let numbered = || topics.iter().enumerate();
    let of_transactions = transactions.iter().flat_map(|tx| {
        numbered().filter_map(move |(position, topic)| match topic {
            Topic::HashTx => Some((position, as_printed(tx.compute_txid()))),
            Topic::RawTx => Some((position, serialize(tx))),
            _ => None,
        })
    });
    let of_change = numbered().filter_map(|(position, topic)| match topic {
        Topic::Sequence => Some((position, sequence_body(event)?)),
        _ => None,
    });
    let of_block = numbered().filter_map(|(position, topic)| match topic {
        Topic::HashBlock => Some((position, as_printed(connected?.hash))),
        Topic::RawBlock => Some((position, serialize(&connected?.block.to_stock()))),
        _ => None,
    });
    of_transactions.chain(of_change).chain(of_block).collect()
}

/// A hash, a letter for what has happened to it, and for a transaction the mempool's sequence.
fn sequence_body(event: &Event) -> Option<Vec<u8>> {
    let (mut body, letter, sequence) = match event {
        Event::BlockConnected { block, .. } => (as_printed(block.hash), b'C', None),
        Event::BlockDisconnected { block, .. } => (as_printed(block.hash), b'D', None),
        Event::MempoolChanged(Change::Added(entry, n)) => (as_printed(entry.txid), b'A', Some(n)),
        Event::MempoolChanged(Change::Removed(txid, n)) => (as_printed(*txid), b'R', Some(n)),
        _ => return None,
    };
    body.push(letter);
    body.extend(sequence.into_iter().flat_map(|number| number.to_le_bytes()));
    Some(body)
}

fn as_printed(hash: impl Hash<Bytes = [u8; 32]>) -> Vec<u8> {
    hash.to_byte_array().into_iter().rev().collect()
}
