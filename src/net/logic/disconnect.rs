//! Why a connection ends, and who is to blame.

use std::io;
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::hashes::sha256d;
use bitcoin::p2p::ServiceFlags;
use secureprune_bitcoin::message::FrameError;
use secureprune_bitcoin::snapshot::SnapshotError;

use super::in_flight::Item;
use super::serving::filters::BadFilterRequest;
use crate::chain::Refusal;
use crate::consensus::{HeaderRefusal, Height};
use crate::net::rebuild::CompactError;

#[derive(Debug, Clone, thiserror::Error)]
pub enum DisconnectReason {
    #[error("the connection has ended: {0}")]
    Ended(io::ErrorKind),
    #[error("it does not speak the encrypted transport")]
    OnlyV1,
    #[error("the network is switched off")]
    Inactive,
    #[error("there is no room for another connection")]
    Full,
    #[error("its place is needed for another connection")]
    Evicted,
    #[error("it has been asked for addresses, which is all that a seed node is for")]
    SeedDone,
    #[error("it has answered, which is all that a feeler is for")]
    FeelerDone,
    #[error("what it asks for would pass -maxuploadtarget")]
    UploadTarget,
    #[error("it would wait for ever for block {0}, which is pruned")]
    Pruned(Height),
    #[error("the user has asked for it")]
    User,
    #[error("its address is banned")]
    Banned,

    #[error("it is this node itself")]
    Ourselves,
    #[error("its protocol version {0} is too old")]
    Obsolete(u32),
    #[error("it does not offer the blocks that we may need")]
    Services {
        offered: ServiceFlags,
        expected: ServiceFlags,
    },
    #[error("it has not finished the handshake")]
    NoHandshake,
    #[error("it has not sent its headers in time")]
    NoHeaders,
    #[error("its chain stays behind ours")]
    OldChain,
    #[error("it sent `{0}` after the handshake")]
    LateOption(String),
    #[error("it does not answer pings")]
    NoPong(Duration),
    #[error("it does not read what it is sent")]
    NotReading,
    /// With the hash that it has announced, unless it sent one whole.
    #[error("it relays transactions in spite of -blocksonly, or on a connection for blocks")]
    UnwantedTransaction(Option<sha256d::Hash>),
    #[error("it sent `{0}` in spite of -peerbloomfilters=0")]
    UnwantedBloom(String),
    #[error("it sent a {0}")]
    BadBloom(&'static str),
    #[error("it has too many requests waiting")]
    TooManyRequests,
    #[error("it {0}")]
    FilterRequest(#[from] BadFilterRequest),
    #[error("its headers pass the limit of {0} without blocks (-maxbareheaders)")]
    TooManyHeaders(u32),
    #[error("it has not sent {0}")]
    Stalled(Item),
    #[error("it keeps denying blocks that it claims to hold")]
    Denials,
    #[error("it keeps withdrawing the snapshots that it offers")]
    Withdrawals,

    #[error(transparent)]
    Garbled(#[from] FrameError),
    #[error("its encrypted transport has failed: {0}")]
    BadEncryption(&'static str),
    #[error("it sent a bad header: {0}")]
    BadHeader(HeaderRefusal),
    #[error("it sent a block with no whole header")]
    NoHeader,
    #[error("it sent a bad copy of block {0}: {1}")]
    BadBlock(BlockHash, Refusal),
    #[error(transparent)]
    BadCompactBlock(#[from] CompactError),
    #[error("its hints for block {0} are false")]
    FalseHints(BlockHash),
    #[error("its offer of a snapshot at height {0} is false: {1}")]
    FalseOffer(Height, &'static str),
    #[error("it sent a manifest that was not asked for")]
    WrongManifest,
    #[error("its snapshot is false: {0}")]
    FalseSnapshot(SnapshotError),
    #[error("its chunk {0} is not the one in the manifest")]
    WrongChunk(u32),
    #[error("its snapshot proof fails")]
    WrongProof,
    #[error("its copy or share of block {0} is false")]
    FalseHistory(Height),
}

/// It falls on a connection and the address that was dialled, never on a block or manifest hash.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Blame {
    Nobody,
    /// The user wants it gone.
    User,
    /// It is of no use now, but an honest peer can be so.
    Useless,
    /// No honest peer does this.
    Liar,
}

impl DisconnectReason {
    /// For `-debug=net`: with its figures, and in the words that Bitcoin Core's operators search for.
    pub fn in_detail(&self) -> String {
        match self {
            Self::FeelerDone => "feeler connection completed".into(),
            Self::Ourselves => "connected to self".into(),
            Self::Obsolete(version) => format!("peer using obsolete version {version}"),
            Self::Services { offered, expected } => format!(
                "peer does not offer the expected services ({:08x} offered, {:08x} expected)",
                offered.to_u64(),
                expected.to_u64()
            ),
            Self::NoHandshake => "version handshake timeout".into(),
            Self::LateOption(command) => format!("{command} received after verack"),
            Self::NoPong(wait) => format!("ping timeout: {:.6}s", wait.as_secs_f64()),
            Self::UnwantedTransaction(None) => "transaction sent in violation of protocol".into(),
            Self::UnwantedTransaction(Some(hash)) => {
                format!("transaction ({hash}) inv sent in violation of protocol")
            }
            _ => self.to_string(),
        }
    }

    /// Whether a peer with `noban` stays. A join cannot go on beside a false snapshot, and no limit
    /// on memory or time is lifted.
    pub fn is_excusable(&self) -> bool {
        matches!(
            self,
            Self::BadHeader(_)
                | Self::NoHeader
                | Self::BadBlock(..)
                | Self::BadCompactBlock(_)
                | Self::BadBloom(_)
        )
    }

    pub fn blame(&self) -> Blame {
        match self {
            Self::Ended(_)
            | Self::OnlyV1
            | Self::Inactive
            | Self::Full
            | Self::Evicted
            | Self::SeedDone
            | Self::FeelerDone
            | Self::Pruned(_) => Blame::Nobody,
            Self::User | Self::Banned => Blame::User,
            Self::Ourselves
            | Self::Obsolete(_)
            | Self::Services { .. }
            | Self::NoHandshake
            | Self::NoHeaders
            | Self::OldChain
            | Self::LateOption(_)
            | Self::NoPong(_)
            | Self::NotReading
            | Self::UploadTarget
            | Self::UnwantedTransaction(_)
            | Self::UnwantedBloom(_)
            | Self::BadBloom(_)
            | Self::TooManyRequests
            | Self::FilterRequest(_)
            | Self::TooManyHeaders(_)
            | Self::Stalled(_)
            | Self::Denials
            | Self::Withdrawals
            | Self::BadEncryption(_)
            | Self::Garbled(_) => Blame::Useless,
            Self::BadHeader(_)
            | Self::NoHeader
            | Self::BadBlock(..)
            | Self::BadCompactBlock(_)
            | Self::FalseHints(_)
            | Self::FalseOffer(..)
            | Self::WrongManifest
            | Self::FalseSnapshot(_)
            | Self::WrongChunk(_)
            | Self::WrongProof
            | Self::FalseHistory(_) => Blame::Liar,
        }
    }
}

impl From<io::Error> for DisconnectReason {
    fn from(error: io::Error) -> Self {
        Self::Ended(error.kind())
    }
}
