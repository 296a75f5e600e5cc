//! Saying how far a join has come, and what it is waiting for.

use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_bitcoin::message::Offer;
use tracing::{info, warn};

use super::View;
use super::phase::Phase;
use super::route::{Obstacle, Route, Survey};
use crate::chain::{BlockIndex, State};
use crate::config::Prune;
use crate::consensus::Height;
use crate::net::logic::context::Context;
use crate::net::report::{Progress, Rebuild, Stage};

/// The least time between two lines about one stage.
const LOG_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Reporter {
    /// A peer has claimed a chain that took a join, or that could not be reached.
    has_heard_of_chain: bool,
    progress: Option<Progress>,
    /// What the log last said of this join's progress, and when.
    logged: Option<(Progress, Duration)>,
    /// The block of the snapshot that the log has named.
    logged_snapshot: Option<BlockHash>,
}

impl Reporter {
    pub fn progress(&self) -> Option<&Progress> {
        self.progress.as_ref()
    }

    pub fn surveyed(&mut self, survey: &Survey) {
        self.has_heard_of_chain |= survey.route.is_some() || survey.obstacle.is_some();
    }

    /// Says once which snapshot the node joins from, and why.
    pub fn log_route(&mut self, cx: &Context, index: &BlockIndex, route: Route) {
        let Some(offer) = route.way.offer() else {
            return;
        };
        let is_new = self.logged_snapshot.replace(offer.block_hash) != Some(offer.block_hash);
        let Some(tip) = index.headers.get(route.tip).filter(|_| is_new) else {
            return;
        };
        let (live, height) = (index.live(), offer.height);
        let fork = index.headers.fork(index.tip_of(live), tip).height;
        if live.tip().height == Height::GENESIS {
            info!(
                "Joining from the snapshot at height {height} ({} bytes)",
                offer.bytes
            );
        } else if fork < live.base().height {
            warn!(
                "Joining again from the snapshot at height {height}: a chain with more work forks at \
                 height {fork}, below this node's snapshot at {}",
                live.base().height
            );
        } else {
            warn!(
                "Joining again from the snapshot at height {height}: no peer has the blocks that follow \
                 height {fork} on the chain with most work"
            );
        }
        if !route.is_confirmed {
            let k = cx.engine.settings.retention.confirmations();
            warn!(
                "No snapshot on offer has {k} blocks after it: this node's k (-snapshotconfirmations) \
                 is larger than its peers'. It stays provisional until height {}",
                height.saturating_add(k)
            );
        }
    }

    /// Keeps `progress` for RPC, and logs it if it has changed.
    pub fn publish(&mut self, progress: Option<Progress>, now: Duration) {
        self.progress = progress;
        let Some(progress) = &self.progress else {
            (self.logged, self.logged_snapshot) = (None, None);
            return;
        };
        // Every start waits a moment for its peers and their headers.
        if progress.state == Stage::Waiting && now < LOG_PAUSE {
            return;
        }
        let is_due = self.logged.as_ref().is_none_or(|(last, logged_at)| {
            last.state != progress.state || now >= *logged_at + LOG_PAUSE && last != progress
        });
        if is_due {
            log(progress);
            self.logged = Some((progress.clone(), now));
        }
    }

    /// `None` if there is no join, and nothing that the node waits for.
    pub fn describe(
        &self,
        view: View,
        survey: &Survey,
        rebuild: Option<Rebuild>,
        expects_peers: bool,
    ) -> Option<Progress> {
        let staged = view.index.staged();
        let mut progress = Progress {
            blocks_needed: view.cx.engine.settings.retention.confirmations(),
            provisional: staged.is_some(),
            ..Progress::default()
        };
        match (view.join.phase.offer(), staged) {
            (Some(offer), _) => describe_download(view, offer, &mut progress),
            (None, Some(staged)) => describe_tail(view, staged, &mut progress),
            (None, None) => match rebuild {
                Some(rebuild) => describe_rebuild(view, rebuild, &mut progress),
                None => progress.waiting_for = Some(self.need(view, survey, expects_peers)?),
            },
        }
        Some(progress)
    }

    /// What a node with no snapshot under way is waiting for.
    fn need(&self, view: View, survey: &Survey, expects_peers: bool) -> Option<String> {
        if let Some(obstacle) = survey.obstacle {
            return Some(explain(view, obstacle));
        }
        let is_empty = view.index.live().tip().height == Height::GENESIS;
        if !is_empty || !matches!(view.join.phase, Phase::Idle) || !survey.blocks.is_empty() {
            None
        } else if self.has_heard_of_chain {
            Some("a peer that can serve the chain".into())
        } else {
            let has_peer = view.available.headers.has_any_peer_answered();
            (expects_peers && !has_peer).then(|| "a peer".into())
        }
    }
}

fn describe_rebuild(view: View, rebuild: Rebuild, progress: &mut Progress) {
    let Rebuild { height, last, .. } = rebuild;
    if let Some(lack) = rebuild.waiting_for {
        let need = format!("a peer that holds block {height}, or for more shares: {lack}");
        progress.waiting_for = Some(need);
    } else {
        progress.state = Stage::Rebuilding;
        progress.blocks = view.index.live().tip().height.to_u32();
        progress.blocks_needed = last.to_u32();
    }
}

fn describe_download(view: View, offer: Offer, progress: &mut Progress) {
    progress.height = Some(Height::new(offer.height));
    if let Some(download) = view.cx.engine.downloads.get(offer.manifest) {
        progress.chunks_total = download.file.chunk_count();
        progress.chunks = progress.chunks_total - download.missing().len() as u32;
    }
    if view.join.phase.is_verifying() {
        progress.state = Stage::Verifying;
    } else {
        progress.state = Stage::Downloading;
        progress.waiting_for = (view.join.phase.is_held_up(view.cx))
            .then(|| "the snapshot, from peers that are slow to send it".into());
    }
}

fn describe_tail(view: View, staged: &State, progress: &mut Progress) {
    let (index, phase) = (view.index, &view.join.phase);
    let (base, tip) = (staged.base(), index.tip_of(staged));
    (progress.height, progress.blocks) = (Some(base.height), tip.height - base.height);
    progress.blocks_skipped = progress.blocks - index.confirmations(staged);
    progress.blocks_needed = (progress.blocks_needed).saturating_add(progress.blocks_skipped);
    let missing = progress.blocks_needed.saturating_sub(progress.blocks);
    let held = view.cx.engine.snapshots.held();
    if let Some(snapshot) = held.iter().find(|held| held.block == base) {
        (progress.chunks, progress.chunks_total) = (snapshot.chunk_count(), snapshot.chunk_count());
    }
    let target = phase.tail_tip().and_then(|tip| index.headers.get(tip));
    if target.is_some_and(|target| target.work > tip.work) && !phase.is_held_up(view.cx)
        || (missing == 0 || progress.blocks_skipped > 0) && view.blocks.is_busy()
    {
        progress.state = Stage::Validating;
    } else {
        let next = tip.height + 1;
        progress.waiting_for = Some(match missing {
            0 => format!("block {next}, to overtake this node's own chain"),
            more => format!("block {next}: the snapshot needs {more} more to be confirmed"),
        });
    }
}

fn explain(view: View, obstacle: Obstacle) -> String {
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
    let has_blocks = view.index.live().tip().height > Height::GENESIS;
    if view.cx.engine.settings.prune == Prune::Archive {
        format!("{need} (an archive node takes no snapshot)")
    } else if has_blocks && !view.join.may_rejoin {
        format!("{need} (-rejoin=0 forbids joining again from a snapshot)")
    } else if let Some(why) = view.join.downloads.lack_of_room() {
        format!("{need}, or room for the snapshot on offer: {why}")
    } else {
        format!("{need}, or for an offer of a later snapshot")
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
    let height = progress.height.unwrap_or(Height::GENESIS);
    match (progress.state, &progress.waiting_for) {
        (_, Some(need)) => warn!("Waiting for {need}"),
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
        (Stage::Rebuilding, _) => {
            info!(
                "Rebuilding pruned blocks from shares: {blocks} of {blocks_needed} are validated"
            );
        }
        (Stage::Downloading | Stage::Waiting, _) => {}
    }
}
