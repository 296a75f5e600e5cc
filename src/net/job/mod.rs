//! The slow work that the logic hands out: whatever reads the disk, verifies or waits for the chain.

mod downloads;
mod history;
mod serve;
mod transactions;

use std::collections::VecDeque;
use std::sync::Arc;

use bitcoin::{BlockHash, Transaction, Wtxid};
use secureprune_accumulator::Element;
use secureprune_bitcoin::coinproof;
use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::message::{Message, Offer};
use secureprune_bitcoin::snapshot::ManifestHash;

pub use history::{HistoryJob, HistoryOutcome, Material};
pub use serve::{Wanted, reply_size};
pub use transactions::{Grounds, Relayed, TransactionVerdict};

use super::PeerId;
use super::rebuild::{PartialBlock, Rebuilt};
use crate::base::disk::StoreError;
use crate::chain::{Received, Refusal};
use crate::consensus::Hints;
use crate::engine::{Engine, ExpectedBlocks, InstallError};
use downloads::open_download;
use serve::serve;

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
    /// Offers a parent that pays too little together with its child.
    AcceptPair {
        peer: PeerId,
        pair: [Relayed; 2],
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
    History(HistoryJob),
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
    /// One transaction, or a pair.
    TransactionsChecked {
        peer: PeerId,
        verdicts: Vec<(Relayed, TransactionVerdict)>,
    },
    Served {
        peer: PeerId,
        replies: Vec<Message>,
        rest: VecDeque<Wanted>,
    },
    History(HistoryOutcome),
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
    History,
}

impl Worker {
    pub const ALL: [Self; 7] = [
        Self::Blocks,
        Self::Chain,
        Self::Snapshots,
        Self::Mempool,
        Self::Serving,
        Self::Proving,
        Self::History,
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
            Self::AcceptTransaction { .. } | Self::AcceptPair { .. } => Worker::Mempool,
            Self::Serve { .. } => Worker::Serving,
            Self::ProveCoins { .. } => Worker::Proving,
            Self::History(_) => Worker::History,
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
            Self::AcceptTransaction { peer, transaction } => Outcome::TransactionsChecked {
                peer,
                verdicts: vec![transactions::check(engine, peer, transaction)?],
            },
            Self::AcceptPair { peer, pair } => Outcome::TransactionsChecked {
                peer,
                verdicts: transactions::check_pair(engine, peer, pair)?,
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
            Self::History(job) => Outcome::History(job.run(engine)?),
        })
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
