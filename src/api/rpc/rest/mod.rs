//! `-rest`: Bitcoin Core's read-only interface by URL. Its answers come from the code of the RPCs.

mod blocks;
mod coins;
mod filters;
mod question;
mod status;
mod wire;

use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};

use self::wire::{Answer, Refusal, Request};
use super::Context;
use super::context::STARTING;
use super::error::RpcError;
use crate::base::disk::StoreError;

type Handler = fn(&Context, &Request) -> Answer;

/// The first whose prefix matches takes the request, and gets the rest of the path.
const ROUTES: &[(&str, Handler)] = &[
    ("/rest/block/notxdetails/", blocks::block_with_txids),
    ("/rest/block/", blocks::block),
    ("/rest/blockfilter/", filters::filter),
    ("/rest/blockfilterheaders/", filters::headers),
    ("/rest/blockhashbyheight/", blocks::hash_by_height),
    ("/rest/blockpart/", blocks::part),
    ("/rest/chaininfo", status::chain),
    ("/rest/deploymentinfo/", status::deployments),
    ("/rest/deploymentinfo", status::deployments),
    ("/rest/getutxos", coins::unspent),
    ("/rest/headers/", blocks::headers),
    ("/rest/mempool/", status::mempool),
    ("/rest/spenttxouts/", coins::spent),
    ("/rest/tx/", blocks::transaction),
];

/// Only `getutxos` reads a body, and it never needs this much of one.
pub const BODY_BYTES: usize = 64 << 10;

/// The handler for `path`, and what follows its prefix.
fn route(path: &str) -> Option<(Handler, &str)> {
    let mut routes = ROUTES.iter();
    routes.find_map(|(prefix, handler)| Some((*handler, path.strip_prefix(prefix)?)))
}

/// It may block. There is no `context` while the node starts.
pub fn answer(context: Option<&Context>, uri: &Uri, body: &[u8]) -> Response {
    let Some((handler, rest)) = route(uri.path()) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let request = Request::new(rest, uri.query().unwrap_or_default(), body);
    let context = context.ok_or_else(|| wire::unavailable(STARTING));
    let answer = context.and_then(|context| handler(context, &request));
    answer.into_response()
}

impl From<RpcError> for Refusal {
    fn from(error: RpcError) -> Self {
        wire::internal(error)
    }
}

impl From<StoreError> for Refusal {
    fn from(fault: StoreError) -> Self {
        RpcError::from(fault).into()
    }
}
