//! Which blocks of a chain are missing, and which peers are asked for them.

use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::message::Message;

use super::BlockManager;
use crate::chain::{BlockIndex, State};
use crate::consensus::{BlockId, Entry, Height};
use crate::net::logic::availability::Availability;
use crate::net::logic::context::Context;
use crate::net::logic::headers::last_ancestor;
use crate::net::logic::in_flight::Item;
use crate::net::logic::services::FRESH_BLOCKS;
use crate::net::{PeerId, limits};

/// What a state lacks of a chain.
pub(super) struct Gap {
    /// Oldest first.
    pub blocks: Vec<BlockId>,
    /// They may be stored: the chain extends the state, or all that it takes to overtake have come.
    pub is_worth_storing: bool,
}

impl BlockManager {
    /// The blocks to fetch, oldest first, to take `state` towards `tip`. `None` if the state cannot
    /// get there, since that would undo its snapshot.
    pub fn missing_for(
        &self,
        index: &BlockIndex,
        state: &State,
        tip: &Entry,
    ) -> Option<Vec<BlockId>> {
        let mut blocks = self.gap(index, state, tip)?.blocks;
        blocks.retain(|block| !self.waiting.contains(block.hash));
        Some(blocks)
    }

    /// Those above `height` on the chain of `tip`, up to a window past the height `reached`.
    pub fn missing(
        &self,
        index: &BlockIndex,
        height: Height,
        reached: Height,
        tip: &Entry,
    ) -> Vec<BlockId> {
        let end = (index.headers).ancestor(tip, reached + limits::BLOCK_WINDOW);
        let mut path = index.headers.path(height, end.unwrap_or(tip));
        path.retain(|block| !index.has_body(block.hash) && !self.storing.contains(&block.hash));
        if self.has_wasted_too_much() {
            let needed = path.partition_point(|block| block.height <= reached + 1);
            path.truncate(needed.max(1));
        }
        path
    }

    /// Shares out `blocks`, which ascend along one chain, among the peers that hold them. Those up to
    /// the height `hinted` are asked for with their hints.
    pub fn request(
        &self,
        cx: &mut Context,
        index: &BlockIndex,
        available: Availability,
        blocks: &[BlockId],
        hinted: Height,
    ) {
        let Some(last) = blocks.last().and_then(|last| index.headers.get(last.hash)) else {
            return;
        };
        let mut expected = cx.peers.expected_items(cx.now);
        let paused: Vec<_> = (cx.peers.ready())
            .filter(|id| self.waste.is_paused(cx, *id))
            .collect();
        let (stock, hinters): (Vec<_>, Vec<_>) =
            cx.peers.ready().partition(|id| cx.peers.is_stock(*id));
        // A stock peer has no hints, so it is passed over for those blocks while another can help.
        let can_hint = |id: &PeerId| {
            !cx.is_late(*id) && !paused.contains(id) && available.has_block(*id, index, blocks[0])
        };
        let first_for_stock = match !stock.is_empty() && hinters.iter().any(can_hint) {
            true => hinted + 1,
            false => Height::GENESIS,
        };
        // The mempool is likely to have the transactions of a lone new tip.
        let is_news = expected.is_empty() && last.header.prev_blockhash == index.live().tip().hash;
        let suppliers = (cx.peers.ready())
            .filter(|id| is_news && cx.peers.options(*id).supplies_compact_blocks);
        let suppliers: Vec<_> = suppliers.collect();
        for (id, room) in rooms(cx) {
            let Some(in_flight) = cx.peers.in_flight(id) else {
                continue;
            };
            let Some(best) = available
                .headers
                .best(id, index)
                .filter(|_| !paused.contains(&id))
            else {
                continue;
            };
            let (first, is_stock) = (available.first_block(id, index), stock.contains(&id));
            let first = if is_stock {
                first.max(first_for_stock)
            } else {
                first
            };
            let held = first..=index.headers.fork(best, last).height;
            let held = blocks.iter().filter(|block| held.contains(&block.height));
            // What a late peer owes is not expected, and it must not be asked for that twice.
            let is_late = in_flight.is_late(cx.now);
            let is_owed = |item| is_late && in_flight.contains(item);
            let new = held.filter(|block| {
                !is_owed(Item::Block(block.hash)) && expected.insert(Item::Block(block.hash))
            });
            let new: Vec<_> = new.take(room).collect();
            let buried = new.iter().filter(|block| block.height <= hinted);
            let buried: Vec<_> = buried.map(|block| block.hash).collect();
            // Answers come in order, so the hints are here before their blocks, or never.
            if !buried.is_empty() && !is_stock {
                cx.outbox.send(id, Message::GetHints(buried));
            }
            if !new.is_empty() {
                for block in &new {
                    in_flight.add(Item::Block(block.hash), cx.now, cx.timeouts);
                }
                let kind = match suppliers.contains(&id) && best.hash == last.hash {
                    true => Inventory::CompactBlock,
                    false => Inventory::WitnessBlock,
                };
                let items = new.iter().map(|block| kind(block.hash));
                cx.outbox.send(id, Message::GetData(items.collect()));
            }
        }
    }

    /// The window starts where the chain of `tip` draws level with `state` in work, since none of its
    /// blocks is validated before then.
    pub(super) fn gap(&self, index: &BlockIndex, state: &State, tip: &Entry) -> Option<Gap> {
        let ours = index.tip_of(state);
        let fork = index.headers.fork(ours, tip).height;
        (fork >= state.base().height).then(|| {
            let level = last_ancestor(index, tip, fork, |entry| entry.work <= ours.work).height;
            let blocks = self.missing(index, fork, level, tip);
            let mut needed = blocks.iter().take_while(|block| block.height <= level + 1);
            Gap {
                is_worth_storing: fork == ours.height
                    || needed.all(|block| self.waiting.has_come(block.hash)),
                blocks,
            }
        })
    }
}

/// The peers that may be asked for blocks, in the order in which to ask them, and for how many.
///
/// As in Bitcoin Core, a stock peer is asked for what it has just announced: ahead of its equals, and
/// even if it is late. That holds nothing up, since others are asked for a late peer's blocks too.
fn rooms(cx: &Context) -> Vec<(PeerId, usize)> {
    let mut rooms = Vec::new();
    for (id, peer) in cx.peers.iter() {
        let in_flight = &peer.in_flight;
        let (is_late, is_announcing) = (in_flight.is_late(cx.now), in_flight.is_announcing());
        let room = if is_late && !is_announcing {
            0
        } else if peer.is_stock() && !peer.is_stock_node() {
            in_flight.blocks_short_of(FRESH_BLOCKS as usize)
        } else if is_announcing {
            in_flight.blocks_short_of(limits::BLOCKS_IN_FLIGHT)
        } else {
            in_flight.room_for_blocks(cx.now)
        };
        if room > 0 {
            rooms.push(((is_late, in_flight.failures(), !is_announcing), id, room));
        }
    }
    rooms.sort_unstable();
    rooms.into_iter().map(|(_, id, room)| (id, room)).collect()
}
