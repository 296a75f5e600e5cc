//! What nodes say they hold: our `snaplist`, each peer's, and the proofs that we fetch by them.
//! A stock peer sends no list, so its service bits stand in for one.

use std::collections::{BTreeMap, BTreeSet};

use secureprune_accumulator::Element;
use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::message::{MAX_OFFERS, Message, Offer, SnapList};
use secureprune_bitcoin::snapshot::{MAX_CHUNK_SIZE, MAX_CHUNKS, ManifestHash};

use super::DisconnectReason;
use super::context::Context;
use super::in_flight::Item;
use super::services;
use crate::chain::BlockIndex;
use crate::consensus::{BlockId, Height};
use crate::net::job::Job;
use crate::net::{PeerId, limits};

#[derive(Default)]
pub struct OfferManager {
    /// What peers have been told.
    list: SnapList,
    held: Vec<Held>,
    /// The engine has not changed since those two were read from it.
    is_current: bool,
    /// Peers' lists, or ours, have changed since they were compared.
    needs_check: bool,
    /// Our snapshots for which a peer's proof is being tried.
    trying: BTreeSet<ManifestHash>,
    peers: BTreeMap<PeerId, SnapList>,
    /// The peers that have yet to send their first list.
    unheard: BTreeSet<PeerId>,
    /// How many of the last blocks of its chain each stock peer holds.
    stock: BTreeMap<PeerId, u32>,
}

/// A snapshot of our own.
#[derive(PartialEq, Eq)]
struct Held {
    block: BlockId,
    manifest: ManifestHash,
    is_proved: bool,
}

pub fn block_of(offer: &Offer) -> BlockId {
    BlockId {
        hash: offer.block_hash,
        height: Height::new(offer.height),
    }
}

/// Asks for a manifest, unless the peer is late or has been asked for one. Says whether it did.
pub fn request_manifest(cx: &mut Context, id: PeerId, manifest: ManifestHash) -> bool {
    let in_flight = cx.peers.in_flight(id);
    let Some(in_flight) = in_flight.filter(|peer| peer.has_room_for_manifest(cx.now)) else {
        return false;
    };
    in_flight.add(Item::Manifest(manifest), cx.now, cx.timeouts);
    cx.outbox.send(id, Message::GetManifest(manifest));
    true
}

impl OfferManager {
    pub fn peer_connected(&mut self, id: PeerId) {
        self.peers.insert(id, SnapList::default());
    }

    /// Finds out what the peer holds.
    pub fn handshake_done(&mut self, cx: &mut Context, id: PeerId) {
        if let Some(peer) = cx.peers.get(id).filter(|peer| peer.is_stock()) {
            (self.stock).insert(id, services::held_blocks(peer.services()));
        } else {
            self.unheard.insert(id);
            cx.outbox.send(id, Message::GetSnapList);
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.peers.remove(&id);
        self.unheard.remove(&id);
        self.stock.remove(&id);
    }

    pub fn engine_changed(&mut self) {
        self.is_current = false;
    }

    /// `joining` is the snapshot that we are fetching. A peer that offered it need not list it any
    /// more, if it keeps it only for our lease.
    pub fn received_snaplist(&mut self, id: PeerId, mut list: SnapList, joining: Option<Offer>) {
        if let Some(old) = self.peers.get_mut(&id) {
            let leased = joining.filter(|o| old.offers.contains(o) && !list.offers.contains(o));
            list.offers.extend(leased);
            *old = list;
            self.unheard.remove(&id);
            self.needs_check = true;
        }
    }

    /// Checks a manifest against the peer's offers, and tries its proof if a snapshot of ours lacks
    /// one. True if it was requested for some other purpose, which is to say for a join.
    pub fn received_manifest(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: &Manifest,
        proof: Element,
    ) -> Result<bool, DisconnectReason> {
        let Some(in_flight) = cx.peers.in_flight(id) else {
            return Ok(false);
        };
        let (hash, bytes) = (manifest.hash(), manifest.head_size() as usize);
        if !in_flight.complete(Item::Manifest(hash), bytes, cx.now, cx.timeouts) {
            return match in_flight
                .items()
                .any(|item| matches!(item, Item::Manifest(_)))
            {
                true => Err(DisconnectReason::WrongManifest),
                false => Ok(false),
            };
        }
        manifest.check().map_err(DisconnectReason::FalseSnapshot)?;
        let stated = (
            manifest.header.block_hash(),
            manifest.height,
            manifest.total_bytes(),
        );
        let mut offers = self.of(id).iter().filter(|offer| offer.manifest == hash);
        if let Some(offer) = offers.find(|o| (o.block_hash, o.height, o.bytes) != stated) {
            let why = "its manifest says otherwise";
            return Err(DisconnectReason::FalseOffer(Height::new(offer.height), why));
        }
        cx.peers.item_arrived(Item::Manifest(hash));
        let lacks_proof = self.unproved().any(|unproved| unproved == hash);
        if lacks_proof && self.trying.insert(hash) {
            cx.outbox.run(Job::TryProof {
                peer: id,
                manifest: hash,
                proof: proof.into(),
            });
        }
        Ok(!lacks_proof)
    }

    /// Withdraws the peer's offer. True if its manifest or a chunk of it was in flight.
    pub fn received_nosnapshot(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: ManifestHash,
    ) -> bool {
        let (Some(list), Some(in_flight)) = (self.peers.get_mut(&id), cx.peers.in_flight(id))
        else {
            return false;
        };
        list.offers.retain(|offer| offer.manifest != manifest);
        let is_of_it =
            |item: &Item| matches!(item, Item::Manifest(m) | Item::Chunk(m, _) if *m == manifest);
        let requested: Vec<_> = in_flight.items().filter(is_of_it).collect();
        for item in &requested {
            in_flight.complete(*item, 0, cx.now, cx.timeouts);
        }
        !requested.is_empty()
    }

    pub fn proof_tried(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: ManifestHash,
        is_right: bool,
    ) {
        self.trying.remove(&manifest);
        self.engine_changed();
        if !is_right {
            cx.disconnect(id, DisconnectReason::WrongProof);
        }
    }

    pub fn tick(&mut self, cx: &mut Context, is_joining: bool) {
        if !self.is_current {
            self.update_list(cx);
        }
        // While headers come in, an offer may turn out to name a wrong height.
        if std::mem::take(&mut self.needs_check) || is_joining {
            cx.disconnect_where(|cx, id, _| {
                let index = cx.engine.chain.read();
                self.of(id).iter().find_map(|offer| {
                    let why = self.refute(offer, &index)?;
                    Some(DisconnectReason::FalseOffer(Height::new(offer.height), why))
                })
            });
        }
        for manifest in self.unproved() {
            self.request_proof(cx, manifest);
        }
    }

    /// Brings our list up to date, and sends it to every peer if it has changed.
    pub fn update_list(&mut self, cx: &mut Context) {
        self.is_current = true;
        let index = cx.engine.chain.read();
        let (mut statuses, first_block) = (cx.engine.snapshot_status(), index.live().first_held());
        drop(index);
        let held = statuses.iter().map(|status| Held {
            block: status.snapshot.block,
            manifest: status.snapshot.hash,
            is_proved: status.snapshot.proof().is_some(),
        });
        let held: Vec<_> = held.collect();
        self.needs_check |= held != self.held;
        self.held = held;

        statuses.retain(|status| !status.is_provisional && status.snapshot.proof().is_some());
        let offers = statuses.iter().take(MAX_OFFERS).map(|status| Offer {
            block_hash: status.snapshot.block.hash,
            height: status.snapshot.block.height.to_u32(),
            manifest: status.snapshot.hash,
            bytes: status.snapshot.manifest.total_bytes(),
        });
        let list = SnapList {
            first_block: first_block.to_u32(),
            offers: offers.collect(),
        };
        if list != self.list {
            for id in cx.peers.ready().filter(|id| !cx.peers.is_stock(*id)) {
                cx.outbox.send(id, Message::SnapList(list.clone()));
            }
            self.list = list;
        }
    }

    /// Our own.
    pub fn list(&self) -> SnapList {
        self.list.clone()
    }

    /// The snapshots that the peer offers.
    pub fn of(&self, id: PeerId) -> &[Offer] {
        self.peers.get(&id).map_or(&[], |list| &list.offers)
    }

    /// The height of the first block that the peer says it holds, if its chain ends at `tip`.
    pub fn first_block(&self, id: PeerId, tip: Height) -> Height {
        match (self.stock.get(&id), self.peers.get(&id)) {
            (Some(held), _) => tip + 1 - *held,
            (None, list) => Height::new(list.map_or(0, |list| list.first_block)),
        }
    }

    /// Whether a peer has been asked for its list, and has not answered.
    pub fn awaits_list(&self) -> bool {
        !self.unheard.is_empty()
    }

    /// The peers that make `offer`.
    pub fn sources(&self, offer: Offer) -> impl Iterator<Item = PeerId> {
        (self.peers.iter())
            .filter_map(move |(id, list)| list.offers.contains(&offer).then_some(*id))
    }

    /// The offers of all peers, with repeats.
    pub fn all(&self) -> impl Iterator<Item = &Offer> {
        self.peers.values().flat_map(|list| &list.offers)
    }

    fn unproved(&self) -> impl Iterator<Item = ManifestHash> {
        let unproved = self.held.iter().filter(|held| !held.is_proved);
        unproved.map(|held| held.manifest)
    }

    /// Why `offer` cannot be true. Every node derives the same bytes, so our own snapshots tell.
    fn refute(&self, offer: &Offer, index: &BlockIndex) -> Option<&'static str> {
        let most = u64::from(offer.height) * limits::SNAPSHOT_BYTES_PER_BLOCK;
        let block = index.headers.get(offer.block_hash);
        let is_rival =
            |held: &Held| held.block.hash == offer.block_hash && held.manifest != offer.manifest;
        if offer.bytes > most.min(MAX_CHUNKS as u64 * MAX_CHUNK_SIZE as u64) {
            Some("no snapshot can be so large")
        } else if block.is_some_and(|block| block.height != Height::new(offer.height)) {
            Some("its block is at another height")
        } else if self.held.iter().any(is_rival) {
            Some("that block's snapshot has another manifest")
        } else {
            None
        }
    }

    /// Asks one peer for the proof of a snapshot that we have built.
    fn request_proof(&self, cx: &mut Context, manifest: ManifestHash) {
        if self.trying.contains(&manifest)
            || (cx.peers.expected_items(cx.now)).contains(&Item::Manifest(manifest))
        {
            return;
        }
        for (id, list) in &self.peers {
            let is_offered = list.offers.iter().any(|offer| offer.manifest == manifest);
            if is_offered && request_manifest(cx, *id, manifest) {
                return;
            }
        }
    }
}
