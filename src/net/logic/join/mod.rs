//! Reaching the best chain: block by block where that is possible, and else by a snapshot.

mod download;
mod progress;
mod route;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bitcoin::BlockHash;
use secureprune_bitcoin::message::Offer;
use secureprune_bitcoin::snapshot::ManifestHash;
use tracing::{info, warn};

use super::Logic;
use crate::chain::{Index, State};
use crate::consensus::BlockId;
use crate::engine::{Engine, Outlook};
use crate::net::PeerId;
use crate::net::job::Job;
use crate::net::report::Progress;
use route::{Route, Survey, Way};

#[derive(Default)]
pub struct Join {
    /// The way that has its turn.
    route: Option<Route>,
    /// The peers that the route is waiting for. The wait counts against their turns.
    awaited: Vec<PeerId>,
    /// Since when each block has been the next that the live state needs. It is not kept by peer,
    /// so that one who withholds it gains nothing by connecting again.
    needed_since: BTreeMap<BlockHash, Duration>,
    /// The block of the snapshot that the log has named.
    named: Option<BlockHash>,
    /// What a new connection has spent already, so that reconnecting wins no extra turns.
    pub handicap: Duration,
    /// The unfinished snapshots on disk that are ours to delete.
    downloads: BTreeSet<ManifestHash>,
    is_opening: bool,
    /// Chunks on their way to the disk.
    storing: BTreeSet<(ManifestHash, u32)>,
    /// While a snapshot is verified, the route stays as it is.
    is_installing: bool,
    /// Snapshots for which the disk had no room: why, and when to look again.
    too_large: BTreeMap<ManifestHash, (String, Duration)>,
    /// The block of the last snapshot that we staged, as opposed to the user.
    staged_here: Option<BlockHash>,
    /// When a peer was last able to take the staged state further.
    staged_wanted_at: Duration,
    /// When the downloads were last of possible use.
    downloads_wanted_at: Duration,
    /// A peer has claimed a better chain while this node had no block.
    has_heard_of_chain: bool,
    progress: Option<Progress>,
    /// What the log last said, and when.
    logged: (Option<Progress>, Duration),
}

impl Join {
    pub fn new(engine: &Engine) -> Self {
        let downloads = engine
            .downloads
            .list()
            .iter()
            .map(|download| download.file.hash)
            .collect();
        Self {
            downloads,
            ..Self::default()
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.progress.is_some()
    }

    /// The snapshot that is being fetched or verified.
    pub fn offer(&self) -> Option<Offer> {
        match self.route?.way {
            Way::Snapshot(offer) => Some(offer),
            Way::Genesis | Way::Tail => None,
        }
    }

    pub fn outlook(&self) -> Outlook {
        self.route
            .map_or(Outlook::Unknown, |route| Outlook::Towards(route.tip))
    }

    /// A header that must not be forgotten, even if its peer has gone.
    pub fn header_in_use(&self) -> Option<BlockHash> {
        self.route
            .filter(|_| self.is_installing)
            .map(|route| route.tip)
    }
}

impl Logic {
    pub fn progress(&self) -> Option<Progress> {
        self.join.progress.clone()
    }

    pub(super) fn charge_wait(&mut self, time: Duration) {
        for id in &self.join.awaited {
            if let Some(peer) = self.peers.get_mut(id) {
                peer.claims.spent += time;
            }
        }
    }

    /// Asks for whatever leads to a chain with more work.
    pub(super) fn sync(&mut self) {
        let engine = self.engine.clone();
        let index = engine.chain.read();
        self.join
            .too_large
            .retain(|_, (_, until)| self.now < *until);
        let survey = Survey::take(self, &index);
        let next = survey.needed.iter();
        let since = |hash| self.join.needed_since.get(&hash).copied();
        let needed = next.map(|next| (next.hash, since(next.hash).unwrap_or(self.now)));
        self.join.needed_since = needed.collect();
        survey
            .blocks
            .iter()
            .for_each(|blocks| self.fetch_blocks(&index, blocks, 0));
        if !self.join.is_installing {
            self.take_route(&index, survey.route);
        }
        self.join.awaited.clear();
        if let Some(route) = self.join.route {
            self.follow(&index, route);
        }
        self.tend_staged(&index, &survey);
        self.tend_downloads(&index);
        self.report(&index, &survey);
        if self.join.progress.is_none() {
            (self.join.handicap, self.join.named) = (Duration::ZERO, None);
            for peer in self.peers.values_mut() {
                (peer.claims.spent, peer.claims.withdrawals) = (Duration::ZERO, 0);
            }
        }
    }

    fn take_route(&mut self, index: &Index, route: Option<Route>) {
        self.join.route = route;
        let Some(Route {
            way: Way::Snapshot(offer),
            tip,
            is_confirmed,
        }) = route
        else {
            return;
        };
        let is_news = self.join.named.replace(offer.block_hash) != Some(offer.block_hash);
        let Some(tip) = index.headers.get(tip).filter(|_| is_news) else {
            return;
        };
        let (live, height) = (index.live(), offer.height);
        let fork = index.headers.fork(index.tip_of(live), tip).height;
        if live.tip().height == 0 {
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
        if !is_confirmed {
            let k = self.engine.settings.retention.confirmations();
            warn!(
                "No snapshot on offer has {k} blocks after it: this node's k (-snapshotconfirmations) \
                 is larger than its peers'. It stays provisional until height {}",
                height.saturating_add(k)
            );
        }
    }

    fn follow(&mut self, index: &Index, route: Route) {
        let Some(tip) = index.headers.get(route.tip) else {
            return;
        };
        let settings = &self.engine.settings;
        let buried = match settings.assume_valid && route.way != Way::Genesis {
            true => tip
                .height
                .saturating_sub(settings.retention.confirmations()),
            false => 0,
        };
        let state = match route.way {
            Way::Genesis => Some(index.live()),
            Way::Tail => index.staged(),
            Way::Snapshot(offer) => {
                // A block whose proofs failed may be invalid, and no join may cross one that is.
                if let Some(disputed) = index.dispute_before(offer.block_hash) {
                    self.change_chain(Job::Settle(disputed));
                    return;
                }
                if self.download(offer) && !self.blocks.strays.are_too_many {
                    let tail = self.blocks.missing(index, offer.height, offer.height, tip);
                    self.fetch_blocks(index, &tail, buried);
                }
                return;
            }
        };
        let missing = state.and_then(|state| self.blocks.missing_for(index, state, tip));
        let missing = missing.unwrap_or_default();
        if let Some(next) = missing.first().filter(|_| !self.blocks.is_busy()) {
            self.join.awaited = self.holders(index, *next).collect();
        }
        self.fetch_blocks(index, &missing, buried);
    }

    fn holders(&self, index: &Index, block: BlockId) -> impl Iterator<Item = PeerId> {
        self.ready()
            .filter(move |(_, peer)| peer.holds(index, block))
            .map(|(id, _)| id)
    }

    /// Whether all the peers that the route is waiting for are late.
    fn is_held_up(&self) -> bool {
        let awaited = self.join.awaited.iter().filter_map(|id| self.peers.get(id));
        awaited.map(|peer| peer.debt.is_late(self.now)).min() == Some(true)
    }

    /// Whether `staged` has skipped a block on the strength of headers whose blocks do not come.
    fn is_stalled(&self, index: &Index, staged: &State) -> bool {
        let Some(skipped) = index.last_skipped(staged) else {
            return false;
        };
        let is_enough = |tip| {
            self.engine
                .settings
                .retention
                .is_confirmed(skipped.height, tip)
        };
        let route = self.join.route.filter(|route| route.way == Way::Tail);
        let goal = route.and_then(|route| index.headers.get(route.tip));
        let is_coming = goal.is_some_and(|goal| is_enough(goal.height)) && !self.is_held_up();
        let is_busy = self.join.is_installing || self.blocks.is_busy();
        !is_enough(staged.tip().height) && !is_coming && !is_busy
    }

    /// Settles what holds the staged state up, or gives it up once no peer can take it further.
    fn tend_staged(&mut self, index: &Index, survey: &Survey) {
        let live = index.tip_of(index.live());
        // An empty node has nothing better, and what the user has loaded stays while it is ahead.
        let doubtful = index.staged().filter(|staged| {
            let is_ours = self.join.staged_here == Some(staged.base().hash);
            let is_behind = index.tip_of(staged).work <= live.work;
            !survey.has_tail && (is_behind || is_ours && live.height > 0)
        });
        if let Some(disputed) = index
            .staged()
            .and_then(|s| index.dispute_before(s.base().hash))
        {
            self.change_chain(Job::Settle(disputed));
        }
        if let Some(staged) = index.staged().filter(|s| self.is_stalled(index, s)) {
            info!(
                "The blocks after height {} do not come; checking as many skipped ones as it takes",
                staged.tip().height
            );
            self.change_chain(Job::Advance(Outlook::Stalled));
        }
        match doubtful {
            Some(staged) if !self.join.is_installing => {
                if self.now > self.join.staged_wanted_at + self.patience.grace()
                    && self.change_chain(Job::DropStaged)
                {
                    warn!(
                        "Giving up the snapshot at height {}: no peer sends the blocks that would \
                         confirm it. Keeping the chain at height {}",
                        staged.base().height,
                        live.height
                    );
                }
            }
            _ => self.join.staged_wanted_at = self.now,
        }
    }

    /// Deletes unfinished snapshots once the node has done without them for a while.
    fn tend_downloads(&mut self, index: &Index) {
        if self.join.downloads.is_empty()
            || self.join.route.is_some()
            || index.live().tip().height == 0
            || !self.ready().any(|(_, peer)| peer.headers.has_answered)
        {
            self.join.downloads_wanted_at = self.now;
        } else if self.now > self.join.downloads_wanted_at + self.patience.answer() {
            let downloads = std::mem::take(&mut self.join.downloads);
            self.run(Job::DiscardDownloads(downloads.into_iter().collect()));
        }
    }
}
