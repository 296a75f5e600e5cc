//! Finding what a peer has asked for.

use std::collections::VecDeque;

use bitcoin::BlockHash;
use bitcoin::bip152::BlockTransactionsRequest;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::form::FileHead;
use secureprune_bitcoin::message::{MAX_INVENTORY, Message};
use secureprune_bitcoin::snapshot::ManifestHash;

use crate::engine::Engine;
use crate::net::bloom::{self, Candidate, Filter};
use crate::net::items::{self, is_served, readable};
use crate::net::logic::{FilterRequest, filter_reply_size};

/// Something that a peer has asked for, and that takes a job to find.
pub enum Wanted {
    Item(Inventory),
    Compact {
        block: BlockHash,
        nonce: u64,
    },
    Transactions(BlockTransactionsRequest),
    Hints(BlockHash),
    FilteredBlock {
        block: BlockHash,
        filter: Filter,
    },
    Mempool {
        by_wtxid: bool,
        filter: Option<Filter>,
    },
    Manifest(ManifestHash),
    Chunk(ManifestHash, u32),
    Share(BlockHash),
    Filters(FilterRequest),
}

/// Roughly the bytes that a reply takes on the wire.
pub fn reply_size(message: &Message) -> usize {
    64 + match message {
        Message::Block(bytes) | Message::Chunk { bytes, .. } => bytes.len(),
        Message::Share { piece, .. } => piece.as_ref().map_or(0, |piece| piece.size()),
        Message::Tx(transaction) => transaction.total_size(),
        Message::CmpctBlock(block) => {
            let prefilled = block.prefilled_txs.iter().map(|it| it.tx.total_size());
            6 * block.short_ids.len() + prefilled.sum::<usize>()
        }
        Message::BlockTxn(answer) => answer.transactions.iter().map(|it| it.total_size()).sum(),
        Message::Hints { hints, .. } => 2 * hints.len(),
        Message::Headers(headers) => 81 * headers.len(),
        Message::Inv(items) | Message::NotFound(items) => 36 * items.len(),
        Message::AnyManifest(head) => head.manifest.head_size() as usize,
        Message::AnyCoinProof(proof) => proof.to_bytes().len(),
        Message::Filters(reply) => filter_reply_size(reply),
        Message::SnapList(list) => 76 * list.offers.len(),
        Message::Unknown { payload, .. } => payload.len(),
        _ => 0,
    }
}

/// What cannot be read is answered as if it were not held.
pub fn serve(engine: &Engine, queue: &mut VecDeque<Wanted>, limit: usize) -> Vec<Message> {
    let (mut replies, mut bytes) = (Vec::new(), 0);
    while bytes < limit
        && let Some(item) = queue.pop_front()
    {
        let start = replies.len();
        // These answers are small, but each takes a whole block to make, and other peers are waiting.
        if matches!(
            item,
            Wanted::Compact { .. } | Wanted::Transactions(_) | Wanted::FilteredBlock { .. }
        ) {
            bytes += limit / 4;
        }
        match item {
            Wanted::Item(item) => answer(&mut replies, item, items::find(engine, item)),
            Wanted::Compact { block, nonce } => {
                let found = items::compact_block(engine, block, nonce);
                answer(&mut replies, Inventory::CompactBlock(block), found);
            }
            Wanted::Transactions(request) => {
                let found = items::block_transactions(engine, &request);
                let item = Inventory::WitnessBlock(request.block_hash);
                answer(&mut replies, item, found);
            }
            Wanted::Hints(block) => {
                let hints = is_served(engine, block).then(|| engine.chain.hints(block));
                let hints = hints.and_then(readable).unwrap_or_default().into_raw();
                replies.push(Message::Hints { block, hints });
            }
            Wanted::Filters(request) => {
                if let Some((reply, rest)) = request.answer(engine) {
                    replies.push(Message::Filters(reply));
                    (rest.into_iter()).for_each(|rest| queue.push_front(Wanted::Filters(rest)));
                }
            }
            Wanted::FilteredBlock { block, filter } => {
                replies.extend(filter.block(engine, block).into_iter().flatten());
            }
            Wanted::Mempool { by_wtxid, filter } => {
                let pool = engine.mempool.lock();
                let all = pool.entries().map(|entry| Candidate::new(entry, by_wtxid));
                let all = all.take(4 * MAX_INVENTORY).collect();
                drop(pool);
                // A filter can make a short answer of much work.
                bytes += filter.as_ref().map_or(0, |_| limit);
                let items = bloom::sift(all, filter.as_ref());
                replies.extend(
                    items
                        .chunks(MAX_INVENTORY)
                        .map(|part| Message::Inv(part.to_vec())),
                );
            }
            Wanted::Share(block) => {
                let piece = engine.own_piece(block).map(Box::new);
                replies.push(Message::Share { block, piece });
            }
            Wanted::Manifest(hash) => {
                let reply = engine.served_snapshot(hash).and_then(|snapshot| {
                    let (manifest, proof) = (snapshot.manifest.clone(), snapshot.proof()?);
                    Some(Message::AnyManifest(FileHead { manifest, proof }.into()))
                });
                replies.push(reply.unwrap_or(Message::NoSnapshot(hash)));
            }
            Wanted::Chunk(manifest, index) => {
                let snapshot = engine.served_snapshot(manifest);
                let chunk = snapshot.and_then(|snapshot| engine.serve_chunk(&snapshot, index));
                let reply = chunk.map(|bytes| Message::Chunk {
                    manifest,
                    index,
                    bytes,
                });
                replies.push(reply.unwrap_or(Message::NoSnapshot(manifest)));
            }
        }
        bytes += replies[start..].iter().map(reply_size).sum::<usize>();
    }
    replies
}

/// Denials in a row share one message.
fn answer(replies: &mut Vec<Message>, item: Inventory, found: Option<Message>) {
    match (found, replies.last_mut()) {
        (Some(reply), _) => replies.push(reply),
        (None, Some(Message::NotFound(missing))) => missing.push(item),
        (None, _) => replies.push(Message::NotFound(vec![item])),
    }
}
