//! Block filters and their headers, from `-blockfilterindex`.

use bitcoin::BlockHash;
use bitcoin::consensus::serialize;
use secureprune_bitcoin::message::BASIC_FILTER;
use serde_json::json;

use super::blocks::{named_header, run_of_blocks};
use super::wire::{self, Answer, Refusal, Request, bad_request, bad_uri, not_found};
use crate::api::rpc::Context;
use crate::chain::indexes::{BlockFilters, FilterError};

impl From<FilterError> for Refusal {
    fn from(error: FilterError) -> Self {
        match error {
            FilterError::Store(fault) => fault.into(),
            absence => not_found(absence),
        }
    }
}

fn index<'a>(ctx: &'a Context, kind: &str) -> Result<&'a BlockFilters, Refusal> {
    if kind != "basic" {
        return Err(bad_request(format!("Unknown filtertype {kind}")));
    }
    let filters = ctx.engine.indexes.filters.as_ref();
    filters.ok_or_else(|| bad_request("Index is not enabled for filtertype basic"))
}

pub fn filter(ctx: &Context, request: &Request) -> Answer {
    let [kind, name] = Vec::from_iter(request.path.split('/'))[..] else {
        return Err(bad_uri("blockfilter/<filtertype>/<blockhash>"));
    };
    let (hash, filters) = (wire::hash::<BlockHash>(name)?, index(ctx, kind)?);
    let filter = filters.filter(&ctx.engine.chain, named_header(ctx, name)?.id())?;
    request.answer(
        || serialize(&(BASIC_FILTER, hash, &filter)),
        || Ok(json!({ "filter": hex::encode(&filter) })),
    )
}

pub fn headers(ctx: &Context, request: &Request) -> Answer {
    let usage = "blockfilterheaders/<filtertype>/<blockhash>.<ext>?count=<count>";
    let (kind, path) = request.path.split_once('/').ok_or_else(|| bad_uri(usage))?;
    let (run, filters) = (run_of_blocks(ctx, request, path, usage)?, index(ctx, kind)?);
    let headers = (run.iter()).map(|entry| filters.header(&ctx.engine.chain, entry.id()));
    let headers = headers.collect::<Result<Vec<_>, _>>()?;
    request.answer(
        || headers.iter().flat_map(serialize).collect(),
        || Ok(&headers),
    )
}
