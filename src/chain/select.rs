//! The choice of a chain: the one with most work among those that can be validated now.

use std::cmp::Ordering;
use std::collections::HashSet;

use bitcoin::BlockHash;

use super::{BlockIndex, InvalidateError, State, Writer};
use crate::consensus::{BlockId, Entry};

/// The way from a state's tip to a better one.
pub struct Route {
    /// Tip first.
    pub back: Vec<BlockId>,
    /// Oldest first; every one is held.
    pub forward: Vec<BlockId>,
}

impl Route {
    /// The way from the tip of `state` to `target`, unless it would undo the state's base.
    pub fn to(index: &BlockIndex, state: &State, target: &Entry) -> Option<Self> {
        let tip = index.tip_of(state);
        let fork = index.headers.fork(tip, target).height;
        (fork >= state.base().height).then(|| Self {
            back: index.headers.path(fork, tip).into_iter().rev().collect(),
            forward: index.headers.path(fork, target),
        })
    }
}

impl BlockIndex {
    /// A block on the branch that the active state is about to try, if that undoes any of its own.
    pub fn next_reorg(&self) -> Option<BlockId> {
        let route = route(self, self.active()).filter(|route| !route.back.is_empty())?;
        route.forward.first().copied()
    }

    /// The held blocks that have not passed validation, and their sizes.
    pub fn unvalidated_blocks(&self) -> impl Iterator<Item = (BlockHash, usize)> {
        let bodies = self
            .held()
            .filter_map(|it| Some((it.hash, self.body(it.hash)?)));
        let unvalidated = bodies.filter(|(_, body)| body.undo.is_none());
        unvalidated.map(|(hash, body)| (hash, body.block.length as usize))
    }

    /// Whether any child of `parent` would have more work than the active tip.
    pub fn would_overtake(&self, parent: BlockHash) -> bool {
        (self.headers.get(parent)).is_some_and(|parent| parent.work >= self.tip().work)
    }
}

impl Writer<'_> {
    /// Lets a block win a tie in work, until the node stops. The next trials move the states to it.
    pub fn prefer(&mut self, hash: BlockHash) -> Result<(), InvalidateError> {
        self.pin(hash).ok_or(InvalidateError::UnknownBlock)?;
        self.chain.index.write().prefer(hash);
        Ok(())
    }
}

/// Where `state` should go next, if anywhere. Headers without bodies never count.
pub fn route(index: &BlockIndex, state: &State) -> Option<Route> {
    let tip = index.tip_of(state);
    if tip.failed {
        let valid = index.headers.ancestors(tip).find(|entry| !entry.failed)?;
        return Route::to(index, state, valid);
    }
    let tip_arrival = index.arrival(tip.hash).unwrap_or(0);
    let standing = (tip.work, index.preference(tip.hash));
    let mut unreachable = HashSet::new();
    for (work, _, hash) in index.ranks().take_while(|(work, ..)| *work >= tip.work) {
        if *hash == tip.hash || unreachable.contains(hash) {
            continue;
        }
        let target = index.pinned(*hash);
        if target.failed {
            continue;
        }
        let fork = index.headers.fork(tip, target).height;
        let branch = index
            .headers
            .ancestors(target)
            .take_while(|e| e.height > fork);
        let held: Vec<_> = branch
            .map_while(|entry| Some((entry.hash, index.arrival(entry.hash)?)))
            .take_while(|(hash, _)| !unreachable.contains(hash))
            .collect();
        if fork < state.base().height || held.len() < (target.height - fork) as usize {
            unreachable.extend(held.into_iter().map(|(hash, _)| hash));
            continue;
        }
        // Of two chains with equal work, the preferred one wins, or else the one that was complete first.
        let is_better = match (*work, index.preference(*hash)).cmp(&standing) {
            Ordering::Equal => held.iter().all(|(_, arrival)| *arrival < tip_arrival),
            order => order.is_gt(),
        };
        if is_better {
            return Route::to(index, state, target);
        }
    }
    None
}
