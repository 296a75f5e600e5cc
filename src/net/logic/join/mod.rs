//! Reaching the chain with most work: block by block where that is possible, and else by a snapshot
//! or by [shares](super::history).
//!
//! The rules are in `docs/joining.md`.

mod downloads;
mod phase;
mod progress;
mod route;
mod staged;
mod turns;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_accumulator::Element;
use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::message::Offer;
use secureprune_bitcoin::snapshot::ManifestHash;
use tracing::warn;

use super::DisconnectReason;
use super::availability::Availability;
use super::blocks::BlockManager;
use super::context::Context;
use super::history::HistoryManager;
use super::offers::OfferManager;
use crate::chain::BlockIndex;
use crate::engine::{Engine, ExpectedBlocks, InstallError};
use crate::net::PeerId;
use crate::net::job::Job;
use crate::net::report::Progress;
use downloads::{Downloads, Status};
use phase::Phase;
use progress::Reporter;
use route::{Survey, Way};
use staged::StagedMonitor;
use turns::Turns;

use crate::consensus::Height;

pub struct JoinManager {
    /// `-rejoin`.
    may_rejoin: bool,
    phase: Phase,
    /// Since when each block has been the next that the live state needs. It is not kept by peer,
    /// so that one who withholds it gains nothing by connecting again.
    needed_since: BTreeMap<BlockHash, Duration>,
    /// A peer is about to say which snapshots it has.
    awaits_offers: bool,
    turns: Turns,
    downloads: Downloads,
    staged: StagedMonitor,
    reporter: Reporter,
}

/// All that choosing a route, or describing one, may read.
#[derive(Clone, Copy)]
struct View<'a> {
    cx: &'a Context,
    index: &'a BlockIndex,
    available: Availability<'a>,
    blocks: &'a BlockManager,
    join: &'a JoinManager,
}

impl JoinManager {
    pub fn new(engine: &Engine, may_rejoin: bool) -> Self {
        Self {
            may_rejoin,
            phase: Phase::Idle,
            needed_since: BTreeMap::new(),
            awaits_offers: false,
            turns: Turns::default(),
            downloads: Downloads::new(engine),
            staged: StagedMonitor::default(),
            reporter: Reporter::default(),
        }
    }

    pub fn peer_connected(&mut self, id: PeerId) {
        self.turns.peer_connected(id);
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.turns.peer_disconnected(id);
        self.downloads.peer_disconnected(id);
    }

    pub fn time_passed(&mut self, time: Duration) {
        for id in self.phase.awaited() {
            self.turns.spend(*id, time);
        }
    }

    /// The manifest was requested, and agrees with the peer's offer.
    pub fn received_manifest(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: Box<Manifest>,
        proof: Element,
        offers: &OfferManager,
    ) {
        if self.offer().is_some_and(|o| o.manifest == manifest.hash()) {
            (self.downloads).received_manifest(cx, id, manifest, proof, offers);
        }
    }

    pub fn received_chunk(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: ManifestHash,
        index: u32,
        bytes: Vec<u8>,
    ) {
        let cost = cx.timeouts.turn_used(bytes.len());
        if self
            .downloads
            .received_chunk(cx, id, manifest, index, bytes)
        {
            self.turns.spend(id, cost);
        }
    }

    /// An honest peer can rotate its snapshot just as we ask, but not again and again.
    pub fn received_nosnapshot(
        &mut self,
        cx: &Context,
        id: PeerId,
        manifest: ManifestHash,
        was_requested: bool,
    ) -> Result<(), DisconnectReason> {
        let was_leased = self.downloads.forget_proof(id, manifest);
        if was_requested && self.is_under_way() {
            self.turns.count_withdrawal(id, was_leased, cx.timeouts);
        }
        match self.turns.has_withdrawn_too_often(id) {
            true => Err(DisconnectReason::Withdrawals),
            false => Ok(()),
        }
    }

    /// A snapshot for which there is no room costs each peer that sent its manifest a turn.
    pub fn download_opened(
        &mut self,
        cx: &mut Context,
        manifest: ManifestHash,
        room: Result<(), String>,
    ) {
        for id in self.downloads.opened(cx, manifest, room) {
            self.turns.spend(id, cx.timeouts.turn());
            if let Some(in_flight) = cx.peers.in_flight(id) {
                in_flight.back_off(cx.now, cx.timeouts);
            }
        }
    }

    pub fn chunk_stored(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: ManifestHash,
        index: u32,
        is_right: bool,
    ) {
        (self.downloads).chunk_stored(cx, id, manifest, index, is_right);
    }

    /// `verdict` is the place in `proofs` of the one that passed.
    pub fn installed(
        &mut self,
        cx: &mut Context,
        offer: Offer,
        proofs: &[Element],
        verdict: Result<usize, InstallError>,
        offers: &OfferManager,
        blocks: &mut BlockManager,
    ) {
        self.phase.stop_verifying();
        let passing = match verdict {
            Ok(passing) => {
                self.staged.installed(offer.block_hash);
                self.downloads.installed(offer.manifest);
                blocks.validate_soon();
                proofs.get(passing)
            }
            // The chunks stay: another peer may have the true proof for them.
            Err(InstallError::Proofs) => None,
            Err(InstallError::Invalid(error)) => {
                for id in offers.sources(offer) {
                    cx.disconnect(id, DisconnectReason::FalseSnapshot(error.clone()));
                }
                return;
            }
            // The next survey sees what has changed.
            Err(
                error
                @ (InstallError::Incomplete | InstallError::Stage(_) | InstallError::Store(_)),
            ) => {
                return warn!(
                    "Cannot use the snapshot at height {}: {error}",
                    offer.height
                );
            }
        };
        // There is only one true proof.
        cx.disconnect_where(|_, id, _| {
            let proof = self.downloads.proof_from(id, offer.manifest)?;
            let has_failed = proofs.contains(&proof) && passing != Some(&proof);
            has_failed.then_some(DisconnectReason::WrongProof)
        });
    }

    /// Asks for whatever leads to a chain with more work. `expects_peers` says whether the user has
    /// named a peer to stay connected to, and `is_connecting` whether a dial is under way.
    pub fn tick(
        &mut self,
        cx: &mut Context,
        available: Availability,
        (blocks, history): (&mut BlockManager, &mut HistoryManager),
        expects_peers: bool,
        is_connecting: bool,
    ) {
        self.awaits_offers = is_connecting || available.offers.awaits_list();
        let engine = Arc::clone(&cx.engine);
        let index = &*engine.chain.read();
        self.downloads.retry_too_large(cx.now);
        let mut survey = Survey::take(self.view(cx, index, available, blocks));
        let since = |hash| self.needed_since.get(&hash).copied().unwrap_or(cx.now);
        let needed = survey
            .needed
            .iter()
            .map(|next| (next.hash, since(next.hash)));
        self.needed_since = needed.collect();
        for missing in &survey.blocks {
            blocks.request(cx, index, available, missing, Height::GENESIS);
        }

        if let Some(route) = survey.route.filter(|_| !self.phase.is_verifying()) {
            self.reporter.log_route(cx, index, route);
        }
        self.phase.choose(survey.route);
        let awaited = self.follow(cx, index, available, blocks);
        self.phase.wait_for(awaited.unwrap_or_default());
        blocks.request_rivals(cx, index, available);
        blocks.end_requests(cx);
        history.tick(cx, available, blocks, std::mem::take(&mut survey.stranded));

        (self.staged).tick(cx, index, blocks, &self.phase, survey.has_tail);
        let may_be_needed = !matches!(self.phase, Phase::Idle)
            || index.live().tip().height == Height::GENESIS
            || !available.headers.has_any_peer_answered();
        self.downloads.discard_unused(cx, may_be_needed);

        self.reporter.surveyed(&survey);
        let view = self.view(cx, index, available, blocks);
        let progress = (self.reporter).describe(view, &survey, history.catch_up(), expects_peers);
        self.reporter.publish(progress, cx.now);
        if !self.is_under_way() {
            self.turns.reset();
        }
    }

    pub fn progress(&self) -> Option<&Progress> {
        self.reporter.progress()
    }

    /// Whether the node is joining, or knows of a better chain that it cannot reach.
    pub fn is_under_way(&self) -> bool {
        self.progress().is_some()
    }

    /// The snapshot that is being fetched or verified.
    pub fn offer(&self) -> Option<Offer> {
        self.phase.offer()
    }

    pub fn expected(&self) -> ExpectedBlocks {
        let target = self.phase.target();
        target.map_or(ExpectedBlocks::Unknown, |target| {
            ExpectedBlocks::Towards(target.tip)
        })
    }

    /// A header that must not be forgotten, even if its peer has gone.
    pub fn header_in_use(&self) -> Option<BlockHash> {
        match &self.phase {
            Phase::Verifying(_, target) => Some(target.tip),
            _ => None,
        }
    }

    fn view<'a>(
        &'a self,
        cx: &'a Context,
        index: &'a BlockIndex,
        available: Availability<'a>,
        blocks: &'a BlockManager,
    ) -> View<'a> {
        View {
            cx,
            index,
            available,
            blocks,
            join: self,
        }
    }

    /// Asks for what the phase needs next, and returns the peers that it then waits for, if any.
    fn follow(
        &mut self,
        cx: &mut Context,
        index: &BlockIndex,
        available: Availability,
        blocks: &mut BlockManager,
    ) -> Option<Vec<PeerId>> {
        let (way, tip) = (self.phase.way()?, self.phase.target()?.tip);
        let tip = index.headers.get(tip)?;
        let settings = &cx.engine.settings;
        let buried = match settings.assume_valid && way != Way::Genesis {
            true => tip.height - settings.retention.confirmations(),
            false => Height::GENESIS,
        };
        let state = match way {
            Way::Genesis => index.live(),
            Way::Tail => index.staged()?,
            Way::Replay => {
                if blocks.start_chain_job(cx, Job::StartReplay) {
                    let fork = index.headers.fork(index.tip_of(index.live()), tip).height;
                    warn!(
                        "Joining again from genesis: a chain with more work forks at height {fork}, \
                         below this node's snapshot, and has no later snapshot on offer"
                    );
                }
                return None;
            }
            Way::Snapshot(offer) => {
                // A block whose proofs failed may be invalid, and no join may cross one that is.
                if let Some(disputed) = index.dispute_before(offer.block_hash) {
                    blocks.start_chain_job(cx, Job::Settle(disputed));
                    return None;
                }
                let sources: Vec<_> = available.offers.sources(offer).collect();
                if self.download(cx, offer, &sources) && !blocks.has_wasted_too_much() {
                    let base = Height::new(offer.height);
                    let tail = blocks.missing(index, base, base, tip);
                    blocks.request(cx, index, available, &tail, buried);
                }
                // The time that verifying takes counts too: a false snapshot shows only then.
                return Some(sources);
            }
        };
        let missing = blocks.missing_for(index, state, tip)?;
        blocks.request(cx, index, available, &missing, buried);
        let next = missing.first().filter(|_| !blocks.is_busy())?;
        let holders = (cx.peers.ready()).filter(|id| available.has_block(*id, index, *next));
        Some(holders.collect())
    }

    /// Takes the next step towards `offer`. True once its manifest is here.
    fn download(&mut self, cx: &mut Context, offer: Offer, sources: &[PeerId]) -> bool {
        if self.phase.is_verifying() {
            return true;
        }
        match self.downloads.request(cx, offer, sources) {
            Status::NoManifest => false,
            Status::Fetching => true,
            Status::Complete(proofs) => {
                self.phase.start_verifying();
                cx.outbox.run(Job::Install { offer, proofs });
                true
            }
        }
    }
}
