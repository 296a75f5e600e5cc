//! Leases: which peers are downloading which snapshot, and for how much longer that holds it.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use secureprune_bitcoin::Block;
use secureprune_bitcoin::message::Message;
use secureprune_bitcoin::snapshot::ManifestHash;

use super::{Logic, Peer};
use crate::chain::Index;
use crate::net::PeerId;

/// At most one for each connection.
#[derive(Default)]
pub struct Leases {
    granted: BTreeMap<PeerId, Lease>,
    /// What the engine has been told.
    reported: HashSet<ManifestHash>,
}

struct Lease {
    manifest: ManifestHash,
    height: u32,
    until: Duration,
    /// Our tip's height when the peer last fetched anything. Once it is there, it is done.
    goal: u32,
}

#[derive(PartialEq, Eq)]
pub enum Asked {
    Manifest,
    Chunk,
}

impl Leases {
    /// The lease lasts a little longer, so that a joiner that restarts can resume.
    pub fn on_disconnect(&mut self, id: PeerId, until: Duration) {
        if let Some(lease) = self.granted.get_mut(&id) {
            lease.until = lease.until.min(until);
        }
    }
}

/// Whether the peer says that it has our chain up to `height`.
fn has_reached(peer: &Peer, index: &Index, height: u32) -> bool {
    let shared = |best| index.headers.fork(best, index.tip_of(index.live())).height;
    peer.headers
        .best(index)
        .is_some_and(|best| shared(best) == best.height && best.height >= height)
}

impl Logic {
    pub(super) fn grant_lease(&mut self, id: PeerId, manifest: ManifestHash, asked: Asked) {
        if self
            .leases
            .granted
            .get(&id)
            .is_some_and(|lease| lease.manifest == manifest)
        {
            return;
        }
        let (Some(peer), Some(snapshot)) =
            (self.peers.get(&id), self.engine.served_snapshot(manifest))
        else {
            return;
        };
        let (index, height) = (self.engine.chain.read(), snapshot.block.height);
        // A peer that has the coins itself wants only the proof.
        if asked == Asked::Manifest && has_reached(peer, &index, height) {
            return;
        }
        let (until, goal) = (self.now + self.patience.lease(), index.live().tip().height);
        self.leases.granted.insert(
            id,
            Lease {
                manifest,
                height,
                until,
                goal,
            },
        );
        drop(index);
        self.report_leases();
    }

    /// A chunk of the leased snapshot, or a block of its tail, buys time by its size.
    pub(super) fn renew_lease(&mut self, id: PeerId, reply: &Message) {
        let Some(lease) = self.leases.granted.get_mut(&id) else {
            return;
        };
        let index = self.engine.chain.read();
        let is_in_tail = |bytes| {
            let entry = Block::peek_hash(bytes).and_then(|hash| index.headers.get(hash));
            entry.is_some_and(|entry| entry.height > lease.height)
        };
        let bytes = match reply {
            Message::Chunk {
                manifest, bytes, ..
            } if *manifest == lease.manifest => bytes,
            Message::Block(bytes) if is_in_tail(bytes) => bytes,
            _ => return,
        };
        let renewed = lease.until + self.patience.lease_renewal(bytes.len());
        lease.until = renewed.min(self.now + 2 * self.patience.lease());
        lease.goal = index.live().tip().height;
    }

    pub(super) fn tend_leases(&mut self) {
        let index = self.engine.chain.read();
        self.leases.granted.retain(|id, lease| {
            let is_done = |peer| has_reached(peer, &index, lease.goal);
            self.now < lease.until && !self.peers.get(id).is_some_and(is_done)
        });
        drop(index);
        self.report_leases();
    }

    fn report_leases(&mut self) {
        let leased = self
            .leases
            .granted
            .values()
            .map(|lease| lease.manifest)
            .collect();
        if leased != self.leases.reported {
            self.leases.reported.clone_from(&leased);
            self.engine.set_leased(leased);
        }
    }
}
