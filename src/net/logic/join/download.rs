//! Fetching one snapshot from every peer that offers it, and having it verified.

use secureprune_accumulator::Element;
use secureprune_bitcoin::message::{Message, Offer};
use secureprune_bitcoin::snapshot::{Manifest, ManifestHash};
use tracing::warn;

use crate::engine::InstallError;
use crate::net::PeerId;
use crate::net::job::Job;
use crate::net::logic::{Action, Cause, Item, Logic};

impl Logic {
    /// Takes the next step towards `offer`. True once its manifest is here.
    pub(super) fn download(&mut self, offer: Offer) -> bool {
        let sources = self
            .ready()
            .filter(|(_, peer)| peer.claims.offers.contains(&offer));
        let sources: Vec<_> = sources.map(|(id, _)| id).collect();
        // The time that verifying takes counts too: a false snapshot shows only then.
        self.join.awaited.clone_from(&sources);
        if self.join.is_installing {
            return true;
        }
        let hash = offer.manifest;
        let download = self.engine.downloads.get(hash);
        let mut proofs = Vec::new();
        // Each source is asked for the manifest: that gets us its lease, and its copy of the proof.
        for id in &sources {
            let Some(peer) = self.peers.get(id) else {
                continue;
            };
            match peer
                .claims
                .proof_for(hash)
                .filter(|_| download.is_some() || self.join.is_opening)
            {
                Some(proof) if proofs.contains(&proof) => {}
                Some(proof) => proofs.push(proof),
                None if peer.debt.has_room_for_manifest(self.now) && !self.join.is_opening => {
                    self.ask_for_manifest(*id, hash);
                }
                None => {}
            }
        }
        let missing = download.map(|download| download.missing());
        match &missing {
            Some(missing) if missing.is_empty() && !proofs.is_empty() => {
                self.join.is_installing = true;
                self.run(Job::Install { offer, proofs });
            }
            Some(missing) => self.fetch_chunks(hash, missing, &sources),
            None => {}
        }
        missing.is_some()
    }

    pub(in crate::net::logic) fn open_download(&mut self, manifest: Box<Manifest>) {
        if self.engine.downloads.get(manifest.hash()).is_none() && !self.join.is_opening {
            self.join.is_opening = true;
            let offers = self.ready().flat_map(|(_, peer)| &peer.claims.offers);
            let offered = offers.map(|offer| offer.manifest);
            let on_offer = offered.filter(|hash| self.join.downloads.contains(hash));
            let on_offer = on_offer.collect();
            self.run(Job::OpenDownload { manifest, on_offer });
        }
    }

    pub(in crate::net::logic) fn on_download_opened(
        &mut self,
        manifest: ManifestHash,
        room: Result<(), String>,
    ) {
        self.join.is_opening = false;
        self.join
            .downloads
            .retain(|hash| self.engine.downloads.get(*hash).is_some());
        let Err(why) = room else {
            self.join.downloads.insert(manifest);
            return;
        };
        warn!("Passing over the snapshot with manifest {manifest}: {why}");
        self.join
            .too_large
            .insert(manifest, (why, self.now + self.patience.stall()));
        for peer in self.peers.values_mut() {
            if peer
                .claims
                .proof
                .take_if(|(hash, _)| *hash == manifest)
                .is_some()
            {
                peer.claims.spent += self.patience.turn();
                peer.debt.rest(self.now, self.patience);
            }
        }
    }

    fn fetch_chunks(&mut self, manifest: ManifestHash, missing: &[u32], sources: &[PeerId]) {
        let mut underway = self.underway();
        let owed_late = self.peers.values().flat_map(|peer| peer.debt.open());
        let owed_late: Vec<_> = owed_late.filter(|item| !underway.contains(item)).collect();
        let wanted = missing
            .iter()
            .filter(|index| !self.join.storing.contains(&(manifest, **index)));
        let wanted = wanted.map(|index| (*index, Item::Chunk(manifest, *index)));
        // What a slow peer owes may still come, so it is asked of another last.
        let fresh = wanted.clone().filter(|(_, item)| !owed_late.contains(item));
        let mut wanted = fresh
            .chain(wanted)
            .filter(|(_, item)| underway.insert(*item));

        let mut order: Vec<_> = self
            .peers
            .iter_mut()
            .filter(|(id, _)| sources.contains(id))
            .collect();
        order.sort_by_key(|(_, peer)| peer.debt.lapses);
        for (id, peer) in order
            .into_iter()
            .filter(|(_, p)| p.claims.proof_for(manifest).is_some())
        {
            for (index, item) in wanted.by_ref().take(peer.debt.room_for_chunks(self.now)) {
                peer.debt.add(item, self.now, self.patience);
                self.actions
                    .push(Action::Send(*id, Message::GetChunk { manifest, index }));
            }
        }
    }

    pub(in crate::net::logic) fn on_chunk(
        &mut self,
        id: PeerId,
        manifest: ManifestHash,
        index: u32,
        bytes: Vec<u8>,
    ) {
        if self.note_delivery(id, Item::Chunk(manifest, index), bytes.len())
            && let Some(peer) = self.peers.get_mut(&id)
        {
            peer.claims.spent += self.patience.turn_used(bytes.len());
            peer.debt.storing += 1;
            self.join.storing.insert((manifest, index));
            self.run(Job::StoreChunk {
                peer: id,
                manifest,
                index,
                bytes,
            });
        }
    }

    pub(in crate::net::logic) fn on_chunk_stored(
        &mut self,
        id: PeerId,
        manifest: ManifestHash,
        index: u32,
        is_right: bool,
    ) {
        self.join.storing.remove(&(manifest, index));
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.debt.storing -= 1;
        }
        match is_right {
            true => self.note_arrival(Item::Chunk(manifest, index)),
            false => self.drop_peer(id, &Cause::WrongChunk(index)),
        }
    }

    /// `verdict` is the place in `proofs` of the one that passed.
    pub(in crate::net::logic) fn on_installed(
        &mut self,
        offer: Offer,
        proofs: &[Element],
        verdict: Result<usize, InstallError>,
    ) {
        self.join.is_installing = false;
        let failed = match verdict {
            Ok(passing) => {
                self.join.staged_here = Some(offer.block_hash);
                self.join.downloads.remove(&offer.manifest);
                self.blocks.needs_advance = true;
                // There is only one true proof.
                let others = proofs
                    .iter()
                    .filter(|proof| Some(*proof) != proofs.get(passing));
                others.copied().collect()
            }
            // The chunks stay: another peer may have the true proof for them.
            Err(InstallError::Proofs) => proofs.to_vec(),
            Err(InstallError::Invalid(error)) => {
                let cause = Cause::FalseSnapshot(error);
                return self
                    .drop_peers(|p| p.claims.offers.contains(&offer).then(|| cause.clone()));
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
        self.drop_peers(|peer| {
            let proof = peer.claims.proof_for(offer.manifest)?;
            failed.contains(&proof).then_some(Cause::WrongProof)
        });
    }
}
