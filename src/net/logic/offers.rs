//! What nodes say they hold: our list, each peer's, and the proofs that we fetch by them.

use std::collections::BTreeSet;
use std::time::Duration;

use secureprune_accumulator::Element;
use secureprune_bitcoin::message::{MAX_OFFERS, Message, Offer, SnapList};
use secureprune_bitcoin::snapshot::{MAX_CHUNK_SIZE, MAX_CHUNKS, Manifest, ManifestHash};

use super::{Action, Cause, Item, Logic, Peer};
use crate::chain::Index;
use crate::consensus::BlockId;
use crate::net::job::Job;
use crate::net::{PeerId, limits};

#[derive(Default)]
pub struct Offers {
    /// What peers have been told.
    list: SnapList,
    /// Every snapshot held, and whether it has its proof.
    held: Vec<(BlockId, ManifestHash, bool)>,
    is_fresh: bool,
    /// Peers' lists, or ours, have changed since they were compared.
    needs_check: bool,
    /// Our snapshots for which a peer's proof is being tried.
    trying: BTreeSet<ManifestHash>,
}

impl Offers {
    pub fn mark_stale(&mut self) {
        self.is_fresh = false;
    }

    pub fn list(&self) -> SnapList {
        self.list.clone()
    }

    fn lacks_proof(&self, manifest: ManifestHash) -> bool {
        self.held
            .iter()
            .any(|(_, held, is_proved)| *held == manifest && !is_proved)
    }
}

/// What a peer says it holds, and what believing it has cost.
#[derive(Default)]
pub struct Claims {
    pub first_block: u32,
    pub offers: Vec<Offer>,
    /// The last manifest that it sent for a join, and its proof for that.
    pub proof: Option<(ManifestHash, Element)>,
    /// The time and bytes that this join has given to all its offers. It decides whose turn it is.
    pub spent: Duration,
    pub withdrawals: u32,
}

impl Claims {
    pub fn proof_for(&self, manifest: ManifestHash) -> Option<Element> {
        self.proof
            .filter(|(hash, _)| *hash == manifest)
            .map(|(_, proof)| proof)
    }

    fn offer_of(&self, manifest: ManifestHash) -> Option<Offer> {
        self.offers
            .iter()
            .find(|offer| offer.manifest == manifest)
            .copied()
    }
}

pub fn block_of(offer: &Offer) -> BlockId {
    BlockId {
        hash: offer.block_hash,
        height: offer.height,
    }
}

/// Why `offer` cannot be true. `held` are our own snapshots: every node derives the same bytes.
fn refute(
    offer: &Offer,
    index: &Index,
    held: &[(BlockId, ManifestHash, bool)],
) -> Option<&'static str> {
    let most = u64::from(offer.height) * limits::SNAPSHOT_BYTES_PER_BLOCK;
    if offer.bytes > most.min(MAX_CHUNKS as u64 * MAX_CHUNK_SIZE as u64) {
        Some("no snapshot can be so large")
    } else if index
        .headers
        .get(offer.block_hash)
        .is_some_and(|entry| entry.height != offer.height)
    {
        Some("its block is at another height")
    } else {
        let is_rival = |(block, manifest, _): &(BlockId, ManifestHash, bool)| {
            block.hash == offer.block_hash && *manifest != offer.manifest
        };
        held.iter()
            .any(is_rival)
            .then_some("that block's snapshot has another manifest")
    }
}

impl Logic {
    pub(super) fn on_snaplist(&mut self, id: PeerId, list: SnapList) -> Result<(), Cause> {
        let Some(Peer { claims, .. }) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        // A peer need not list a snapshot that it keeps only for our lease.
        let leased = self
            .join
            .offer()
            .filter(|offer| claims.offers.contains(offer));
        (claims.first_block, claims.offers) = (list.first_block, list.offers);
        claims
            .offers
            .extend(leased.filter(|offer| !claims.offers.contains(offer)));
        self.offers.needs_check = true;
        Ok(())
    }

    pub(super) fn tend_offers(&mut self) {
        self.refresh_list();
        let engine = self.engine.clone();
        let (index, held) = (engine.chain.read(), self.offers.held.clone());
        // While headers come in, an offer may turn out to name a wrong height.
        if std::mem::take(&mut self.offers.needs_check) || self.join.is_under_way() {
            self.drop_peers(|peer| {
                let refuted = |offer: &Offer| {
                    refute(offer, &index, &held).map(|why| Cause::FalseOffer(offer.height, why))
                };
                peer.claims.offers.iter().find_map(refuted)
            });
        }
        for (_, manifest, _) in held.into_iter().filter(|(.., is_proved)| !is_proved) {
            self.fetch_proof(manifest);
        }
    }

    /// Brings our list up to date, and sends it to every peer if it has changed.
    pub(super) fn refresh_list(&mut self) {
        if std::mem::replace(&mut self.offers.is_fresh, true) {
            return;
        }
        let index = self.engine.chain.read();
        let (mut held, first_block) = (self.engine.snapshot_status(), index.live().first_held());
        drop(index);
        let summary = held.iter().map(|s| {
            (
                s.snapshot.block,
                s.snapshot.hash,
                s.snapshot.proof().is_some(),
            )
        });
        let summary: Vec<_> = summary.collect();
        self.offers.needs_check |= summary != self.offers.held;
        self.offers.held = summary;

        held.retain(|status| !status.is_provisional && status.snapshot.proof().is_some());
        let offers = held.iter().take(MAX_OFFERS).map(|status| Offer {
            block_hash: status.snapshot.block.hash,
            height: status.snapshot.block.height,
            manifest: status.snapshot.hash,
            bytes: status.snapshot.manifest.total_bytes(),
        });
        let list = SnapList {
            first_block,
            offers: offers.collect(),
        };
        if list != self.offers.list {
            let ready: Vec<_> = self.ready().map(|(id, _)| id).collect();
            ready
                .into_iter()
                .for_each(|id| self.send(id, Message::SnapList(list.clone())));
            self.offers.list = list;
        }
    }

    /// Asks one peer for the proof of a snapshot that we have built.
    fn fetch_proof(&mut self, manifest: ManifestHash) {
        if self.offers.trying.contains(&manifest)
            || self.underway().contains(&Item::Manifest(manifest))
        {
            return;
        }
        let source = self.ready().find(|(_, peer)| {
            peer.claims.offer_of(manifest).is_some() && peer.debt.has_room_for_manifest(self.now)
        });
        if let Some((id, _)) = source {
            self.ask_for_manifest(id, manifest);
        }
    }

    pub(super) fn ask_for_manifest(&mut self, id: PeerId, manifest: ManifestHash) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.debt
                .add(Item::Manifest(manifest), self.now, self.patience);
            self.actions
                .push(Action::Send(id, Message::GetManifest(manifest)));
        }
    }

    pub(super) fn on_manifest(
        &mut self,
        id: PeerId,
        manifest: Box<Manifest>,
        proof: Box<Element>,
    ) -> Result<(), Cause> {
        let hash = manifest.hash();
        let was_owed = self.note_delivery(id, Item::Manifest(hash), manifest.head_size() as usize);
        let Some(peer) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        if !was_owed {
            let owes_another = peer
                .debt
                .open()
                .any(|item| matches!(item, Item::Manifest(_)));
            return if owes_another {
                Err(Cause::WrongManifest)
            } else {
                Ok(())
            };
        }
        manifest.check().map_err(Cause::FalseSnapshot)?;
        let stated = (
            manifest.header.block_hash(),
            manifest.height,
            manifest.total_bytes(),
        );
        let mut offers = peer
            .claims
            .offers
            .iter()
            .filter(|offer| offer.manifest == hash);
        if let Some(offer) = offers.find(|o| (o.block_hash, o.height, o.bytes) != stated) {
            return Err(Cause::FalseOffer(
                offer.height,
                "its manifest says otherwise",
            ));
        }
        if self.offers.lacks_proof(hash) {
            if self.offers.trying.insert(hash) {
                self.run(Job::TryProof {
                    peer: id,
                    manifest: hash,
                    proof,
                });
            }
        } else if self
            .join
            .offer()
            .is_some_and(|offer| offer.manifest == hash)
        {
            peer.claims.proof = Some((hash, *proof));
            self.open_download(manifest);
        }
        self.note_arrival(Item::Manifest(hash));
        Ok(())
    }

    pub(super) fn on_proof_tried(&mut self, id: PeerId, manifest: ManifestHash, is_right: bool) {
        self.offers.trying.remove(&manifest);
        self.offers.mark_stale();
        if !is_right {
            self.drop_peer(id, &Cause::WrongProof);
        }
    }

    /// An honest peer can rotate its snapshot just as we ask, but not again and again.
    pub(super) fn on_no_snapshot(
        &mut self,
        id: PeerId,
        manifest: ManifestHash,
    ) -> Result<(), Cause> {
        let Some(Peer { claims, debt, .. }) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        let is_of_it =
            |item: &Item| matches!(item, Item::Manifest(m) | Item::Chunk(m, _) if *m == manifest);
        let owed: Vec<_> = debt.open().filter(is_of_it).collect();
        for item in &owed {
            debt.pay(*item, 0, self.now, self.patience);
        }
        claims.offers.retain(|offer| offer.manifest != manifest);
        let was_leased = claims
            .proof
            .take_if(|(hash, _)| *hash == manifest)
            .is_some();
        if !owed.is_empty() && self.join.is_under_way() {
            claims.spent += self.patience.turn() / 4;
            claims.withdrawals += if was_leased { limits::BROKEN_LEASE } else { 1 };
        }
        if claims.withdrawals >= limits::WITHDRAWALS {
            Err(Cause::Withdrawals)
        } else {
            Ok(())
        }
    }
}
