//! Carries each subscriber's bytes to libzmq and back, within the limits on subscribers.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tracing::{debug, warn};

use super::frames::{self, Frame, GREETING_BYTES, LONG, MAX_FRAME_BYTES};
use super::listen::{Listener, Stream, UnixSocket};
use super::outlet::{Link, Outlet};
use crate::base::places::{Place, Places, State};
use crate::base::sockets;
use crate::config::Topic;

/// How often one connection may subscribe or cancel.
const MAX_SUBSCRIPTIONS: usize = 10_000;
/// libzmq fails to connect only when descriptors have run out, and does not say so.
const LINK_TIME: Duration = Duration::from_secs(5);
const BUFFER_BYTES: usize = 64 << 10;

/// Takes subscribers until `outlet` has closed, and then waits for the end of their messages.
pub async fn serve(listener: Listener, outlet: Arc<Outlet>, places: Arc<Places>) {
    let mut subscribers = JoinSet::new();
    let accept = async {
        let mut was_full = false;
        loop {
            let client = sockets::keep_accepting("a ZMQ subscriber", || listener.accept()).await;
            while subscribers.try_join_next().is_some() {}
            let Some(place) = places.admit().await else {
                if !std::mem::replace(&mut was_full, true) {
                    warn!("ZMQ refuses new subscribers, because it has as many as it may");
                }
                continue;
            };
            was_full = false;
            let outlet = outlet.clone();
            subscribers.spawn(async move {
                tokio::select! {
                    biased;
                    Err(cause) = relay(client, &outlet, &place) => {
                        debug!("A ZMQ subscriber is gone: {cause}");
                    }
                    () = place.evicted() => debug!("Closing a ZMQ client that subscribes to nothing"),
                }
            });
        }
    };
    tokio::select! {
        () = outlet.closed() => {}
        _ = accept => {}
    }
    drop(listener);
    while subscribers.join_next().await.is_some() {}
}

async fn relay(client: Box<dyn Stream>, outlet: &Outlet, place: &Place) -> io::Result<Infallible> {
    let (_link, mut inner) = tokio::time::timeout(LINK_TIME, link(outlet)).await??;
    let (from_client, to_client) = tokio::io::split(client);
    let (from_libzmq, to_libzmq) = inner.split();
    let ready = Notify::new();
    tokio::select! {
        outcome = pass_requests(from_client, to_libzmq, &ready, &outlet.topics, place) => outcome,
        outcome = pass_messages(from_libzmq, to_client, &ready, outlet) => outcome,
    }
}

/// Has libzmq connect to us, at an address that serves this once.
async fn link(outlet: &Outlet) -> io::Result<(Link<'_>, UnixStream)> {
    let name = format!("secureprune-{:016x}", rand::random::<u64>());
    let path = match cfg!(target_os = "linux") {
        true => format!("@{name}"),
        false => std::env::temp_dir().join(name).display().to_string(),
    };
    let socket = UnixSocket::bind(&path)?;
    let link = outlet.link(format!("ipc://{path}"));
    let (stream, _) = socket.listener.accept().await?;
    if stream.peer_cred()?.uid() != rustix::process::geteuid().as_raw() {
        return Err(io::Error::other("another user connected in libzmq's place"));
    }
    Ok((link, stream))
}

/// Tells `ready` once libzmq has sent its handshake.
async fn pass_messages(
    mut libzmq: impl AsyncRead + Unpin,
    mut client: impl AsyncWrite + Unpin,
    ready: &Notify,
    outlet: &Outlet,
) -> io::Result<Infallible> {
    let (mut buffer, mut passed) = (Vec::with_capacity(BUFFER_BYTES), 0_usize);
    while libzmq.read_buf(&mut buffer).await? > 0 {
        passed = passed.saturating_add(buffer.len());
        if passed > GREETING_BYTES {
            ready.notify_one();
        }
        client.write_all(&buffer).await?;
        buffer.clear();
        outlet.note_delivery();
    }
    Err(io::Error::other("libzmq has closed its connection"))
}

async fn pass_requests(
    client: impl AsyncRead + Unpin,
    mut libzmq: impl AsyncWrite + Unpin,
    ready: &Notify,
    topics: &[Topic],
    place: &Place,
) -> io::Result<Infallible> {
    let mut client = BufReader::new(client);
    // Each side sends part of its greeting, and waits for the other's before it sends the rest.
    let (mut greeting, mut heard) = ([0; GREETING_BYTES], 0);
    while heard < GREETING_BYTES {
        let end = heard + client.read(&mut greeting[heard..]).await?;
        if end == heard || !frames::is_greeting(&greeting[..end]) {
            return Err(io::Error::other("it does not speak ZMTP 3"));
        }
        libzmq.write_all(&greeting[heard..end]).await?;
        heard = end;
    }
    let (flags, handshake) = read_frame(&mut client).await?;
    libzmq.write_all(&frames::encode(flags, &handshake)).await?;
    // libzmq drops a client whose subscription arrives before it has sent its own handshake.
    ready.notified().await;

    let mut subscriptions = 0;
    while subscriptions <= MAX_SUBSCRIPTIONS {
        let (flags, body) = read_frame(&mut client).await?;
        tokio::task::consume_budget().await;
        match frames::classify(flags, &body, topics) {
            Frame::Useless => continue,
            Frame::Heartbeat => {}
            Frame::Subscription => {
                subscriptions += 1;
                place.set(State::Busy);
            }
        }
        libzmq.write_all(&frames::encode(flags, &body)).await?;
    }
    Err(io::Error::other("it has subscribed too often"))
}

async fn read_frame(client: &mut (impl AsyncRead + Unpin)) -> io::Result<(u8, Vec<u8>)> {
    let flags = client.read_u8().await?;
    let size = match flags & LONG {
        0 => client.read_u8().await?.into(),
        _ => client.read_u64().await?,
    };
    if size > u64::from(MAX_FRAME_BYTES) {
        let why = format!("it announced a frame of {size} bytes");
        return Err(io::Error::other(why));
    }
    let mut body = vec![0; size as usize];
    client.read_exact(&mut body).await?;
    Ok((flags, body))
}
