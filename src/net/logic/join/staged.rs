//! What to do about a staged state that gets no further: resolve what holds it up, or give it up.

use std::time::Duration;

use bitcoin::BlockHash;
use tracing::{info, warn};

use super::phase::Phase;
use crate::chain::{BlockIndex, State};
use crate::consensus::Height;
use crate::engine::ExpectedBlocks;
use crate::net::job::Job;
use crate::net::logic::blocks::BlockManager;
use crate::net::logic::context::Context;

/// It outlasts the phases of a join, as the staged state does.
#[derive(Default)]
pub struct StagedMonitor {
    /// The block of the last snapshot that a join has staged, as opposed to the user.
    staged_by_join: Option<BlockHash>,
    /// When there was last a reason to keep the staged state.
    wanted_at: Duration,
}

impl StagedMonitor {
    pub fn installed(&mut self, block: BlockHash) {
        self.staged_by_join = Some(block);
    }

    /// `has_tail` says whether some peer can take the staged state further, or has its tip.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        index: &BlockIndex,
        blocks: &mut BlockManager,
        phase: &Phase,
        has_tail: bool,
    ) {
        let Some(staged) = index.staged() else {
            self.wanted_at = cx.now;
            return;
        };
        if let Some(disputed) = index.dispute_before(staged.base().hash) {
            blocks.start_chain_job(cx, Job::Settle(disputed));
        }
        if !blocks.is_busy() && is_stalled(cx, index, staged, phase) {
            info!(
                "The blocks after height {} do not come; checking as many skipped ones as it takes",
                staged.tip().height
            );
            blocks.start_chain_job(cx, Job::Advance(ExpectedBlocks::Stalled));
        }

        // An empty node has nothing better, and what the user has loaded stays while it is ahead.
        let live = index.tip_of(index.live());
        let is_ours = self.staged_by_join == Some(staged.base().hash);
        let is_behind = index.tip_of(staged).work <= live.work;
        let may_go = is_behind || is_ours && live.height > Height::GENESIS;
        if has_tail || !may_go || phase.is_verifying() {
            self.wanted_at = cx.now;
        } else if cx.now > self.wanted_at + cx.timeouts.grace()
            && blocks.start_chain_job(cx, Job::DropStaged)
        {
            let what = match staged.base().height {
                Height::GENESIS => "the chain from genesis".into(),
                height => format!("the snapshot at height {height}"),
            };
            warn!(
                "Giving up {what}: no peer sends the blocks that would confirm it. Keeping the \
                 chain at height {}",
                live.height
            );
        }
    }
}

/// Whether `staged` has skipped a block on the strength of headers whose blocks do not come.
fn is_stalled(cx: &Context, index: &BlockIndex, staged: &State, phase: &Phase) -> bool {
    let Some(skipped) = index.last_skipped(staged) else {
        return false;
    };
    let is_enough = |tip: Height| {
        (cx.engine.settings.retention).is_confirmed(skipped.height.to_u32(), tip.to_u32())
    };
    let goal = phase.tail_tip().and_then(|tip| index.headers.get(tip));
    let is_coming = goal.is_some_and(|goal| is_enough(goal.height)) && !phase.is_held_up(cx);
    !is_enough(staged.tip().height) && !is_coming && !phase.is_verifying()
}
