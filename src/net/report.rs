//! What the network tells RPC about itself.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bitcoin::Transaction;
use bitcoin::p2p::ServiceFlags;
use secureprune_bitcoin::history::Coverage;
use serde::Serialize;

use super::PeerId;
use crate::config::Permissions;
use crate::consensus::Height;

/// Who wanted a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Inbound,
    /// The user.
    Manual,
    /// The node, which has heard of the address. `addconnection` makes this and the kinds below too.
    Automatic,
    /// The same, for blocks alone: no transactions or addresses pass.
    BlockRelay,
    /// The node, only to see whether a peer is there.
    Feeler,
    /// The node, to ask a `-seednode` for addresses.
    Seed,
}

impl Origin {
    /// Whether transactions and addresses have no place on such a connection.
    pub fn is_for_blocks_only(self) -> bool {
        matches!(self, Self::BlockRelay | Self::Feeler)
    }
}

/// How messages go over a socket.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    V1,
    /// Encrypted (BIP324).
    V2,
}

impl Framing {
    pub fn latest(has_v2: bool) -> Self {
        if has_v2 { Self::V2 } else { Self::V1 }
    }
}

/// The framing that a connection has come to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Session {
    #[default]
    Detecting,
    V1,
    /// With the id that both ends derive.
    V2([u8; 32]),
}

/// One connection. Times of day are seconds since 1970, and 0 for never.
#[derive(Debug, Clone)]
pub struct PeerInfo {
    pub id: PeerId,
    pub address: SocketAddr,
    /// Our end of the connection.
    pub bound_to: SocketAddr,
    /// Our address, as the peer sees it.
    pub seen_as: Option<SocketAddr>,
    /// The `host[:port]` that we dialled; `None` for an inbound peer.
    pub dialled: Option<String>,
    pub origin: Origin,
    /// It goes through Tor, so `address` is not the peer's.
    pub is_onion: bool,
    pub permissions: Permissions,
    pub connected_at: u64,
    /// This and the next five are zero, empty or `None` until the peer has sent `version`.
    pub version: u32,
    pub services: ServiceFlags,
    pub user_agent: String,
    pub start_height: Option<i32>,
    pub time_offset: i64,
    pub relays_transactions: bool,
    /// The transactions that it has yet to be told of.
    pub unannounced: usize,
    /// The mempool's sequence when it was last told of all; 0 if it wants to hear of none.
    pub announced_sequence: u64,
    /// The least that they must pay, in satoshis for 1,000 vbytes.
    pub fee_filter: u64,
    /// It has asked for compact blocks with no announcement first.
    pub wants_compact_blocks: bool,
    /// We have asked the same of it.
    pub pushes_compact_blocks: bool,
    /// The height of its best header.
    pub synced_headers: Option<Height>,
    /// The height of the headers that it has sent, while they have too little work to count.
    pub presynced_headers: Option<Height>,
    /// The height of the last block that its chain and ours share.
    pub synced_blocks: Option<Height>,
    /// The heights of the blocks that it has been asked for and has not sent.
    pub in_flight: Vec<Height>,
    /// When it last sent a block, or a transaction, that was new to us.
    pub last_block: u64,
    pub last_transaction: u64,
    pub ping: Option<Duration>,
    pub min_ping: Option<Duration>,
    /// The age of a ping that it has not answered.
    pub ping_wait: Option<Duration>,
    pub relays_addresses: bool,
    pub addresses_processed: usize,
    pub addresses_refused: usize,
    pub session: Session,
    pub sent: Traffic,
    pub received: Traffic,
}

/// One direction of a connection.
#[derive(Debug, Clone, Default)]
pub struct Traffic {
    pub bytes: u64,
    /// When the last message passed.
    pub last: u64,
    /// Unknown commands count together, as `*other*`.
    pub by_command: BTreeMap<String, u64>,
}

/// The bytes of all connections since the start.
#[derive(Debug, Clone, Copy)]
pub struct Totals {
    pub received: u64,
    pub sent: u64,
}

/// Where the node stands against `-maxuploadtarget`. Times are in seconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct UploadTarget {
    pub timeframe: u64,
    /// In bytes; 0 for none.
    pub target: u64,
    pub target_reached: bool,
    pub serve_historical_blocks: bool,
    pub bytes_left_in_cycle: u64,
    pub time_left_in_cycle: u64,
}

/// A public address of this node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct LocalAddress {
    pub address: IpAddr,
    pub port: u16,
    /// How sure it is, on Bitcoin Core's scale.
    pub score: u32,
}

/// The address of a node that this one has heard of.
#[derive(Debug, Clone, Copy)]
pub struct KnownAddress {
    pub address: SocketAddr,
    pub services: ServiceFlags,
    /// When it was last heard of, in seconds since 1970.
    pub seen: u32,
}

/// A transaction that waits for a parent.
#[derive(Debug, Clone)]
pub struct OrphanInfo {
    pub tx: Arc<Transaction>,
    /// Those that have sent or announced it.
    pub peers: Vec<PeerId>,
}

/// How far a join has come.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Progress {
    pub state: Stage,
    /// What holds it up, if anything does.
    pub waiting_for: Option<String>,
    /// The height of the snapshot, once one is chosen.
    pub height: Option<Height>,
    pub chunks: u32,
    pub chunks_total: u32,
    /// The blocks validated on top of the snapshot, and the number that confirms it.
    pub blocks: u32,
    pub blocks_needed: u32,
    /// Those of them whose scripts were skipped. Each makes one more needed.
    pub blocks_skipped: u32,
    /// A verified snapshot is in place, and not yet trusted.
    pub provisional: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    #[default]
    Waiting,
    Downloading,
    Verifying,
    Validating,
    /// Blocks that every peer has pruned are being made from shares. `blocks` and `blocks_needed` are
    /// then the heights of the tip and of the goal.
    Rebuilding,
}

/// What can be had of each block, and what is being fetched.
pub struct HistoryReport {
    pub ranges: Vec<HistoryRange>,
    pub rebuilding: Vec<Rebuild>,
}

/// Heights of which the same is held.
pub struct HistoryRange {
    /// This node has the blocks.
    pub is_held: bool,
    pub peers: Coverage,
    /// With what this node has. These are the range's heights.
    pub together: Coverage,
}

/// Pruned blocks that are being fetched.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Rebuild {
    pub purpose: Purpose,
    /// The first that has not come, and the last.
    pub height: Height,
    pub last: Height,
    /// What is lacking, if that holds it up.
    pub waiting_for: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    Sync,
    Rescan,
    /// `getblockfrompeer`.
    Block,
    /// To make this node's own.
    Share,
}
