//! The 256-bit primes that stand for the members of a set.

use std::fmt;

use rayon::prelude::*;
use rug::Integer;

use crate::backend;
use crate::group::{from_be_bytes, write_hex};

/// The length of every prime.
pub(crate) const PRIME_BITS: usize = 256;

/// The fewest digests that are worth handing to another thread.
const MIN_BATCH: usize = 32;

/// The most digests in one task. Lanes idle only at the end of a task, so more would gain little.
const MAX_BATCH: usize = 256;

/// A 256-bit number that stands for one member of a set.
///
/// It is a prime when it comes from [`to_prime`]. One from [`Prime::from_hint`] is only as good as
/// its hint.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prime([u8; 32]);

impl Prime {
    /// Rebuilds the prime of `digest` from its hint, with no primality test.
    pub fn from_hint(digest: &[u8; 32], hint: u16) -> Prime {
        let mut bytes = *digest;
        bytes[0] |= 0x80;
        bytes[30..].copy_from_slice(&hint.to_be_bytes());
        Prime(bytes)
    }

    /// The low 16 bits: all that the search adds to the digest.
    pub fn hint(&self) -> u16 {
        u16::from_be_bytes([self.0[30], self.0[31]])
    }

    /// The number, big-endian.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub(crate) fn to_integer(self) -> Integer {
        from_be_bytes(&self.0)
    }

    /// The number as words, least significant first.
    pub(crate) fn to_words(self) -> [u64; 4] {
        std::array::from_fn(|i| u64::from_be_bytes(self.0.as_chunks().0[3 - i]))
    }
}

impl fmt::Display for Prime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_hex(f, &self.0)
    }
}

impl fmt::Debug for Prime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Prime({self})")
    }
}

/// The first prime from `digest` upward, once its top bit is set and its low 16 bits are cleared.
///
/// Prime means passing Baillie-PSW: a strong test to base 2, then a strong Lucas test with
/// Selfridge's parameters. For more than one digest, [`to_primes`] is faster.
pub fn to_prime(digest: &[u8; 32]) -> Prime {
    backend::active().to_primes(&[*digest])[0]
}

/// [`to_prime`] of each digest, in order, on all cores.
pub fn to_primes(digests: &[[u8; 32]]) -> Vec<Prime> {
    let backend = backend::active();
    if digests.len() <= MIN_BATCH {
        return backend.to_primes(digests);
    }
    let share = digests.len().div_ceil(rayon::current_num_threads());
    let batches = digests.par_chunks(share.clamp(MIN_BATCH, MAX_BATCH));
    batches
        .flat_map_iter(|batch| backend.to_primes(batch))
        .collect()
}
