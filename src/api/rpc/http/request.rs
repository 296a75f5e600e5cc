//! One request: whether it is heard, and its way to a thread that may block.

use std::convert::Infallible;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::{Path, Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Extension, Router};
use hyper::body::Incoming;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use ipnet::IpNet;
use tracing::warn;

use super::Shared;
use super::wire::Wire;
use crate::api::rpc::context::STARTING;
use crate::api::rpc::error::Code;
use crate::api::rpc::{Context, envelope, rest};
use crate::base::places;

/// The same limits as Core's.
const MAX_HEAD_BYTES: usize = 8192;
const MAX_BODY_BYTES: usize = 32 << 20;
/// Slows the guessing of passwords.
const WRONG_PASSWORD_DELAY: Duration = Duration::from_millis(250);
/// How long a refusal waits for the request's body, so that the connection can be used again.
const DISCARD_TIME: Duration = Duration::from_secs(1);

pub fn router(shared: Arc<Shared>, has_rest: bool) -> Router {
    let router = match has_rest {
        true => Router::new().route("/rest/{*path}", any(rest)),
        false => Router::new(),
    };
    router
        .route("/", any(json_rpc))
        .route("/wallet/", any(json_rpc))
        .route("/wallet/{*name}", any(json_rpc))
        .fallback(|request| refuse(request, StatusCode::NOT_FOUND))
        .with_state(shared)
}

/// Applies the rules that hold for every path, and then the path's own.
pub async fn answer(
    mut request: Request<Incoming>,
    wire: &Arc<Wire>,
    shared: &Shared,
    router: Router,
) -> Result<Response, Infallible> {
    if !is_allowed(wire.caller.ip(), &shared.config.allowed) {
        return Ok(closing(StatusCode::FORBIDDEN));
    }
    if head_size(&request) > MAX_HEAD_BYTES {
        let reason = "A request's line and headers may have at most 8192 bytes\n";
        return Ok(closing((StatusCode::BAD_REQUEST, reason)));
    }
    request.extensions_mut().insert(wire.clone());
    let response = TowerToHyperService::new(router).call(request).await?;
    if wire.place.status().0 != places::State::Stranger {
        wire.place.set(places::State::Sending);
    }
    // A caller that is told to go cannot be caught sending its next request as we close.
    Ok(match shared.places.is_crowded() {
        true => closing(response),
        false => response,
    })
}

fn is_allowed(caller: IpAddr, allowed: &[IpNet]) -> bool {
    let caller = caller.to_canonical();
    caller.is_loopback() || allowed.iter().any(|subnet| subnet.contains(&caller))
}

fn head_size(request: &Request<Incoming>) -> usize {
    let target = request.uri().path_and_query().map_or("", |t| t.as_str());
    let line = request.method().as_str().len() + target.len() + "  HTTP/1.1\r\n".len();
    let headers = request.headers().iter();
    let headers = headers.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    line + headers.sum::<usize>() + "\r\n".len()
}

/// Makes `response` the connection's last.
fn closing(response: impl IntoResponse) -> Response {
    let close = [(header::CONNECTION, HeaderValue::from_static("close"))];
    (close, response).into_response()
}

/// Answers a request whose body is of no use.
async fn refuse(request: Request, response: impl IntoResponse) -> Response {
    let waits_for_leave = request.headers().contains_key(header::EXPECT);
    let discard = tokio::time::timeout(DISCARD_TIME, read(request.into_body(), |_| ()));
    if !waits_for_leave && matches!(discard.await, Ok(Ok(()))) {
        response.into_response()
    } else {
        closing(response)
    }
}

/// Hands `body` to `take` piece by piece.
async fn read(
    mut body: Body,
    mut take: impl FnMut(&[u8]),
) -> Result<(), (StatusCode, &'static str)> {
    let mut size = 0;
    loop {
        if body.size_hint().lower().saturating_add(size) > MAX_BODY_BYTES as u64 {
            let reason = "A request may have at most 32 MiB\n";
            return Err((StatusCode::PAYLOAD_TOO_LARGE, reason));
        }
        match std::future::poll_fn(|cx| Pin::new(&mut body).poll_frame(cx)).await {
            None => return Ok(()),
            Some(Err(_)) => {
                let reason = "The request's body is malformed or cut short\n";
                return Err((StatusCode::BAD_REQUEST, reason));
            }
            Some(Ok(frame)) => {
                let bytes = frame.into_data().unwrap_or_default();
                size += bytes.len() as u64;
                take(&bytes);
            }
        }
    }
}

async fn json_rpc(
    State(shared): State<Arc<Shared>>,
    Extension(wire): Extension<Arc<Wire>>,
    wallet: Option<Path<String>>,
    request: Request,
) -> Response {
    if request.method() != Method::POST {
        let reason = "JSONRPC server handles only POST requests";
        return refuse(request, (StatusCode::METHOD_NOT_ALLOWED, reason)).await;
    }
    let login = request.headers().get(header::AUTHORIZATION);
    let Some(user) = login.and_then(|login| shared.users.admit(login.as_bytes())) else {
        if login.is_some() {
            warn!("RPC: incorrect password attempt from {}", wire.caller);
            tokio::time::sleep(WRONG_PASSWORD_DELAY).await;
        }
        let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"jsonrpc\"")];
        return refuse(request, (StatusCode::UNAUTHORIZED, challenge)).await;
    };

    let unnamed_wallet = (request.uri().path() == "/wallet/").then(String::new);
    let wallet = wallet.map(|Path(name)| name).or(unnamed_wallet);
    let server = shared.clone();
    let may_call = move |method: &str| {
        let is_allowed = server.config.whitelist.allows(&user, method);
        if !is_allowed {
            warn!("RPC User {user} not allowed to call method {method:.64}");
        }
        is_allowed
    };
    let run = move |context: Option<&Context>, body: &[u8]| run(context, body, may_call);
    serve(shared, &wire, wallet, request, MAX_BODY_BYTES, run).await
}

async fn rest(
    State(shared): State<Arc<Shared>>,
    Extension(wire): Extension<Arc<Wire>>,
    request: Request,
) -> Response {
    if ![Method::GET, Method::HEAD, Method::POST, Method::PUT].contains(request.method()) {
        return refuse(request, StatusCode::METHOD_NOT_ALLOWED).await;
    }
    let uri = request.uri().clone();
    let run = move |context: Option<&Context>, body: &[u8]| rest::answer(context, &uri, body);
    serve(shared, &wire, None, request, rest::BODY_BYTES, run).await
}

/// Reads a request that is admitted, and gives the first `room` bytes of its body to `run`, in its turn.
async fn serve(
    shared: Arc<Shared>,
    wire: &Wire,
    wallet: Option<String>,
    request: Request,
    room: usize,
    run: impl FnOnce(Option<&Context>, &[u8]) -> Response + Send + 'static,
) -> Response {
    wire.place.set(places::State::Receiving);
    let mut body = Vec::new();
    let keep = |bytes: &[u8]| body.extend_from_slice(&bytes[..bytes.len().min(room - body.len())]);
    if let Err(refusal) = read(request.into_body(), keep).await {
        return closing(refusal);
    }
    wire.place.set(places::State::Busy);

    // This future, and so `_caller`, is dropped if the caller hangs up. The call runs all the same.
    let context = shared.context().await;
    let (context, _caller) = context.map(|context| context.for_request(wallet)).unzip();
    let work = tokio::spawn(async move {
        let Some(_turn) = shared.queue.enter().await else {
            let refusal = (StatusCode::SERVICE_UNAVAILABLE, "Work queue depth exceeded");
            return Ok(refusal.into_response());
        };
        tokio::task::spawn_blocking(move || run(context.as_ref(), &body)).await
    });
    match work.await {
        Ok(Ok(response)) => response,
        _ => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// There is no `context` while the node starts.
fn run(context: Option<&Context>, body: &[u8], may_call: impl Fn(&str) -> bool) -> Response {
    let (status, replies) = envelope::answer(body, may_call, |method, params| match context {
        Some(context) => context.call(method, params),
        None => Err(Code::InWarmup.with(STARTING)),
    });
    let json = [(header::CONTENT_TYPE, "application/json")];
    match replies.as_ref().map(serde_json::to_string) {
        Some(Ok(text)) => (status, json, text + "\n").into_response(),
        Some(Err(_)) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
        None => status.into_response(),
    }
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
