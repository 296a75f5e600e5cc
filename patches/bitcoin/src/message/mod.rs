//! Peer messages: those of Bitcoin that securePrune uses, and its own for joining, coin proofs and
//! shares.

mod filters;
mod frame;
mod payload;
mod stock;

use bitcoin::bip152::{BlockTransactions, BlockTransactionsRequest, HeaderAndShortIds};
use bitcoin::block::Header as StockHeader;
use bitcoin::p2p::Address;
use bitcoin::p2p::address::AddrV2Message;
use bitcoin::p2p::message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory};
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::{BlockHash, Transaction};
use secureprune_accumulator::Element;

pub use self::filters::{
    BASIC_FILTER, FILTER_CHECKPOINT_INTERVAL, FilterMessage, MAX_FILTER_HEADERS, MAX_FILTERS,
};
pub use self::frame::{FrameError, FrameHead};
use crate::coinproof::{CoinProof, Request};
use crate::form;
use crate::history::{Holding, Piece};
use crate::snapshot::{Manifest, ManifestHash};

/// The network's magic, `spRT`.
pub const MAGIC: [u8; 4] = *b"spRT";
/// The protocol version in `version` and `getheaders`.
pub const PROTOCOL_VERSION: u32 = 70016;
/// The service bit of a peer that takes securePrune's own messages, where stock nodes share the network.
pub const SECUREPRUNE_SERVICE: u64 = 1 << 26;
/// The most bytes in a payload.
pub const MAX_PAYLOAD_SIZE: usize = 4_100_000;
/// The most entries in `inv`, `getdata` and `notfound`.
pub const MAX_INVENTORY: usize = 50_000;
/// The most headers in `headers`.
pub const MAX_HEADERS: usize = 2_000;
/// The most hashes in the locator of `getheaders` and `getblocks`.
pub const MAX_LOCATOR: usize = 101;
/// The most entries in `addr` and `addrv2`.
pub const MAX_ADDRESSES: usize = 1_000;
/// The version of compact blocks whose short ids come from wtxids (BIP152).
pub const COMPACT_BLOCKS_VERSION: u64 = 2;
/// The most transactions in `cmpctblock`, `getblocktxn` and `blocktxn`.
pub const MAX_COMPACT_TRANSACTIONS: usize = 65_535;
/// The most bytes in a user agent.
pub const MAX_USER_AGENT: usize = 256;
/// The most offers in `snaplist`.
pub const MAX_OFFERS: usize = 8;
/// The most blocks in `gethints`.
pub const MAX_HINT_REQUESTS: usize = 1_000;
/// The most hints in `hints`: a block has room for no more outputs, at nine bytes each.
pub const MAX_HINTS: usize = 111_111;
/// The most holdings in `sharelist`.
pub const MAX_HOLDINGS: usize = 1_000;

/// A snapshot that a peer says it can serve.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Offer {
    /// The snapshot's block.
    pub block_hash: BlockHash,
    /// That block's height.
    pub height: u32,
    /// The hash of its manifest.
    pub manifest: ManifestHash,
    /// The bytes of all its chunks.
    pub bytes: u64,
}

/// What a peer says it holds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct SnapList {
    /// The height of its first block.
    pub first_block: u32,
    /// Its proved snapshots, newest first.
    pub offers: Vec<Offer>,
}

/// A peer message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// Opens the handshake.
    Version(VersionMessage),
    /// Accepts the peer's `version`.
    Verack,
    /// Asks for a `pong` with this nonce.
    Ping(u64),
    /// Answers a `ping`.
    Pong(u64),
    /// Addresses of nodes, each with the time when it was last seen.
    Addr(Vec<(u32, Address)>),
    /// Asks for `addr`.
    GetAddr,
    /// Announces blocks or transactions.
    Inv(Vec<Inventory>),
    /// Asks for blocks or transactions.
    GetData(Vec<Inventory>),
    /// What was asked for is unknown or pruned.
    NotFound(Vec<Inventory>),
    /// Asks for the headers after a locator.
    GetHeaders(GetHeadersMessage),
    /// Proof-of-work headers.
    Headers(Vec<StockHeader>),
    /// Asks that new blocks be announced with `headers`.
    SendHeaders,
    /// Asks for an `inv` of the mempool.
    Mempool,
    /// A transaction, with its witnesses.
    Tx(Transaction),
    /// An encoded [`Block`](crate::Block). It stays in bytes so that a server need not decode it,
    /// and a receiver can name the block even if its body is spoiled.
    Block(Vec<u8>),
    /// Asks that transactions be announced by wtxid (BIP339). It comes before `verack`.
    WtxidRelay,
    /// Asks for `addrv2` in place of `addr` (BIP155). It comes before `verack`.
    SendAddrV2,
    /// Addresses of nodes in any network.
    AddrV2(Vec<AddrV2Message>),
    /// Asks to hear of no transaction that pays less than this, in satoshis for 1,000 vbytes (BIP133).
    FeeFilter(u64),
    /// Asks for an `inv` of the blocks after a locator.
    GetBlocks(GetBlocksMessage),
    /// The sender knows compact blocks (BIP152).
    SendCmpct {
        /// It wants new blocks at once, with no announcement first.
        is_high_bandwidth: bool,
        /// See [`COMPACT_BLOCKS_VERSION`].
        version: u64,
    },
    /// A block with short ids in place of its transactions.
    CmpctBlock(HeaderAndShortIds),
    /// Asks for some of a block's transactions. Their indexes must ascend.
    GetBlockTxn(BlockTransactionsRequest),
    /// Answers `getblocktxn`.
    BlockTxn(BlockTransactions),
    /// Asks for `snaplist`.
    GetSnapList,
    /// The sender's blocks and snapshots.
    SnapList(SnapList),
    /// Asks for a manifest and its proof.
    GetManifest(ManifestHash),
    /// Answers `getmanifest`.
    Manifest {
        /// The manifest.
        manifest: Box<Manifest>,
        /// The snapshot's proof.
        proof: Box<Element>,
    },
    /// Asks for a chunk.
    GetChunk {
        /// The snapshot.
        manifest: ManifestHash,
        /// The chunk's place in it.
        index: u32,
    },
    /// Answers `getchunk`.
    Chunk {
        /// The snapshot.
        manifest: ManifestHash,
        /// The chunk's place in it.
        index: u32,
        /// The chunk.
        bytes: Vec<u8>,
    },
    /// This snapshot is not, or no longer, held.
    NoSnapshot(ManifestHash),
    /// Asks for a coin proof at the peer's tip.
    GetCoinProof(Request),
    /// Answers `getcoinproof`; `None` where the peer cannot or will not.
    CoinProof(Option<Box<CoinProof>>),
    /// Asks for `hints` of each of these blocks. Not every node knows this message, so send it just
    /// before the `getdata` for the blocks: hints that have not come before their block will not come.
    GetHints(Vec<BlockHash>),
    /// Answers `gethints`, for one block.
    Hints {
        /// The block.
        block: BlockHash,
        /// The hint of each coin that it creates, in the order of
        /// [`Changes::created`](crate::transition::Changes::created). Empty if the sender has none.
        hints: Vec<u16>,
    },
    /// One of the messages for block filters.
    Filters(FilterMessage),
    /// `manifest` in either form. [`Message::from_payload_in`] gives this, never [`Message::Manifest`].
    AnyManifest(Box<form::FileHead>),
    /// `coinproof` in either form. [`Message::from_payload_in`] gives this for one that is not empty.
    AnyCoinProof(Box<form::CoinProof>),
    /// What the sender holds of the blocks that it has pruned. It comes unasked.
    ShareList(Vec<Holding>),
    /// Asks for the piece of the stripe that has this block.
    GetShare(BlockHash),
    /// Answers `getshare`.
    Share {
        /// The block.
        block: BlockHash,
        /// `None` where the sender has none.
        piece: Option<Box<Piece>>,
    },
    /// Any other command. Receivers ignore it.
    Unknown {
        /// The command: up to 12 ASCII characters.
        command: String,
        /// Its payload.
        payload: Vec<u8>,
    },
}

impl Message {
    /// Whether securePrune adds this message to Bitcoin's. See [`SECUREPRUNE_SERVICE`].
    pub fn is_extension(&self) -> bool {
        matches!(
            self.command(),
            "getsnaplist"
                | "snaplist"
                | "getmanifest"
                | "manifest"
                | "getchunk"
                | "chunk"
                | "nosnapshot"
                | "getcoinproof"
                | "coinproof"
                | "gethints"
                | "hints"
                | "sharelist"
                | "getshare"
                | "share"
        )
    }

    /// The command that names this message in a frame.
    pub fn command(&self) -> &str {
        match self {
            Self::Version(_) => "version",
            Self::Verack => "verack",
            Self::Ping(_) => "ping",
            Self::Pong(_) => "pong",
            Self::Addr(_) => "addr",
            Self::GetAddr => "getaddr",
            Self::Inv(_) => "inv",
            Self::GetData(_) => "getdata",
            Self::NotFound(_) => "notfound",
            Self::GetHeaders(_) => "getheaders",
            Self::Headers(_) => "headers",
            Self::SendHeaders => "sendheaders",
            Self::Mempool => "mempool",
            Self::Tx(_) => "tx",
            Self::Block(_) => "block",
            Self::WtxidRelay => "wtxidrelay",
            Self::SendAddrV2 => "sendaddrv2",
            Self::AddrV2(_) => "addrv2",
            Self::FeeFilter(_) => "feefilter",
            Self::GetBlocks(_) => "getblocks",
            Self::SendCmpct { .. } => "sendcmpct",
            Self::CmpctBlock(_) => "cmpctblock",
            Self::GetBlockTxn(_) => "getblocktxn",
            Self::BlockTxn(_) => "blocktxn",
            Self::GetSnapList => "getsnaplist",
            Self::SnapList(_) => "snaplist",
            Self::GetManifest(_) => "getmanifest",
            Self::Manifest { .. } | Self::AnyManifest(_) => "manifest",
            Self::GetChunk { .. } => "getchunk",
            Self::Chunk { .. } => "chunk",
            Self::NoSnapshot(_) => "nosnapshot",
            Self::GetCoinProof(_) => "getcoinproof",
            Self::CoinProof(_) | Self::AnyCoinProof(_) => "coinproof",
            Self::GetHints(_) => "gethints",
            Self::Hints { .. } => "hints",
            Self::ShareList(_) => "sharelist",
            Self::GetShare(_) => "getshare",
            Self::Share { .. } => "share",
            Self::Filters(message) => message.command(),
            Self::Unknown { command, .. } => command,
        }
    }
}
