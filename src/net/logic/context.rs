//! What every manager is handed: the engine, the time, the peer table and the outbox.

use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use tracing::warn;

use super::DisconnectReason;
use super::io::{Action, Outbox};
use super::peers::{Peer, Peers};
use crate::config::{NetConfig, Permissions};
use crate::engine::Engine;
use crate::net::PeerId;
use crate::net::limits::Timeouts;

/// It holds no manager's state, so a manager cannot reach another through it.
pub struct Context {
    pub engine: Arc<Engine>,
    /// The time since the start. Timeouts follow it, and not the time of day, which can jump.
    pub now: Duration,
    /// The time of day at the start.
    started: Duration,
    pub timeouts: Timeouts,
    /// `-v2transport`.
    pub has_v2: bool,
    /// `-peerbloomfilters`, if it is given.
    pub bloom_filters: Option<bool>,
    pub rng: ChaCha8Rng,
    pub peers: Peers,
    pub outbox: Outbox,
    disconnected: Vec<Disconnected>,
}

/// A peer that has left the table, and of which the managers have yet to be told.
pub struct Disconnected {
    pub id: PeerId,
    pub peer: Peer,
    pub reason: DisconnectReason,
}

impl Context {
    pub fn new(engine: Arc<Engine>, config: &NetConfig, seed: u64) -> Self {
        Self {
            started: Duration::from_secs(engine.clock.now()),
            engine,
            now: Duration::ZERO,
            timeouts: Timeouts(config.peer_timeout),
            has_v2: config.v2_transport,
            bloom_filters: config.bloom_filters,
            rng: ChaCha8Rng::seed_from_u64(seed),
            peers: Peers::default(),
            outbox: Outbox::default(),
            disconnected: Vec::new(),
        }
    }

    /// The time since 1970. It goes on with [`Self::now`], unless `setmocktime` has fixed it.
    pub fn mockable_now(&self) -> Duration {
        (self.engine.clock.mocked()).map_or(self.started + self.now, Duration::from_secs)
    }

    /// The peer leaves the table at once. The managers hear of it when the caller has returned.
    ///
    /// For a reason that `noban` excuses, such a peer stays, and is only passed over for a while.
    pub fn disconnect(&mut self, id: PeerId, reason: DisconnectReason) {
        if reason.is_excusable()
            && self.peers.permits(id, Permissions::NO_BAN)
            && let Some(in_flight) = self.peers.in_flight(id)
        {
            in_flight.count_failure();
            if in_flight.back_off(self.now, self.timeouts) {
                warn!("Keeping peer {id}, which has the permission noban, though {reason}");
            }
        } else if let Some(peer) = self.peers.remove(id) {
            self.outbox.push(Action::Disconnect(id, reason.clone()));
            self.disconnected.push(Disconnected { id, peer, reason });
        }
    }

    /// Disconnects each peer for which `find` has a reason, and counts them.
    pub fn disconnect_where(
        &mut self,
        find: impl Fn(&Self, PeerId, &Peer) -> Option<DisconnectReason>,
    ) -> usize {
        let found = (self.peers.iter()).filter_map(|(id, peer)| Some((id, find(self, id, peer)?)));
        let found: Vec<_> = found.collect();
        let count = found.len();
        for (id, reason) in found {
            self.disconnect(id, reason);
        }
        count
    }

    pub fn take_disconnected(&mut self) -> Vec<Disconnected> {
        std::mem::take(&mut self.disconnected)
    }

    /// Whether the peer is [late](super::in_flight::InFlight::is_late) with what it was asked for.
    pub fn is_late(&self, id: PeerId) -> bool {
        let peer = self.peers.get(id);
        peer.is_some_and(|peer| peer.in_flight.is_late(self.now))
    }
}
