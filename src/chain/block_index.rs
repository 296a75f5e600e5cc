//! What the node knows of the chain, in memory: its headers, the blocks held and the two states.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use bitcoin::{BlockHash, Work};

use super::commitments::Committing;
use super::{FullBlock, Slot, State};
use crate::consensus::{BlockId, Entry, Form, HeaderTree, Height};
use crate::store::records::Body;

/// A held block's rank in the choice of a chain: most work, then first to arrive.
pub(super) type Rank = (Work, Reverse<u64>, BlockHash);

pub struct BlockIndex {
    pub headers: HeaderTree,
    pub(super) live: State,
    pub(super) staged: Option<State>,
    /// Each held block, and the number of its arrival in this run.
    bodies: HashMap<BlockHash, (Body, u64)>,
    ranks: BTreeSet<Rank>,
    arrivals: u64,
    /// The blocks that win a tie in work, each over those before it.
    precious: Vec<BlockHash>,
    pub(super) committing: Committing,
    /// The validated blocks whose scripts and primes a join has taken on trust.
    pub(super) skipped: HashSet<BlockHash>,
    /// The latest blocks that passed every rule but their proofs.
    pub(super) disputed: VecDeque<Arc<FullBlock>>,
}

impl BlockIndex {
    /// `headers` must have those of the states' bases and tips, and of `bodies`.
    pub(super) fn new(
        form: Form,
        headers: HeaderTree,
        live: State,
        staged: Option<State>,
        bodies: HashMap<BlockHash, Body>,
        mut skipped: Vec<BlockHash>,
    ) -> Self {
        skipped.retain(|hash| bodies.contains_key(hash));
        let mut index = Self {
            headers,
            live,
            staged,
            bodies: HashMap::new(),
            ranks: BTreeSet::new(),
            arrivals: 0,
            precious: Vec::new(),
            committing: Committing::new(form),
            skipped: skipped.into_iter().collect(),
            disputed: VecDeque::new(),
        };
        for (hash, body) in bodies {
            index.place_body(hash, body, 0);
        }
        index
    }

    /// The state that the node trusts.
    pub fn live(&self) -> &State {
        &self.live
    }

    /// The provisional state of a join.
    pub fn staged(&self) -> Option<&State> {
        self.staged.as_ref()
    }

    /// The state that RPC, the mempool and the wallets follow.
    pub fn active(&self) -> &State {
        self.shown().unwrap_or(&self.live)
    }

    /// Whether the active state is the staged one. The node must not mine on it.
    pub fn is_provisional(&self) -> bool {
        self.shown().is_some()
    }

    /// A staged state is shown only if it hides nothing that the user had: it came to an empty node,
    /// or by `loadtxoutset`. And even then only while it is ahead.
    fn shown(&self) -> Option<&State> {
        let is_ahead = |staged: &&State| self.tip_of(staged).work > self.tip_of(&self.live).work;
        self.staged()
            .filter(|staged| staged.record.shown)
            .filter(is_ahead)
    }

    pub(super) fn state(&self, slot: Slot) -> Option<&State> {
        match slot {
            Slot::Live => Some(&self.live),
            Slot::Staged => self.staged(),
        }
    }

    /// The live state, then the staged one.
    pub(super) fn states(&self) -> impl Iterator<Item = (Slot, &State)> {
        let slots = [Slot::Live, Slot::Staged].into_iter();
        slots.filter_map(|slot| Some((slot, self.state(slot)?)))
    }

    /// The tip of the active state.
    pub fn tip(&self) -> &Entry {
        self.tip_of(self.active())
    }

    pub fn tip_of(&self, state: &State) -> &Entry {
        self.pinned(state.tip().hash)
    }

    /// The entry of a held block, of a state's tip or base, or of an ancestor of these.
    pub(super) fn pinned(&self, hash: BlockHash) -> &Entry {
        (self.headers.get(hash)).expect("such headers are checked at load and never forgotten")
    }

    /// The block at `height` on the active chain.
    pub fn at_height(&self, height: Height) -> Option<&Entry> {
        self.headers.ancestor(self.tip(), height)
    }

    /// How many blocks follow `block` on the chain of `state`, if it is on that chain.
    pub fn depth(&self, state: &State, block: BlockId) -> Option<u32> {
        let is_on = self.headers.contains(self.tip_of(state), block);
        is_on.then(|| state.tip().height - block.height)
    }

    /// Whether `block` is on the active chain.
    pub fn is_active(&self, block: BlockId) -> bool {
        self.depth(self.active(), block).is_some()
    }

    /// Whether the block is held, validated or not. Genesis is not: it has no body to hold.
    pub fn has_body(&self, hash: BlockHash) -> bool {
        self.bodies.contains_key(&hash)
    }

    /// Whether the block is held and has passed every rule, or all that a join does not skip.
    pub fn is_validated(&self, hash: BlockHash) -> bool {
        self.body(hash).is_some_and(|body| body.undo.is_some())
    }

    /// The number of transactions in a held block.
    pub fn transaction_count(&self, hash: BlockHash) -> Option<u32> {
        self.body(hash).map(|body| body.transactions)
    }

    /// The bytes of a held block.
    pub fn block_size(&self, hash: BlockHash) -> Option<u32> {
        self.body(hash).map(|body| body.block.length)
    }

    /// Whether the block came whole with failing proofs, and has not been settled.
    pub fn is_disputed(&self, hash: BlockHash) -> bool {
        self.disputed.iter().any(|block| block.hash == hash)
    }

    /// A disputed block on the chain that ends in `tip`.
    pub fn dispute_before(&self, tip: BlockHash) -> Option<BlockHash> {
        let tip = self.headers.get(tip)?;
        let mut disputed = self.disputed.iter().map(|block| self.pinned(block.hash));
        let found = disputed.find(|entry| !entry.failed && self.headers.contains(tip, entry.id()));
        found.map(|entry| entry.hash)
    }

    /// The bytes of the blocks and undo data held from `heights`.
    pub fn bytes_held(&self, heights: std::ops::Range<Height>) -> u64 {
        let bodies = self.held().filter(|block| heights.contains(&block.height));
        let records = bodies
            .filter_map(|block| self.body(block.hash))
            .flat_map(Body::records);
        records
            .map(|(_, location)| u64::from(location.length))
            .sum()
    }

    /// Every held block, least work first.
    pub(super) fn held(&self) -> impl Iterator<Item = BlockId> {
        self.ranks
            .iter()
            .map(|(_, _, hash)| self.pinned(*hash).id())
    }

    /// Every held block, best first.
    pub(super) fn ranks(&self) -> impl Iterator<Item = &Rank> {
        self.ranks.iter().rev()
    }

    pub(super) fn body(&self, hash: BlockHash) -> Option<&Body> {
        self.bodies.get(&hash).map(|(body, _)| body)
    }

    pub(super) fn bodies(&self) -> impl Iterator<Item = &Body> {
        self.bodies.values().map(|(body, _)| body)
    }

    pub(super) fn body_mut(&mut self, hash: BlockHash) -> Option<&mut Body> {
        self.bodies.get_mut(&hash).map(|(body, _)| body)
    }

    pub(super) fn arrival(&self, hash: BlockHash) -> Option<u64> {
        self.bodies.get(&hash).map(|(_, arrival)| *arrival)
    }

    /// The higher wins a tie in work, before the order of arrival counts.
    pub(super) fn preference(&self, hash: BlockHash) -> Option<usize> {
        self.precious.iter().position(|it| *it == hash)
    }

    /// Lets a block whose header is pinned win every tie, until another is preferred.
    pub(super) fn prefer(&mut self, hash: BlockHash) {
        let (mut precious, least) = (std::mem::take(&mut self.precious), self.tip().work);
        precious.retain(|it| *it != hash);
        precious.push(hash);
        precious.retain(|it| self.pinned(*it).work >= least);
        self.precious = precious;
    }

    /// Records a block that has just come, whose header is pinned.
    pub(super) fn add_body(&mut self, hash: BlockHash, body: Body) {
        self.arrivals += 1;
        self.place_body(hash, body, self.arrivals);
        self.disputed.retain(|block| block.hash != hash);
    }

    fn place_body(&mut self, hash: BlockHash, body: Body, arrival: u64) {
        self.ranks
            .insert((self.pinned(hash).work, Reverse(arrival), hash));
        self.committing.set(self.pinned(hash).id(), !body.is_plain);
        self.bodies.insert(hash, (body, arrival));
    }

    pub(super) fn remove_body(&mut self, hash: BlockHash) -> Option<Body> {
        let (body, arrival) = self.bodies.remove(&hash)?;
        self.ranks
            .remove(&(self.pinned(hash).work, Reverse(arrival), hash));
        self.committing.set(self.pinned(hash).id(), false);
        Some(body)
    }

    /// The segments in which blocks are filed.
    pub(super) fn segments(&self) -> BTreeSet<u32> {
        self.bodies().map(|body| body.segment).collect()
    }
}
