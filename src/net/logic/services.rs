//! Service bits: those that this node claims, and what those of a peer say of it.

use bitcoin::p2p::ServiceFlags;
use secureprune_bitcoin::message::SECUREPRUNE_SERVICE;

use super::context::Context;
use crate::consensus::{Form, Height};
use crate::engine::Engine;

/// The blocks that `NODE_NETWORK_LIMITED` promises (BIP159).
const LIMITED_BLOCKS: u32 = 288;
/// Such a peer hangs up if it is asked for more, and its tip may have moved on unannounced.
const LIMITED_MARGIN: u32 = 2;
/// In seconds: the time that half of those blocks take.
const LIMITED_TIP_AGE: u64 = 24 * 60 * 60;
/// The blocks that Bitcoin Core fetches from any peer that announces them, whatever its services.
pub const FRESH_BLOCKS: u32 = 16;

/// Whether blocks are Bitcoin's own, so that stock nodes and clients can be peers.
pub fn is_stock_network(engine: &Engine) -> bool {
    engine.chain.params().form == Form::Coinbase
}

/// What this node claims now.
pub fn local_services(cx: &Context) -> ServiceFlags {
    let engine = &cx.engine;
    let index = engine.chain.read();
    let (first, tip) = (index.active().first_held(), index.active().tip().height);
    let mut services = ServiceFlags::WITNESS;
    if first == Height::GENESIS {
        services |= ServiceFlags::NETWORK;
    }
    if engine.served_filters().is_some() {
        services |= ServiceFlags::COMPACT_FILTERS;
    }
    if cx.bloom_filters == Some(true) {
        services |= ServiceFlags::BLOOM;
    }
    if cx.has_v2 {
        services |= ServiceFlags::P2P_V2;
    }
    if is_stock_network(engine) {
        services |= SECUREPRUNE_SERVICE.into();
        // The blocks on a provisional snapshot are not served.
        if first == Height::GENESIS || tip + 1 - first >= LIMITED_BLOCKS && !index.is_provisional()
        {
            services |= ServiceFlags::NETWORK_LIMITED;
        }
    }
    services
}

/// Whether a peer with `services` takes none of securePrune's own messages.
pub fn is_stock(engine: &Engine, services: ServiceFlags) -> bool {
    is_stock_network(engine) && !services.has(SECUREPRUNE_SERVICE.into())
}

/// What a peer that the node has chosen must claim, if it has `offered` these. A stock peer has no
/// snapshot, so one that holds only its last blocks is of use only to a node that is nearly up to date.
pub fn expected(engine: &Engine, offered: ServiceFlags) -> ServiceFlags {
    if !is_stock(engine, offered) {
        return ServiceFlags::NONE;
    }
    let tip_time = engine.chain.read().tip().header.time;
    let is_recent = engine.clock.now().saturating_sub(tip_time.into()) < LIMITED_TIP_AGE;
    match is_recent && offered.has(ServiceFlags::NETWORK_LIMITED) {
        true => ServiceFlags::NETWORK_LIMITED | ServiceFlags::WITNESS,
        false => ServiceFlags::NETWORK | ServiceFlags::WITNESS,
    }
}

/// Whether `services` promise any blocks.
pub fn serves_blocks(services: ServiceFlags) -> bool {
    services.has(ServiceFlags::NETWORK) || services.has(ServiceFlags::NETWORK_LIMITED)
}

/// How many of the last blocks of its chain a stock peer with `services` may be asked for.
pub fn held_blocks(services: ServiceFlags) -> u32 {
    if !services.has(ServiceFlags::WITNESS) {
        0
    } else if services.has(ServiceFlags::NETWORK) {
        u32::MAX
    } else if services.has(ServiceFlags::NETWORK_LIMITED) {
        LIMITED_BLOCKS - LIMITED_MARGIN
    } else {
        FRESH_BLOCKS
    }
}
