//! Why a snapshot is refused.

use std::io;

use bitcoin::{Amount, OutPoint, Txid};

use super::{CHUNK_TARGET_SIZE, MAX_CHUNK_SIZE, MAX_CHUNKS};
use crate::DecodeError;

/// A rule that one chunk breaks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ChunkError {
    /// These are not the bytes that the manifest lists. This alone is the fault of whoever sent
    /// the chunk; every other error shows that the manifest is false.
    #[error("its bytes do not match the manifest's hash")]
    Hash,
    /// The bytes are not in the compact encoding.
    #[error(transparent)]
    Encoding(#[from] DecodeError),
    /// It has no coins.
    #[error("it is empty")]
    Empty,
    /// It has this many bytes, which is over the limit.
    #[error("it has {0} bytes, above the limit of {MAX_CHUNK_SIZE}")]
    TooLarge(u64),
    /// It is not the last chunk, yet stops short of the target size.
    #[error("it ends before {CHUNK_TARGET_SIZE} bytes, and is not the last")]
    EndsEarly,
    /// A group starts after the target size was reached.
    #[error("it goes on after the group that reaches {CHUNK_TARGET_SIZE} bytes")]
    EndsLate,
    /// This transaction's group has no coins.
    #[error("the group of {0} is empty")]
    EmptyGroup(Txid),
    /// This transaction's group does not come strictly after the one before.
    #[error("the group of {0} is repeated or out of order")]
    GroupOrder(Txid),
    /// This coin does not come strictly after the one before.
    #[error("coin {0} is repeated or out of order")]
    CoinOrder(OutPoint),
    /// This coin's height or coinbase flag differs from that of its transaction's other coins.
    #[error("coin {0} differs in height or coinbase flag from its transaction's other coins")]
    MixedGroup(OutPoint),
    /// A coin claims to come from genesis, or from after the snapshot.
    #[error("coin {outpoint} has height {height}, outside 1 to {limit}")]
    CoinHeight {
        /// The coin.
        outpoint: OutPoint,
        /// The height that it claims.
        height: u32,
        /// The snapshot's height.
        limit: u32,
    },
    /// This coin claims to be of the coinbase of the snapshot's block, which the coinbase form leaves out.
    #[error("coin {0} is a reward of the snapshot's own block, which its commitment cannot cover")]
    OwnReward(OutPoint),
    /// This output can never be spent, so it is no coin.
    #[error("output {0} has an unspendable script, so it is no coin")]
    Unspendable(OutPoint),
}

/// A rule that a snapshot breaks.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SnapshotError {
    /// The header does not meet its target.
    #[error("the header's proof of work is not valid")]
    ProofOfWork,
    /// It claims height 0.
    #[error("the genesis block has no snapshot")]
    Genesis,
    /// It has this many chunks, which is over the limit.
    #[error("it has {0} chunks, above the limit of {MAX_CHUNKS}")]
    TooManyChunks(u64),
    /// One chunk is at fault.
    #[error("chunk {index}: {reason}")]
    Chunk {
        /// Its place in the manifest.
        index: u32,
        /// What is wrong with it.
        reason: ChunkError,
    },
    /// The manifest lists no chunk with this index.
    #[error("the manifest has no chunk {0}")]
    UnknownChunk(u32),
    /// The chunk with this index was never given.
    #[error("chunk {0} is missing")]
    MissingChunk(u32),
    /// The chunks do not hold as many coins as the manifest says.
    #[error("the manifest claims {claimed} coins, but the chunks hold {found}")]
    CoinCount {
        /// The manifest's count.
        claimed: u64,
        /// The coins in the chunks checked so far.
        found: u64,
    },
    /// The coins are worth more than this, which is all the money made up to the snapshot's height.
    #[error("the coins are worth more than the {0} issued up to that height")]
    Supply(Amount),
    /// The proof does not tie the coins to the header.
    #[error("the proof fails: it does not show that these coins make the header's accumulator")]
    Proof,
}

impl SnapshotError {
    /// Whether a chunk's sender gave other bytes than the manifest lists, so that another copy of
    /// that chunk may still pass.
    pub fn is_wrong_chunk(&self) -> bool {
        matches!(
            self,
            Self::Chunk {
                reason: ChunkError::Hash,
                ..
            }
        )
    }
}

/// Why a snapshot file cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// Reading failed, which says nothing about the snapshot.
    #[error(transparent)]
    Io(io::Error),
    /// It does not start as a snapshot does.
    #[error("not a securePrune snapshot")]
    NotASnapshot,
    /// It is one of Bitcoin Core's `dumptxoutset` files, which have no accumulator to check.
    #[error("this is a Bitcoin Core UTXO dump, not a securePrune snapshot")]
    StockDump,
    /// It has this format version, which this release does not read.
    #[error("snapshot format version {0} is not supported")]
    Version(u16),
    /// It belongs to the network with this magic.
    #[error("the snapshot is for another network (magic {0})")]
    Network(bitcoin::p2p::Magic),
    /// It is of this form, and the other was wanted.
    #[error("the snapshot is of a chain with -commitment={0}")]
    Form(crate::form::Form),
    /// The manifest or the proof does not decode.
    #[error(transparent)]
    Head(#[from] DecodeError),
    /// It stops before the last chunk's end.
    #[error("the file is truncated")]
    Truncated,
    /// It goes on after the last chunk.
    #[error("the file goes on after its last chunk")]
    TrailingBytes,
    /// The snapshot in it breaks a rule.
    #[error(transparent)]
    Invalid(#[from] SnapshotError),
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Truncated,
            _ => Self::Io(error),
        }
    }
}
