//! Rules for proof-of-work headers.

use bitcoin::block::Header;
use bitcoin::{BlockHash, Target};

use super::HeaderError;

/// How far ahead of the node's clock a time stamp may be, in seconds.
const MAX_FUTURE_TIME: u64 = 2 * 60 * 60;

/// Checks `header`, whose hash is `hash`, against its parent and the parent's median time past.
pub fn check(
    header: &Header,
    hash: BlockHash,
    parent: &Header,
    median_time: u32,
) -> Result<(), HeaderError> {
    let target = header.target();
    if target > Target::MAX_ATTAINABLE_REGTEST || !target.is_met_by(hash) {
        return Err(HeaderError::ProofOfWork);
    }
    // Regtest never retargets.
    if header.bits != parent.bits {
        return Err(HeaderError::Target {
            expected: parent.bits.to_consensus(),
            actual: header.bits.to_consensus(),
        });
    }
    if header.time <= median_time {
        return Err(HeaderError::TimeTooOld {
            time: header.time,
            median: median_time,
        });
    }
    // BIP34, BIP66 and BIP65 each raised the lowest version by one.
    match header.version.to_consensus() {
        4.. => Ok(()),
        version => Err(HeaderError::Version(version)),
    }
}

/// Whether the header must wait for the clock, which reads `now`. That is no fault.
pub fn is_too_early(header: &Header, now: u64) -> bool {
    u64::from(header.time) > now.saturating_add(MAX_FUTURE_TIME)
}

/// The median of the first eleven of `times`, which run from a block back towards genesis.
pub fn median_time(times: impl Iterator<Item = u32>) -> u32 {
    let mut times: Vec<u32> = times.take(11).collect();
    times.sort_unstable();
    times.get(times.len() / 2).copied().unwrap_or(0)
}
