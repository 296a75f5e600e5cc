//! Fetching held blocks again, when the disk has damaged them.
//!
//! The fault is ours, and a peer may well have pruned the block. So these requests stay out of
//! [`InFlight`](super::in_flight::InFlight), and no answer or silence counts against anybody.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::message::Message;

use super::availability::Availability;
use super::context::Context;
use crate::consensus::{BlockId, Height};
use crate::net::job::Job;
use crate::net::{PeerId, limits};

#[derive(Default)]
pub struct RepairManager {
    /// Lowest first.
    blocks: BTreeMap<(Height, BlockHash), Search>,
    /// When the engine is next asked what is damaged.
    next_look: Duration,
}

/// It goes in rounds, in each of which every peer that may have the block is asked, one at a time.
#[derive(Default)]
struct Search {
    /// The peer whose answer is awaited, and until when.
    asked: Option<(PeerId, Duration)>,
    /// Those asked in this round.
    tried: BTreeSet<PeerId>,
    rounds: u32,
    /// Set once nobody is left to ask.
    next_round: Option<Duration>,
}

impl RepairManager {
    /// Takes a block that is damaged here, from any peer. Any other is handed back.
    pub fn received_block(&self, cx: &mut Context, id: PeerId, bytes: Vec<u8>) -> Option<Vec<u8>> {
        if self.blocks.is_empty() {
            return Some(bytes);
        }
        let header = cx.engine.chain.params().form.peek_header(&bytes);
        let key = header.and_then(|header| key(cx, header.block_hash()));
        match key.filter(|key| self.blocks.contains_key(key) && !cx.peers.owes_block(id, key.1)) {
            Some((_, hash)) => cx.outbox.run(Job::MendBlock {
                peer: id,
                hash,
                bytes,
            }),
            None => return Some(bytes),
        }
        None
    }

    pub fn received_notfound(
        &mut self,
        cx: &Context,
        id: PeerId,
        hashes: impl Iterator<Item = BlockHash>,
    ) {
        if !self.blocks.is_empty() {
            hashes.for_each(|hash| self.copy_tried(cx, id, hash, false));
        }
    }

    /// A copy with other proofs than the stored one's mends nothing.
    pub fn copy_tried(&mut self, cx: &Context, id: PeerId, hash: BlockHash, is_mended: bool) {
        let Some(key) = key(cx, hash) else {
            return;
        };
        if is_mended {
            self.blocks.remove(&key);
        } else if let Some(search) = self.blocks.get_mut(&key) {
            search.asked.take_if(|(asked, _)| *asked == id);
        }
    }

    pub fn tick(&mut self, cx: &mut Context, available: Availability) {
        if cx.now >= self.next_look {
            self.next_look = cx.now + cx.timeouts.tick();
            let mut old = std::mem::take(&mut self.blocks);
            let damaged = cx.engine.chain.damaged_blocks().into_iter();
            let keys = damaged.map(|block| (block.height, block.hash));
            self.blocks = keys
                .map(|key| (key, old.remove(&key).unwrap_or_default()))
                .collect();
        }
        if !self.blocks.is_empty() {
            for (id, items) in self.next_requests(cx, available) {
                cx.outbox.send(id, Message::GetData(items));
            }
        }
    }

    fn next_requests(
        &mut self,
        cx: &Context,
        available: Availability,
    ) -> BTreeMap<PeerId, Vec<Inventory>> {
        let mut load: BTreeMap<_, _> = cx.peers.ready().map(|id| (id, 0)).collect();
        for search in self.blocks.values_mut() {
            search
                .asked
                .take_if(|(id, until)| cx.now > *until || !load.contains_key(id));
            if let Some(count) = search.asked.and_then(|(id, _)| load.get_mut(&id)) {
                *count += 1;
            }
        }
        let (index, mut requests) = (cx.engine.chain.read(), BTreeMap::<_, Vec<_>>::new());
        for (&(height, hash), search) in &mut self.blocks {
            if search.asked.is_some() {
                continue;
            }
            if search.next_round.take_if(|due| cx.now >= *due).is_some() {
                search.tried.clear();
                search.rounds = search.rounds.saturating_add(1);
            }
            // A peer may hold a block that is not on its best chain, so those come next.
            let untried = load.iter_mut().filter(|(id, _)| {
                !search.tried.contains(id) && available.first_block(**id, &index) <= height
            });
            let best = untried.min_by_key(|(id, count)| {
                let is_full = **count >= limits::BLOCKS_IN_FLIGHT;
                (
                    is_full,
                    !available.has_block(**id, &index, BlockId { hash, height }),
                    **count,
                )
            });
            match best {
                Some((&id, count)) if *count < limits::BLOCKS_IN_FLIGHT => {
                    *count += 1;
                    search.tried.insert(id);
                    search.asked = Some((id, cx.now + cx.timeouts.answer()));
                    requests
                        .entry(id)
                        .or_default()
                        .push(Inventory::WitnessBlock(hash));
                }
                None if !search.tried.is_empty() => {
                    (search.next_round)
                        .get_or_insert(cx.now + cx.timeouts.repair_pause(search.rounds));
                }
                _ => {}
            }
        }
        requests
    }
}

fn key(cx: &Context, hash: BlockHash) -> Option<(Height, BlockHash)> {
    Some((cx.engine.chain.read().headers.get(hash)?.height, hash))
}
