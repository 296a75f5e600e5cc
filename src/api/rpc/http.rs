//! The HTTP server: it decides who is heard, and hands each body to a thread that may block.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{HttpBody, to_bytes};
use axum::extract::{ConnectInfo, Path, Request, State};
use axum::http::{Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::serve::ListenerExt;
use ipnet::IpNet;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinSet;
use tracing::warn;

use super::auth::{Cookie, Users};
use super::{Context, envelope, listen, methods};
use crate::config::RpcConfig;

/// The same limit as Core's.
const MAX_BODY_BYTES: usize = 32 << 20;
/// The most requests that run at once. Each has a thread, so one that waits holds up no other.
pub const MAX_CALLS: usize = 1024;
/// Slows the guessing of passwords.
const WRONG_PASSWORD_DELAY: Duration = Duration::from_millis(250);
/// How long replies that are under way may hold up a shutdown.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    #[error(transparent)]
    Bind(#[from] listen::BindError),
    #[error("cannot write the RPC cookie {}: {cause}", path.display())]
    Cookie { path: PathBuf, cause: io::Error },
}

/// A server that holds its ports. Callers queue until [`Self::serve`].
pub struct Server {
    listeners: Vec<TcpListener>,
    users: Users,
    allowed: Vec<IpNet>,
    cookie: Option<Cookie>,
}

impl Server {
    pub async fn bind(config: &RpcConfig) -> Result<Self, ServerError> {
        // The cookie comes first, so that whoever can connect can also read it.
        let (users, cookie) = Users::new(config)?;
        let listeners = listen::open(config).await?;
        Ok(Self {
            listeners,
            users,
            allowed: config.allowed.clone(),
            cookie,
        })
    }

    /// Answers calls until `stop` completes.
    pub async fn serve(self, context: Context, stop: impl Future<Output = ()>) {
        let Self {
            listeners,
            users,
            allowed,
            cookie,
        } = self;
        let router = Router::new()
            .route("/", any(handle))
            .route("/wallet/", any(handle))
            .route("/wallet/{*name}", any(handle))
            .with_state(Arc::new(Shared {
                users,
                allowed,
                context,
                places: Arc::new(Semaphore::new(MAX_CALLS)),
            }));
        let (stopping, stopped) = watch::channel(());
        let mut servers = JoinSet::new();
        for listener in listeners {
            // Without this a reply may wait for an acknowledgement; it is slower, not wrong.
            let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
            let service = router
                .clone()
                .into_make_service_with_connect_info::<SocketAddr>();
            let mut stopped = stopped.clone();
            let server = axum::serve(listener, service)
                .with_graceful_shutdown(async move { drop(stopped.changed().await) });
            servers.spawn(server.into_future());
        }
        stop.await;
        drop(stopping);
        if tokio::time::timeout(GRACE, servers.join_all())
            .await
            .is_err()
        {
            warn!("Closing RPC connections that are still busy");
        }
        drop(cookie);
    }
}

struct Shared {
    users: Users,
    allowed: Vec<IpNet>,
    context: Context,
    /// One for each request that may run.
    places: Arc<Semaphore>,
}

fn is_allowed(caller: IpAddr, allowed: &[IpNet]) -> bool {
    let caller = caller.to_canonical();
    caller.is_loopback() || allowed.iter().any(|subnet| subnet.contains(&caller))
}

async fn handle(
    State(shared): State<Arc<Shared>>,
    ConnectInfo(caller): ConnectInfo<SocketAddr>,
    wallet: Option<Path<String>>,
    request: Request,
) -> Response {
    if !is_allowed(caller.ip(), &shared.allowed) {
        return StatusCode::FORBIDDEN.into_response();
    }
    if request.method() != Method::POST {
        let reason = "JSONRPC server handles only POST requests";
        return (StatusCode::METHOD_NOT_ALLOWED, reason).into_response();
    }
    let login = request.headers().get(header::AUTHORIZATION);
    if !login.is_some_and(|login| shared.users.admit(login.as_bytes())) {
        if login.is_some() {
            warn!("RPC: incorrect password attempt from {caller}");
            tokio::time::sleep(WRONG_PASSWORD_DELAY).await;
        }
        let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"jsonrpc\"")];
        return (StatusCode::UNAUTHORIZED, challenge).into_response();
    }

    let unnamed_wallet = (request.uri().path() == "/wallet/").then(String::new);
    let wallet = wallet.map(|Path(name)| name).or(unnamed_wallet);
    // The server drops this future, and so `_caller`, when the connection closes.
    let (context, _caller) = shared.context.for_request(wallet);
    let too_large = (
        StatusCode::PAYLOAD_TOO_LARGE,
        "A request may have at most 32 MiB\n",
    );
    if request.body().size_hint().lower() > MAX_BODY_BYTES as u64 {
        return too_large.into_response();
    }
    let Ok(body) = to_bytes(request.into_body(), MAX_BODY_BYTES).await else {
        return too_large.into_response();
    };
    let Ok(place) = shared.places.clone().try_acquire_owned() else {
        warn!("RPC: refusing a request, because {MAX_CALLS} are running");
        return (StatusCode::SERVICE_UNAVAILABLE, "Work queue depth exceeded").into_response();
    };
    let work = tokio::task::spawn_blocking(move || {
        let _place = place;
        let call = |method: &str, params| methods::call(&context, method, params);
        let (status, replies) = envelope::answer(&body, call);
        let json = [(header::CONTENT_TYPE, "application/json")];
        match replies.as_ref().map(serde_json::to_string) {
            Some(Ok(text)) => (status, json, text + "\n").into_response(),
            Some(Err(_)) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
            None => status.into_response(),
        }
    });
    work.await
        .unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::subnet;

    #[test]
    fn only_loopback_and_listed_subnets_may_call() {
        let listed = [subnet("192.0.2.0/255.255.255.128").unwrap()];
        for (caller, expected) in [
            ("127.0.0.1", true),
            ("::1", true),
            ("192.0.2.127", true),
            ("::ffff:192.0.2.1", true),
            ("192.0.2.128", false),
            ("2001:db8::1", false),
        ] {
            assert_eq!(
                is_allowed(caller.parse().unwrap(), &listed),
                expected,
                "{caller}"
            );
        }
    }
}
