//! What a join is doing now.

use bitcoin::BlockHash;
use secureprune_bitcoin::message::Offer;

use super::route::{Route, Way};
use crate::net::PeerId;
use crate::net::logic::context::Context;

/// Every plan chooses the phase anew, except that [`Phase::Verifying`] lasts until its job is done.
#[derive(Default)]
pub enum Phase {
    /// The live state follows the peers' chains block by block, or nothing can be done.
    #[default]
    Idle,
    /// An empty node is fetching every block.
    Genesis(Target),
    /// Fetching a snapshot, and the blocks after it.
    Downloading(Offer, Target),
    /// All the chunks are here, and a job is verifying them.
    Verifying(Offer, Target),
    /// Genesis is about to be staged.
    Replay(Target),
    /// A snapshot or genesis is staged, and the blocks after it are being fetched and validated.
    Tail(Target),
}

/// The chain that a join is after.
pub struct Target {
    pub tip: BlockHash,
    /// The peers that the join is waiting for. The wait counts against their turns.
    pub awaited: Vec<PeerId>,
}

impl Phase {
    /// Takes `route`, unless a snapshot is being verified.
    pub fn choose(&mut self, route: Option<Route>) {
        if self.is_verifying() {
            return;
        }
        *self = route.map_or(Self::Idle, |Route { way, tip, .. }| {
            let target = Target {
                tip,
                awaited: Vec::new(),
            };
            match way {
                Way::Genesis => Self::Genesis(target),
                Way::Snapshot(offer) => Self::Downloading(offer, target),
                Way::Replay => Self::Replay(target),
                Way::Tail => Self::Tail(target),
            }
        });
    }

    pub fn start_verifying(&mut self) {
        *self = match std::mem::take(self) {
            Self::Downloading(offer, target) => Self::Verifying(offer, target),
            other => other,
        };
    }

    /// Whatever the verdict, the offer is still the current one when the next plan chooses.
    pub fn stop_verifying(&mut self) {
        *self = match std::mem::take(self) {
            Self::Verifying(offer, target) => Self::Downloading(offer, target),
            other => other,
        };
    }

    pub fn is_verifying(&self) -> bool {
        matches!(self, Self::Verifying(..))
    }

    pub fn way(&self) -> Option<Way> {
        match self {
            Self::Idle => None,
            Self::Genesis(_) => Some(Way::Genesis),
            Self::Downloading(offer, _) | Self::Verifying(offer, _) => Some(Way::Snapshot(*offer)),
            Self::Replay(_) => Some(Way::Replay),
            Self::Tail(_) => Some(Way::Tail),
        }
    }

    /// The snapshot that is being fetched or verified.
    pub fn offer(&self) -> Option<Offer> {
        self.way()?.offer()
    }

    pub fn target(&self) -> Option<&Target> {
        match self {
            Self::Idle => None,
            Self::Genesis(target)
            | Self::Downloading(_, target)
            | Self::Verifying(_, target)
            | Self::Replay(target)
            | Self::Tail(target) => Some(target),
        }
    }

    /// The tip that the staged state is being taken to.
    pub fn tail_tip(&self) -> Option<BlockHash> {
        match self {
            Self::Tail(target) => Some(target.tip),
            _ => None,
        }
    }

    pub fn awaited(&self) -> &[PeerId] {
        self.target().map_or(&[], |target| &target.awaited)
    }

    pub fn wait_for(&mut self, peers: Vec<PeerId>) {
        match self {
            Self::Idle => {}
            Self::Genesis(target)
            | Self::Downloading(_, target)
            | Self::Verifying(_, target)
            | Self::Replay(target)
            | Self::Tail(target) => target.awaited = peers,
        }
    }

    /// Whether the join is waiting for peers, and all of them are late.
    pub fn is_held_up(&self, cx: &Context) -> bool {
        let awaited = self.awaited();
        !awaited.is_empty() && awaited.iter().all(|id| cx.is_late(*id))
    }
}
