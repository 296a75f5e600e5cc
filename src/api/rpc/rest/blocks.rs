//! Blocks, headers and transactions.

use bitcoin::BlockHash;
use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use serde::Serialize;
use serde_json::json;

use super::wire::{self, Answer, Format, Refusal, Request, bad_request, bad_uri, not_found};
use crate::api::rpc::Context;
use crate::api::rpc::error::{Code, RpcResult};
use crate::api::rpc::json::{Body, Prevouts, TxInfo, transaction_hex};
use crate::api::rpc::methods::blocks;
use crate::consensus::{Entry, Height};

const MAX_HEADERS: usize = 2_000;

/// The header of the block whose hash is `name`.
pub fn named_header(ctx: &Context, name: &str) -> Result<Entry, Refusal> {
    let entry = blocks::known_header(ctx, wire::hash(name)?);
    entry.map_err(|_| not_found(format!("{name} not found")))
}

fn named_block(ctx: &Context, name: &str) -> Result<(Entry, Body), Refusal> {
    let entry = named_header(ctx, name)?;
    let body = blocks::body(ctx, &entry)?.ok_or_else(|| {
        let why = blocks::why_not_held(ctx, &entry);
        not_found(format!("{name} not available ({why})"))
    })?;
    Ok((entry, body))
}

pub fn block(ctx: &Context, request: &Request) -> Answer {
    block_at_verbosity(ctx, request, 3)
}

pub fn block_with_txids(ctx: &Context, request: &Request) -> Answer {
    block_at_verbosity(ctx, request, 1)
}

fn block_at_verbosity(ctx: &Context, request: &Request, verbosity: i32) -> Answer {
    let (entry, body) = named_block(ctx, request.path)?;
    let fields = || Ok(blocks::describe_block(ctx, &entry, &body, verbosity)?);
    request.answer(|| body.stock_bytes(), fields)
}

pub fn part(ctx: &Context, request: &Request) -> Answer {
    let number = |name| {
        let number = request.parameter(name).and_then(|text| wire::number(&text));
        number.ok_or_else(|| bad_request(format!("Block part {name} missing or invalid")))
    };
    let (offset, size): (usize, usize) = (number("offset")?, number("size")?);
    let bytes = named_block(ctx, request.path)?.1.stock_bytes();
    let part = bytes.get(offset..).and_then(|rest| rest.get(..size));
    let part = part.filter(|part| !part.is_empty()).ok_or_else(|| {
        let name = request.path;
        bad_request(format!(
            "Bad block part offset/size {offset}/{size} for {name}"
        ))
    })?;
    let no_json = || bad_request("JSON output is not supported for this request type");
    request.answer(|| part.to_vec(), || Err::<(), _>(no_json()))
}

/// The blocks of the active chain that `path` asks for: a hash, with the count before it or in the
/// query. `usage` is what the whole URL should look like.
pub fn run_of_blocks(
    ctx: &Context,
    request: &Request,
    path: &str,
    usage: &str,
) -> Result<Vec<Entry>, Refusal> {
    let (count, first) = match Vec::from_iter(path.split('/'))[..] {
        [count, first] => (count.to_owned(), first),
        [first] => (request.parameter("count").unwrap_or("5".into()), first),
        _ => return Err(bad_uri(usage)),
    };
    let in_range = wire::number(&count).filter(|count| (1..=MAX_HEADERS).contains(count));
    let count = in_range.ok_or_else(|| {
        bad_request(format!(
            "Header count is invalid or out of acceptable range (1-{MAX_HEADERS}): {count}"
        ))
    })?;
    let (first, index) = (wire::hash(first)?, ctx.engine.chain.read());
    let first = (index.headers.get(first)).filter(|entry| index.is_active(entry.id()));
    let run = std::iter::successors(first, |entry| index.at_height(entry.height + 1));
    Ok(run.take(count).cloned().collect())
}

pub fn headers(ctx: &Context, request: &Request) -> Answer {
    let usage = "headers/<hash>.<ext>?count=<count>";
    let run = run_of_blocks(ctx, request, request.path, usage)?;
    let describe = |entry| blocks::describe_header(ctx, entry);
    request.answer(
        || run.iter().flat_map(|it| serialize(&it.header)).collect(),
        || Ok(run.iter().map(describe).collect::<RpcResult<Vec<_>>>()?),
    )
}

pub fn hash_by_height(ctx: &Context, request: &Request) -> Answer {
    let height = wire::number::<i32>(request.path).and_then(|it| u32::try_from(it).ok());
    let height = height.ok_or_else(|| bad_request(format!("Invalid height: {}", request.path)))?;
    let hash = (ctx.engine.chain.read().at_height(Height::new(height))).map(|entry| entry.hash);
    let hash = hash.ok_or_else(|| not_found("Block height out of range"))?;
    let mut bytes = hash.to_byte_array();
    // Here alone, hex is the hash as it is printed.
    if request.format()? == Format::Hex {
        bytes.reverse();
    }
    request.answer(|| bytes.into(), || Ok(json!({ "blockhash": hash })))
}

#[derive(Serialize)]
struct FoundTransaction {
    #[serde(flatten)]
    tx: TxInfo,
    #[serde(skip_serializing_if = "Option::is_none")]
    blockhash: Option<BlockHash>,
}

pub fn transaction(ctx: &Context, request: &Request) -> Answer {
    let found = blocks::find_anywhere(ctx, wire::hash(request.path)?);
    let (tx, block) = found.map_err(|error| match error.code {
        Code::InvalidAddressOrKey => not_found(format!("{} not found", request.path)),
        _ => error.into(),
    })?;
    let fields = || {
        Ok(FoundTransaction {
            tx: Prevouts::default().describe(&tx, false),
            blockhash: block.map(|(entry, _)| entry.hash),
        })
    };
    request.answer(|| transaction_hex(&tx).0, fields)
}
