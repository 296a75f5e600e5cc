//! `getblocktemplate` in proposal mode (BIP23): a verdict on a block that needs no work and is not kept.

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;

use super::mining::{BlockVerdict, decode_block};
use crate::api::rpc::prelude::*;
use crate::chain::{BlockIndex, Refusal};
use crate::consensus::witness::Witnesses;
use crate::consensus::{self, Block, HeaderRefusal};

/// Whether the block in the request would be valid on the tip.
pub fn judge(ctx: &Context, request: &Map<String, Value>) -> RpcResult<BlockVerdict> {
    let missing = || Code::Type.with("Missing data String key for proposal");
    let data = request.get("data").and_then(Value::as_str);
    let block = match decode_block(ctx, data.ok_or_else(missing)?)? {
        Ok(block) => block,
        Err(refusal) => return Ok(refusal.into()),
    };
    let header = block.header();
    let view = ctx.engine.chain.view();
    if let Some(status) = status(&ctx.engine.chain.read(), header.block_hash()) {
        return Ok(status);
    }
    if header.prev_blockhash != view.block.hash {
        return Ok(BlockVerdict::InconclusiveNotBestPrevblk);
    }
    if let Err(refusal) = check_header(ctx, &block) {
        return Ok(refusal.into());
    }
    let (chain, shutdown) = (&ctx.engine.chain, &ctx.engine.shutdown);
    let verdict = chain.check_proposal(&view, &block, shutdown)?;
    Ok(verdict.map_or_else(BlockVerdict::from, |()| BlockVerdict::Valid))
}

/// The verdict on a block that the node knows already.
fn status(index: &BlockIndex, hash: BlockHash) -> Option<BlockVerdict> {
    let entry = index.headers.get(hash)?;
    Some(if entry.failed {
        BlockVerdict::DuplicateInvalid
    } else if index.is_validated(hash) || index.is_active(entry.id()) {
        BlockVerdict::Duplicate
    } else {
        BlockVerdict::DuplicateInconclusive
    })
}

/// The header's rules but its work, the rules that need no chain, and that nothing is mutated.
fn check_header(ctx: &Context, block: &Block) -> Result<(), Refusal> {
    let (txids, witnesses) = Witnesses::of(block).map_err(Refusal::Mutated)?;
    consensus::block::check_alone(block.transactions(), &txids)?;
    let (index, header) = (ctx.engine.chain.read(), &block.header());
    let parent = index.headers.get(header.prev_blockhash);
    let parent = parent.ok_or(HeaderRefusal::UnknownParent(header.prev_blockhash))?;
    // The hash zero meets every target.
    let (params, context) = (
        ctx.engine.chain.params(),
        index.headers.context(parent, header.time),
    );
    consensus::header::check_work(params, header, BlockHash::all_zeros())
        .and_then(|()| consensus::header::check(params, header, &context))
        .map_err(HeaderRefusal::Invalid)?;
    if consensus::header::is_too_early(header, ctx.engine.clock.now()) {
        return Err(HeaderRefusal::TooEarly.into());
    }
    (witnesses.check(params, context.height)).map_err(Refusal::Mutated)
}
