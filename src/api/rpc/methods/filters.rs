//! Block filters: reading one, and searching them for the scripts of descriptors.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering};

use bitcoin::bip158::BlockFilter;
use bitcoin::{BlockHash, FilterHeader, ScriptBuf};

use super::blocks::{held_body, known_header};
use super::scan::{self, Scan, ScanAnswer};
use crate::api::rpc::prelude::*;
use crate::chain::indexes::{BlockFilters, FilterError, filtered_scripts};
use crate::consensus::BlockId;

pub const METHODS: &[Method] = &[
    Method {
        name: "getblockfilter",
        params: &[
            required("blockhash", Kind::String),
            optional("filtertype", Kind::String),
        ],
        about: "A block's BIP158 filter and its filter header, from -blockfilterindex. The one \
                type is \"basic\".",
        run: &getblockfilter,
    },
    Method {
        name: "scanblocks",
        params: &[
            required("action", Kind::String),
            optional("scanobjects", Kind::Array),
            optional("start_height", Kind::Number),
            optional("stop_height", Kind::Number),
            optional("filtertype", Kind::String),
            optional("options", Kind::Options(&["filter_false_positives"])),
        ],
        about: "With action \"start\", finds the blocks whose filters match descriptors, as \
                scantxoutset takes them. \"status\" and \"abort\" act on a scan that is running.",
        run: &scanblocks,
    },
];

impl From<FilterError> for RpcError {
    fn from(error: FilterError) -> Self {
        match error {
            FilterError::Store(fault) => fault.into(),
            FilterError::NotConnected => Code::InvalidAddressOrKey.with(error),
            FilterError::NoFilter(_) | FilterError::NoHeader(_) => Code::Misc.with(error),
        }
    }
}

fn check_type(params: &Params) -> RpcResult<()> {
    match params.get_or("filtertype", "basic".to_owned())?.as_str() {
        "basic" => Ok(()),
        _ => Err(Code::InvalidAddressOrKey.with("Unknown filtertype")),
    }
}

fn filters(ctx: &Context) -> RpcResult<&BlockFilters> {
    let filters = ctx.engine.indexes.filters.as_ref();
    filters.ok_or_else(|| Code::Misc.with("Index is not enabled for filtertype basic"))
}

#[derive(Serialize)]
struct FilterInfo {
    filter: Hex,
    header: FilterHeader,
}

fn getblockfilter(ctx: &Context, params: Params) -> RpcResult<FilterInfo> {
    let hash = params.get("blockhash")?;
    check_type(&params)?;
    let filters = filters(ctx)?;
    let (chain, block) = (&ctx.engine.chain, known_header(ctx, hash)?.id());
    Ok(FilterInfo {
        filter: Hex(filters.filter(chain, block)?),
        header: filters.header(chain, block)?,
    })
}

/// The scan of the filters that `status` and `abort` act on.
#[derive(Default)]
pub struct BlockScan {
    scan: Scan,
    height: AtomicU32,
}

#[derive(Serialize)]
struct BlockScanStatus {
    progress: u8,
    current_height: u32,
}

#[derive(Serialize)]
struct BlockScanResult {
    from_height: Height,
    to_height: Height,
    relevant_blocks: Vec<BlockHash>,
    completed: bool,
}

fn scanblocks(
    ctx: &Context,
    params: Params,
) -> RpcResult<ScanAnswer<BlockScanStatus, BlockScanResult>> {
    let status = |progress| BlockScanStatus {
        progress,
        current_height: ctx.block_scan.height.load(Ordering::Relaxed),
    };
    (ctx.block_scan.scan).act(&params, status, || run_scan(ctx, &params))
}

fn run_scan(ctx: &Context, params: &Params) -> RpcResult<BlockScanResult> {
    check_type(params)?;
    let options = params.get_or("options", Map::new())?;
    let is_exact = (options.get("filter_false_positives"))
        .map_or(Ok(false), |value| bool::from_json(value, "options"))?;
    let (chain, filters) = (&ctx.engine.chain, filters(ctx)?);
    let (first, blocks) = range(ctx, params)?;
    let wanted = scan::descriptors(&params.get::<Vec<Value>>("scanobjects")?)?;
    let scripts: HashSet<_> = scan::scripts(ctx, &wanted)?.into_keys().collect();

    let mut result = BlockScanResult {
        from_height: first,
        to_height: first,
        relevant_blocks: Vec::new(),
        completed: true,
    };
    for (done, block) in blocks.iter().enumerate() {
        ctx.check_running()?;
        let BlockScan { scan, height } = &*ctx.block_scan;
        height.store(block.height.to_u32(), Ordering::Relaxed);
        result.completed = scan.goes_on((done * 100 / blocks.len()) as u8);
        if !result.completed {
            break;
        }
        let content = filters.filter(chain, *block).map_err(|error| {
            let lacks = |block: &&BlockId| filters.stored(block.hash).is_none();
            match (&error, blocks.iter().rfind(lacks)) {
                (FilterError::NoFilter(_), Some(last)) => Code::Misc.with(format!(
                    "{error} Give a start_height above {}.",
                    last.height
                )),
                _ => error.into(),
            }
        })?;
        let matches = (BlockFilter { content })
            .match_any(&block.hash, scripts.iter().map(|script| script.as_bytes()))
            .map_err(|error| Code::Internal.with(error))?;
        if matches && (!is_exact || has_any(ctx, block.hash, &scripts)?) {
            result.relevant_blocks.push(block.hash);
        }
        result.to_height = block.height;
    }
    Ok(result)
}

/// `start_height`, and the active chain's blocks from there to `stop_height`.
fn range(ctx: &Context, params: &Params) -> RpcResult<(Height, Vec<BlockId>)> {
    let index = ctx.engine.chain.read();
    let block = |name, default: Height, lowest: Height| {
        let height = params.get::<Option<i32>>(name)?;
        let height = height.map_or(Ok(default), |it| u32::try_from(it).map(Height::new));
        let entry = height.ok().filter(|height| *height >= lowest);
        (entry.and_then(|height| index.at_height(height)))
            .ok_or_else(|| Code::Misc.with(format!("Invalid {name}")))
    };
    let first = block("start_height", Height::GENESIS, Height::GENESIS)?;
    let last = block("stop_height", index.tip().height, first.height)?;
    let later = index.headers.path(first.height, last);
    Ok((first.height, [vec![first.id()], later].concat()))
}

/// Whether the block really pays to one of `scripts`, or spends from one.
fn has_any(ctx: &Context, block: BlockHash, scripts: &HashSet<ScriptBuf>) -> RpcResult<bool> {
    let body = held_body(ctx, &known_header(ctx, block)?)?;
    let spent = match body.held() {
        Some(held) => ctx.engine.chain.spent_coins(held)?,
        None => Some(Vec::new()),
    };
    let spent = spent.ok_or_else(|| Code::Misc.with("Undo data not available"))?;
    let mut found = filtered_scripts(body.transactions(), spent.iter().map(|it| &it.coin));
    Ok(found.any(|script| scripts.contains(script)))
}
