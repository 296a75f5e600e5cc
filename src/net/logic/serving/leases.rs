//! Leases: which peers are downloading which snapshot, and for how much longer that keeps it.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use secureprune_bitcoin::message::Message;
use secureprune_bitcoin::snapshot::ManifestHash;

use crate::chain::BlockIndex;
use crate::consensus::Height;
use crate::net::PeerId;
use crate::net::logic::context::Context;
use crate::net::logic::headers::HeaderManager;

/// At most one for each connection.
#[derive(Default)]
pub struct Leases {
    granted: BTreeMap<PeerId, Lease>,
    /// What the engine has been told.
    reported: HashSet<ManifestHash>,
}

struct Lease {
    manifest: ManifestHash,
    height: Height,
    until: Duration,
    /// Our tip's height when the peer last fetched anything. Once it is there, it is done.
    goal: Height,
}

/// Whether the peer says that it has our chain up to `height`.
pub fn has_reached(
    headers: &HeaderManager,
    id: PeerId,
    index: &BlockIndex,
    height: Height,
) -> bool {
    let shared = |best| index.headers.fork(best, index.tip_of(index.live())).height;
    let best = headers.best(id, index);
    best.is_some_and(|best| shared(best) == best.height && best.height >= height)
}

impl Leases {
    /// Gives the peer a lease on a snapshot that we serve, if it `is_needed` at that snapshot's height.
    pub fn grant(
        &mut self,
        cx: &Context,
        id: PeerId,
        manifest: ManifestHash,
        is_needed: impl FnOnce(&BlockIndex, Height) -> bool,
    ) {
        if (self.granted.get(&id)).is_some_and(|lease| lease.manifest == manifest) {
            return;
        }
        let Some(snapshot) = cx.engine.served_snapshot(manifest) else {
            return;
        };
        let (index, height) = (cx.engine.chain.read(), snapshot.block.height);
        if !is_needed(&index, height) {
            return;
        }
        let lease = Lease {
            manifest,
            height,
            until: cx.now + cx.timeouts.lease(),
            goal: index.live().tip().height,
        };
        self.granted.insert(id, lease);
        drop(index);
        self.report(cx);
    }

    /// A chunk of the leased snapshot, or a block of its tail, extends the lease by its size.
    pub fn renew(&mut self, cx: &Context, id: PeerId, reply: &Message) {
        let Some(lease) = self.granted.get_mut(&id) else {
            return;
        };
        let index = cx.engine.chain.read();
        let is_in_tail = |bytes| {
            let header = cx.engine.chain.params().form.peek_header(bytes);
            let entry = header.and_then(|header| index.headers.get(header.block_hash()));
            entry.is_some_and(|entry| entry.height > lease.height)
        };
        let bytes = match reply {
            Message::Chunk {
                manifest, bytes, ..
            } if *manifest == lease.manifest => bytes,
            Message::Block(bytes) if is_in_tail(bytes) => bytes,
            _ => return,
        };
        let renewed = lease.until + cx.timeouts.lease_renewal(bytes.len());
        lease.until = renewed.min(cx.now + 2 * cx.timeouts.lease());
        lease.goal = index.live().tip().height;
    }

    /// The lease lasts a little longer, so that a joiner that restarts can resume.
    pub fn peer_disconnected(&mut self, cx: &Context, id: PeerId) {
        if let Some(lease) = self.granted.get_mut(&id) {
            lease.until = lease.until.min(cx.now + cx.timeouts.grace());
        }
    }

    /// Ends those whose time is up, or whose peer has caught up.
    pub fn expire(&mut self, cx: &Context, headers: &HeaderManager) {
        let index = cx.engine.chain.read();
        self.granted.retain(|id, lease| {
            cx.now < lease.until && !has_reached(headers, *id, &index, lease.goal)
        });
        drop(index);
        self.report(cx);
    }

    fn report(&mut self, cx: &Context) {
        let leased = self.granted.values().map(|lease| lease.manifest).collect();
        if leased != self.reported {
            self.reported.clone_from(&leased);
            cx.engine.set_leased(leased);
        }
    }
}
