//! A running digest of a coin set, by which a start can tell that no coin was lost, added or changed.
//!
//! It is the sum of a salted SHA-256 of each coin. The salt is random and never leaves the disk, so
//! no miner can make changes to the coins that cancel out.

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use secureprune_bitcoin::HintedCoin;
use sha2::{Digest, Sha256};

use super::records::{self, BadRecord, SetId, key};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CoinDigest {
    salt: [u8; 16],
    /// The two halves of the hashes are summed apart.
    sum: [u128; 2],
}

impl CoinDigest {
    /// Of no coins, with a new salt.
    pub fn new() -> Self {
        Self::salted(rand::random())
    }

    pub(super) fn salted(salt: [u8; 16]) -> Self {
        Self { salt, sum: [0; 2] }
    }

    /// Of no coins, with the same salt.
    pub fn emptied(self) -> Self {
        Self::salted(self.salt)
    }

    pub fn insert(&mut self, coin: &HintedCoin) {
        self.combine(self.of_coin(coin), u128::wrapping_add);
    }

    pub fn remove(&mut self, coin: &HintedCoin) {
        self.combine(self.of_coin(coin), u128::wrapping_sub);
    }

    /// [`Self::insert`], for a coin or an entry of the backlog as it is stored.
    pub(super) fn insert_row(&mut self, key: &[u8], value: &[u8]) {
        self.combine(self.of_row(key, value), u128::wrapping_add);
    }

    pub(super) fn remove_row(&mut self, key: &[u8], value: &[u8]) {
        self.combine(self.of_row(key, value), u128::wrapping_sub);
    }

    fn of_coin(&self, coin: &HintedCoin) -> [u128; 2] {
        let key = key::coin(SetId::ALL[0], coin.coin.outpoint);
        self.of_row(&key, &records::encode_coin(coin))
    }

    /// The first two bytes of the key name the set, and are left out.
    fn of_row(&self, key: &[u8], value: &[u8]) -> [u128; 2] {
        let hash = Sha256::new()
            .chain_update(self.salt)
            .chain_update(key.get(2..).unwrap_or_default())
            .chain_update(value)
            .finalize();
        halves(&hash)
    }

    fn combine(&mut self, term: [u128; 2], operation: fn(u128, u128) -> u128) {
        self.sum = [0, 1].map(|half| operation(self.sum[half], term[half]));
    }

    /// The row that says that this is the digest of the coins after `tip`.
    pub(super) fn encode(&self, tip: BlockHash) -> Vec<u8> {
        let sum = self.sum.map(u128::to_le_bytes);
        [tip.as_byte_array(), &self.salt[..], sum.as_flattened()].concat()
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<(BlockHash, Self), BadRecord> {
        let read = || {
            let (&tip, rest) = bytes.split_first_chunk()?;
            let (&salt, sum) = rest.split_first_chunk()?;
            let sum = (sum.len() == 32).then(|| halves(sum))?;
            Some((BlockHash::from_byte_array(tip), Self { salt, sum }))
        };
        read().ok_or(BadRecord("digest of the coins"))
    }
}

/// `bytes` must be 32 long.
fn halves(bytes: &[u8]) -> [u128; 2] {
    let (halves, _) = bytes.as_chunks();
    [0, 1].map(|half| u128::from_le_bytes(halves[half]))
}
