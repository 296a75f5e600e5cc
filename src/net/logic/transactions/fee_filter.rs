//! Telling peers the least fee rate that our mempool takes (BIP133).

use std::time::Duration;

use secureprune_bitcoin::message::Message;

use crate::config::{NetConfig, Permissions};
use crate::net::PeerId;
use crate::net::logic::context::Context;

/// The first protocol version with `feefilter`.
const OLDEST_VERSION: u32 = 70013;
/// The bits of the rate that are told. So it changes seldom, and does not mark this mempool out.
const PRECISION: u32 = 4;

pub struct FeeFilter {
    is_sent: bool,
    /// What peers have been told, in satoshis for 1,000 vbytes.
    rate: Option<u64>,
    next_look: Duration,
}

impl FeeFilter {
    pub fn new(config: &NetConfig) -> Self {
        Self {
            is_sent: config.fee_filter && !config.blocks_only,
            rate: None,
            next_look: Duration::ZERO,
        }
    }

    pub fn tell(&self, cx: &mut Context, id: PeerId) {
        if let Some(rate) = self.rate
            && cx.peers.version(id) >= OLDEST_VERSION
            && !cx.peers.is_for_blocks_only(id)
            && !cx.peers.permits(id, Permissions::FORCE_RELAY)
        {
            cx.outbox.send(id, Message::FeeFilter(rate));
        }
    }

    pub fn tick(&mut self, cx: &mut Context) {
        if !self.is_sent || cx.now < self.next_look {
            return;
        }
        self.next_look = cx.now + cx.timeouts.tick();
        let pool = cx.engine.mempool.lock();
        let rates = [
            pool.min_fee_rate(cx.engine.clock.now()),
            pool.policy().min_relay_fee,
        ];
        drop(pool);
        let [floor, least] = rates.map(|rate| rate.per_kvb().to_sat());
        let rate = Some(round_down(floor).max(least));
        if std::mem::replace(&mut self.rate, rate) != rate {
            for id in cx.peers.ready().collect::<Vec<_>>() {
                self.tell(cx, id);
            }
        }
    }
}

fn round_down(rate: u64) -> u64 {
    let dropped = (u64::BITS - rate.leading_zeros()).saturating_sub(PRECISION);
    rate >> dropped << dropped
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_rate_is_told_to_within_an_eighth_and_never_too_high() {
        let told = [0, 15, 100, 1_024, 1_151, 1_152].map(super::round_down);
        assert_eq!(told, [0, 15, 96, 1_024, 1_024, 1_152]);
    }
}
