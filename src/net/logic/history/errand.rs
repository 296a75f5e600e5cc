//! The pruned blocks that are wanted for one purpose, and what they wait for.

use std::time::Duration;

use secureprune_bitcoin::history::Coverage;

use super::lists::Lists;
use crate::chain::BlockIndex;
use crate::consensus::{BlockId, Height};
use crate::history::Stay;
use crate::net::PeerId;
use crate::net::logic::availability::Availability;
use crate::net::report::{Purpose, Rebuild};

/// More runs of heights than this are not named in one line.
const NAMED_RUNS: usize = 3;

/// Names an errand. The least goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    /// The blocks that a chain with more work needs next, by that chain's rank.
    CatchUp(usize),
    Rescan(u64),
    Block(u64),
    /// Those that the epoch lacks which pruning waits for.
    OpenEpoch,
    /// Those of an earlier epoch that has no share.
    Backfill,
}

pub struct Errand {
    /// Those that have not come, ascending along one chain.
    pub blocks: Vec<BlockId>,
    /// The last block of what the purpose covers.
    pub end: BlockId,
    /// It is asked first, whatever it claims to hold.
    pub peer: Option<PeerId>,
    /// Since when its first block cannot be had.
    pub stuck_since: Option<Duration>,
    /// Why, and when that was worked out.
    pub lack: Option<(String, Duration)>,
}

impl Key {
    /// How long its blocks stay, if they are pruned ones.
    pub fn stay(self) -> Stay {
        match self {
            Self::Block(_) => Stay::Asked,
            _ => Stay::Brief,
        }
    }

    pub fn is_catch_up(self) -> bool {
        matches!(self, Self::CatchUp(_))
    }
}

impl Errand {
    pub fn new(blocks: Vec<BlockId>, end: BlockId) -> Self {
        Self {
            blocks,
            end,
            peer: None,
            stuck_since: None,
            lack: None,
        }
    }

    /// Says which heights lack how many shares.
    pub fn explain(&self, lists: &Lists, index: &BlockIndex, available: Availability) -> String {
        let first = self.blocks.first().map_or(self.end.height, |it| it.height);
        let heights = first.to_u32()..=self.end.height.to_u32();
        let tip = index.headers.get(self.end.hash);
        let runs = tip.map(|tip| lists.coverage(index, available, tip, heights));
        describe_lack(first, &runs.unwrap_or_default())
    }

    pub fn report(&self, key: Key) -> Option<Rebuild> {
        Some(Rebuild {
            purpose: match key {
                Key::CatchUp(_) => Purpose::Sync,
                Key::Rescan(_) => Purpose::Rescan,
                Key::Block(_) => Purpose::Block,
                Key::OpenEpoch | Key::Backfill => Purpose::Share,
            },
            height: self.blocks.first()?.height,
            last: self.end.height,
            waiting_for: self.lack.as_ref().map(|(text, _)| text.clone()),
        })
    }
}

/// What keeps the block at `first` from being had. `runs` cover the heights from there on.
pub fn describe_lack(first: Height, runs: &[Coverage]) -> String {
    let mut parts = Vec::new();
    if runs.first().is_none_or(Coverage::is_enough) {
        parts.push(format!(
            "enough is on offer for height {first}, but too little of it has come and fits together"
        ));
    }
    let lacking = Vec::from_iter(runs.iter().filter(|run| !run.is_enough()));
    parts.extend(lacking.iter().take(NAMED_RUNS).map(ToString::to_string));
    if lacking.len() > NAMED_RUNS {
        parts.push("gethistoryinfo lists the rest".into());
    }
    parts.join("; ")
}
