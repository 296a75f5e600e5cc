//! Block bodies: asking for them, storing them, having them validated, and blaming bad ones.

use std::collections::{HashMap, HashSet};

use bitcoin::BlockHash;
use bitcoin::p2p::message_blockdata::Inventory;
use secureprune_bitcoin::Header;
use secureprune_bitcoin::message::Message;

use super::strays::Strays;
use super::{Action, Cause, Item, Logic, Peer};
use crate::chain::{Index, Received, Refusal, State};
use crate::consensus::{BlockId, Entry, HeaderRefusal};
use crate::net::job::Job;
use crate::net::{PeerId, limits};

#[derive(Default)]
pub struct Blocks {
    /// Those on their way to the disk.
    pub storing: HashSet<BlockHash>,
    pub strays: Strays,
    /// Who sent each block whose verdict is still to come.
    senders: HashMap<BlockHash, PeerId>,
    /// The size at which `senders` is next cleared out.
    senders_limit: usize,
    /// A job that changes a state is running.
    pub is_advancing: bool,
    /// There is something new to validate.
    pub needs_advance: bool,
}

impl Blocks {
    /// Whether verdicts are still to come on blocks that have arrived.
    pub fn is_busy(&self) -> bool {
        self.is_advancing || self.needs_advance || !self.storing.is_empty()
    }

    /// The blocks that take `state` towards `tip` and are not here, oldest first, within the
    /// window. `None` if the state cannot get there, since that would undo its snapshot.
    pub fn missing_for(&self, index: &Index, state: &State, tip: &Entry) -> Option<Vec<BlockId>> {
        let fork = index.headers.fork(index.tip_of(state), tip).height;
        (fork >= state.base().height).then(|| self.missing(index, fork, state.tip().height, tip))
    }

    /// Those above `height` on the chain of `tip`, up to a window past `reached`.
    pub fn missing(&self, index: &Index, height: u32, reached: u32, tip: &Entry) -> Vec<BlockId> {
        let end = index
            .headers
            .ancestor(tip, reached.saturating_add(limits::BLOCK_WINDOW));
        let mut path = index.headers.path(height, end.unwrap_or(tip));
        path.retain(|block| !index.has_body(block.hash) && !self.storing.contains(&block.hash));
        if self.strays.are_too_many {
            path.truncate(1);
        }
        path
    }
}

impl Peer {
    /// Whether the peer claims to hold `block`.
    pub fn holds(&self, index: &Index, block: BlockId) -> bool {
        block.height >= self.claims.first_block
            && self
                .headers
                .best(index)
                .is_some_and(|best| index.headers.contains(best, block))
    }
}

impl Logic {
    /// The items that a peer who is keeping up has been asked for.
    pub(super) fn underway(&self) -> HashSet<Item> {
        let timely = self
            .peers
            .values()
            .filter(|peer| !peer.debt.is_late(self.now));
        timely.flat_map(|peer| peer.debt.open()).collect()
    }

    /// Shares out `blocks`, which ascend along one chain, among the peers that hold them. Those up to
    /// the height `hinted` are asked for with their hints.
    pub(super) fn fetch_blocks(&mut self, index: &Index, blocks: &[BlockId], hinted: u32) {
        let Some(last) = blocks.last().and_then(|last| index.headers.get(last.hash)) else {
            return;
        };
        let mut underway = self.underway();
        // A peer that has been late once must not get the blocks that the others are waiting for.
        let mut order: Vec<_> = self.peers.iter_mut().collect();
        order.sort_by_key(|(_, peer)| peer.debt.lapses);
        for (id, peer) in order {
            let room = peer.debt.room_for_blocks(self.now);
            let Some(best) = peer.headers.best(index).filter(|_| room > 0) else {
                continue;
            };
            let held = peer.claims.first_block..=index.headers.fork(best, last).height;
            let held = blocks.iter().filter(|block| held.contains(&block.height));
            let new = held.filter(|block| underway.insert(Item::Block(block.hash)));
            let new: Vec<_> = new.take(room).collect();
            let buried = new.iter().filter(|block| block.height <= hinted);
            let buried: Vec<_> = buried.map(|block| block.hash).collect();
            // Answers come in order, so the hints are here before their blocks, or never.
            if !buried.is_empty() {
                self.actions
                    .push(Action::Send(*id, Message::GetHints(buried)));
            }
            if !new.is_empty() {
                for block in &new {
                    peer.debt
                        .add(Item::Block(block.hash), self.now, self.patience);
                }
                let items = new.iter().map(|block| Inventory::WitnessBlock(block.hash));
                self.actions
                    .push(Action::Send(*id, Message::GetData(items.collect())));
            }
        }
    }

    pub(super) fn on_block(&mut self, id: PeerId, bytes: Vec<u8>) -> Result<(), Cause> {
        let header = Header::peek_pow_header(&bytes).ok_or(Cause::NoHeader)?;
        let hash = header.block_hash();
        let hints = self
            .peers
            .get_mut(&id)
            .map(|peer| peer.debt.take_hints(hash));
        let was_owed = self.note_delivery(id, Item::Block(hash), bytes.len());
        if !was_owed && (self.take_headers(id, &[header])?.is_some() || !self.is_welcome(hash)) {
            return Ok(());
        }
        let index = self.engine.chain.read();
        // The verdict on an earlier copy is on its way, and must not fall on this peer.
        let awaits_verdict = index.is_disputed(hash) && self.blocks.senders.contains_key(&hash);
        if awaits_verdict || index.has_body(hash) || !self.blocks.storing.insert(hash) {
            return Ok(());
        }
        drop(index);
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.jobs += 1;
            peer.debt.storing += 1;
        }
        self.note_sender(hash, id);
        self.blocks.strays.note(hash, bytes.len());
        self.run(Job::StoreBlock {
            peer: id,
            hash,
            bytes,
            hints: hints.unwrap_or_default(),
        });
        Ok(())
    }

    /// A block that nobody asked for is taken only if it can be validated at once, as a new tip.
    fn is_welcome(&self, hash: BlockHash) -> bool {
        let index = self.engine.chain.read();
        index.headers.get(hash).is_some_and(|entry| {
            entry.work > index.tip_of(index.live()).work
                && self.blocks.missing_for(&index, index.live(), entry) == Some(vec![entry.id()])
        })
    }

    fn note_sender(&mut self, hash: BlockHash, id: PeerId) {
        let Blocks {
            senders,
            senders_limit,
            storing,
            ..
        } = &mut self.blocks;
        if senders.len() >= *senders_limit {
            // A verdict may be on its way for a block that the engine has just dropped.
            let index = self.engine.chain.read();
            let is_open = |hash: BlockHash| {
                let is_pruned = |entry: &Entry| entry.height < index.live().first_held();
                storing.contains(&hash)
                    || !index.is_validated(hash) && !index.headers.get(hash).is_none_or(is_pruned)
            };
            senders.retain(|hash, sender| self.peers.contains_key(sender) && is_open(*hash));
            *senders_limit = 2 * senders.len() + limits::BLOCK_WINDOW as usize;
        }
        senders.insert(hash, id);
    }

    pub(super) fn on_block_stored(
        &mut self,
        id: PeerId,
        hash: BlockHash,
        verdict: Result<Received, Refusal>,
    ) {
        self.blocks.storing.remove(&hash);
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.jobs -= 1;
            peer.debt.storing -= 1;
            if verdict.as_ref().is_ok_and(|received| received.is_new) {
                peer.times.last_block = self.engine.clock.now();
            }
        }
        match verdict {
            Ok(_) => {
                self.blocks.needs_advance = true;
                self.note_arrival(Item::Block(hash));
            }
            Err(refusal) => self.on_block_refused(hash, refusal),
        }
    }

    pub(super) fn on_block_refused(&mut self, hash: BlockHash, refusal: Refusal) {
        let Some(id) = self.blocks.senders.remove(&hash) else {
            return;
        };
        match refusal {
            // Our clock has gone back. Asking again at once would spin.
            Refusal::Header(HeaderRefusal::TooEarly) => {
                if let Some(peer) = self.peers.get_mut(&id) {
                    peer.debt.rest(self.now, self.patience);
                }
            }
            Refusal::Header(
                HeaderRefusal::UnknownParent(_)
                | HeaderRefusal::Failed
                | HeaderRefusal::FailedParent,
            ) => {}
            Refusal::Header(HeaderRefusal::Invalid(_))
            | Refusal::Undecodable(_)
            | Refusal::Mutated(_)
            | Refusal::Proof
            | Refusal::Invalid(_) => self.drop_peer(id, &Cause::BadBlock(hash, refusal)),
        }
    }

    /// Hints are kept only with the block that the same peer sent.
    pub(super) fn on_false_hints(&mut self, hash: BlockHash) {
        if let Some(&id) = self.blocks.senders.get(&hash) {
            self.drop_peer(id, &Cause::FalseHints(hash));
        }
    }

    /// A peer that has pruned a block says so first. One that still claims it is passed over.
    pub(super) fn on_blocks_denied(
        &mut self,
        id: PeerId,
        hashes: impl Iterator<Item = BlockHash>,
    ) -> Result<(), Cause> {
        let Some(peer) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        let index = self.engine.chain.read();
        for hash in hashes {
            if peer.debt.pay(Item::Block(hash), 0, self.now, self.patience)
                && index
                    .headers
                    .get(hash)
                    .is_some_and(|entry| peer.holds(&index, entry.id()))
                && peer.debt.rest(self.now, self.patience)
            {
                peer.denials += 1;
                peer.debt.lapses = peer.debt.lapses.saturating_add(1);
            }
        }
        if peer.denials >= limits::DENIALS {
            Err(Cause::Denials)
        } else {
            Ok(())
        }
    }

    /// Has the blocks that have come validated.
    pub(super) fn validate(&mut self) {
        if self.blocks.needs_advance && self.change_chain(Job::Advance(self.join.outlook())) {
            self.blocks.needs_advance = false;
        }
    }

    /// Runs a job that changes a state, unless one is running.
    pub(super) fn change_chain(&mut self, job: Job) -> bool {
        let is_free = !std::mem::replace(&mut self.blocks.is_advancing, true);
        if is_free {
            self.run(job);
        }
        is_free
    }
}
