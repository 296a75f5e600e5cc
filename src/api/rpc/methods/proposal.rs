//! `getblocktemplate` in proposal mode (BIP23): a verdict on a block that needs no work and is not kept.

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::{Block, Element, transition};

use super::mining::{BlockVerdict, decode_block};
use crate::api::rpc::prelude::*;
use crate::chain::{Index, Refusal};
use crate::consensus::{self, HeaderRefusal};

/// Whether the block in the request would be valid on the tip.
pub fn judge(ctx: &Context, request: &Map<String, Value>) -> RpcResult<BlockVerdict> {
    let missing = || Code::Type.with("Missing data String key for proposal");
    let data = request.get("data").and_then(Value::as_str);
    let block = match decode_block(data.ok_or_else(missing)?)? {
        Ok(block) => block,
        Err(refusal) => return Ok(refusal.into()),
    };
    let view = ctx.engine.chain.view();
    if let Some(status) = status(&ctx.engine.chain.read(), block.block_hash()) {
        return Ok(status);
    }
    if block.header.base.prev_blockhash != view.block.hash {
        return Ok(BlockVerdict::InconclusiveNotBestPrevblk);
    }
    if let Err(refusal) = check_frame(ctx, &block) {
        return Ok(refusal.into());
    }
    let previous = view.header.map_or(Element::GENERATOR, |h| h.accumulator);
    let drafted = ctx.engine.chain.draft(&view, &block.transactions)?;
    let verdict = drafted.map_err(Refusal::from).and_then(|draft| {
        let added = ctx.engine.chain.primes().find(&draft.created);
        transition::verify(&block, &previous, &draft.spent, &added).or(Err(Refusal::Proof))
    });
    Ok(verdict.err().map_or(BlockVerdict::Valid, Into::into))
}

/// The verdict on a block that the node knows already.
fn status(index: &Index, hash: BlockHash) -> Option<BlockVerdict> {
    let entry = index.headers.get(hash)?;
    Some(if entry.failed {
        BlockVerdict::DuplicateInvalid
    } else if index.is_validated(hash) || index.is_active(entry.id()) {
        BlockVerdict::Duplicate
    } else {
        BlockVerdict::DuplicateInconclusive
    })
}

/// The header's rules but its work, and that the transactions are the header's.
fn check_frame(ctx: &Context, block: &Block) -> Result<(), Refusal> {
    block.check_mutation().map_err(Refusal::Mutated)?;
    let (index, header) = (ctx.engine.chain.read(), &block.header.base);
    let parent = index.headers.get(header.prev_blockhash);
    let parent = parent.ok_or(HeaderRefusal::UnknownParent(header.prev_blockhash))?;
    // The hash zero meets every target.
    let (hash, median_time) = (BlockHash::all_zeros(), index.headers.median_time(parent));
    consensus::header::check(header, hash, &parent.header, median_time)
        .map_err(HeaderRefusal::Invalid)?;
    if consensus::header::is_too_early(header, ctx.engine.clock.now()) {
        return Err(HeaderRefusal::TooEarly.into());
    }
    Ok(())
}
