//! Rules for proof-of-work headers.

use bitcoin::block::Header;
use bitcoin::{BlockHash, CompactTarget};

use super::{HeaderError, Height, Params};

/// How far ahead of the node's clock a time stamp may be, in seconds (Core's `MAX_FUTURE_BLOCK_TIME`).
const MAX_FUTURE_TIME: u64 = 2 * 60 * 60;

/// Core's `CheckProofOfWork`.
pub fn check_work(params: &Params, header: &Header, hash: BlockHash) -> Result<(), HeaderError> {
    let target = header.target();
    match target <= params.pow_limit && target.is_met_by(hash) {
        true => Ok(()),
        false => Err(HeaderError::ProofOfWork),
    }
}

/// What a header's ancestors ask of it.
pub struct Context {
    pub height: Height,
    pub target: CompactTarget,
    /// The median time past of its parent.
    pub median_time: u32,
}

/// Core's `ContextualCheckBlockHeader`, but for the clock.
pub fn check(params: &Params, header: &Header, context: &Context) -> Result<(), HeaderError> {
    if header.bits != context.target {
        return Err(HeaderError::Target {
            expected: context.target.to_consensus(),
            actual: header.bits.to_consensus(),
        });
    }
    if header.time <= context.median_time {
        return Err(HeaderError::TimeTooOld {
            time: header.time,
            median: context.median_time,
        });
    }
    let version = header.version.to_consensus();
    match params.activation.min_version(context.height) {
        Some(least) if version < least => Err(HeaderError::Version(version)),
        _ => Ok(()),
    }
}

/// Whether the header must wait for the clock, which reads `now`. That is no fault.
pub fn is_too_early(header: &Header, now: u64) -> bool {
    u64::from(header.time) > now.saturating_add(MAX_FUTURE_TIME)
}

/// The median of the first eleven of `times`, which run from a block back towards genesis
/// (Core's `GetMedianTimePast`).
pub fn median_time(times: impl Iterator<Item = u32>) -> u32 {
    let mut times: Vec<u32> = times.take(11).collect();
    times.sort_unstable();
    times.get(times.len() / 2).copied().unwrap_or(0)
}
