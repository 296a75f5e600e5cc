//! Telling peers of our chain: answers to `getheaders`, and news of each tip.

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::p2p::message_blockdata::{GetHeadersMessage, Inventory};
use secureprune_bitcoin::message::{MAX_HEADERS, Message};

use super::{HeaderManager, headers_above};
use crate::chain::BlockIndex;
use crate::config::Permissions;
use crate::consensus::{Entry, Height};
use crate::net::PeerId;
use crate::net::items::is_servable;
use crate::net::logic::context::Context;
use crate::net::logic::services::is_stock_network;
use crate::net::logic::serving::Request;

/// A longer run of new blocks is announced by an `inv` of its tip.
const ANNOUNCED_HEADERS: u32 = 64;
/// The same for the new branch of a reorg and a stock peer, as in Bitcoin Core.
const ANNOUNCED_BRANCH: u32 = 8;

impl HeaderManager {
    /// The answer to a peer's `getheaders`, if it gets one.
    pub fn answer(
        &mut self,
        cx: &Context,
        id: PeerId,
        request: &GetHeadersMessage,
    ) -> Option<Vec<Header>> {
        let index = &*cx.engine.chain.read();
        let (tip, stop) = (
            index.tip_of(index.live()),
            on_chain(index, request.stop_hash),
        );
        if tip.work < self.minimum_work && !cx.peers.permits(id, Permissions::DOWNLOAD) {
            return Some(Vec::new());
        }
        if request.locator_hashes.is_empty() {
            let stale = index.headers.get(request.stop_hash);
            return match stop.or(stale.filter(|entry| is_servable(index, entry))) {
                Some(entry) => Some(vec![entry.header]),
                None => (!cx.peers.is_stock(id)).then(Vec::new),
            };
        }
        let start = last_shared(index, &request.locator_hashes);
        let end = stop.filter(|stop| stop.height > start).unwrap_or(tip);
        let end = end.height.min(start + MAX_HEADERS as u32);
        let last = index.headers.ancestor(tip, end).unwrap_or(tip);
        if let Some(state) = self.peers.get_mut(&id) {
            state.last_sent = Some(last.hash);
        }
        Some(headers_above(index, start, last))
    }

    /// Tells peers of a new live tip. One of ours hears of it even if it has it: so its lease for us
    /// can end.
    ///
    /// A compact block takes a job. So all news for a peer that wants those is returned instead, to
    /// go through its queue, where it stays in order.
    pub fn announce_tip(&mut self, cx: &mut Context) -> Vec<(PeerId, Request)> {
        let mut queued = Vec::new();
        let index = cx.engine.chain.read();
        let tip = index.tip_of(index.live());
        let before = std::mem::replace(&mut self.announced, tip.id());
        if before == tip.id() || tip.work < self.minimum_work {
            return queued;
        }
        let shared_with = |hash: Option<BlockHash>| {
            let entry = hash.and_then(|hash| index.headers.get(hash));
            entry.map_or(Height::GENESIS, |it| index.headers.fork(it, tip).height)
        };
        let fork = shared_with(Some(before.hash));
        for id in cx.peers.ready() {
            let Some(state) = self.peers.get_mut(&id) else {
                continue;
            };
            let (is_stock, held) = (cx.peers.is_stock(id), shared_with(state.best));
            if is_stock && held == tip.height {
                continue;
            }
            let shared = held.max(shared_with(state.last_sent));
            let takes_headers = match is_stock {
                // It may not know where the new blocks start.
                true if shared < fork => false,
                true if fork < before.height => tip.height - fork <= ANNOUNCED_BRANCH,
                _ => true,
            };
            let is_pushed =
                cx.peers.options(id).wants_compact_blocks && is_stock_network(&cx.engine);
            let message = match tip.height - shared {
                1 if is_pushed => {
                    state.last_sent = Some(tip.hash);
                    queued.push((id, Request::compact_block(tip.hash, &mut cx.rng)));
                    continue;
                }
                1..=ANNOUNCED_HEADERS if state.wants_headers && takes_headers => {
                    state.last_sent = Some(tip.hash);
                    Message::Headers(headers_above(&index, shared, tip))
                }
                _ => Message::Inv(vec![Inventory::Block(tip.hash)]),
            };
            match is_pushed {
                true => queued.push((id, Request::News(message.into()))),
                false => cx.outbox.send(id, message),
            }
        }
        queued
    }
}

fn on_chain(index: &BlockIndex, hash: BlockHash) -> Option<&Entry> {
    let entry = index.headers.get(hash);
    entry.filter(|entry| index.depth(index.live(), entry.id()).is_some())
}

/// The height of the first block in a peer's `locator` that is on the live chain.
pub fn last_shared(index: &BlockIndex, locator: &[BlockHash]) -> Height {
    let shared = locator.iter().find_map(|hash| on_chain(index, *hash));
    shared.map_or(Height::GENESIS, |entry| entry.height)
}
