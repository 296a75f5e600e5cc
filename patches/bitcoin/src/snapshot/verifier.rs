//! Checks a snapshot against its header, one chunk at a time.
//!
//! Each prime is rebuilt from the coin's hash and hint, with no primality test. That is sound
//! because a passing proof shows that the claimed product is the true one. The true one is made of
//! 256-bit primes, so each claimed 256-bit factor is one of them.

use bitcoin::hashes::Hash;
use bitcoin::{Amount, BlockHash, Txid};
use secureprune_accumulator::{Element, poe};

use super::chunk::{Span, walk};
use super::{ChunkError, Manifest, ManifestHash, SnapshotError};
use crate::coin::{CoinRef, HintedCoin};
use crate::form::{Anchor, Form};
use crate::header::Header;
use crate::subsidy::total_subsidy;

/// Verifies the chunks of one manifest, in any order.
///
/// [`Verifier::check_chunk`] does the work and can run on many threads at once;
/// [`Verifier::add`] is cheap. The coins that it hands out are not to be trusted until
/// [`Folded::verify`] passes.
#[derive(Debug)]
pub struct Verifier<A = Header> {
    manifest: Manifest<A>,
    form: Form,
    hash: ManifestHash,
    proof: poe::Verifier,
    fold: poe::Fold,
    /// The txids covered by each chunk that has been added.
    spans: Vec<Option<Span>>,
    coins: u64,
    /// With the coins of the anchor's coinbase, where the chunks leave those out.
    supply: Amount,
}

/// A chunk that passed on its own, to be given to [`Verifier::add`].
#[derive(Debug)]
#[must_use]
pub struct CheckedChunk {
    manifest: ManifestHash,
    index: u32,
    span: Span,
    coins: u64,
    /// Saturating, so an overflow stays above any supply.
    value: u64,
    fold: poe::Fold,
}

impl<A: Clone + Into<Anchor>> Verifier<A> {
    /// Starts on `manifest`.
    ///
    /// # Errors
    /// As [`Manifest::check`], or if the anchor's own coins exceed the money supply.
    pub fn new(manifest: Manifest<A>) -> Result<Self, SnapshotError> {
        manifest.check()?;
        let (hash, anchor) = (manifest.hash(), manifest.anchor());
        let reward = anchor.uncommitted_coins(manifest.height);
        let mut values = reward.iter().map(|coin| coin.output.value);
        let add = |sum, value| add_supply(sum, value, manifest.height);
        let supply = values.try_fold(Amount::ZERO, add)?;
        let proof = poe::Verifier::new(
            poe::Tag::Snapshot,
            &Element::GENERATOR,
            &anchor.accumulator(),
            &hash.0,
        );
        Ok(Self {
            hash,
            fold: proof.fold(),
            proof,
            spans: vec![None; manifest.chunks.len()],
            coins: 0,
            supply,
            form: anchor.form(),
            manifest,
        })
    }

    /// The manifest being verified.
    pub fn manifest(&self) -> &Manifest<A> {
        &self.manifest
    }

    /// Checks one chunk, and lends each of its coins to `visit`.
    ///
    /// # Errors
    /// If the bytes are not those listed ([`SnapshotError::is_wrong_chunk`]; nothing is visited),
    /// or they break a rule.
    pub fn check_chunk(
        &self,
        index: u32,
        bytes: &[u8],
        mut visit: impl FnMut(CoinRef<'_>),
    ) -> Result<CheckedChunk, SnapshotError> {
        let fault = |reason| SnapshotError::Chunk { index, reason };
        let listed = self.manifest.chunks.get(index as usize);
        if !listed
            .ok_or(SnapshotError::UnknownChunk(index))?
            .matches(bytes)
        {
            return Err(fault(ChunkError::Hash));
        }
        let limit = self.manifest.height;
        let (mut coins, mut value, mut fold) = (0, 0u64, self.proof.fold());
        let span = walk(bytes, |coin| {
            let CoinRef {
                outpoint, height, ..
            } = coin;
            if !(1..=limit).contains(&height) {
                return Err(ChunkError::CoinHeight {
                    outpoint,
                    height,
                    limit,
                });
            }
            if self.form == Form::Coinbase && coin.is_coinbase && height == limit {
                return Err(ChunkError::OwnReward(outpoint));
            }
            coins += 1;
            value = value.saturating_add(coin.value.to_sat());
            fold.push(&coin.prime());
            visit(coin);
            Ok(())
        })
        .map_err(fault)?;
        Ok(CheckedChunk {
            manifest: self.hash,
            index,
            span,
            coins,
            value,
            fold,
        })
    }

    /// Counts a checked chunk in. Adding a chunk again changes nothing.
    ///
    /// # Errors
    /// If it was checked for another manifest, overlaps a neighbour, or takes the coins past the
    /// manifest's count or the money supply.
    pub fn add(&mut self, chunk: CheckedChunk) -> Result<(), SnapshotError> {
        let at = chunk.index as usize;
        if chunk.manifest != self.hash {
            return Err(SnapshotError::UnknownChunk(chunk.index));
        }
        if self.spans[at].is_some() {
            return Ok(());
        }
        if let Some(before) = at.checked_sub(1).and_then(|at| self.spans[at]) {
            check_seam(before, chunk.span, chunk.index)?;
        }
        if let Some(&Some(after)) = self.spans.get(at + 1) {
            check_seam(chunk.span, after, chunk.index + 1)?;
        }
        let found = self.coins + chunk.coins;
        if found > self.manifest.coins {
            return Err(SnapshotError::CoinCount {
                claimed: self.manifest.coins,
                found,
            });
        }
        let value = Amount::from_sat(chunk.value);
        self.supply = add_supply(self.supply, value, self.manifest.height)?;
        self.coins = found;
        self.spans[at] = Some(chunk.span);
        self.fold.merge(&chunk.fold);
        Ok(())
    }

    /// Checks and adds one chunk on this thread, and returns its coins.
    ///
    /// # Errors
    /// As [`Verifier::check_chunk`] and [`Verifier::add`].
    pub fn push(&mut self, index: u32, bytes: &[u8]) -> Result<Vec<HintedCoin>, SnapshotError> {
        let mut coins = Vec::new();
        self.add(self.check_chunk(index, bytes, |coin| coins.push(coin.into()))?)?;
        Ok(coins)
    }

    /// Ends the pass over the chunks. Only the proof is then left to check.
    ///
    /// # Errors
    /// If a chunk is missing, or there are fewer coins than claimed.
    pub fn finish(self) -> Result<Folded, SnapshotError> {
        if let Some(index) = self.spans.iter().position(Option::is_none) {
            return Err(SnapshotError::MissingChunk(index as u32));
        }
        let Manifest { height, coins, .. } = self.manifest;
        if self.coins != coins {
            return Err(SnapshotError::CoinCount {
                claimed: coins,
                found: self.coins,
            });
        }
        let block_hash = self.manifest.anchor().block_hash();
        let (manifest, supply) = (self.hash, self.supply);
        let summary = Summary {
            block_hash,
            height,
            manifest,
            coins,
            supply,
        };
        Ok(Folded {
            summary,
            proof: self.proof,
            fold: self.fold,
        })
    }
}

fn add_supply(sum: Amount, value: Amount, height: u32) -> Result<Amount, SnapshotError> {
    let issued = total_subsidy(height);
    let supply = sum.checked_add(value).filter(|&supply| supply <= issued);
    supply.ok_or(SnapshotError::Supply(issued))
}

fn check_seam(before: Span, after: Span, index: u32) -> Result<(), SnapshotError> {
    if before.last < after.first {
        return Ok(());
    }
    let reason = ChunkError::GroupOrder(Txid::from_byte_array(after.first));
    Err(SnapshotError::Chunk { index, reason })
}

/// A snapshot that has passed every check but its proof.
#[derive(Debug)]
pub struct Folded {
    summary: Summary,
    proof: poe::Verifier,
    fold: poe::Fold,
}

impl Folded {
    /// Tries a proof. The manifest hash does not cover it, so when one peer's fails another's may pass.
    ///
    /// # Errors
    /// [`SnapshotError::Proof`] if the proof is wrong, or the coins are.
    pub fn verify(&self, proof: &Element) -> Result<Summary, SnapshotError> {
        if self.proof.verify(&self.fold, proof) {
            Ok(self.summary)
        } else {
            Err(SnapshotError::Proof)
        }
    }
}

/// What a verified snapshot holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The block whose header the coins match.
    pub block_hash: BlockHash,
    /// The height claimed for that block.
    pub height: u32,
    /// The manifest hash.
    pub manifest: ManifestHash,
    /// The number of coins in the chunks.
    pub coins: u64,
    /// Their value, with that of the anchor's [uncommitted coins](Anchor::uncommitted_coins).
    pub supply: Amount,
}
