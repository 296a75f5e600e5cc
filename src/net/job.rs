//! The slow work that the logic hands out: whatever reads the disk, verifies or waits for the chain.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{BlockHash, Transaction, Txid};
use secureprune_accumulator::Element;
use secureprune_bitcoin::coinproof;
use secureprune_bitcoin::form::{FileHead, Manifest};
use secureprune_bitcoin::message::{MAX_INVENTORY, Message, Offer};
use secureprune_bitcoin::snapshot::ManifestHash;

use super::logic::{FilterRequest, filter_reply_size};
use super::{PeerId, limits};
use crate::base::disk::{self, StoreError};
use crate::chain::{Received, Refusal};
use crate::consensus::Hints;
use crate::engine::{Engine, ExpectedBlocks, InstallError};
use crate::mempool::{AcceptOptions, Reject};
use crate::snapshot::{Download, DownloadError};

pub enum Job {
    StoreBlock {
        peer: PeerId,
        hash: BlockHash,
        bytes: Vec<u8>,
        hints: Hints,
    },
    /// Tries a peer's copy in the place of a damaged block.
    MendBlock {
        peer: PeerId,
        hash: BlockHash,
        bytes: Vec<u8>,
    },
    Advance(ExpectedBlocks),
    Settle(BlockHash),
    DropStaged,
    DiscardBlocks(Vec<BlockHash>),
    OpenDownload {
        manifest: Box<Manifest>,
        /// The other downloads that peers offer. They are the last to make room.
        on_offer: Vec<ManifestHash>,
    },
    StoreChunk {
        peer: PeerId,
        manifest: ManifestHash,
        index: u32,
        bytes: Vec<u8>,
    },
    DiscardDownloads(Vec<ManifestHash>),
    Install {
        offer: Offer,
        proofs: Vec<Element>,
    },
    /// Tries a peer's proof on a snapshot of our own.
    TryProof {
        peer: PeerId,
        manifest: ManifestHash,
        proof: Box<Element>,
    },
    AcceptTransaction {
        peer: PeerId,
        txid: Txid,
        transaction: Transaction,
    },
    /// Answers `items` until the answers come to `bytes`.
    Serve {
        peer: PeerId,
        bytes: usize,
        items: VecDeque<Wanted>,
    },
    ProveCoins {
        peer: PeerId,
        request: coinproof::Request,
    },
}

/// Something that a peer has asked for, and that takes a job to find.
pub enum Wanted {
    Item(Inventory),
    Hints(BlockHash),
    Mempool,
    Manifest(ManifestHash),
    Chunk(ManifestHash, u32),
    Filters(FilterRequest),
}

/// What a job has found. A fault of our own disk is no outcome: it stops the node.
pub enum Outcome {
    BlockStored {
        peer: PeerId,
        hash: BlockHash,
        verdict: Result<Received, Refusal>,
    },
    CopyTried {
        peer: PeerId,
        hash: BlockHash,
        is_mended: bool,
    },
    /// After `Advance`, `Settle`, `DropStaged` or `DiscardBlocks`.
    Advanced,
    /// The error says why there is no room for it.
    DownloadOpened {
        manifest: ManifestHash,
        room: Result<(), String>,
    },
    ChunkStored {
        peer: PeerId,
        manifest: ManifestHash,
        index: u32,
        is_right: bool,
    },
    DownloadsDiscarded,
    Installed {
        offer: Offer,
        proofs: Vec<Element>,
        verdict: Result<usize, InstallError>,
    },
    ProofTried {
        peer: PeerId,
        manifest: ManifestHash,
        is_right: bool,
    },
    TransactionChecked {
        peer: PeerId,
        txid: Txid,
        verdict: TransactionVerdict,
    },
    Served {
        peer: PeerId,
        replies: Vec<Message>,
        rest: VecDeque<Wanted>,
    },
}

pub enum TransactionVerdict {
    Accepted,
    Refused,
    /// It spends from these, which are not known.
    Orphan(Transaction, Vec<Txid>),
}

/// A thread that runs jobs. One worker's jobs run in order; those of different workers may overlap.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Worker {
    Blocks,
    Chain,
    Snapshots,
    Mempool,
    Serving,
    Proving,
}

impl Worker {
    pub const ALL: [Self; 6] = [
        Self::Blocks,
        Self::Chain,
        Self::Snapshots,
        Self::Mempool,
        Self::Serving,
        Self::Proving,
    ];
}

impl Job {
    pub fn worker(&self) -> Worker {
        match self {
            // All need the chain's writer. On two workers they would take it in turns, and validate
            // one block at a time; on one, blocks queue up and are validated in runs.
            Self::StoreBlock { .. } | Self::MendBlock { .. } | Self::Advance(_) => Worker::Blocks,
            Self::Settle(_) | Self::DropStaged | Self::DiscardBlocks(_) => Worker::Chain,
            Self::OpenDownload { .. }
            | Self::StoreChunk { .. }
            | Self::DiscardDownloads(_)
            | Self::Install { .. }
            | Self::TryProof { .. } => Worker::Snapshots,
            Self::AcceptTransaction { .. } => Worker::Mempool,
            Self::Serve { .. } => Worker::Serving,
            Self::ProveCoins { .. } => Worker::Proving,
        }
    }

    pub fn run(self, engine: &Engine) -> Result<Outcome, StoreError> {
        Ok(match self {
            Self::StoreBlock {
                peer,
                hash,
                bytes,
                hints,
            } => Outcome::BlockStored {
                peer,
                hash,
                verdict: engine.receive_block(bytes, hints)?,
            },
            Self::MendBlock { peer, hash, bytes } => {
                let is_intact = engine.receive_block(bytes, Hints::NONE)?.is_ok();
                let is_mended = is_intact && engine.chain.raw_block(hash).is_ok();
                Outcome::CopyTried {
                    peer,
                    hash,
                    is_mended,
                }
            }
            Self::Advance(expected) => engine.advance_with(expected).map(|()| Outcome::Advanced)?,
            Self::Settle(hash) => engine.settle(hash).map(|()| Outcome::Advanced)?,
            Self::DropStaged => engine.drop_staged().map(|()| Outcome::Advanced)?,
            Self::DiscardBlocks(blocks) => {
                (engine.chain.writer().discard(&blocks)).map(|()| Outcome::Advanced)?
            }
            Self::OpenDownload { manifest, on_offer } => {
                open_download(engine, *manifest, &on_offer)?
            }
            Self::StoreChunk {
                peer,
                manifest,
                index,
                bytes,
            } => {
                let download = engine.downloads.get(manifest);
                let is_right = download.map_or(Ok(true), |download| download.put(index, &bytes))?;
                Outcome::ChunkStored {
                    peer,
                    manifest,
                    index,
                    is_right,
                }
            }
            Self::DiscardDownloads(manifests) => {
                manifests
                    .into_iter()
                    .try_for_each(|manifest| engine.downloads.discard(manifest))?;
                Outcome::DownloadsDiscarded
            }
            Self::Install { offer, proofs } => {
                match engine.install_snapshot(offer.manifest, &proofs) {
                    Err(InstallError::Store(fault)) => return Err(fault),
                    verdict => Outcome::Installed {
                        offer,
                        proofs,
                        verdict,
                    },
                }
            }
            Self::TryProof {
                peer,
                manifest,
                proof,
            } => Outcome::ProofTried {
                peer,
                manifest,
                is_right: engine.offer_proof(manifest, *proof)?,
            },
            Self::AcceptTransaction {
                peer,
                txid,
                transaction,
            } => Outcome::TransactionChecked {
                peer,
                txid,
                verdict: check_transaction(engine, transaction)?,
            },
            Self::Serve {
                peer,
                bytes,
                items: mut rest,
            } => Outcome::Served {
                peer,
                replies: serve(engine, &mut rest, bytes),
                rest,
            },
            Self::ProveCoins { peer, request } => Outcome::Served {
                peer,
                replies: vec![crate::engine::coinproof::answer(engine, &request)],
                rest: VecDeque::new(),
            },
        })
    }
}

fn open_download(
    engine: &Engine,
    manifest: Manifest,
    on_offer: &[ManifestHash],
) -> Result<Outcome, StoreError> {
    let (hash, bytes, others) = (
        manifest.hash(),
        manifest.total_bytes(),
        engine.downloads.list(),
    );
    let room = match engine.downloads.start(manifest) {
        Ok(_) => Ok(()),
        Err(DownloadError::Store(fault)) => return Err(fault),
        Err(refusal) => Err(refusal.to_string()),
    };
    if room.is_ok() {
        let describe = |download: &Arc<Download>| Unfinished {
            manifest: download.file.hash,
            is_on_offer: on_offer.contains(&download.file.hash),
            chunks: download.file.chunk_count() as usize - download.missing().len(),
            bytes: download.file.manifest.total_bytes(),
        };
        let others = others.iter().filter(|other| other.file.hash != hash);
        // The files have holes, so each alone would seem to fit.
        let room = (disk::free_space(&engine.directory)? / 2).saturating_sub(bytes);
        for manifest in displaced(others.map(describe).collect(), room) {
            engine.downloads.discard(manifest)?;
        }
    }
    Ok(Outcome::DownloadOpened {
        manifest: hash,
        room,
    })
}

struct Unfinished {
    manifest: ManifestHash,
    is_on_offer: bool,
    /// Those that are in.
    chunks: usize,
    /// Its full size.
    bytes: u64,
}

/// Which of `others` must go for a new download, if those that stay may grow to `room` bytes.
fn displaced(mut others: Vec<Unfinished>, mut room: u64) -> Vec<ManifestHash> {
    others.sort_by_key(|other| Reverse((other.is_on_offer, other.chunks)));
    let mut places = limits::DOWNLOADS - 1;
    others.retain(|other| {
        let stays = places > 0 && other.bytes <= room;
        if stays {
            (places, room) = (places - 1, room - other.bytes);
        }
        !stays
    });
    others.iter().map(|other| other.manifest).collect()
}

fn check_transaction(
    engine: &Engine,
    transaction: Transaction,
) -> Result<TransactionVerdict, StoreError> {
    match engine.accept_transaction(transaction.clone(), AcceptOptions::default()) {
        Ok(_) => Ok(TransactionVerdict::Accepted),
        Err(Reject::Store(fault)) => Err(fault),
        Err(Reject::MissingInputs(inputs)) => {
            let mut parents: Vec<_> = inputs.iter().map(|input| input.txid).collect();
            parents.sort_unstable();
            parents.dedup();
            Ok(TransactionVerdict::Orphan(transaction, parents))
        }
        // Many refusals depend on the tip, which honest peers need not share. So none is an offence.
        Err(_) => Ok(TransactionVerdict::Refused),
    }
}

/// Roughly the bytes that a reply takes on the wire.
pub fn reply_size(message: &Message) -> usize {
    64 + match message {
        Message::Block(bytes) | Message::Chunk { bytes, .. } => bytes.len(),
        Message::Tx(transaction) => transaction.total_size(),
        Message::Hints { hints, .. } => 2 * hints.len(),
        Message::Headers(headers) => 81 * headers.len(),
        Message::Inv(items) | Message::NotFound(items) => 36 * items.len(),
        Message::AnyManifest(head) => head.manifest.head_size() as usize,
        Message::AnyCoinProof(proof) => proof.to_bytes().len(),
        Message::Filters(reply) => filter_reply_size(reply),
        Message::SnapList(list) => 76 * list.offers.len(),
        _ => 0,
    }
}

/// What cannot be read is answered as if it were not held.
fn serve(engine: &Engine, items: &mut VecDeque<Wanted>, limit: usize) -> Vec<Message> {
    let (mut replies, mut bytes) = (Vec::new(), 0);
    while bytes < limit
        && let Some(item) = items.pop_front()
    {
        let start = replies.len();
        match item {
            Wanted::Item(item) => match (find_item(engine, item), replies.last_mut()) {
                (Some(reply), _) => replies.push(reply),
                (None, Some(Message::NotFound(missing))) => missing.push(item),
                (None, _) => replies.push(Message::NotFound(vec![item])),
            },
            Wanted::Hints(block) => {
                let hints = is_served(engine, block).then(|| engine.chain.hints(block));
                let hints = hints.and_then(readable).unwrap_or_default().into_raw();
                replies.push(Message::Hints { block, hints });
            }
            Wanted::Filters(request) => {
                if let Some((reply, rest)) = request.answer(engine) {
                    replies.push(Message::Filters(reply));
                    (rest.into_iter()).for_each(|rest| items.push_front(Wanted::Filters(rest)));
                }
            }
            Wanted::Mempool => {
                let pool = engine.mempool.lock();
                let txids = pool
                    .entries()
                    .map(|entry| Inventory::Transaction(entry.txid));
                let txids: Vec<_> = txids.take(4 * MAX_INVENTORY).collect();
                replies.extend(
                    txids
                        .chunks(MAX_INVENTORY)
                        .map(|part| Message::Inv(part.to_vec())),
                );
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

fn find_item(engine: &Engine, item: Inventory) -> Option<Message> {
    match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) if is_served(engine, hash) => {
            readable(engine.chain.raw_block(hash))?.map(Message::Block)
        }
        Inventory::Transaction(txid) | Inventory::WitnessTransaction(txid) => {
            let mut pool = engine.mempool.lock();
            pool.mark_broadcast(&txid);
            (pool.get(&txid)).map(|entry| Message::Tx(Transaction::clone(&entry.tx)))
        }
        Inventory::WTx(wtxid) => {
            let txid = engine.mempool.lock().get_by_wtxid(&wtxid)?.txid;
            find_item(engine, Inventory::WitnessTransaction(txid))
        }
        _ => None,
    }
}

/// The chain logs damage itself, and once. A peer can ask again and again.
fn readable<T>(read: Result<T, StoreError>) -> Option<T> {
    read.inspect_err(|fault| tracing::debug!("Cannot serve a peer: {fault}"))
        .ok()
}

/// We serve no block that is not validated, or only on a provisional snapshot.
fn is_served(engine: &Engine, hash: BlockHash) -> bool {
    let index = engine.chain.read();
    let entry = index.headers.get(hash).filter(|_| index.is_validated(hash));
    entry.is_some_and(|entry| !index.rests_on_staged(entry.id()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unfinished(name: u8, is_on_offer: bool, chunks: usize, bytes: u64) -> Unfinished {
        Unfinished {
            manifest: ManifestHash([name; 32]),
            is_on_offer,
            chunks,
            bytes,
        }
    }

    #[test]
    fn abandoned_downloads_make_room_before_one_that_is_on_offer() {
        let others = vec![
            unfinished(1, false, 9, 10),
            unfinished(2, true, 1, 10),
            unfinished(3, false, 8, 10),
        ];
        assert_eq!(displaced(others, 100), [ManifestHash([3; 32])]);
    }

    #[test]
    fn downloads_together_cannot_fill_the_disk() {
        let others = vec![unfinished(1, true, 9, 101), unfinished(2, true, 1, 10)];
        assert_eq!(displaced(others, 100), [ManifestHash([1; 32])]);
    }
}
