//! MuHash3072, the hash of a set that Bitcoin Core reports for its coins.

use std::sync::LazyLock;

use bitcoin::hashes::{Hash, hash_newtype, sha256};
use bitcoin_consensus_encoding::encode_to_vec;
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha20Rng;
use rayon::prelude::*;
use rug::Integer;
use rug::integer::Order;
use secureprune_bitcoin::Coin;
use sha2::{Digest, Sha256};

const BITS: u32 = 3072;
pub const BYTES: usize = BITS as usize / 8;
/// The modulus is 2^3072 less this.
const OFFSET: u32 = 1_103_717;

static MODULUS: LazyLock<Integer> = LazyLock::new(|| (Integer::from(1) << BITS) - OFFSET);

hash_newtype! {
    /// The hash of a set. It prints reversed, as Core prints hashes.
    #[hash_newtype(backward)]
    pub struct MuHashDigest(sha256::Hash);
}

/// The product of the members' numbers, not fully reduced.
#[derive(Clone)]
pub struct MuHash(Integer);

impl Default for MuHash {
    fn default() -> Self {
        Self(1.into())
    }
}

impl MuHash {
    pub fn of(coins: &[Coin]) -> Self {
        let parts = coins.par_iter().fold(Self::default, |mut part, coin| {
            part.insert(&encode_to_vec(coin));
            part
        });
        parts.reduce(Self::default, |a, b| a.union(&b))
    }

    pub fn insert(&mut self, member: &[u8]) {
        // This generator's output is the ChaCha20 key stream with a zero nonce.
        let mut stream = ChaCha20Rng::from_seed(Sha256::digest(member).into());
        let limbs: [u64; BYTES / 8] = std::array::from_fn(|_| stream.next_u64());
        self.multiply(&Integer::from_digits(&limbs, Order::Lsf));
    }

    #[must_use]
    pub fn union(mut self, other: &Self) -> Self {
        self.multiply(&other.0);
        self
    }

    /// The set less `part`, whose members are all in it.
    #[must_use]
    pub fn without(mut self, part: Self) -> Self {
        // The modulus is prime, so only 0 has no inverse, and nobody can find a member with that number.
        self.multiply(&part.0.invert(&MODULUS).unwrap_or_default());
        self
    }

    /// 2^3072 is congruent to `OFFSET`, so the high half folds down with no division.
    fn multiply(&mut self, factor: &Integer) {
        self.0 *= factor;
        while self.0.significant_bits() > BITS {
            let high = Integer::from(&self.0 >> BITS);
            self.0.keep_bits_mut(BITS);
            self.0 += &high * OFFSET;
        }
    }

    /// The reduced product, with its lowest byte first.
    pub fn to_bytes(&self) -> [u8; BYTES] {
        let mut bytes = [0_u8; BYTES];
        Integer::from(&self.0 % &*MODULUS).write_digits(&mut bytes, Order::Lsf);
        bytes
    }

    pub fn from_bytes(bytes: &[u8; BYTES]) -> Self {
        Self(Integer::from_digits(bytes, Order::Lsf))
    }

    pub fn finish(&self) -> MuHashDigest {
        MuHashDigest::hash(&self.to_bytes())
    }
}
