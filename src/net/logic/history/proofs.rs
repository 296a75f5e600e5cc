//! Rebuilt blocks whose proofs fail, in the header form.
//!
//! Nobody is blamed. A node that has joined cannot check the proofs of the blocks that it makes its
//! shares from, so it may pass on false ones in good faith.

use std::collections::VecDeque;

use bitcoin::BlockHash;
use secureprune_bitcoin::history::Root;

use super::search::Source;
use crate::chain::BlockIndex;
use crate::net::job::Job;
use crate::net::limits;
use crate::net::logic::blocks::BlockManager;
use crate::net::logic::context::Context;

/// Each list keeps its latest entries, and no more are needed than blocks can await validation.
const REMEMBERED: usize = limits::BLOCK_WINDOW as usize;
/// How often a block is fetched again for other proofs. Liars can make up new ones for ever.
const RETRIES: usize = 2;

#[derive(Default)]
pub struct Proofs {
    supplies: VecDeque<Supply>,
    spoiled: VecDeque<Root>,
    /// A block is here once for each failure.
    failures: VecDeque<BlockHash>,
    /// The block whose proofs are to be worked out from our own coins.
    unsettled: Option<BlockHash>,
}

/// Blocks that have gone to the chain together.
pub struct Supply {
    pub blocks: Vec<BlockHash>,
    pub sources: Vec<Source>,
    pub remedy: Remedy,
}

/// What is done if the proofs of such a block fail.
#[derive(Clone, Copy)]
pub enum Remedy {
    /// The whole stripe is fetched again, and never under this root.
    OtherRoot(Root),
    /// The block is fetched again, and its sender is asked last.
    OtherPeer,
    /// No other proofs are to be had, so they are worked out.
    Settle,
}

impl Proofs {
    pub fn supplied(&mut self, supply: Supply) {
        remember(&mut self.supplies, supply);
    }

    pub fn is_spoiled(&self, root: Root) -> bool {
        self.spoiled.contains(&root)
    }

    /// The proofs of `hash` have failed. Returns who supplied them, if it is one of these blocks.
    pub fn failed(&mut self, hash: BlockHash, blocks: &mut BlockManager) -> Option<Vec<Source>> {
        let supply = (self.supplies.iter_mut()).rfind(|it| it.blocks.contains(&hash))?;
        // The others stay listed, since one that is still being stored escapes the discarding.
        supply.blocks.retain(|other| *other != hash);
        blocks.forget_sender(hash);
        if self.failures.iter().filter(|it| **it == hash).count() >= RETRIES {
            supply.remedy = Remedy::Settle;
        }
        remember(&mut self.failures, hash);
        match supply.remedy {
            Remedy::OtherPeer => {}
            Remedy::OtherRoot(root) if self.spoiled.contains(&root) => {}
            Remedy::OtherRoot(root) => {
                blocks.discard_soon(supply.blocks.clone());
                remember(&mut self.spoiled, root);
            }
            Remedy::Settle => self.unsettled = Some(hash),
        }
        Some(supply.sources.clone())
    }

    /// Says whether a block is being settled, so that the chain must not fetch it again.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        index: &BlockIndex,
        blocks: &mut BlockManager,
    ) -> bool {
        self.unsettled.take_if(|hash| !index.is_disputed(*hash));
        if let Some(hash) = self.unsettled {
            blocks.start_chain_job(cx, Job::Settle(hash));
        }
        let is_done = |supply: &mut Supply| {
            supply
                .blocks
                .last()
                .is_none_or(|it| index.is_validated(*it))
        };
        while self.supplies.front_mut().is_some_and(is_done) {
            self.supplies.pop_front();
        }
        self.unsettled.is_some()
    }
}

fn remember<T>(list: &mut VecDeque<T>, item: T) {
    if list.len() >= REMEMBERED {
        list.pop_front();
    }
    list.push_back(item);
}
