//! `-maxuploadtarget`, by Bitcoin Core's rules.

use bitcoin::p2p::message_blockdata::Inventory;

use crate::config::Permissions;
use crate::net::job::Wanted;
use crate::net::logic::context::Context;
use crate::net::{PeerId, UploadTarget};

/// In seconds.
const CYCLE: u64 = 24 * 60 * 60;
/// A block this far behind the tip is historical.
const HISTORICAL_AGE: u32 = 7 * 24 * 60 * 60;
/// Historical blocks leave room to relay one block of this size for each such interval of the cycle.
const BLOCK_BYTES: u64 = 4_000_000;
const BLOCK_INTERVAL: u64 = 10 * 60;

pub struct UploadMeter {
    /// Bytes in a cycle; 0 for no limit.
    target: u64,
    /// The bytes sent since the start, and in this cycle.
    total: u64,
    in_cycle: u64,
    /// A time of day. The first byte after it starts the next cycle.
    cycle_end: Option<u64>,
}

impl UploadMeter {
    pub fn new(target: u64) -> Self {
        Self {
            target,
            total: 0,
            in_cycle: 0,
            cycle_end: None,
        }
    }

    pub fn set_total(&mut self, total: u64, now: u64) {
        if total > self.total {
            if self.cycle_end < Some(now) {
                (self.cycle_end, self.in_cycle) = (Some(now.saturating_add(CYCLE)), 0);
            }
            self.in_cycle += total - self.total;
            self.total = total;
        }
    }

    pub fn status(&self, now: u64) -> UploadTarget {
        let has_limit = self.target > 0;
        let bytes_left = self.target.saturating_sub(self.in_cycle);
        let time_left = self.cycle_end.map_or(CYCLE, |end| end.saturating_sub(now));
        let reserved = (time_left / BLOCK_INTERVAL).saturating_mul(BLOCK_BYTES);
        UploadTarget {
            timeframe: CYCLE,
            target: self.target,
            target_reached: has_limit && bytes_left == 0,
            serve_historical_blocks: !has_limit || bytes_left > reserved,
            bytes_left_in_cycle: bytes_left,
            time_left_in_cycle: if has_limit { time_left } else { 0 },
        }
    }

    /// Whether the peer may be sent `wanted`. A snapshot is as old as its block.
    pub fn allows(&self, cx: &Context, id: PeerId, wanted: &Wanted) -> bool {
        let status = self.status(cx.engine.clock.now());
        if status.serve_historical_blocks {
            return true;
        }
        let permits = |permissions| cx.peers.permits(id, permissions);
        let block = match wanted {
            Wanted::Mempool { .. } => {
                return !status.target_reached
                    || permits(Permissions::MEMPOOL)
                    || permits(Permissions::NO_BAN);
            }
            Wanted::Item(Inventory::Block(hash) | Inventory::WitnessBlock(hash)) => Some(*hash),
            Wanted::Compact { block, .. } | Wanted::FilteredBlock { block, .. } => Some(*block),
            Wanted::Share(block) => Some(*block),
            Wanted::Transactions(request) => Some(request.block_hash),
            Wanted::Chunk(manifest, _) => {
                (cx.engine.served_snapshot(*manifest)).map(|it| it.block.hash)
            }
            _ => None,
        };
        let index = cx.engine.chain.read();
        // Our own tip stands in for the best header, which any peer can move on regtest.
        let newest = index.tip().header.time;
        let block = block.and_then(|hash| index.headers.get(hash));
        permits(Permissions::DOWNLOAD)
            || block.is_none_or(|block| newest.saturating_sub(block.header.time) <= HISTORICAL_AGE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn history_gives_way_to_the_blocks_still_to_come_and_each_day_starts_afresh() {
        let mut meter = UploadMeter::new(600_000_000);
        let flags = |meter: &UploadMeter, now| {
            let status = meter.status(now);
            (status.serve_historical_blocks, status.target_reached)
        };
        meter.set_total(23_999_999, 100);
        assert_eq!(flags(&meter, 100), (true, false));
        meter.set_total(24_000_000, 100);
        assert_eq!(flags(&meter, 100), (false, false));
        assert_eq!(flags(&meter, 101), (true, false));
        meter.set_total(600_000_000, 100 + CYCLE);
        assert_eq!(flags(&meter, 100 + CYCLE), (false, true));
        meter.set_total(600_000_001, 101 + CYCLE);
        assert_eq!(meter.status(101 + CYCLE).bytes_left_in_cycle, 599_999_999);
    }
}
