//! A set of changes that commit together.

use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use bitcoin::{BlockHash, OutPoint};
use rocksdb::WriteBatch;
use secureprune_bitcoin::HintedCoin;

use super::CoinDigest;
use super::records::{self, Body, SetId, States, key};
use crate::consensus::Hints;

/// Changes for [`super::Store::prepare`].
#[derive(Default)]
pub struct Update {
    pub(super) batch: WriteBatch,
    pub(super) headers: Vec<u8>,
    pub(super) durable: bool,
    pub(super) clears_a_set: bool,
}

impl Update {
    /// Makes the commit wait until it, and all before it, is on the disk.
    pub fn make_durable(&mut self) {
        self.durable = true;
    }

    /// Appends a header, whose parent must have been added before.
    pub fn add_header(&mut self, header: &Header) {
        self.headers.extend(serialize(header));
    }

    /// Puts a coin at `outpoint`, or takes it away.
    pub fn set_coin(&mut self, set: SetId, outpoint: OutPoint, coin: Option<&HintedCoin>) {
        let key = key::coin(set, outpoint);
        self.set(&key, coin.map(records::encode_coin));
    }

    /// Takes away every coin of a set, and its backlog.
    pub fn clear_set(&mut self, set: SetId) {
        for keys in [key::coins(set), key::backlogs(set)] {
            self.batch.delete_range(keys.start, keys.end);
        }
        self.batch.delete(key::digest(set));
        self.clears_a_set = true;
    }

    /// Records `digest` as that of the coins of `set`, whose tip is `tip`.
    pub fn set_digest(&mut self, set: SetId, tip: BlockHash, digest: &CoinDigest) {
        self.batch.put(key::digest(set), digest.encode(tip));
    }

    pub fn set_body(&mut self, hash: BlockHash, body: Option<&Body>) {
        self.set(&key::of(key::BODY, hash), body.map(Body::encode));
    }

    pub fn set_failed(&mut self, hash: BlockHash, failed: bool) {
        self.set(&key::of(key::FAILED, hash), failed.then_some([]));
    }

    pub fn set_skipped(&mut self, hash: BlockHash, skipped: bool) {
        self.set(&key::of(key::SKIPPED, hash), skipped.then_some([]));
    }

    /// With no hints there is no row.
    pub fn set_hints(&mut self, hash: BlockHash, hints: &Hints) {
        let value = (!hints.is_empty()).then(|| records::encode_hints(hints));
        self.set(&key::of(key::HINTS, hash), value);
    }

    pub fn set_states(&mut self, states: &States) {
        self.batch.put([key::STATES], states.encode());
    }

    fn set(&mut self, key: &[u8], value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.batch.put(key, value),
            None => self.batch.delete(key),
        }
    }
}
