//! Fetching blocks that are pruned, whole or by their shares. `docs/history.md` has the rules.
//!
//! Each purpose is an [`Errand`], and the first blocks that an errand lacks each have a [`Search`]. As
//! with damaged blocks, the requests stay out of [`InFlight`](super::in_flight::InFlight): a peer that
//! has nothing to give is only asked later next time.

mod backfill;
mod errand;
mod lists;
mod proofs;
mod report;
mod search;
#[cfg(test)]
mod search_tests;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::history::{Epoch, Holding, MAX_STRIPE_SIZE, Piece};
use secureprune_bitcoin::message::Message;
use tracing::warn;

use super::DisconnectReason;
use super::availability::Availability;
use super::blocks::BlockManager;
use super::context::Context;
use crate::chain::{BlockIndex, Refusal};
use crate::consensus::{BlockId, Height};
use crate::history::Stay;
use crate::net::job::{HistoryJob, HistoryOutcome, Job};
use crate::net::{PeerId, limits};
use backfill::Backfill;
use errand::Errand;
pub use errand::Key;
use lists::Lists;
use proofs::{Proofs, Remedy, Supply};
use search::{Offer, Origin, Search, Source, Step};

/// A chain with more work, whose next block no peer sends.
pub struct Stranded {
    pub tip: BlockId,
    /// The blocks that it needs next.
    pub blocks: Vec<BlockId>,
}

#[derive(Default)]
pub struct HistoryManager {
    lists: Lists,
    /// The engine has not changed since our list and the epochs' errands were read from it.
    is_current: bool,
    errands: BTreeMap<Key, Errand>,
    /// Numbers the errands of callers.
    serial: u64,
    searches: HashMap<BlockHash, Search>,
    /// Restored blocks on their way to the disk.
    storing: HashSet<BlockHash>,
    backfill: Backfill,
    proofs: Proofs,
}

/// What one round of searching may read.
#[derive(Clone, Copy)]
struct View<'a> {
    index: &'a BlockIndex,
    available: Availability<'a>,
    blocks: &'a BlockManager,
    /// The chain is still busy with what it has been given.
    is_chain_full: bool,
}

impl HistoryManager {
    pub fn handshake_done(&mut self, cx: &mut Context, id: PeerId) {
        self.update(cx);
        self.lists.handshake_done(cx, id);
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.lists.peer_disconnected(id);
    }

    pub fn engine_changed(&mut self) {
        self.is_current = false;
    }

    /// Begins to fetch `blocks`, which ascend along one chain, for a rescan.
    pub fn start_rescan(&mut self, blocks: Vec<BlockId>) -> Key {
        self.serial += 1;
        let key = Key::Rescan(self.serial);
        if let Some(&end) = blocks.last() {
            self.errands.insert(key, Errand::new(blocks, end));
        }
        key
    }

    pub fn end(&mut self, key: Key) {
        self.errands.remove(&key);
    }

    /// Fetches `block` for the user, for as long as that takes. False if too many such are awaited.
    pub fn fetch_block(&mut self, block: BlockId, peer: PeerId) -> bool {
        (self.errands).retain(|key, it| !matches!(key, Key::Block(_)) || it.end != block);
        let awaited = self.errands.range(Key::Block(0)..=Key::Block(u64::MAX));
        let has_room = awaited.count() < limits::ASKED_BLOCKS;
        if has_room {
            self.serial += 1;
            let (errand, peer) = (Errand::new(vec![block], block), Some(peer));
            (self.errands).insert(Key::Block(self.serial), Errand { peer, ..errand });
            // Whoever has been asked in vain before is asked again.
            (self.searches).retain(|hash, search| *hash != block.hash || search.is_opening());
        }
        has_room
    }

    pub fn received_sharelist(&mut self, id: PeerId, holdings: Vec<Holding>) {
        self.lists.received(id, holdings);
    }

    pub fn received_share(&mut self, id: PeerId, block: BlockHash, piece: Option<Piece>) {
        if let Some(search) = self.searches.get_mut(&block) {
            search.received_piece(Source::Peer(id), piece);
        }
    }

    /// Takes a block that this peer has been asked for here. Any other is handed back.
    pub fn received_block(&mut self, cx: &Context, id: PeerId, bytes: Vec<u8>) -> Option<Vec<u8>> {
        if self.searches.is_empty() {
            return Some(bytes);
        }
        let header = cx.engine.chain.params().form.peek_header(&bytes);
        let hash = header.map(|header| header.block_hash());
        let hash = hash.filter(|hash| !cx.peers.owes_block(id, *hash));
        let search = hash.and_then(|hash| self.searches.get_mut(&hash));
        match search.filter(|search| search.awaits_copy(Source::Peer(id))) {
            Some(search) => search.received_copy(Source::Peer(id), Some(bytes)),
            None => return Some(bytes),
        }
        None
    }

    pub fn received_notfound(&mut self, id: PeerId, hashes: impl Iterator<Item = BlockHash>) {
        for hash in hashes {
            if let Some(search) = self.searches.get_mut(&hash) {
                search.received_copy(Source::Peer(id), None);
            }
        }
    }

    /// Call it before `blocks` hears of the refusal, which would blame the sender.
    pub fn block_refused(&mut self, hash: BlockHash, refusal: &Refusal, blocks: &mut BlockManager) {
        if let Refusal::Proof = refusal
            && let Some(sources) = self.proofs.failed(hash, blocks)
        {
            (sources.into_iter()).for_each(|it| self.lists.count_spoiled(it));
            (self.searches).retain(|other, search| *other != hash || search.is_opening());
        }
    }

    pub fn job_done(
        &mut self,
        cx: &mut Context,
        outcome: HistoryOutcome,
        blocks: &mut BlockManager,
    ) {
        match outcome {
            HistoryOutcome::PieceRead(block, piece) => {
                if let Some(search) = self.searches.get_mut(&block) {
                    search.received_piece(Source::Own, piece);
                }
            }
            HistoryOutcome::Opened(block, opened) => {
                let Some(search) = self.searches.get_mut(&block) else {
                    return;
                };
                let height = search.block.height;
                match (search.opened(opened.is_some(), cx.now, cx.timeouts), opened) {
                    (Some(origin), Some(opened)) => self.hand_on(cx, opened, origin, blocks),
                    // No honest node has a share under a root that is not of the true blocks.
                    (Some(origin), None) => (peers_among(&origin.sources))
                        .for_each(|id| cx.disconnect(id, DisconnectReason::FalseHistory(height))),
                    (None, _) => {}
                }
            }
            HistoryOutcome::Stored(stored) => {
                self.engine_changed();
                for block in stored {
                    self.storing.remove(&block.hash);
                    self.searches.remove(&block.hash);
                }
            }
        }
    }

    /// Gives each of the `opened` blocks to whatever wants it: the chain, or the restored blocks.
    fn hand_on(
        &mut self,
        cx: &mut Context,
        opened: Vec<(BlockId, Vec<u8>)>,
        origin: Origin,
        blocks: &mut BlockManager,
    ) {
        let is_slow = !origin.is_copy && is_short(cx, &opened);
        let missed = origin
            .others
            .iter()
            .chain(origin.sources.iter().filter(|_| is_slow));
        missed.for_each(|source| self.lists.count_miss(*source));
        let first_held = cx.engine.chain.read().live().first_held();
        let (mut supplied, mut restored) = (Vec::new(), Vec::new());
        for (block, bytes) in opened {
            let errands = self
                .errands
                .iter()
                .filter(|(_, it)| it.blocks.contains(&block));
            let Some(key) = errands
                .map(|(key, _)| *key)
                .max_by_key(|key| (key.is_catch_up(), key.stay()))
            else {
                continue;
            };
            let is_for_chain =
                key.is_catch_up() || key.stay() == Stay::Asked && block.height >= first_held;
            match peers_among(&origin.sources).next().filter(|_| is_for_chain) {
                Some(sender) => {
                    blocks.received_rebuilt(cx, sender, block.hash, bytes, !key.is_catch_up());
                    supplied.push(block.hash);
                    (self.errands)
                        .retain(|key, it| !matches!(key, Key::Block(_)) || it.end != block);
                }
                None if self.storing.insert(block.hash) => {
                    restored.push((block, bytes, key.stay()))
                }
                None => {}
            }
        }
        if !supplied.is_empty() {
            let is_first_try =
                origin.is_copy && !origin.sources.iter().any(|it| self.lists.has_spoiled(*it));
            self.proofs.supplied(Supply {
                blocks: supplied,
                sources: origin.sources,
                remedy: match origin.proofs {
                    Some(root) => Remedy::OtherRoot(root),
                    None if is_first_try => Remedy::OtherPeer,
                    None => Remedy::Settle,
                },
            });
        }
        if !restored.is_empty() {
            cx.outbox.run(Job::History(HistoryJob::Store(restored)));
        }
    }

    /// Brings our list, and the blocks that our shares need, up to date with the engine.
    pub fn update(&mut self, cx: &mut Context) {
        if std::mem::replace(&mut self.is_current, true) {
            return;
        }
        let engine = Arc::clone(&cx.engine);
        let index = &*engine.chain.read();
        self.lists.set_own(cx, engine.holdings(index));
        self.backfill
            .set_unshared(cx, engine.unshared_epochs(index));
        self.want_epoch(cx, index, Key::OpenEpoch, engine.open_epoch(index));
        self.want_epoch(cx, index, Key::Backfill, self.backfill.epoch());
    }

    fn want_epoch(&mut self, cx: &Context, index: &BlockIndex, key: Key, epoch: Option<Epoch>) {
        let blocks = epoch.map_or_else(Vec::new, |epoch| cx.engine.lacking_blocks(index, epoch));
        let end = blocks.last().copied();
        self.want(key, blocks, end);
    }

    /// An errand that still lacks the same first block is stuck as long as it was.
    fn want(&mut self, key: Key, blocks: Vec<BlockId>, end: Option<BlockId>) {
        let old = (self.errands.remove(&key)).filter(|old| old.blocks.first() == blocks.first());
        if let Some(end) = end {
            let new = match old {
                Some(old) => Errand { blocks, end, ..old },
                None => Errand::new(blocks, end),
            };
            self.errands.insert(key, new);
        }
    }

    pub fn tick(
        &mut self,
        cx: &mut Context,
        available: Availability,
        blocks: &mut BlockManager,
        mut stranded: Vec<Stranded>,
    ) {
        let engine = Arc::clone(&cx.engine);
        let index = &*engine.chain.read();
        if !self.lists.is_any_offered() {
            stranded.clear();
        }
        let count = stranded.len();
        (self.errands).retain(|key, _| !matches!(key, Key::CatchUp(rank) if *rank >= count));
        for (rank, Stranded { tip, blocks }) in stranded.into_iter().enumerate() {
            self.want(Key::CatchUp(rank), blocks, Some(tip));
        }
        let stuck_since = (self.errands.get(&Key::Backfill)).and_then(|it| it.stuck_since);
        if (self.backfill).choose(cx, index, (&self.lists, available), stuck_since) {
            self.want_epoch(cx, index, Key::Backfill, self.backfill.epoch());
        }

        let is_settling = self.proofs.tick(cx, index, blocks);
        let view = View {
            index,
            available,
            blocks,
            is_chain_full: is_settling || blocks.is_storing(),
        };
        let (mut errands, mut visited) = (std::mem::take(&mut self.errands), HashMap::new());
        errands.retain(|key, errand| {
            let restored = &engine.history.restored;
            (errand.blocks)
                .retain(|block| key.is_catch_up() || restored.stay(*block) < Some(key.stay()));
            // A header that is on no peer's chain may have been forgotten.
            !errand.blocks.is_empty() && index.headers.get(errand.end.hash).is_some()
        });
        for (key, errand) in &mut errands {
            let is_stuck = self.advance(cx, view, *key, errand, &mut visited);
            self.note_progress(cx, view, *key, errand, is_stuck);
        }
        self.errands = errands;
        (self.searches).retain(|hash, search| visited.contains_key(hash) || search.is_opening());
    }

    /// Takes the errand's searches a step further, and says whether its first block cannot be had.
    /// `visited` are the searches of this round, each with whether it is stuck.
    fn advance(
        &mut self,
        cx: &mut Context,
        view: View,
        key: Key,
        errand: &Errand,
        visited: &mut HashMap<BlockHash, bool>,
    ) -> bool {
        for (place, block) in errand
            .blocks
            .iter()
            .enumerate()
            .take(limits::HISTORY_SEARCHES)
        {
            let running = visited.values().filter(|is_stuck| !**is_stuck).count();
            // Each peer has one chain, so the first blocks of chains hold at most a piece for each.
            let has_room = match key.is_catch_up() {
                true => !view.is_chain_full && (place == 0 || running < limits::HISTORY_SEARCHES),
                false => running < limits::HISTORY_SEARCHES,
            };
            if self.storing.contains(&block.hash) || visited.contains_key(&block.hash) {
                continue;
            }
            if !has_room && !self.searches.contains_key(&block.hash) {
                break;
            }
            let offers = self.offers(cx, view, key, errand, *block);
            let is_whole = search::prefers_copy(&offers);
            // The first block's stripe may bring this one too.
            if place > 0 && !is_whole {
                break;
            }
            visited.insert(block.hash, self.search(cx, *block, &offers));
            if !is_whole {
                break;
            }
        }
        let first = errand.blocks.first();
        first.is_some_and(|first| visited.get(&first.hash) == Some(&true))
    }

    fn offers(
        &self,
        cx: &Context,
        view: View,
        key: Key,
        errand: &Errand,
        block: BlockId,
    ) -> Vec<Offer> {
        // The chain asks for unpruned blocks itself.
        let mut offers = (self.lists).offers(view.index, view.available, block, !key.is_catch_up());
        if key.is_catch_up() {
            offers.retain(
                |it| matches!(it.source, Source::Peer(id) if !view.blocks.is_paused(cx, id)),
            );
        }
        if let Some(id) = errand.peer.filter(|id| cx.peers.contains(*id)) {
            let (source, share) = (Source::Peer(id), None);
            offers.retain(|offer| *offer != Offer { source, share });
            offers.insert(0, Offer { source, share });
        }
        offers
    }

    /// Says whether the search is stuck.
    fn search(&mut self, cx: &mut Context, block: BlockId, offers: &[Offer]) -> bool {
        let hash = block.hash;
        let search = (self.searches.entry(hash)).or_insert_with(|| Search::new(block, cx.now));
        let is_spoiled = |root| self.proofs.is_spoiled(root);
        match search.step(offers, &is_spoiled, cx.now, cx.timeouts) {
            Step::Stuck => return true,
            Step::Wait => {}
            Step::Open(material) => cx
                .outbox
                .run(Job::History(HistoryJob::Open(block, material))),
            Step::Ask(asked) => {
                for Offer { source, share } in asked {
                    match (source, share) {
                        (Source::Own, _) => {
                            cx.outbox.run(Job::History(HistoryJob::ReadPiece(hash)))
                        }
                        (Source::Peer(id), Some(_)) => cx.outbox.send(id, Message::GetShare(hash)),
                        (Source::Peer(id), None) => {
                            let item = Inventory::WitnessBlock(hash);
                            cx.outbox.send(id, Message::GetData(vec![item]));
                        }
                    }
                }
            }
        }
        false
    }

    fn note_progress(
        &self,
        cx: &Context,
        view: View,
        key: Key,
        errand: &mut Errand,
        is_stuck: bool,
    ) {
        if !is_stuck {
            return (errand.stuck_since, errand.lack) = (None, None);
        }
        let since = *errand.stuck_since.get_or_insert(cx.now);
        let is_early = view.available.headers.awaits_first_answer(cx)
            && cx.now <= since + cx.timeouts.answer();
        let is_fresh =
            (errand.lack.as_ref()).is_some_and(|(_, at)| cx.now < *at + cx.timeouts.tick());
        if is_early || is_fresh {
            return;
        }
        let lack = errand.explain(&self.lists, view.index, view.available);
        let before = errand.lack.replace((lack.clone(), cx.now));
        // A join, and a rescan, say it themselves.
        if before.is_none_or(|(before, _)| before != lack)
            && !matches!(key, Key::CatchUp(_) | Key::Rescan(_))
        {
            warn!("Waiting for pruned blocks or their shares: {lack}");
        }
    }
}

/// Whether a stripe is small, and yet does not end its epoch. That is rare, unless liars cut true
/// blocks into many stripes to slow a rebuilder down.
fn is_short(cx: &Context, stripe: &[(BlockId, Vec<u8>)]) -> bool {
    let is_end = |height: Height| cx.engine.chain.params().epoch(height).last() == height.to_u32();
    let bytes: usize = stripe.iter().map(|(_, bytes)| bytes.len()).sum();
    bytes < MAX_STRIPE_SIZE / 4 && !stripe.iter().any(|(block, _)| is_end(block.height))
}

fn peers_among(sources: &[Source]) -> impl Iterator<Item = PeerId> {
    sources.iter().filter_map(|source| source.peer())
}
