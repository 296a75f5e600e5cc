//! The first bytes of a connection: which framing the peer speaks, and BIP324's exchange of keys.

use std::io;

use bip324::{
    CipherSession, GarbageResult, Handshake, Initialized, NUM_LENGTH_BYTES, ReceivedKey, Role,
    VersionResult,
};
use bitcoin::p2p::Magic;
use rand::Rng;
use secureprune_bitcoin::message::FrameError;
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::packet;
use crate::net::logic::DisconnectReason;

const KEY_BYTES: usize = 64;
const MAX_GARBAGE: usize = 4_095;
/// What follows the magic in the first frame of a v1 peer.
const VERSION_COMMAND: &[u8; 12] = b"version\0\0\0\0\0";
const V1_PREFIX_BYTES: usize = 4 + VERSION_COMMAND.len();

pub enum Opening {
    /// With the bytes of its first frame that have been read.
    V1(Vec<u8>),
    V2(Box<CipherSession>),
}

/// One side of the handshake. The peer logic bounds its time, as that of the `version` exchange.
pub struct Opener<'a, R, W> {
    pub magic: Magic,
    pub reader: &'a mut R,
    pub writer: &'a mut W,
    /// Is told of the bytes written.
    pub on_sent: &'a (dyn Fn(usize) + Sync),
}

impl<R: AsyncBufRead + Unpin, W: AsyncWrite + Unpin> Opener<'_, R, W> {
    /// Answers in the framing that an inbound peer begins with.
    pub async fn accept(mut self) -> Result<Opening, DisconnectReason> {
        let (magic, mut start) = (self.magic.to_bytes(), Vec::new());
        while start
            .iter()
            .zip(magic)
            .all(|(theirs, ours)| *theirs == ours)
        {
            if start.len() == V1_PREFIX_BYTES {
                return Ok(Opening::V1(start));
            }
            self.read_some(&mut start, V1_PREFIX_BYTES).await?;
        }
        self.exchange(Role::Responder, start).await
    }

    /// Fails with [`DisconnectReason::OnlyV1`] if the peer's answer is that of a v1 node.
    pub async fn initiate(mut self) -> Result<Opening, DisconnectReason> {
        self.exchange(Role::Initiator, Vec::new()).await
    }

    /// `key` is as much of the peer's key as has been read.
    async fn exchange(
        &mut self,
        role: Role,
        mut key: Vec<u8>,
    ) -> Result<Opening, DisconnectReason> {
        self.check_network(&key)?;
        let garbage = random_garbage();
        let mut bytes = vec![0; Handshake::<Initialized>::send_key_len(Some(&garbage))];
        let handshake = Handshake::new(self.magic.to_bytes(), role)?;
        let handshake = handshake.send_key(Some(&garbage), &mut bytes)?;
        let mut outcome = self.write(&bytes).await;
        while outcome.is_ok() && key.len() < KEY_BYTES {
            outcome = self.read_some(&mut key, KEY_BYTES).await;
            self.check_network(&key)?;
        }
        match outcome {
            // A v1 node takes the key for a frame of another network, and hangs up.
            Err(_) if key.is_empty() => return Err(DisconnectReason::OnlyV1),
            outcome => outcome?,
        }
        let handshake = handshake.receive_key(std::array::from_fn(|at| key[at]))?;

        // A peer on another network derives other keys, and learns that only once the most garbage
        // has passed with no terminator. The decoy gets it there, so that neither side has to wait.
        let padding = vec![0; MAX_GARBAGE - garbage.len()];
        let decoys = [&padding[..]];
        let decoys = (role == Role::Initiator).then_some(&decoys[..]);
        let mut bytes = vec![0; Handshake::<ReceivedKey>::send_version_len(decoys)];
        let mut handshake = handshake.send_version(&mut bytes, decoys)?;
        self.write(&bytes).await?;

        // The crate refuses more than the most garbage, which bounds this buffer.
        let mut seen = Vec::new();
        let mut handshake = loop {
            let before = seen.len();
            seen.extend_from_slice(self.peek().await?);
            let length = seen.len();
            match handshake.receive_garbage(&seen)? {
                GarbageResult::FoundGarbage {
                    handshake,
                    consumed_bytes,
                } => {
                    self.reader.consume(consumed_bytes - before);
                    break handshake;
                }
                GarbageResult::NeedMoreData(same) => {
                    self.reader.consume(length - before);
                    handshake = same;
                }
            }
        };

        let (mut session, mut is_decoy) = loop {
            let length = handshake.decrypt_packet_len(self.read_length().await?)?;
            let mut packet = self.read_packet(length).await?;
            match handshake.receive_version(&mut packet)? {
                VersionResult::Complete { cipher } => break (cipher, packet::is_decoy(&packet)),
                VersionResult::Decoy(same) => handshake = same,
            }
        };
        // The crate takes a decoy for the version packet if its header has a reserved bit set.
        while is_decoy {
            let length = (session.inbound()).decrypt_packet_len(self.read_length().await?);
            let mut packet = self.read_packet(length).await?;
            is_decoy = packet::open(session.inbound(), &mut packet)?.is_none();
        }
        Ok(Opening::V2(Box::new(session)))
    }

    /// Refuses what is no key, but the `version` of a v1 peer on another network.
    fn check_network(&self, key: &[u8]) -> Result<(), FrameError> {
        match key.split_first_chunk() {
            Some((&magic, rest))
                if magic != self.magic.to_bytes() && rest.starts_with(VERSION_COMMAND) =>
            {
                Err(FrameError::Magic(Magic::from_bytes(magic)))
            }
            _ => Ok(()),
        }
    }

    /// At least one byte, which stays in the reader.
    async fn peek(&mut self) -> io::Result<&[u8]> {
        match self.reader.fill_buf().await? {
            [] => Err(io::ErrorKind::UnexpectedEof.into()),
            bytes => Ok(bytes),
        }
    }

    /// Adds at least one byte to `bytes`, and leaves it no longer than `limit`.
    async fn read_some(&mut self, bytes: &mut Vec<u8>, limit: usize) -> io::Result<()> {
        let waiting = self.peek().await?;
        let count = waiting.len().min(limit - bytes.len());
        bytes.extend_from_slice(&waiting[..count]);
        self.reader.consume(count);
        Ok(())
    }

    async fn read_length(&mut self) -> io::Result<[u8; NUM_LENGTH_BYTES]> {
        let mut length = [0; NUM_LENGTH_BYTES];
        self.reader.read_exact(&mut length).await?;
        Ok(length)
    }

    async fn read_packet(&mut self, length: usize) -> Result<Vec<u8>, DisconnectReason> {
        let mut packet = vec![0; packet::checked_length(length)?];
        self.reader.read_exact(&mut packet).await?;
        Ok(packet)
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.writer.write_all(bytes).await?;
        (self.on_sent)(bytes.len());
        Ok(())
    }
}

fn random_garbage() -> Vec<u8> {
    let mut rng = rand::thread_rng();
    let mut garbage = vec![0; rng.gen_range(0..=MAX_GARBAGE)];
    rng.fill(&mut garbage[..]);
    garbage
}

impl From<bip324::Error> for DisconnectReason {
    fn from(error: bip324::Error) -> Self {
        match error {
            bip324::Error::V1Protocol => Self::OnlyV1,
            bip324::Error::NoGarbageTerminator => {
                Self::BadEncryption("no garbage terminator came, so it may be on another network")
            }
            bip324::Error::Decryption(_) => Self::BadEncryption("a packet does not decrypt"),
            _ => Self::BadEncryption("no keys can be derived"),
        }
    }
}
