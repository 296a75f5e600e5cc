//! A caller's socket, which hyper reads and writes while the connection's task watches it.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::base::places::{Place, State};

/// How every reply begins.
const REPLY_START: &[u8] = b"HTTP/1.";
/// When a caller that has stopped sending is first probed, and how often after that.
const FIRST_PROBE: Duration = Duration::from_millis(500);
const PROBE_INTERVAL: Duration = Duration::from_secs(20);

pub struct Wire {
    stream: TcpStream,
    pub caller: SocketAddr,
    pub place: Place,
    /// The bytes of [`REPLY_START`] that have gone ahead of the next reply.
    sent_ahead: AtomicUsize,
}

impl Wire {
    pub fn new(stream: TcpStream, caller: SocketAddr, place: Place) -> Arc<Self> {
        // Without this a reply may wait for an acknowledgement; it is slower, not wrong.
        let _ = stream.set_nodelay(true);
        Arc::new(Self {
            stream,
            caller,
            place,
            sent_ahead: AtomicUsize::new(0),
        })
    }

    /// Whether the caller has hung up on a call that has run for `running`.
    ///
    /// A caller that has closed only its sending half still wants its answer, and looks the same
    /// until it is written to. So a byte of the reply goes ahead, and one that has gone resets.
    pub async fn has_hung_up(&self, running: Duration) -> bool {
        let readiness = tokio::select! {
            biased;
            readiness = self.stream.ready(Interest::READABLE) => readiness,
            () = std::future::ready(()) => return false,
        };
        let sent = self.sent_ahead.load(Ordering::Relaxed);
        if readiness.is_ok_and(|readiness| readiness.is_read_closed())
            && running >= FIRST_PROBE + PROBE_INTERVAL * sent as u32
            && let Some(byte) = REPLY_START.get(sent..=sent)
        {
            match self.stream.try_write(byte) {
                Ok(count) => self.sent_ahead.store(sent + count, Ordering::Relaxed),
                Err(cause) => return cause.kind() != io::ErrorKind::WouldBlock,
            }
        }
        !matches!(self.stream.take_error(), Ok(None))
    }

    /// The socket, with the place that must outlive it. `None` while a request still has the wire.
    pub fn into_parts(self: Arc<Self>) -> Option<(Place, TcpStream)> {
        Arc::into_inner(self).map(|wire| (wire.place, wire.stream))
    }
}

/// hyper's end of a [`Wire`].
pub struct Io(pub Arc<Wire>);

impl AsyncRead for Io {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Wire { stream, place, .. } = &*self.0;
        loop {
            ready!(stream.poll_read_ready(cx))?;
            match stream.try_read_buf(buffer) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome.map(|_| place.touch())),
            }
        }
    }
}

impl AsyncWrite for Io {
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let wire = &*self.0;
        let length = parts.iter().map(|part| part.len()).sum();
        let skipped = wire.sent_ahead.load(Ordering::Relaxed).min(length);
        if skipped > 0 {
            wire.sent_ahead.fetch_sub(skipped, Ordering::Relaxed);
            return Poll::Ready(Ok(skipped));
        }
        loop {
            ready!(wire.stream.poll_write_ready(cx))?;
            match wire.stream.try_write_vectored(parts) {
                Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {}
                outcome => return Poll::Ready(outcome.inspect(|_| wire.place.touch())),
            }
        }
    }

    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper calls this once it has written all that it has.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.0.place.status().0 == State::Sending {
            self.0.place.set(State::Idle);
        }
        Poll::Ready(Ok(()))
    }

    /// The connection's task closes the socket.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
