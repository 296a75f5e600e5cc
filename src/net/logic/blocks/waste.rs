//! Blocks that peers have had us store, and that never joined our chain.
//!
//! Up to an allowance, they stay on disk until pruning passes them. Each further one is discarded, and
//! makes its sender wait, and whoever connects next, since that may be the same.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use bitcoin::BlockHash;
use tracing::warn;

use crate::chain::BlockIndex;
use crate::config::Permissions;
use crate::consensus::Entry;
use crate::net::logic::context::Context;
use crate::net::logic::peers::Peer;
use crate::net::{PeerId, limits};

/// A review is due whenever this share of either limit has come.
const REVIEWS: usize = 4;

#[derive(Default)]
pub struct Waste {
    /// Each stored block that has not been on the live chain.
    pending: HashMap<BlockHash, Pending>,
    /// What has come since the last review.
    unreviewed: Volume,
    is_over_limit: bool,
    /// Those that are to be discarded.
    pub excess: Vec<BlockHash>,
    /// The length of the last pause, and its end.
    pause: Duration,
    pause_end: Duration,
    /// Until when each peer's blocks are not taken.
    paused: BTreeMap<PeerId, Duration>,
}

struct Pending {
    bytes: usize,
    /// Unless it has been held to account.
    sender: Option<PeerId>,
}

#[derive(Clone, Copy, Default)]
struct Volume {
    blocks: usize,
    bytes: usize,
}

impl Volume {
    fn with(self, bytes: usize) -> Self {
        Self {
            blocks: self.blocks + 1,
            bytes: self.bytes + bytes,
        }
    }

    /// Whether it comes to a limit that is divided by `divisor`.
    fn reaches_limit(self, divisor: usize) -> bool {
        self.blocks >= limits::WASTED_BLOCKS / divisor
            || self.bytes >= limits::WASTED_BYTES / divisor
    }
}

impl Waste {
    /// `stored` are the blocks that an earlier run has left unvalidated, and their sizes.
    pub fn new(stored: impl Iterator<Item = (BlockHash, usize)>) -> Self {
        let pending = stored.map(|(hash, bytes)| {
            (
                hash,
                Pending {
                    bytes,
                    sender: None,
                },
            )
        });
        Self {
            pending: pending.collect(),
            ..Self::default()
        }
    }

    pub fn handshake_done(&mut self, cx: &Context, id: PeerId) {
        if cx.now < self.pause_end && !cx.peers.get(id).is_some_and(Peer::is_manual) {
            self.pause_peer(cx, id);
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.paused.remove(&id);
    }

    /// Notes a block that goes to the disk, and says whether a review is due.
    pub fn block_received(&mut self, hash: BlockHash, sender: PeerId, bytes: usize) -> bool {
        let sender = Some(sender);
        self.pending.insert(hash, Pending { bytes, sender });
        self.unreviewed = self.unreviewed.with(bytes);
        self.unreviewed.reaches_limit(REVIEWS)
    }

    pub fn is_over_limit(&self) -> bool {
        self.is_over_limit
    }

    /// Whether a block of `bytes` can be stored within the allowance, even if none leads anywhere.
    pub fn has_room(&self, bytes: usize) -> bool {
        let first = Volume::default().with(bytes);
        let volume = (self.pending.values()).fold(first, |sum, it| sum.with(it.bytes));
        !volume.reaches_limit(1)
    }

    pub fn is_paused(&self, cx: &Context, id: PeerId) -> bool {
        self.paused.get(&id).is_some_and(|end| cx.now < *end)
    }

    /// `tips` are the chains that are being fetched, and `storing` the blocks on their way to the disk.
    pub fn review(
        &mut self,
        cx: &Context,
        index: &BlockIndex,
        tips: &[&Entry],
        storing: &HashSet<BlockHash>,
    ) {
        self.unreviewed = Volume::default();
        let is_on = |tip: &Entry, hash| {
            (index.headers.get(hash)).is_some_and(|block| index.headers.contains(tip, block.id()))
        };
        let live = index.tip_of(index.live());
        (self.pending).retain(|hash, _| {
            storing.contains(hash) || index.has_body(*hash) && !is_on(live, *hash)
        });

        // The blocks of a join are not wasted, nor are those of one chain that is being fetched.
        let staged = index.staged().map(|staged| index.tip_of(staged));
        let is_staged = |hash| staged.is_some_and(|tip| is_on(tip, hash));
        let is_too_much = |besides: Option<&Entry>| {
            let rest = self.pending.iter().filter(|(hash, _)| {
                !is_staged(**hash) && !besides.is_some_and(|tip| is_on(tip, **hash))
            });
            let volume = rest.fold(Volume::default(), |sum, (_, it)| sum.with(it.bytes));
            volume.reaches_limit(1)
        };
        self.is_over_limit = is_too_much(None) && tips.iter().all(|tip| is_too_much(Some(tip)));
        if !self.is_over_limit {
            return;
        }

        let is_left = |hash: BlockHash| {
            !is_staged(hash) && !storing.contains(&hash) && !tips.iter().any(|tip| is_on(tip, hash))
        };
        let new = self
            .pending
            .iter_mut()
            .filter(|(hash, it)| it.sender.is_some() && is_left(**hash));
        let new = new.filter_map(|(hash, it)| Some((*hash, it.sender.take()?)));
        let (blocks, senders): (Vec<_>, Vec<_>) = new.unzip();
        self.excess.extend(blocks);
        if !senders.is_empty() {
            self.start_pause(cx.now);
            senders.into_iter().for_each(|id| self.pause_peer(cx, id));
        }
    }

    /// Each is twice as long as the last, unless the waste has long stopped.
    fn start_pause(&mut self, now: Duration) {
        if now < self.pause_end {
            return;
        }
        if self.pause.is_zero() || now > self.pause_end + limits::LONGEST_WASTE_PAUSE {
            warn!(
                "Peers have sent many blocks that lead nowhere; new peers' blocks will have to wait"
            );
            self.pause = limits::FIRST_WASTE_PAUSE;
        } else {
            self.pause = limits::LONGEST_WASTE_PAUSE.min(self.pause * 2);
        }
        self.pause_end = now + self.pause;
    }

    fn pause_peer(&mut self, cx: &Context, id: PeerId) {
        if cx.peers.contains(id) && !cx.peers.permits(id, Permissions::NO_BAN) {
            self.paused.insert(id, self.pause_end);
        }
    }
}
