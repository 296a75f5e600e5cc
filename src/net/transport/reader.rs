//! Turning a peer's bytes into messages, in either framing.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bip324::{InboundCipher, NUM_LENGTH_BYTES};
use bitcoin::p2p::Magic;
use secureprune_bitcoin::form::Form;
use secureprune_bitcoin::message::{FrameError, FrameHead, Message};
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

use super::packet;
use crate::net::logic::DisconnectReason;

/// The least that lies between two reports on one message.
const REPORT_BYTES: usize = 8 * 1_024;
const REPORT_PAUSE: Duration = Duration::from_millis(100);

pub struct Reader<R> {
    pub socket: R,
    pub magic: Magic,
    pub form: Form,
    /// `None` in v1.
    pub cipher: Option<InboundCipher>,
}

/// What announces a message: v1's head, or the length of a packet.
pub struct Head {
    frame: Option<FrameHead>,
    /// The bytes that follow.
    pub length: usize,
}

impl Head {
    /// The bytes of the whole frame or packet.
    pub fn total(&self) -> usize {
        self.length + (self.frame.as_ref()).map_or(NUM_LENGTH_BYTES, |_| FrameHead::SIZE)
    }
}

pub enum Body {
    Message(Box<Message>),
    /// A packet whose command we cannot tell.
    Nameless,
    Decoy,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub async fn head(&mut self) -> Result<Head, DisconnectReason> {
        let (length, frame) = if let Some(cipher) = &mut self.cipher {
            let mut length = [0; NUM_LENGTH_BYTES];
            self.socket.read_exact(&mut length).await?;
            (
                packet::checked_length(cipher.decrypt_packet_len(length))?,
                None,
            )
        } else {
            let mut head = [0; FrameHead::SIZE];
            self.socket.read_exact(&mut head).await?;
            let head = FrameHead::parse_for(self.magic, &head)?;
            (head.payload_len(), Some(head))
        };
        Ok(Head { frame, length })
    }

    /// `report` hears now and then how much has come, if that takes long, and in the end hears 0.
    pub async fn body(
        &mut self,
        head: &Head,
        report: impl Fn(usize),
    ) -> Result<Body, DisconnectReason> {
        // Zeroed pages cost nothing until the peer has really sent the bytes.
        let mut bytes = vec![0; head.length];
        let (mut filled, mut reported_at, mut has_reported) = (0, Instant::now(), false);
        for slice in bytes.chunks_mut(REPORT_BYTES) {
            filled += self.socket.read_exact(slice).await?;
            if reported_at.elapsed() >= REPORT_PAUSE {
                report(filled);
                (reported_at, has_reported) = (Instant::now(), true);
            }
        }
        if has_reported {
            report(0);
        }
        let contents = match &mut self.cipher {
            Some(cipher) => packet::open(cipher, &mut bytes)?,
            None => Some(&bytes[..]),
        };
        let Some(contents) = contents else {
            return Ok(Body::Decoy);
        };
        let message = match &head.frame {
            Some(frame) => frame.decode_in(self.form, contents).map(Some),
            None => packet::decode(self.form, contents),
        };
        let message = match message {
            // Bitcoin Core bears with a `pong` that lacks its nonce.
            Err(FrameError::Payload { command, .. }) if command == "pong" => {
                let payload = Vec::new();
                Some(Message::Unknown { command, payload })
            }
            message => message?,
        };
        Ok(message.map_or(Body::Nameless, |it| Body::Message(Box::new(it))))
    }
}

/// A socket that tells a function how many bytes each read has brought.
pub struct Metered<R, F>(pub R, pub F);

impl<R: AsyncRead + Unpin, F: Fn(usize) + Unpin> AsyncRead for Metered<R, F> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let outcome = Pin::new(&mut self.0).poll_read(cx, buffer);
        if buffer.filled().len() > before {
            self.1(buffer.filled().len() - before);
        }
        outcome
    }
}
