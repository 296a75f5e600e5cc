//! Saying how far a join has come, and what it is waiting for.

use std::time::Duration;

use tracing::info;

use super::route::{Obstacle, Survey, Way};
use crate::chain::Index;
use crate::config::Prune;
use crate::net::logic::Logic;
use crate::net::report::{Progress, Stage};

/// The least time between two lines about one stage.
const LOG_PAUSE: Duration = Duration::from_secs(1);

impl Logic {
    pub(super) fn report(&mut self, index: &Index, survey: &Survey) {
        self.join.has_heard_of_chain |= survey.route.is_some() || survey.obstacle.is_some();
        self.join.progress = self.describe(index, survey);
        let Some(progress) = &self.join.progress else {
            self.join.logged.0 = None;
            return;
        };
        // Every start waits a moment for its peers and their headers.
        if progress.state == Stage::Waiting && self.now < LOG_PAUSE {
            return;
        }
        let (last, logged_at) = &self.join.logged;
        let is_new_stage = last
            .as_ref()
            .is_none_or(|last| last.state != progress.state);
        let is_due = self.now >= *logged_at + LOG_PAUSE;
        if is_new_stage || is_due && last.as_ref() != Some(progress) {
            log(progress);
            self.join.logged = (Some(progress.clone()), self.now);
        }
    }

    fn describe(&self, index: &Index, survey: &Survey) -> Option<Progress> {
        let k = self.engine.settings.retention.confirmations();
        let mut progress = Progress {
            blocks_needed: k,
            ..Progress::default()
        };
        let staged = index.staged();
        progress.provisional = staged.is_some();
        let is_held_up = self.is_held_up();

        if let Some(offer) = self.join.offer() {
            progress.height = Some(offer.height);
            if let Some(download) = self.engine.downloads.get(offer.manifest) {
                progress.chunks_total = download.file.chunk_count();
                progress.chunks = progress.chunks_total - download.missing().len() as u32;
            }
            progress.state = if self.join.is_installing {
                Stage::Verifying
            } else {
                Stage::Downloading
            };
            progress.waiting_for = (is_held_up && !self.join.is_installing)
                .then(|| "the snapshot, from peers that are slow to send it".into());
            return Some(progress);
        }
        let way = self.join.route.map(|route| route.way);
        if let Some(staged) = staged {
            let (base, tip) = (staged.base(), staged.tip());
            (progress.height, progress.blocks) = (Some(base.height), tip.height - base.height);
            progress.blocks_skipped = progress.blocks - index.confirmations(staged);
            progress.blocks_needed = k.saturating_add(progress.blocks_skipped);
            let missing = progress.blocks_needed.saturating_sub(progress.blocks);
            if let Some(snapshot) = self
                .engine
                .snapshots
                .held()
                .iter()
                .find(|held| held.block == base)
            {
                (progress.chunks, progress.chunks_total) =
                    (snapshot.chunk_count(), snapshot.chunk_count());
            }
            let route = self.join.route.filter(|route| route.way == Way::Tail);
            let target = route.and_then(|route| index.headers.get(route.tip));
            if target.is_some_and(|target| target.height > tip.height) && !is_held_up
                || (missing == 0 || progress.blocks_skipped > 0) && self.blocks.is_busy()
            {
                progress.state = Stage::Validating;
            } else {
                let next = tip.height + 1;
                progress.waiting_for = Some(match missing {
                    0 => format!("block {next}, to overtake this node's own chain"),
                    more => format!("block {next}: the snapshot needs {more} more to be confirmed"),
                });
            }
            return Some(progress);
        }
        let is_empty = index.live().tip().height == 0;
        progress.waiting_for = Some(match survey.obstacle {
            Some(obstacle) => self.explain(obstacle),
            None if !is_empty || way.is_some() || !survey.blocks.is_empty() => return None,
            None if self.ready().any(|(_, peer)| peer.headers.has_answered)
                && !self.join.has_heard_of_chain =>
            {
                return None;
            }
            None if self.join.has_heard_of_chain => "a peer that can serve the chain".into(),
            None if self.dialler.has_kept() => "a peer".into(),
            None => return None,
        });
        Some(progress)
    }

    fn explain(&self, obstacle: Obstacle) -> String {
        let need = match obstacle {
            Obstacle::Headers => return "more headers".into(),
            Obstacle::Withheld(height) => {
                return format!("block {height}, which peers claim to hold and have not sent");
            }
            Obstacle::Pruned(height) => format!("a peer that holds block {height}"),
            Obstacle::DeepFork(height) => {
                format!(
                    "a way onto a chain with more work, which forks at height {height}, below this node's snapshot"
                )
            }
        };
        let has_blocks = self.engine.chain.read().live().tip().height > 0;
        if self.engine.settings.prune == Prune::Archive {
            format!("{need} (an archive node takes no snapshot)")
        } else if has_blocks && !self.settings.rejoin {
            format!("{need} (-rejoin=0 forbids joining again from a snapshot)")
        } else if let Some((why, _)) = self.join.too_large.values().next() {
            format!("{need}, or room for the snapshot on offer: {why}")
        } else {
            format!("{need}, or for an offer of a later snapshot")
        }
    }
}

fn log(progress: &Progress) {
    let Progress {
        chunks,
        chunks_total,
        blocks,
        blocks_needed,
        blocks_skipped,
        ..
    } = progress;
    let height = progress.height.unwrap_or(0);
    match (progress.state, &progress.waiting_for) {
        (_, Some(need)) => tracing::warn!("Waiting for {need}"),
        (Stage::Downloading, _) if *chunks_total > 0 => {
            info!("Downloading the snapshot at height {height}: {chunks} of {chunks_total} chunks");
        }
        (Stage::Verifying, _) => {
            info!("Verifying the snapshot at height {height}: {chunks_total} chunks")
        }
        (Stage::Validating, _) => {
            info!(
                "Validating the blocks after height {height}: {blocks} done, {blocks_skipped} of them \
                 without scripts; {blocks_needed} confirm it"
            );
        }
        (Stage::Downloading | Stage::Waiting, _) => {}
    }
}
