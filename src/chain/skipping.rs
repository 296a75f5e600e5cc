//! What a join skips, and making up for it.
//!
//! A joiner trusts its snapshot because k blocks bury it, and trusts the blocks of the tail that lie
//! as deep in the same way. It leaves out their scripts, and takes their hints from a peer. Their
//! proofs are still checked, so its coins are always those that the headers commit to. Only blocks
//! that were validated in full, after the last skipped one, count toward k.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use bitcoin::BlockHash;
use secureprune_bitcoin::coinbase::Backlog;

use super::select::Route;
use super::state::accumulator_of;
use super::trial::Attempt;
use super::validate::{Checks, Start, Task, validate};
use super::{BlockIndex, State, Writer};
use crate::base::Shutdown;
use crate::base::disk::StoreError;
use crate::consensus::{BlockId, Entry, Height};

/// Which blocks the staged state may skip.
#[derive(Debug, Clone, Copy)]
pub struct SkipRule {
    /// k: how many headers must follow a block.
    pub depth: u32,
    /// The tip of the chain that is being joined, if more is known than the blocks held.
    pub goal: Option<BlockHash>,
}

impl BlockIndex {
    /// Whether the block is validated, but for its scripts and the search for its primes.
    pub fn is_skipped(&self, hash: BlockHash) -> bool {
        self.skipped.contains(&hash)
    }

    /// The skipped blocks on the chain of `state`, highest first.
    fn skipped_on<'a>(&'a self, state: &'a State) -> impl Iterator<Item = &'a Entry> {
        let chain = self.headers.ancestors(self.tip_of(state));
        chain
            .take_while(|entry| !self.skipped.is_empty() && self.has_body(entry.hash))
            .filter(|entry| self.is_skipped(entry.hash))
    }

    /// The highest skipped block on the chain of `state`.
    pub fn last_skipped(&self, state: &State) -> Option<BlockId> {
        self.skipped_on(state).next().map(Entry::id)
    }

    /// From the lowest to the highest skipped block that is held on the chain of `state`.
    pub fn skipped_heights(&self, state: &State) -> Option<RangeInclusive<Height>> {
        let mut heights = self.skipped_on(state).map(|entry| entry.height);
        let highest = heights.next()?;
        Some(heights.last().unwrap_or(highest)..=highest)
    }

    /// The blocks that count toward k for a staged state.
    pub fn confirmations(&self, staged: &State) -> u32 {
        let last_skipped = self
            .last_skipped(staged)
            .map_or(Height::GENESIS, |block| block.height);
        staged.tip().height - staged.base().height.max(last_skipped)
    }

    /// The height up to which the staged state may skip the blocks of `route`. It skips nothing after
    /// a block that it has validated in full, or its count toward k would start again and again.
    pub(super) fn buried_height(
        &self,
        staged: &State,
        route: &Route,
        skip_rule: SkipRule,
    ) -> Height {
        let (Some(first), Some(last)) = (route.forward.first(), route.forward.last()) else {
            return Height::GENESIS;
        };
        let parent = self.pinned(first.hash).header.prev_blockhash;
        if parent != staged.base().hash && !self.is_skipped(parent) {
            return Height::GENESIS;
        }
        let last = self.pinned(last.hash);
        let goal = skip_rule.goal.and_then(|hash| self.headers.get(hash));
        let buried = |tip: &Entry| {
            let shared = self.headers.fork(tip, last).height;
            shared.min(tip.height - skip_rule.depth)
        };
        buried(last).max(
            goal.filter(|goal| !goal.failed)
                .map_or(Height::GENESIS, buried),
        )
    }
}

impl Writer<'_> {
    /// Validates in full the last block that the staged state has skipped, if there is one. The
    /// block's undo data has all the coins that this takes, so the state stays where it is.
    pub fn check_last_skipped(
        &mut self,
        shutdown: &Shutdown,
    ) -> Result<Option<Attempt>, StoreError> {
        let last = {
            let index = self.chain.read();
            let last = |staged: &State| Some((index.last_skipped(staged)?, staged.clone()));
            index.staged().and_then(last)
        };
        let Some((id, staged)) = last else {
            return Ok(None);
        };
        let block = self.chain.needed_block(id)?;
        let parent = block.parent(id);
        let (anchored, anchor) = self.chain.needed_anchor(&staged, parent)?;
        let backlog = match block.block.commits() {
            true => (self.chain).replay_backlog(anchored, anchor.as_ref(), parent)?,
            false => Backlog::default(),
        };
        let spent = self.chain.needed_undo(id, &block)?.into_iter();
        let spent: HashMap<_, _> = spent.map(|coin| (coin.coin.outpoint, coin)).collect();
        let start = Start {
            coins: |outpoint| Ok(spent.get(&outpoint).cloned()),
            accumulator: accumulator_of(anchor.as_ref()),
            backlog: &backlog,
        };

        let checks = Checks::Full;
        let run = vec![Task { id, block, checks }];
        let verdicts = validate(self.chain, run, start, shutdown)?;
        let mut attempt = Attempt::default();
        for valid in &verdicts.valid {
            self.record_validation(valid)?;
        }
        if let Some(refusal) = verdicts.refusal {
            attempt.refused = Some((id.hash, self.refuse(id.hash, refusal)?));
        }
        Ok(Some(attempt))
    }
}
