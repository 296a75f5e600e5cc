//! The slow work that the logic hands out: whatever reads the disk, verifies or waits for the chain.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use bitcoin::bip152::BlockTransactionsRequest;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::{BlockHash, Transaction, Txid, Wtxid};
use secureprune_accumulator::Element;
use secureprune_bitcoin::coinproof;
use secureprune_bitcoin::form::{FileHead, Manifest};
use secureprune_bitcoin::message::{MAX_INVENTORY, Message, Offer};
use secureprune_bitcoin::snapshot::ManifestHash;

use super::items::{self, is_served, readable};
use super::logic::{FilterRequest, filter_reply_size};
use super::rebuild::{PartialBlock, Rebuilt};
use super::{PeerId, limits};
use crate::base::disk::{self, StoreError};
use crate::chain::{Received, Refusal};
use crate::consensus::Hints;
use crate::engine::{Engine, ExpectedBlocks, InstallError};
use crate::mempool::{AcceptOptions, Entry, Reject};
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
    /// Fills a compact block from the mempool and from `extra`, and checks it if it is whole.
    Rebuild {
        peer: PeerId,
        block: Box<PartialBlock>,
        extra: Vec<(Wtxid, Arc<Transaction>)>,
    },
    Advance(ExpectedBlocks),
    Settle(BlockHash),
    StartReplay,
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
        transaction: Relayed,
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
    Compact { block: BlockHash, nonce: u64 },
    Transactions(BlockTransactionsRequest),
    Hints(BlockHash),
    Mempool { by_wtxid: bool },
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
    Rebuilt {
        peer: PeerId,
        hash: BlockHash,
        result: Rebuilt,
    },
    /// After `Advance`, `Settle`, `StartReplay`, `DropStaged` or `DiscardBlocks`.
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
        transaction: Relayed,
        verdict: TransactionVerdict,
    },
    Served {
        peer: PeerId,
        replies: Vec<Message>,
        rest: VecDeque<Wanted>,
    },
}

/// A transaction from a peer, with its two names.
#[derive(Clone)]
pub struct Relayed {
    pub txid: Txid,
    pub wtxid: Wtxid,
    pub tx: Arc<Transaction>,
}

impl From<Transaction> for Relayed {
    fn from(tx: Transaction) -> Self {
        Self {
            txid: tx.compute_txid(),
            wtxid: tx.compute_wtxid(),
            tx: Arc::new(tx),
        }
    }
}

pub enum TransactionVerdict {
    /// It has pushed out those that spent the same coins.
    Accepted {
        replaced: Vec<Relayed>,
    },
    /// The mempool has it.
    Known,
    Refused {
        tip: BlockHash,
    },
    /// It spends from these, which are not known.
    Orphan(Vec<Txid>),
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
            Self::Rebuild { .. } => Worker::Blocks,
            Self::Settle(_) | Self::StartReplay | Self::DropStaged | Self::DiscardBlocks(_) => {
                Worker::Chain
            }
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
            Self::Rebuild { peer, block, extra } => Outcome::Rebuilt {
                peer,
                hash: block.hash(),
                result: rebuild(engine, block, &extra),
            },
            Self::Advance(expected) => engine.advance_with(expected).map(|()| Outcome::Advanced)?,
            Self::Settle(hash) => engine.settle(hash).map(|()| Outcome::Advanced)?,
            Self::StartReplay => engine.start_replay().map(|()| Outcome::Advanced)?,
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
            Self::AcceptTransaction { peer, transaction } => Outcome::TransactionChecked {
                peer,
                verdict: check_transaction(engine, &transaction)?,
                transaction,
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

fn check_transaction(engine: &Engine, relayed: &Relayed) -> Result<TransactionVerdict, StoreError> {
    let tip = engine.chain.read().tip().hash;
    let replaced = {
        let pool = engine.mempool.lock();
        let inputs = relayed.tx.input.iter();
        let rivals = inputs.filter_map(|input| pool.get(&pool.spender(&input.previous_output)?));
        let relayed = |rival: &Entry| Relayed {
            txid: rival.txid,
            wtxid: rival.wtxid,
            tx: Arc::clone(&rival.tx),
        };
        rivals.map(relayed).collect()
    };
    match engine.accept_transaction(Arc::clone(&relayed.tx), AcceptOptions::default()) {
        Ok(_) => Ok(TransactionVerdict::Accepted { replaced }),
        Err(Reject::Store(fault)) => Err(fault),
        Err(Reject::InMempool { same_witness: true }) => Ok(TransactionVerdict::Known),
        Err(Reject::MissingInputs(inputs)) => {
            let mut parents: Vec<_> = inputs.iter().map(|input| input.txid).collect();
            parents.sort_unstable();
            parents.dedup();
            Ok(TransactionVerdict::Orphan(parents))
        }
        // Many refusals depend on the tip, which honest peers need not share. So none is an offence.
        Err(_) => Ok(TransactionVerdict::Refused { tip }),
    }
}

fn rebuild(
    engine: &Engine,
    mut block: Box<PartialBlock>,
    extra: &[(Wtxid, Arc<Transaction>)],
) -> Rebuilt {
    if block.missing().next().is_some() {
        let pool = engine.mempool.lock();
        let entries = pool.unordered().map(|entry| (entry.wtxid, &entry.tx));
        block.pick(entries.chain(extra.iter().map(|(wtxid, tx)| (*wtxid, tx))));
    }
    block.finish(engine.chain.params().form)
}

/// Roughly the bytes that a reply takes on the wire.
pub fn reply_size(message: &Message) -> usize {
    64 + match message {
        Message::Block(bytes) | Message::Chunk { bytes, .. } => bytes.len(),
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
        _ => 0,
    }
}

/// What cannot be read is answered as if it were not held.
fn serve(engine: &Engine, queue: &mut VecDeque<Wanted>, limit: usize) -> Vec<Message> {
    let (mut replies, mut bytes) = (Vec::new(), 0);
    while bytes < limit
        && let Some(item) = queue.pop_front()
    {
        let start = replies.len();
        // These answers are small, but each takes a whole block to make, and other peers are waiting.
        if matches!(item, Wanted::Compact { .. } | Wanted::Transactions(_)) {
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
            Wanted::Mempool { by_wtxid } => {
                let pool = engine.mempool.lock();
                let txids = pool
                    .entries()
                    .map(|entry| items::announcement(entry, by_wtxid));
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

/// Denials in a row share one message.
fn answer(replies: &mut Vec<Message>, item: Inventory, found: Option<Message>) {
    match (found, replies.last_mut()) {
        (Some(reply), _) => replies.push(reply),
        (None, Some(Message::NotFound(missing))) => missing.push(item),
        (None, _) => replies.push(Message::NotFound(vec![item])),
    }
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
