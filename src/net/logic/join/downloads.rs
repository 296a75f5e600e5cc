//! Unfinished snapshots: fetching one from every peer that offers it, and deleting the unused.
//!
//! They outlast the phases of a join, since rival offers take turns and each resumes where it was.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use secureprune_accumulator::Element;
use secureprune_bitcoin::form::Manifest;
use secureprune_bitcoin::message::{Message, Offer};
use secureprune_bitcoin::snapshot::ManifestHash;
use tracing::warn;

use crate::engine::Engine;
use crate::net::PeerId;
use crate::net::job::Job;
use crate::net::logic::DisconnectReason;
use crate::net::logic::context::Context;
use crate::net::logic::in_flight::Item;
use crate::net::logic::offers::{OfferManager, request_manifest};

#[derive(Default)]
pub struct Downloads {
    /// The unfinished snapshots on disk that are ours to delete.
    on_disk: BTreeSet<ManifestHash>,
    /// When they were last of possible use.
    wanted_at: Duration,
    /// A job is making the file for one.
    is_opening: bool,
    /// Chunks on their way to the disk.
    storing: BTreeSet<(ManifestHash, u32)>,
    /// Snapshots for which the disk had no room: why, and when to look again.
    too_large: BTreeMap<ManifestHash, (String, Duration)>,
    /// The last manifest that each peer has sent for a join, and its proof for that.
    proofs: BTreeMap<PeerId, (ManifestHash, Element)>,
}

/// How far one download is.
pub enum Status {
    NoManifest,
    Fetching,
    /// Every chunk is here, and these are the different proofs that peers have sent.
    Complete(Vec<Element>),
}

impl Downloads {
    pub fn new(engine: &Engine) -> Self {
        let downloads = engine.downloads.list();
        Self {
            on_disk: downloads
                .iter()
                .map(|download| download.file.hash)
                .collect(),
            ..Self::default()
        }
    }

    pub fn peer_disconnected(&mut self, id: PeerId) {
        self.proofs.remove(&id);
    }

    /// Asks `sources` for whatever is missing of a snapshot.
    pub fn request(&self, cx: &mut Context, offer: Offer, sources: &[PeerId]) -> Status {
        let manifest = offer.manifest;
        let download = cx.engine.downloads.get(manifest);
        let mut proofs = Vec::new();
        // Each source is asked for the manifest: that gets us its lease, and its copy of the proof.
        for &id in sources {
            let proof = self.proof_from(id, manifest);
            match proof.filter(|_| download.is_some() || self.is_opening) {
                Some(proof) if proofs.contains(&proof) => {}
                Some(proof) => proofs.push(proof),
                None if self.is_opening => {}
                None => {
                    if request_manifest(cx, id, manifest) && download.is_none() && offer.bytes > 0 {
                        request_first_chunk(cx, id, manifest);
                    }
                }
            }
        }
        match download.map(|download| download.missing()) {
            None => Status::NoManifest,
            Some(missing) if missing.is_empty() && !proofs.is_empty() => Status::Complete(proofs),
            Some(missing) => {
                self.request_chunks(cx, manifest, &missing, sources);
                Status::Fetching
            }
        }
    }

    /// Keeps the peer's proof, and has a file made for the snapshot if there is none.
    pub fn received_manifest(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: Box<Manifest>,
        proof: Element,
        offers: &OfferManager,
    ) {
        let hash = manifest.hash();
        self.proofs.insert(id, (hash, proof));
        if cx.engine.downloads.get(hash).is_none() && !self.is_opening {
            self.is_opening = true;
            let offered = offers.all().map(|offer| offer.manifest);
            let on_offer = offered.filter(|hash| self.is_on_disk(*hash)).collect();
            cx.outbox.run(Job::OpenDownload { manifest, on_offer });
        }
    }

    /// If there was no room, returns the peers that had sent the manifest.
    pub fn opened(
        &mut self,
        cx: &Context,
        manifest: ManifestHash,
        room: Result<(), String>,
    ) -> Vec<PeerId> {
        self.is_opening = false;
        (self.on_disk).retain(|hash| cx.engine.downloads.get(*hash).is_some());
        let Err(why) = room else {
            self.on_disk.insert(manifest);
            return Vec::new();
        };
        warn!("Passing over the snapshot with manifest {manifest}: {why}");
        let until = cx.now + cx.timeouts.stall();
        self.too_large.insert(manifest, (why, until));
        let senders = cx.peers.ready();
        senders
            .filter(|id| self.forget_proof(*id, manifest))
            .collect()
    }

    /// Has the chunk stored. False if it was not requested.
    pub fn received_chunk(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: ManifestHash,
        index: u32,
        bytes: Vec<u8>,
    ) -> bool {
        let Some(in_flight) = cx.peers.in_flight(id) else {
            return false;
        };
        if !in_flight.complete(
            Item::Chunk(manifest, index),
            bytes.len(),
            cx.now,
            cx.timeouts,
        ) {
            return false;
        }
        in_flight.store_started();
        self.storing.insert((manifest, index));
        cx.outbox.run(Job::StoreChunk {
            peer: id,
            manifest,
            index,
            bytes,
        });
        true
    }

    pub fn chunk_stored(
        &mut self,
        cx: &mut Context,
        id: PeerId,
        manifest: ManifestHash,
        index: u32,
        is_right: bool,
    ) {
        self.storing.remove(&(manifest, index));
        if let Some(in_flight) = cx.peers.in_flight(id) {
            in_flight.store_finished();
        }
        match is_right {
            true => cx.peers.item_arrived(Item::Chunk(manifest, index)),
            false => cx.disconnect(id, DisconnectReason::WrongChunk(index)),
        }
    }

    /// The download has become a snapshot of the engine's.
    pub fn installed(&mut self, manifest: ManifestHash) {
        self.on_disk.remove(&manifest);
    }

    pub fn proof_from(&self, id: PeerId, manifest: ManifestHash) -> Option<Element> {
        let (hash, proof) = self.proofs.get(&id)?;
        (*hash == manifest).then_some(*proof)
    }

    /// False if the peer had not sent this manifest.
    pub fn forget_proof(&mut self, id: PeerId, manifest: ManifestHash) -> bool {
        self.proof_from(id, manifest).is_some() && self.proofs.remove(&id).is_some()
    }

    pub fn is_on_disk(&self, manifest: ManifestHash) -> bool {
        self.on_disk.contains(&manifest)
    }

    pub fn is_too_large(&self, manifest: ManifestHash) -> bool {
        self.too_large.contains_key(&manifest)
    }

    /// Why the disk has no room for some snapshot, if that is so.
    pub fn lack_of_room(&self) -> Option<&str> {
        self.too_large.values().next().map(|(why, _)| why.as_str())
    }

    /// There may be room by now.
    pub fn retry_too_large(&mut self, now: Duration) {
        self.too_large.retain(|_, (_, until)| now < *until);
    }

    /// Deletes the unfinished snapshots once the node has done without them for a while.
    pub fn discard_unused(&mut self, cx: &mut Context, may_be_needed: bool) {
        if self.on_disk.is_empty() || may_be_needed {
            self.wanted_at = cx.now;
        } else if cx.now > self.wanted_at + cx.timeouts.answer() {
            let unused = std::mem::take(&mut self.on_disk).into_iter().collect();
            cx.outbox.run(Job::DiscardDownloads(unused));
        }
    }

    fn request_chunks(
        &self,
        cx: &mut Context,
        manifest: ManifestHash,
        missing: &[u32],
        sources: &[PeerId],
    ) {
        let mut expected = cx.peers.expected_items(cx.now);
        let requested = cx.peers.iter().flat_map(|(_, peer)| peer.in_flight.items());
        let late: Vec<_> = requested.filter(|item| !expected.contains(item)).collect();
        let wanted = (missing.iter()).filter(|index| !self.storing.contains(&(manifest, **index)));
        let wanted = wanted.map(|index| (*index, Item::Chunk(manifest, *index)));
        // A chunk that a slow peer was asked for may still come, so it is asked of another last.
        let fresh = wanted.clone().filter(|(_, item)| !late.contains(item));
        let mut wanted = (fresh.chain(wanted)).filter(|(_, item)| expected.insert(*item));

        for (id, in_flight) in cx.peers.by_reliability() {
            if !sources.contains(&id) || self.proof_from(id, manifest).is_none() {
                continue;
            }
            for (index, item) in wanted.by_ref().take(in_flight.room_for_chunks(cx.now)) {
                in_flight.add(item, cx.now, cx.timeouts);
                cx.outbox.send(id, Message::GetChunk { manifest, index });
            }
        }
    }
}

/// It is sure to exist, and keeps the link busy for the round trip that follows the manifest. Answers
/// come in order and so do their jobs, so its file is open by the time that it is stored.
fn request_first_chunk(cx: &mut Context, id: PeerId, manifest: ManifestHash) {
    let item = Item::Chunk(manifest, 0);
    let is_asked = cx
        .peers
        .iter()
        .any(|(_, peer)| peer.in_flight.contains(item));
    if let Some(in_flight) = cx
        .peers
        .in_flight(id)
        .filter(|it| !is_asked && it.room_for_chunks(cx.now) > 0)
    {
        in_flight.add(item, cx.now, cx.timeouts);
        cx.outbox.send(id, Message::GetChunk { manifest, index: 0 });
    }
}
