//! One connection, from its first byte to the reason why it closes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::time::sleep;
use tracing::debug;

use super::wire::{Io, Wire};
use super::{Shared, request};
use crate::base::places::State;

/// What hyper may hold of a request's head. A smaller one can still be refused, as Core would.
const MAX_BUFFERED_HEAD: usize = 64 << 10;
const MAX_HEADERS: usize = 1024;
/// How often a connection's time limits are checked.
const TICK: Duration = Duration::from_millis(200);
/// How long a connection that makes no progress may hold up a shutdown.
const STUCK_AT_SHUTDOWN: Duration = Duration::from_millis(500);
/// How long to go on reading after the last reply, while the node runs and while it stops.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_AT_SHUTDOWN: Duration = Duration::from_millis(10);

pub async fn serve(wire: Arc<Wire>, shared: Arc<Shared>, router: Router) {
    if let Err(reason) = converse(&wire, &shared, router).await {
        debug!("Closing the RPC connection of {}: {reason}", wire.caller);
    } else if let Some((place, mut stream)) = wire.into_parts() {
        // Closing on unread input resets the connection, which can cost the caller its last reply.
        let drain = async move {
            stream.shutdown().await?;
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        tokio::select! {
            _ = drain => {}
            () = place.evicted() => {}
            () = sleep(LINGER) => {}
            () = async { shared.stopped().await; sleep(LINGER_AT_SHUTDOWN).await } => {}
        }
    }
}

/// Answers requests until HTTP ends the connection. The error says why we cut it short instead.
async fn converse(
    wire: &Arc<Wire>,
    shared: &Arc<Shared>,
    router: Router,
) -> Result<(), &'static str> {
    let service = service_fn(|request| request::answer(request, wire, shared, router.clone()));
    let connection = http1::Builder::new()
        .half_close(true)
        .title_case_headers(true)
        .max_header_size(MAX_BUFFERED_HEAD)
        .max_headers(MAX_HEADERS)
        .serve_connection(TokioIo::new(Io(wire.clone())), service);
    let mut connection = std::pin::pin!(connection);
    let mut stopping_since = None;
    loop {
        tokio::select! {
            // A request that has arrived is taken before any reason to close is.
            biased;
            outcome = &mut connection => {
                if let Err(cause) = outcome {
                    debug!("The RPC connection of {} failed: {cause}", wire.caller);
                }
                return Ok(());
            }
            () = wire.place.evicted() => return Err("a newcomer needs its place"),
            () = shared.stopped(), if stopping_since.is_none() => {
                stopping_since = Some(Instant::now());
                connection.as_mut().graceful_shutdown();
            }
            () = sleep(TICK) => {}
        }
        let (state, quiet) = wire.place.status();
        if state == State::Busy && wire.has_hung_up(quiet).await {
            return Err("the caller has hung up");
        }
        let stopping = stopping_since.map(|since: Instant| since.elapsed());
        check_time(state, quiet, shared.config.timeout, stopping)?;
    }
}

/// Whether a connection may stay, after it has been `quiet` and the node `stopping` for so long.
fn check_time(
    state: State,
    quiet: Duration,
    timeout: Option<Duration>,
    stopping: Option<Duration>,
) -> Result<(), &'static str> {
    let is_grace_over = stopping.is_some_and(|time| time >= STUCK_AT_SHUTDOWN);
    match state {
        State::Busy => Ok(()),
        _ if timeout.is_some_and(|limit| quiet >= limit) => Err("-rpcservertimeout has passed"),
        State::Sending if quiet < STUCK_AT_SHUTDOWN => Ok(()),
        _ if is_grace_over => Err("the node is stopping"),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_running_calls_and_moving_replies_outlast_a_limit() {
        let (none, long) = (Duration::ZERO, Duration::from_secs(60));
        for (state, quiet, timeout, stopping, stays) in [
            (State::Busy, long, Some(long), Some(long), true),
            (State::Sending, none, Some(long), Some(long), true),
            (State::Sending, long, None, Some(none), true),
            (State::Sending, long, None, Some(long), false),
            (State::Sending, long, Some(long), None, false),
            (State::Receiving, none, None, Some(long), false),
            (State::Idle, long, None, None, true),
        ] {
            let verdict = check_time(state, quiet, timeout, stopping);
            assert_eq!(verdict.is_ok(), stays, "{state:?} {quiet:?} {stopping:?}");
        }
    }
}
