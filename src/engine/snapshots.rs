//! Keeping snapshots: building and proving those that are due, serving them, and pruning behind them.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use secureprune_accumulator::Element;
use secureprune_bitcoin::history::Epoch;
use secureprune_bitcoin::snapshot::ManifestHash;
use tracing::{debug, info, warn};

use super::{Engine, Event};
use crate::base::disk::{self, StoreError};
use crate::base::failpoint;
use crate::chain::BlockIndex;
use crate::config::Prune;
use crate::consensus::{BlockId, Entry, Height};
use crate::history::Stay;
use crate::snapshot::prune::{self, Job, Plan, Position};
use crate::snapshot::{self, CheckError, Snapshot};

/// The dead bytes that the database may hold beside a small coin set.
const SLACK: u64 = 1 << 20;
/// A node that keeps shares compacts more often, which wins back some of their room.
const SLACK_WITH_SHARES: u64 = 256 << 10;
const SLACK_AFTER_PRUNING: u64 = 64 << 10;
/// How often a wait for the indexes looks at whether the node is stopping.
const PATIENCE: Duration = Duration::from_millis(50);

/// A held snapshot as the chain sees it.
pub struct SnapshotStatus {
    pub snapshot: Arc<Snapshot>,
    /// The validated blocks that follow its block.
    pub confirmations: u32,
    pub is_confirmed: bool,
    /// A join stands on it and is not confirmed yet, so it is not served.
    pub is_provisional: bool,
}

/// The snapshot store against the chain at one moment.
struct Overview {
    position: Position,
    plan: Plan,
    /// The epoch whose share pruning waits for.
    to_share: Option<Epoch>,
    /// On the live chain, ascending.
    live: Vec<Arc<Snapshot>>,
    provisional: Option<Arc<Snapshot>>,
    /// Left behind by a reorg or an abandoned join.
    stale: Vec<Arc<Snapshot>>,
}

impl Overview {
    fn at(&self, height: Height) -> Option<&Arc<Snapshot>> {
        self.live
            .iter()
            .find(|snapshot| snapshot.block.height == height)
    }
}

impl Engine {
    /// The snapshots held, newest first.
    pub fn snapshot_status(&self) -> Vec<SnapshotStatus> {
        let index = self.chain.read();
        let Overview {
            position,
            plan,
            live,
            provisional,
            ..
        } = self.overview(&index);
        let live = live
            .into_iter()
            .filter(|snapshot| !plan.surplus.contains(&snapshot.block.height));
        let live = live.map(|snapshot| SnapshotStatus {
            confirmations: position.tip - snapshot.block.height,
            is_confirmed: position.is_confirmed(snapshot.block.height),
            is_provisional: false,
            snapshot,
        });
        let provisional =
            provisional
                .zip(index.staged())
                .map(|(snapshot, staged)| SnapshotStatus {
                    confirmations: index.confirmations(staged),
                    is_confirmed: false,
                    is_provisional: true,
                    snapshot,
                });
        let mut all: Vec<_> = live.chain(provisional).collect();
        all.sort_by_key(|status| std::cmp::Reverse(status.snapshot.block.height));
        all
    }

    /// The height of the snapshot that is being built, proved or pruned up to, or is about to be.
    pub fn snapshot_in_progress(&self) -> Option<Height> {
        let overview = self.overview(&self.chain.read());
        let job = overview
            .plan
            .job
            .map(|(Job::Build(height) | Job::Prove(height))| height);
        let is_automatic = self.settings.prune == Prune::Automatic;
        let is_pruning = is_automatic && prune_target(&overview, Height::MAX).is_some();
        job.or((overview.plan.confirmed).filter(|_| is_pruning || overview.to_share.is_some()))
    }

    /// A snapshot that peers may have: proved, and on the live chain.
    pub fn served_snapshot(&self, hash: ManifestHash) -> Option<Arc<Snapshot>> {
        let snapshot = self
            .snapshots
            .get(hash)
            .filter(|snapshot| snapshot.proof().is_some())?;
        let index = self.chain.read();
        index.depth(index.live(), snapshot.block).map(|_| snapshot)
    }

    /// A chunk for a peer. If the disk has damaged it, the snapshot is dropped and built again.
    pub fn serve_chunk(&self, snapshot: &Arc<Snapshot>, index: u32) -> Option<Vec<u8>> {
        let chunk = snapshot.chunk(index).ok().flatten();
        if chunk.is_none() && index < snapshot.chunk_count() {
            // A failure here has stopped the node.
            let _ = self.shutdown.check(self.discard_damaged(snapshot));
        }
        chunk
    }

    /// Tries a peer's proof on our own snapshot. False if it is wrong.
    pub fn offer_proof(&self, hash: ManifestHash, proof: Element) -> Result<bool, StoreError> {
        let Some(snapshot) = self.snapshots.get(hash) else {
            return Ok(true);
        };
        if !snapshot.accepts(&proof) {
            return Ok(false);
        }
        self.shutdown
            .check(self.snapshots.set_proof(&snapshot, proof))?;
        self.events.publish(&Event::SnapshotsChanged);
        Ok(true)
    }

    /// Names the snapshots that peers are downloading. They and their tails stay, within the caps.
    pub fn set_leased(&self, leased: HashSet<ManifestHash>) {
        if self.snapshots.set_leased(leased) {
            self.events.publish(&Event::SnapshotsChanged);
        }
    }

    /// Names the first block that a stock peer, or one that makes shares, has yet to fetch. Automatic
    /// pruning stops short of it.
    pub fn set_awaited(&self, height: Height) {
        if self.snapshots.set_awaited(height) {
            self.events.publish(&Event::IndexAdvanced);
        }
    }

    /// Does one step of snapshot work, and says whether there was any. It holds no lock on the chain
    /// while it builds or proves.
    pub fn maintain_snapshots(&self) -> Result<bool, StoreError> {
        let _working = self.snapshot_work.lock();
        self.shutdown.check_running()?;
        let worked = match self.maintain() {
            // The job waits for a peer to mend a block, or for a later snapshot to take its place.
            Err(StoreError::Unreadable(_)) => false,
            other => self.shutdown.check(other)?,
        };
        if worked {
            self.events.publish(&Event::SnapshotsChanged);
        }
        Ok(worked)
    }

    /// Deletes the blocks below `height`, but never past the confirmed snapshot. Returns the height of
    /// the first block held.
    pub fn prune_below(&self, height: Height) -> Result<Height, StoreError> {
        while self.maintain_snapshots()? {}
        self.wait_for_indexes(height)?;
        let _working = self.snapshot_work.lock();
        if self.shutdown.check(self.prune(height))? {
            self.events.publish(&Event::SnapshotsChanged);
        }
        Ok(self.chain.read().active().first_held())
    }

    /// Waits until no index needs the blocks that pruning up to `limit` would delete.
    fn wait_for_indexes(&self, limit: Height) -> Result<(), StoreError> {
        loop {
            self.shutdown.check_running()?;
            let (wake, woken) = mpsc::channel();
            if self
                .allowed_prune_target(limit, move || _ = wake.send(()))
                .is_some()
            {
                return Ok(());
            }
            loop {
                match woken.recv_timeout(PATIENCE) {
                    Ok(()) => break,
                    Err(RecvTimeoutError::Timeout) => self.shutdown.check_running()?,
                    // With nothing to prune, the sender has been dropped.
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                }
            }
        }
    }

    /// [`prune_target`], unless an index still needs those blocks. Then `wake` is called once it may not.
    fn allowed_prune_target(
        &self,
        limit: Height,
        wake: impl FnOnce() + Send + 'static,
    ) -> Option<(Arc<Snapshot>, Height)> {
        let index = self.chain.read();
        prune_target(&self.overview(&index), limit).filter(|(_, first_held)| {
            (self.chain.subscribers).allows_pruning(&index, *first_held, wake)
        })
    }

    fn maintain(&self) -> Result<bool, StoreError> {
        let to_share = (self.history.own).and_then(|_| self.overview(&self.chain.read()).to_share);
        if let Some(epoch) = to_share {
            return self.make_share(epoch).map(|()| true);
        }
        if self.settings.prune == Prune::Automatic && self.prune(self.snapshots.awaited())? {
            return Ok(true);
        }
        let (overview, to_build) = {
            let index = self.chain.read();
            let overview = self.overview(&index);
            let to_build = match overview.plan.job {
                Some(Job::Build(height)) => {
                    index.headers.ancestor(index.tip_of(index.live()), height)
                }
                _ => None,
            };
            (overview, to_build.map(|entry| entry.id()))
        };
        let surplus = overview
            .plan
            .surplus
            .iter()
            .filter_map(|height| overview.at(*height));
        if let Some(snapshot) = overview.stale.iter().chain(surplus).next() {
            self.snapshots.delete(snapshot)?;
        } else if let Some(block) = to_build {
            self.build_snapshot(block)?;
        } else if let Some(Job::Prove(height)) = overview.plan.job
            && let Some(snapshot) = overview.at(height)
        {
            self.prove_snapshot(snapshot)?;
        } else if !self.maintain_history()? {
            self.log_missing_commitment();
            match self.history.own {
                Some(_) => self.chain.reclaim_with_journal(SLACK_WITH_SHARES)?,
                None => self.chain.reclaim(SLACK)?,
            }
            return self.discard_overtaken_downloads().map(|()| false);
        }
        Ok(true)
    }

    /// Why nothing more is pruned, if a snapshot would be confirmed by now had any block committed.
    pub(super) fn missing_commitment(&self, index: &BlockIndex) -> Option<String> {
        let (live, retention) = (index.live(), self.settings.retention);
        let due = retention.confirmed_height(live.tip().height.to_u32())?;
        let first = retention.latest_height(live.anchored().height.to_u32());
        let first = first.unwrap_or(0).checked_add(retention.interval())?;
        (self.settings.prune != Prune::Archive && first <= due).then(|| {
            format!(
                "No block from height {first} on has a commitment, so there is no snapshot to prune \
                 up to. A block mined by a securePrune node with -commitinterval=1 gives one"
            )
        })
    }

    fn log_missing_commitment(&self) {
        let now = self.missing_commitment(&self.chain.read());
        let before = std::mem::replace(&mut *self.logged_missing.lock(), now.clone());
        if let Some(text) = now.filter(|text| before.as_ref() != Some(text)) {
            warn!("{text}");
        }
    }

    fn overview(&self, index: &BlockIndex) -> Overview {
        let state = index.live();
        let position = Position {
            retention: self.settings.retention,
            tip: state.tip().height,
            base: state.base().height,
            first_held: state.first_held(),
        };
        let held = self.snapshots.held().into_iter();
        let (live, mut stale): (Vec<_>, Vec<_>) =
            held.partition(|s| index.depth(state, s.block).is_some());
        let staged = index.staged().map(|staged| staged.base());
        let provisional = stale
            .extract_if(.., |snapshot| Some(snapshot.block) == staged)
            .next();
        // Only damage puts an archive node behind a snapshot. If the directory is in truth a pruned
        // one, that snapshot is all that is left of its chain.
        if self.settings.prune == Prune::Archive {
            let is_ahead = |entry: &Entry| !entry.failed && entry.work > index.tip_of(state).work;
            stale.retain(|it| !index.headers.get(it.block.hash).is_some_and(is_ahead));
        }
        let describe = |snapshot: &Arc<Snapshot>| prune::Held {
            height: snapshot.block.height,
            bytes: snapshot.manifest.file_size(),
            is_proved: snapshot.proof().is_some(),
            is_leased: self.snapshots.is_leased(snapshot),
            is_ours: self.snapshots.is_ours(snapshot),
        };
        let held: Vec<_> = live.iter().map(describe).collect();
        // Only a node that prunes by itself keeps blocks for a lease's sake.
        let is_automatic = self.settings.prune == Prune::Automatic;
        let tail_bytes = |from, to| {
            if is_automatic {
                index.bytes_held(from..to)
            } else {
                0
            }
        };
        let mut plan = prune::plan(
            position,
            index.snapshot_schedule(position.retention),
            &held,
            tail_bytes,
        );
        // While pruning waits, a fork can still undo every later snapshot.
        (plan.surplus).retain(|height| !is_automatic || *height != position.base);
        let mut to_share = None;
        if let Some(confirmed) = plan.confirmed
            && let Some(open) = self.open_epoch_at(index, confirmed)
        {
            to_share = self.can_share(index, open, confirmed).then_some(open);
            let first = Height::new(open.first()).max(position.first_held);
            // Genesis goes only with block 1.
            plan.first_needed = match open.first() {
                1 => position.first_held,
                _ => plan.first_needed.min(first),
            };
        }
        Overview {
            position,
            to_share,
            plan,
            live,
            provisional,
            stale,
        }
    }

    fn build_snapshot(&self, block: BlockId) -> Result<(), StoreError> {
        let started = Instant::now();
        let view = self.chain.view_at(block.hash)?;
        let Some((anchor, view)) = view.and_then(|view| Some((view.anchor.clone()?, view))) else {
            // That is fine if a rejoin has taken the block away; otherwise undo data is lost.
            let index = self.chain.read();
            return match index.depth(index.live(), block) {
                Some(_) if block.height >= index.live().base().height => {
                    Err(StoreError::Unreadable(format!(
                        "undo data after height {} is lost",
                        block.height
                    )))
                }
                _ => Ok(()),
            };
        };
        let (path, scratch) = self.snapshots.building_paths(block);
        let built = snapshot::build(&view, &anchor, &path, &scratch, &self.shutdown);
        drop(view);
        let checked = built.and_then(|file| {
            failpoint::hit("snapshot.built")?;
            let folded = file.fold(|_| (), |_| self.shutdown.check_running());
            Ok((file, folded.map_err(own_fault)?))
        });
        // The first error is the one to report.
        let (file, folded) = checked.inspect_err(|_| drop(disk::remove_file(&path)))?;
        let (coins, bytes) = (file.manifest.coins, file.manifest.file_size());
        self.snapshots.add_unproved(file, folded)?;
        let (height, time) = (block.height, started.elapsed());
        info!("Built the snapshot at height {height}: {coins} coins, {bytes} bytes, in {time:.1?}");
        Ok(())
    }

    fn prove_snapshot(&self, snapshot: &Arc<Snapshot>) -> Result<(), StoreError> {
        let started = Instant::now();
        let height = snapshot.block.height;
        let is_needless = || snapshot.proof().is_some();
        debug!("Proving the snapshot at height {height}");
        let proof = snapshot::prove(&self.prover, snapshot, &self.shutdown, is_needless);
        let time = started.elapsed();
        match proof {
            Ok(proof) => {
                self.snapshots.set_proof(snapshot, proof)?;
                info!("Proved the snapshot at height {height} in {time:.1?}");
            }
            Err(CheckError::Store(StoreError::Interrupted)) if is_needless() => info!(
                "Stopped proving the snapshot at height {height} after {time:.1?}: a peer has sent its proof"
            ),
            Err(error) if error.is_damage() => self.discard_damaged(snapshot)?,
            Err(error) => return Err(own_fault(error)),
        }
        Ok(())
    }

    /// Prunes as far as the plan, the indexes and `limit` allow, and says whether anything changed.
    fn prune(&self, limit: Height) -> Result<bool, StoreError> {
        let target = || {
            let events = Arc::clone(&self.events);
            self.allowed_prune_target(limit, move || events.publish(&Event::IndexAdvanced))
        };
        let Some((confirmed, goal)) = target() else {
            return Ok(false);
        };
        let start = self.chain.read().live().first_held();
        if !self.check_shares(start..goal)? {
            return Ok(true);
        }
        if !self.snapshots.is_intact(&confirmed) {
            return self.discard_damaged(&confirmed).map(|()| true);
        }
        let mut writer = self.chain.writer();
        // The chain may have moved while the file was read.
        if let Some((_, first_held)) = target().filter(|(now, _)| Arc::ptr_eq(now, &confirmed)) {
            self.indexes.sync()?;
            writer.prune(confirmed.block, confirmed.anchor(), first_held)?;
            drop(writer);
            let height = confirmed.block.height;
            if first_held > start || self.history.own.is_none() {
                info!(
                    "Snapshot {height} is confirmed; pruned the blocks below height {first_held}"
                );
                self.sweep_restored(Stay::Asked)?;
            }
            self.chain.reclaim(SLACK_AFTER_PRUNING)?;
        }
        Ok(true)
    }

    fn discard_damaged(&self, snapshot: &Arc<Snapshot>) -> Result<(), StoreError> {
        warn!(
            "The snapshot at height {} is damaged on disk; building it again",
            snapshot.block.height
        );
        self.snapshots.delete(snapshot)?;
        self.events.publish(&Event::SnapshotsChanged);
        Ok(())
    }

    /// Deletes what is left of downloads that the live chain has made needless.
    fn discard_overtaken_downloads(&self) -> Result<(), StoreError> {
        for download in self.downloads.list() {
            let index = self.chain.read();
            if index.depth(index.live(), download.file.block).is_some()
                && let Some(_installing) = self.installing.try_lock()
            {
                self.downloads.discard(download.file.hash)?;
            }
        }
        Ok(())
    }
}

/// The snapshot to stand on and the first block to hold, if either would change.
fn prune_target(overview: &Overview, limit: Height) -> Option<(Arc<Snapshot>, Height)> {
    let confirmed = overview.at(overview.plan.confirmed?)?;
    let Position {
        base, first_held, ..
    } = overview.position;
    let first_needed = overview.plan.first_needed.min(limit).max(first_held);
    let is_change = first_needed > first_held
        || (limit >= confirmed.block.height && confirmed.block.height > base);
    is_change.then(|| (Arc::clone(confirmed), first_needed))
}

/// A snapshot of our own coins can fail a check only if those coins are damaged.
pub(super) fn own_fault(error: CheckError) -> StoreError {
    match error {
        CheckError::Invalid(error) => StoreError::damaged("the coin set", error),
        CheckError::Store(error) => error,
    }
}
