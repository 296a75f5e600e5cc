//! Bitcoin's v1 framing, without I/O: read [`FrameHead::SIZE`] bytes, then the payload that they announce.

use bitcoin::hashes::{Hash, sha256d};
use bitcoin::p2p::Magic;

use super::{MAGIC, MAX_PAYLOAD_SIZE, Message};
use crate::DecodeError;
use crate::form::Form;

const COMMAND_SIZE: usize = 12;

/// Why bytes from a peer are not a message.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// The peer is on the network with this magic.
    #[error("the peer is on another network (magic {0})")]
    Magic(Magic),
    /// The command is not printable ASCII padded with zeros.
    #[error("the command is not printable text")]
    Command,
    /// The payload would have this many bytes.
    #[error("a payload of {0} bytes is above the limit of {MAX_PAYLOAD_SIZE}")]
    TooLarge(u32),
    /// The payload is not the one that the head describes.
    #[error("the payload does not match its checksum")]
    Checksum,
    /// The payload is not what its command calls for.
    #[error("bad `{command}` message: {reason}")]
    Payload {
        /// The command.
        command: String,
        /// What is wrong.
        reason: DecodeError,
    },
}

/// The bytes before a payload.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FrameHead {
    command: String,
    length: u32,
    checksum: [u8; 4],
}

impl FrameHead {
    /// Bytes in a head.
    pub const SIZE: usize = 24;

    /// Parses a head.
    ///
    /// # Errors
    /// If it is of another network, is garbled, or announces too large a payload.
    pub fn parse(bytes: &[u8; Self::SIZE]) -> Result<Self, FrameError> {
        Self::parse_for(Magic::from_bytes(MAGIC), bytes)
    }

    /// [`Self::parse`], on the network whose frames start with `expected`.
    ///
    /// # Errors
    /// As [`Self::parse`].
    pub fn parse_for(expected: Magic, bytes: &[u8; Self::SIZE]) -> Result<Self, FrameError> {
        let word = |at: usize| std::array::from_fn(|i| bytes[at + i]);
        let magic = word(0);
        if magic != expected.to_bytes() {
            return Err(FrameError::Magic(Magic::from_bytes(magic)));
        }
        let field = &bytes[4..4 + COMMAND_SIZE];
        let printable = field
            .iter()
            .take_while(|byte| matches!(byte, b' '..=b'~'))
            .count();
        let (name, padding) = field.split_at(printable);
        if padding.iter().any(|&byte| byte != 0) {
            return Err(FrameError::Command);
        }
        let length = u32::from_le_bytes(word(16));
        if length as usize > MAX_PAYLOAD_SIZE {
            return Err(FrameError::TooLarge(length));
        }
        let command = name.iter().copied().map(char::from).collect();
        Ok(Self {
            command,
            length,
            checksum: word(20),
        })
    }

    /// The command.
    pub fn command(&self) -> &str {
        &self.command
    }

    /// The number of bytes that follow; at most [`MAX_PAYLOAD_SIZE`].
    pub fn payload_len(&self) -> usize {
        self.length as usize
    }

    /// Checks and decodes the payload that followed this head.
    ///
    /// # Errors
    /// If it fails the checksum or does not decode.
    pub fn decode(&self, payload: &[u8]) -> Result<Message, FrameError> {
        self.decode_with(payload, Message::from_payload)
    }

    /// [`Self::decode`], by [`Message::from_payload_in`].
    ///
    /// # Errors
    /// As [`Self::decode`].
    pub fn decode_in(&self, form: Form, payload: &[u8]) -> Result<Message, FrameError> {
        self.decode_with(payload, |command, payload| {
            Message::from_payload_in(form, command, payload)
        })
    }

    fn decode_with(
        &self,
        payload: &[u8],
        decode: impl FnOnce(&str, &[u8]) -> Result<Message, DecodeError>,
    ) -> Result<Message, FrameError> {
        if payload.len() != self.payload_len() || checksum(payload) != self.checksum {
            return Err(FrameError::Checksum);
        }
        decode(&self.command, payload).map_err(|reason| FrameError::Payload {
            command: self.command.clone(),
            reason,
        })
    }
}

fn checksum(payload: &[u8]) -> [u8; 4] {
    let [a, b, c, d, ..] = sha256d::Hash::hash(payload).to_byte_array();
    [a, b, c, d]
}

impl Message {
    /// The head and the payload, ready to send. Keeping within the limits is the sender's job.
    pub fn to_frame(&self) -> Vec<u8> {
        self.to_frame_for(Magic::from_bytes(MAGIC))
    }

    /// [`Self::to_frame`], on the network whose frames start with `magic`.
    pub fn to_frame_for(&self, magic: Magic) -> Vec<u8> {
        let mut frame = vec![0; FrameHead::SIZE];
        self.write_payload(&mut frame);
        let (head, payload) = frame.split_at_mut(FrameHead::SIZE);
        head[..4].copy_from_slice(&magic.to_bytes());
        for (slot, byte) in head[4..4 + COMMAND_SIZE]
            .iter_mut()
            .zip(self.command().bytes())
        {
            *slot = byte;
        }
        head[16..20].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        head[20..].copy_from_slice(&checksum(payload));
        frame
    }
}
